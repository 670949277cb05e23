"""Kernels far from the origin, on both sides of the size at which tiles begin."""

import pytest
import torch
from gpytorch import kernels

from gpytorch_mfcv import Folds, cross_validate, predict

from ..helpers import GP, close, clustered, gradient, loss, sampled_gp, with_values


def periodic():
    return with_values(kernels.PeriodicKernel(), period_length=1.0)


KERNELS = {
    "periodic": periodic,
    "cosine": lambda: kernels.CosineKernel() * kernels.RBFKernel(),
    "rational quadratic": kernels.RQKernel,
    "piecewise": kernels.PiecewisePolynomialKernel,
    "exponential": lambda: kernels.MaternKernel(0.5),
    "spectral": lambda: kernels.SpectralMixtureKernel(2),
    "sum of products": lambda: kernels.ScaleKernel(periodic() * kernels.MaternKernel()) + kernels.RBFKernel(),
}


@pytest.mark.parametrize("n", [256, 300])
@pytest.mark.parametrize("kind", KERNELS)
def test_julian_dates_give_what_days_from_the_start_give(kind, n):
    days = torch.arange(n)[:, None] / 32
    near = sampled_gp(days, KERNELS[kind]())
    far = GP(days + 2_460_000, near.train_targets, near.likelihood, near.mean_module, near.covar_module)
    close(cross_validate(far, "loo").residuals, cross_validate(near, "loo").residuals, 1e-5)
    close(predict(far, days[:9] + 2_460_000.25, None).mean, predict(near, days[:9] + 0.25, None).mean, 1e-5)
    close(*(gradient(loss(model), near.parameters()) for model in (far, near)), 1e-4)


def test_matching_reads_every_spelling_alike():
    x = torch.cat([clustered(20, 10)[1], 1e3 * torch.rand(200, 2)], 1)
    targets = torch.cat([torch.rand(100, 2), 1e3 * torch.rand(100, 2)], 1)

    def rbf(columns, lengths):
        return with_values(kernels.RBFKernel(len(columns), active_dims=columns), lengthscale=lengths)

    spellings = [
        rbf([0, 1, 2], [0.1, 0.1, 2e3]),
        rbf([2], [2e3]) * rbf([0, 1], [0.1, 0.1]),
        rbf([0], [0.1]) * rbf([2, 1], [2e3, 0.1]),
    ]
    first, *others = (Folds.matching(sampled_gp(x, kernel), targets) for kernel in spellings)
    assert others == [first, first]
