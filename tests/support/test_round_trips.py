import copy
import io
import pickle

import numpy as np
import pytest
import torch
from gpytorch import kernels

from gpytorch_mfcv import CVResult, Summary, cross_validate, fold_residuals

from ..helpers import FOLDS, figures_of, make_gp, make_multitask


def with_graph():
    model = make_gp()
    return fold_residuals(model.likelihood(model(*model.train_inputs)), torch.randn(2, 14), FOLDS["partial"])


RESULTS = {
    "dense": lambda: cross_validate(make_gp(batch=(2,)), list("abcdefg") * 2, "linear"),
    "buffered": lambda: cross_validate(make_gp(), FOLDS["buffered"]),
    "low rank": lambda: cross_validate(make_gp(kernel=kernels.LinearKernel()), 3, "constant"),
    "kronecker": lambda: cross_validate(make_multitask(rank=1), 3),
    "independent": lambda: cross_validate(make_multitask(kind="independent"), 3),
    "with a graph": with_graph,
}


class PublicOnly(pickle.Unpickler):
    def find_class(self, module, name):
        assert module.split(".")[0] in ("torch", "numpy", "collections") or module == "gpytorch_mfcv", (module, name)
        return super().find_class(module, name)


def by_torch(thing):
    file = io.BytesIO()
    torch.save(thing, file)
    return torch.load(io.BytesIO(file.getvalue()), weights_only=False)


@pytest.mark.parametrize("way", [lambda x: PublicOnly(io.BytesIO(pickle.dumps(x))).load(), by_torch, copy.deepcopy])
@pytest.mark.parametrize("kind", RESULTS)
def test_results_and_summaries_come_back_whole_from_plain_data(kind, way):
    result = RESULTS[kind]()
    twin = way(result)
    expected, figures = figures_of(result), figures_of(twin)
    assert figures.keys() == expected.keys()
    for name, values in figures.items():
        np.testing.assert_allclose(values, expected[name], rtol=1e-9, atol=1e-12)
    assert (twin.folds, twin.notes) == (result.folds, result.notes)
    assert repr(twin.summary()) == repr(way(result.summary())) == repr(result.summary())


@pytest.mark.parametrize("kind", [CVResult, Summary])
def test_an_unknown_format_is_a_clear_error(kind):
    with pytest.raises(ValueError, match="format 99.*upgrade"):
        kind.__new__(kind).__setstate__({"format": 99})


def test_a_low_rank_result_is_stored_in_linear_space():
    result = cross_validate(make_gp(1000, kernel=kernels.LinearKernel()), 5, "constant")
    result.covariance()
    assert len(pickle.dumps(result)) < 8 * 1000 * 25
