"""What makes a GPU fast, checked without one."""

from collections import Counter

import pytest
import torch
from gpytorch import kernels
from torch.utils._python_dispatch import TorchDispatchMode

from gpytorch_mfcv import Folds, MultiFoldCVLoss, cross_validate, fold_residuals, predict

from ..helpers import CRITERIA, FOLDS, close, make_gp, make_multitask

SYNCS = {"_local_scalar_dense", "nonzero", "equal", "is_nonzero"}
MODELS = {
    "dense": lambda n: make_gp(n),
    "low rank": lambda n: make_gp(n, kernel=kernels.ScaleKernel(kernels.RFFKernel(1, num_dims=2))),
    "kronecker": lambda n: make_multitask(n),
    "independent": lambda n: make_multitask(n, kind="independent"),
}


class Count(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.operations = Counter()

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        self.operations[func.overloadpacket.__name__] += 1
        return func(*args, **(kwargs or {}))


@pytest.mark.slow
@pytest.mark.parametrize("criterion", CRITERIA)
@pytest.mark.parametrize("kind", MODELS)
def test_operations_and_host_syncs_do_not_grow_with_the_number_of_folds(kind, criterion):
    model, counts = MODELS[kind](120), []
    for k in (4, 10, 24):
        mll = MultiFoldCVLoss(model.likelihood, model, k, criterion, "constant")
        with Count() as count:
            mll(model(*model.train_inputs), model.train_targets).backward()
            cross_validate(model, k)
        model.zero_grad()
        counts.append((count.operations.total(), sum(count.operations[name] for name in SYNCS)))
    assert all(later <= first for count in counts[1:] for later, first in zip(count, counts[0], strict=True)), counts


@pytest.mark.slow
@pytest.mark.parametrize("trend", [None, "quadratic"])
@pytest.mark.parametrize("folds", [*FOLDS, 3])
@pytest.mark.parametrize("kind", MODELS)
def test_nothing_is_made_on_the_default_device(kind, folds, trend):
    model, folds = MODELS[kind](14), FOLDS.get(folds, folds)
    x, y = model.train_inputs[0], model.train_targets

    def everything():
        normal = model.likelihood(model(x))
        result = fold_residuals(normal, y, Folds(folds, 14), trend, inputs=x)
        value = MultiFoldCVLoss(model.likelihood, model, folds, "crps", trend)(model(x), y)
        detached = cross_validate(model, folds, trend)
        tensors = [value, result.score(), result.covariance(), result.whitened(), result.fold_covariance(0)]
        tensors += [detached.summary().rmse, detached.latent_variance, detached.fold_chi_square().p_value]
        return [
            *tensors,
            predict(model, x[:2], trend).variance,
            *torch.autograd.grad(value, model.likelihood.parameters()),
        ]

    expected = everything()
    with torch.device("meta"):
        actual = everything()
    for a, b in zip(actual, expected, strict=True):
        close(a, b)
