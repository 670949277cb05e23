"""Training steps with low-rank and Kronecker covariances."""

from argparse import Namespace

import numpy as np
import torch
from gpytorch import kernels, likelihoods, means
from gpytorch.distributions import MultitaskMultivariateNormal
from linear_operator import to_linear_operator

from gpytorch_mfcv import Folds, MultiFoldCVLoss
from gpytorch_mfcv.folds.batches import Layout
from gpytorch_mfcv.folds.cells import Cells
from gpytorch_mfcv.folds.folds import rows_of
from gpytorch_mfcv.models.kernels.terms import dense

from ..measure import peak_mebibytes, race, ratio_header, ratio_row
from ..models import GP, cv_step, data, make_step, step

INDUCING = 64
NAMES = {10: "10 folds", "loo": "leave-one-out"}


def run(options: Namespace) -> None:
    device = options.device
    ratio_header()
    *times, exact = race(*(make_step(device, 200_000, INDUCING, k) for k in (*NAMES, None)))
    exact_peak = peak_mebibytes(make_step, device, 200_000, INDUCING, None)
    for (k, name), seconds in zip(NAMES.items(), times, strict=True):
        ratio_row(f"SGPR, {name}, n = 200,000", "exact MLL", seconds, exact, 1.5)
        ratio_row(
            "its peak memory",
            "exact MLL",
            peak_mebibytes(make_step, device, 200_000, INDUCING, k),
            exact_peak,
            1.5,
            "MiB",
        )
    for k, name in NAMES.items():
        sizes = (1_000_000, 100_000)
        times = race(*(make_step(device, n, INDUCING, k) for n in sizes), least=3)
        ratio_row(f"SGPR, {name}, n = 1,000,000", "n = 100,000", *times, 12)
        ratio_row(
            "its peak memory",
            "n = 100,000",
            *(peak_mebibytes(make_step, device, n, INDUCING, k) for n in sizes),
            12,
            "MiB",
        )

    x, y = data(512)
    kernel, mean = kernels.MultitaskKernel(kernels.MaternKernel(2.5), 8), means.MultitaskMean(means.ConstantMean(), 8)
    model = GP(x, y[:, None] + 0.1 * torch.randn(512, 8), likelihoods.MultitaskGaussianLikelihood(8), mean, kernel).to(
        device
    )
    mll = MultiFoldCVLoss(model.likelihood, model, 16)

    def hide_structure(prior: MultitaskMultivariateNormal, y: torch.Tensor) -> torch.Tensor:
        return mll(MultitaskMultivariateNormal(prior.mean, to_linear_operator(dense(prior.lazy_covariance_matrix))), y)

    times = race(cv_step(model, 16), step(model, hide_structure))
    ratio_row("Kronecker, 512 rows × 8 tasks, 16 folds", "our dense solver", *times, 0.1)

    n, labels = 1_000_000, np.random.default_rng(0).integers(50_000, size=1_000_000)
    makers = {
        "10 folds": lambda: Folds.kfold(n),
        "leave-one-out": lambda: Folds(np.arange(n)),
        "50,000 labels": lambda: Folds(labels),
    }
    times = race(
        *(lambda make=make: Layout(rows_of(make()), Cells(n), device).buckets() for make in makers.values()), budget=0
    )
    figures = ", ".join(f"{seconds:.2f} s for {name}" for name, seconds in zip(makers, times, strict=True))
    print(f"\nBuilding folds of a million rows, with their index tensors, takes {figures}.")
