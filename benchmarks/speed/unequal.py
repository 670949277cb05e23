"""Training steps on folds of unequal sizes, against equal folds: their time, and their number of operations."""

from argparse import Namespace
from unittest import mock

import numpy as np
import torch
from gpytorch import kernels, likelihoods, means
from torch.utils._python_dispatch import TorchDispatchMode

from gpytorch_mfcv import Folds
from gpytorch_mfcv.models.kernels.tiles import Tiled

from ..measure import Work, race, ratio_header, ratio_row
from ..models import GP, cv_step, data, matern


class Operations(TorchDispatchMode):
    """Counts those that compute something, each of which a GPU would launch."""

    count = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        self.count += not func.is_view and "empty" not in func.__name__
        return func(*args, **(kwargs or {}))


@mock.patch.object(Tiled, "product_sum", None)  # so that a CPU takes the path of a GPU
def operations(work: Work) -> int:
    work()
    with Operations() as counted:
        work()
    return counted.count


def sites(n: int, count: int) -> np.ndarray:
    """Labels of sites whose sizes are spread exponentially."""
    random = np.random.default_rng(0)
    extra = random.choice(count, n - count, p=random.dirichlet(np.ones(count)))
    return random.permutation(np.concatenate([np.arange(count), extra]))


def buffered_blocks(model: GP) -> Folds:
    x = model.train_inputs[0][:, :2]
    return Folds.blocks(x, 1 / 7).buffered(x, 0.05)


def multitask(device: torch.device, n: int) -> GP:
    x, y = data(n)
    kernel = kernels.MultitaskKernel(kernels.MaternKernel(2.5), 3)
    mean = means.MultitaskMean(means.ConstantMean(), 3)
    targets = y[:, None] + 0.1 * torch.randn(n, 3)
    return GP(x, targets, likelihoods.MultitaskGaussianLikelihood(3), mean, kernel).to(device)


def run(options: Namespace) -> None:
    device = options.device
    ratio_header()
    dense = matern(device, 1000)
    sparse = matern(device, 10_000, inducing=64)
    for name, model, folds, equal, most in [
        ("50 unequal sites, n = 1000", dense, sites(1000, 50), 50, 2),
        ("49 buffered blocks, n = 1000", dense, buffered_blocks(dense), 50, 3),
        ("SGPR, 200 unequal sites, n = 10,000", sparse, sites(10_000, 200), 200, 3),
        ("Kronecker, 29 unequal sites, 435 rows × 3 tasks", multitask(device, 435), sites(435, 29), 29, 3),
    ]:
        counts = [operations(cv_step(model, own)) for own in (folds, equal)]
        ratio_row(f"operations: {name}", f"{equal} equal folds", *counts, most, "")
    small = matern(device, 300)
    for name, model, folds, equal, most in [
        ("50 unequal sites, n = 300", small, sites(300, 50), 50, 1.3),
        ("49 buffered blocks, n = 300", small, buffered_blocks(small), 50, 1.6),
        ("SGPR, 200 unequal sites, n = 10,000", sparse, sites(10_000, 200), 200, 1.3),
    ]:
        ratio_row(name, f"{equal} equal folds", *race(cv_step(model, folds), cv_step(model, equal)), most)
