"""A training step with a dense covariance: kernel, forward and backward. BoTorch is never imported here."""

from argparse import Namespace
from functools import partial

import numpy as np
import torch
from gpytorch.mlls import LeaveOneOutPseudoLikelihood
from scipy.linalg.blas import dgemm

from gpytorch_mfcv import MultiFoldCVLoss

from ..measure import peak_mebibytes, race, race_loops, ratio_header, ratio_row
from ..models import cv_step, default_step, exact_step, expected_mebibytes, make_step, matern, step

EXACT, DEFAULT = "exact MLL on Cholesky", "GPyTorch's default"
# The most that a step may take of the default's time, by rows and ARD: with exact gradients, and with probes.
TARGETS = {(2048, False): (0.95, 1), (2048, True): (1, 0.6), (4096, False): (1.25, None), (4096, True): (1, None)}


def final_loss(device: torch.device, probes: int | None) -> float:
    model = matern(device, 2048)
    mll = MultiFoldCVLoss(model.likelihood, model, 16, probes=probes)
    optimiser, work = torch.optim.Adam(model.parameters(), lr=0.1), step(model, lambda *pair: -mll(*pair))
    for _ in range(100):
        work()
        optimiser.step()
    return -mll(model(*model.train_inputs), model.train_targets).item()


def against_the_floor(device: torch.device) -> None:
    """A step has the flops of one product of two n × n matrices. On a CPU, that is by the BLAS that the step uses."""
    model, matrix = matern(device, 2048), torch.rand(2048, 2048, device=device)
    on_host = np.asfortranarray(matrix.cpu())
    product = partial(dgemm, 1.0, on_host, on_host) if device.type == "cpu" else partial(torch.mm, matrix, matrix)
    targets = {"blend": 1.9, "log": 2.2, "crps": None}
    *times, floor = race_loops(*(cv_step(model, 16, criterion=name) for name in targets), product, steps=3, rounds=5)
    for (name, most), ours in zip(targets.items(), times, strict=True):
        ratio_row(f"n = 2048, {name!r}", "one n × n product", ours, floor, most)


def run(options: Namespace) -> None:
    device = options.device
    ratio_header()
    for (n, ard), (most, most_probed) in TARGETS.items():
        model, name = matern(device, n, ard=ard), f"n = {n}, {'ARD' if ard else 'one lengthscale'}"
        steps = (cv_step(model, 16), cv_step(model, 16, probes=32), default_step(model), exact_step(model))
        ours, probed, default, exact = race_loops(*steps, steps=3 if n == 2048 else 1, rounds=5 if n == 2048 else 3)
        ratio_row(name, DEFAULT, ours, default, most)
        ratio_row(name, EXACT, ours, exact, 0.45)
        ratio_row(f"{name}, `probes=32`", DEFAULT, probed, default, most_probed)
    against_the_floor(device)
    peak = peak_mebibytes(make_step, device, 4096, 0, 16)
    ratio_row("peak memory, n = 4096", "the rule", peak, expected_mebibytes(device, 4096, 16), 1, "MiB")

    for n, folds, steps, most in ((64, 8, 200, 0.9), (128, 16, 100, 1), (256, 16, 50, 1), (512, 16, 20, 0.5)):
        model = matern(device, n)
        times = race_loops(cv_step(model, folds), exact_step(model), steps=steps)
        ratio_row(f"{folds} folds, n = {n}", EXACT, *times, most)
    ratio_row(
        "the same, 'log'", EXACT, *race_loops(cv_step(model, 16, criterion="log"), exact_step(model), steps=20), 0.55
    )
    model = matern(device, 1024)
    ratio_row("n = 1024, one lengthscale", DEFAULT, *race_loops(cv_step(model, 16), default_step(model), steps=5))
    model = matern(device, 128, 64)
    ratio_row("8 folds, 64 models of n = 128", EXACT, *race_loops(cv_step(model, 8), exact_step(model), steps=3), 1)
    model = matern(device, 2048)
    *ours, exact = race_loops(*(cv_step(model, k) for k in (2, 5)), exact_step(model), steps=1, rounds=3)
    for k, seconds in zip((2, 5), ours, strict=True):
        ratio_row(f"{k} folds, n = 2048", EXACT, seconds, exact, 1)
    theirs = step(model, LeaveOneOutPseudoLikelihood(model.likelihood, model))
    times = race_loops(cv_step(model, "loo"), theirs, steps=1, rounds=3)
    ratio_row("leave-one-out, n = 2048", "`LeaveOneOutPseudoLikelihood`", *times, 0.25)
    random = np.random.default_rng(0)
    labels = np.concatenate([np.arange(100), random.choice(100, 1948, p=random.dirichlet(np.ones(100)))])
    times = race(cv_step(model, random.permutation(labels)), cv_step(model, 100))
    ratio_row("100 groups of random sizes, n = 2048", "100 equal folds", *times, 1.2)
    times = race(cv_step(model, 16, trend="linear"), cv_step(model, 16))
    ratio_row("linear trend, n = 2048", "no trend", *times, 1.1)

    exact, probed = (final_loss(device, probes) for probes in (None, 32))
    verdict = "met" if abs(exact - probed) <= 0.01 else "**missed**"
    print(
        f"\nAfter 100 Adam steps at n = 2048 the loss is {exact:.4f} with exact gradients, and {probed:.4f} with "
        f"`probes=32` (target: within 0.01, {verdict})."
    )
