"""A decimal grid gives the folds of an integer one."""

import numpy as np
import pytest

from gpytorch_mfcv import Folds

CELLS = np.indices((13, 11)).reshape(2, -1).T


@pytest.mark.parametrize(
    ("origin", "spacing", "dtype"),
    [(0, 0.1, float), (-0.7, 0.05, float), (46.9, 0.01, float), (5.2e6, 0.3, float), (0, 0.1, np.float32)],
)
@pytest.mark.parametrize(
    "design",
    [
        lambda x, step: Folds.blocks(x, step),
        lambda x, step: Folds.blocks(x, 3 * step),
        lambda x, step: Folds("loo", len(x)).buffered(x, step),
        lambda x, step: Folds("loo", len(x)).buffered(x, 5 * step),  # 3, 4, 5 lies on the circle
        lambda x, step: Folds.duplicates(x[CELLS[:, 0] % 4 > 0], tolerance=step),
        lambda x, step: Folds.forecasts(x[:, 0], 2 * step, 3, gap=step, window=3 * step),
    ],
)
def test_spacing_and_origin_do_not_matter(design, origin, spacing, dtype):
    assert design((origin + spacing * CELLS).astype(dtype), spacing) == design(CELLS, 1)


def test_the_last_level_of_discrete_data_has_its_own_block():
    years = np.tile(np.arange(1990, 1997), 4)
    assert Folds.blocks(years, 1) == Folds(years)
    assert list(map(len, Folds.blocks(years, 3))) == [12, 12, 4]


def test_a_tuple_of_columns_is_named():
    with pytest.raises(ValueError, match="column_stack"):
        Folds.blocks((CELLS[:, 0], CELLS[:, 1]), 1)


def test_folds_whose_indices_would_not_fit_are_refused_at_once():
    with pytest.raises(MemoryError, match="indices"):
        Folds.forecasts(np.arange(10**6), 1, 500_000)
