"""Land surface temperatures, from Heaton and others, "A case study competition among methods for analyzing large
spatial data", JABES 24 (2019). The file holds ``train_x``, ``train_y``, ``test_x`` and ``test_y``.
"""

import time
from argparse import Namespace

import numpy as np
import torch
from gpytorch import kernels, likelihoods, means

from gpytorch_mfcv import Folds, cross_validate, fit, predict

from ..measure import header, row, seconds, verdict
from ..models import GP


def exponential(**options: int) -> kernels.Kernel:
    return kernels.ScaleKernel(kernels.MaternKernel(0.5, **options))


def run(options: Namespace) -> None:
    if options.satellite is None:
        print("Skipped: give the data as --satellite FILE.")
        return
    file = np.load(options.satellite)
    x, y, new_x, new_y = (
        torch.tensor(file[k], device=options.device).double() for k in ("train_x", "train_y", "test_x", "test_y")
    )
    blocks = Folds.blocks(x, 0.278)

    def build(kernel: kernels.Kernel) -> GP:
        return GP(x, y, likelihoods.GaussianLikelihood(), means.ConstantMean(), kernel).to(options.device)

    def report(name: str, model: GP, m: int = 30) -> float:
        with torch.no_grad():
            latent = predict(model, new_x, neighbors=m)
            errors, deviation = new_y - latent.mean, (latent.variance + model.likelihood.noise).sqrt()
        estimates = [cross_validate(model, folds, neighbors=m, progress=False).residuals for folds in ("loo", blocks)]
        rmse = [f"{e.square().mean().sqrt():.2f}" for e in (errors, *estimates)]
        row(name, m, rmse[0], f"{(errors.abs() <= 1.96 * deviation).double().mean():.1%}", *rmse[1:])
        return errors.square().mean().sqrt().item()

    header("Model", "Neighbours", "Test RMSE", "95% coverage", "Leave-one-out says", "Blocks say")
    given = build(exponential())
    given.covar_module.base_kernel.lengthscale = 0.5
    given.covar_module.outputscale = 24.0
    given.likelihood.noise = 0.01
    given.mean_module.constant = 44.5
    report("exponential: lengthscale 0.5, variance 24, noise 0.01, mean 44.5", given)
    model = build(exponential(ard_num_dims=2) + exponential(ard_num_dims=2))
    ours = seconds(lambda: fit(model, neighbors=30, progress=False))
    rmse = report(f"two exponentials, by `fit(model, neighbors=30)` ({ours:.1f} s)", model)
    report("the same", model, 100)
    spent = seconds(lambda: fit(model, blocks, neighbors=30, progress=False))
    report(f"then fine-tuned on the blocks ({spent:.1f} s)", model)
    report("the same", model, 100)
    start = time.perf_counter()
    matched = Folds.matching(given, new_x, neighbors=30)
    spent = time.perf_counter() - start
    summary = cross_validate(given, matched, neighbors=30, progress=False).summary()
    print(
        f"\nFor the first model, `Folds.matching` takes {spent:.0f} s, "
        f"and its {len(matched)} folds say {summary.rmse:.2f}."
    )
    print(f"`fit` has a test RMSE of {rmse:.3f} (target: 1.64, {verdict(rmse <= 1.64)}).")
