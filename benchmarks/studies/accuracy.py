"""float32 against float64 as the noise shrinks, with a signal variance of 1 and 10 folds."""

import copy
from argparse import Namespace

import torch
from gpytorch.constraints import Positive

from gpytorch_mfcv import cross_validate

from ..measure import header, row
from ..models import matern

CASES = {"dense, n = 200": (200, 0), "dense, n = 2000": (2000, 0), "SGPR, n = 20,000": (20_000, 64)}


def compare(device: torch.device, n: int, inducing: int, noise: float) -> str:
    model = matern(device, n, inducing=inducing)
    model.likelihood.noise_covar.register_constraint("raw_noise", Positive())
    model.likelihood.noise = noise
    scaled = model.covar_module.base_kernel if inducing else model.covar_module
    scaled.outputscale, scaled.base_kernel.lengthscale = 1.0, 2.0
    with torch.no_grad():
        covariance = model.covar_module(*model.train_inputs).evaluate_kernel()
        root = covariance.root.to_dense() if inducing else covariance.add_jitter(1e-12).cholesky().to_dense()
        y = root @ torch.randn_like(root[0]) + noise**0.5 * torch.randn_like(root[:, 0])
    model.set_train_data(targets=y)
    exact = cross_validate(model)
    rough = cross_validate(copy.deepcopy(model).float())
    if rough.mean.dtype == torch.float64:
        return "repeated in float64"
    residuals = ((rough.residuals - exact.residuals).square() / exact.variance).mean().sqrt()
    variances = (rough.variance / exact.variance - 1).abs().max()
    return f"{residuals:.0e}, {variances:.0e}"


def run(options: Namespace) -> None:
    print("RMS error of the standardised residuals, and largest relative error of a variance.\n")
    header("Noise", *CASES)
    for noise in (1e-1, 1e-2, 1e-3, 1e-4, 1e-5, 1e-6, 1e-8):
        row(f"{noise:.0e}", *(compare(options.device, *case, noise) for case in CASES.values()))
