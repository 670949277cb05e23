import numpy as np
import pytest

from gpytorch_mfcv.exact.algebra import lapack


@pytest.mark.parametrize("size", [3, 40])
def test_a_matrix_that_is_not_positive_definite_gives_nan_and_no_half_finished_factor(size):
    matrices = np.stack([np.eye(size), np.eye(size)])
    matrices[1, 0, -1] = matrices[1, -1, 0] = 2  # Its diagonal is harmless, and only the last pivot is negative.
    assert np.isnan(lapack.inverse_factors(matrices.copy())[1]).all()
    lapack.factorise_(matrices)
    assert np.isnan(matrices[1]).all()
    assert (matrices[0] == np.eye(size)).all()
