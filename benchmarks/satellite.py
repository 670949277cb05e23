"""Land surface temperatures, from Heaton and others, "A case study competition among methods for analyzing large
spatial data", JABES 24 (2019). The file holds ``train_x``, ``train_y``, ``test_x`` and ``test_y``.
"""

import time
from argparse import Namespace

import numpy as np
import torch
from gpytorch import kernels, likelihoods, means

from gpytorch_mfcv import Folds, MultiFoldCVLoss, cross_validate, predict

from .measure import header, row
from .models import GP, maximise


def exponential(lengthscale: float, variance: float, **options: int) -> kernels.Kernel:
    kernel = kernels.ScaleKernel(kernels.MaternKernel(0.5, **options))
    kernel.base_kernel.lengthscale, kernel.outputscale = lengthscale, variance
    return kernel


def run(options: Namespace) -> None:
    if options.satellite is None:
        print("Skipped: give the data as --satellite FILE.")
        return
    file = np.load(options.satellite)
    x, y, new_x, new_y = (
        torch.tensor(file[k], device=options.device).double() for k in ("train_x", "train_y", "test_x", "test_y")
    )
    blocks = Folds.blocks(x, 0.278)

    def build(kernel: kernels.Kernel, mean: float, noise: float) -> GP:
        model = GP(x, y, likelihoods.GaussianLikelihood(), means.ConstantMean(), kernel).to(options.device)
        model.mean_module.constant, model.likelihood.noise = mean, noise
        return model

    def report(name: str, model: GP, m: int = 30) -> None:
        with torch.no_grad():
            latent = predict(model, new_x, None, neighbors=m)
            errors, deviation = new_y - latent.mean, (latent.variance + model.likelihood.noise).sqrt()
        estimates = [cross_validate(model, folds, neighbors=m, progress=False).residuals for folds in ("loo", blocks)]
        rmse = [f"{e.square().mean().sqrt():.2f}" for e in (errors, *estimates)]
        row(name, m, rmse[0], f"{(errors.abs() <= 1.96 * deviation).double().mean():.1%}", *rmse[1:])

    def fit(name: str, model: GP, steps: int, **choices: object) -> GP:
        start = time.perf_counter()
        maximise(model, MultiFoldCVLoss(model.likelihood, model, neighbors=30, **choices), steps)
        report(f"{name} ({time.perf_counter() - start:.0f} s)", model)
        return model

    header("Model", "Neighbours", "Test RMSE", "95% coverage", "Leave-one-out says", "Blocks say")
    given = build(exponential(0.5, 24.0), 44.5, 0.01)
    report("exponential: lengthscale 0.5, variance 24, noise 0.01, mean 44.5", given)
    half = y.var().item() / 2
    model = build(exponential(0.1, half, ard_num_dims=2) + exponential(1.0, half, ard_num_dims=2), y.mean().item(), 0.1)
    fit("two exponentials, fitted by likelihood", model, 25, criterion="marginal")
    report("the same", model, 100)
    fit('then fine-tuned on the blocks by `"log"`', model, 15, folds=blocks, criterion="log")
    report("the same", model, 100)
    start = time.perf_counter()
    matched = Folds.matching(given, new_x, neighbors=30)
    seconds, summary = (
        time.perf_counter() - start,
        cross_validate(given, matched, neighbors=30, progress=False).summary(),
    )
    print(
        f"\nFor the first model, `Folds.matching` takes {seconds:.0f} s, "
        f"and its {len(matched)} folds say {summary.rmse:.2f}."
    )
