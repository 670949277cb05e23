"""A training step with a dense covariance: kernel, forward and backward."""

from argparse import Namespace

import numpy as np
import torch
from gpytorch.mlls import ExactMarginalLogLikelihood, LeaveOneOutPseudoLikelihood

from .measure import peak_mebibytes, race, ratio_header, ratio_row
from .models import cv_step, exact_step, gpytorch_default, make_step, matern, step

EXACT = "exact MLL on Cholesky"


def run(options: Namespace) -> None:
    device = options.device
    ratio_header()
    model = matern(device, 64)
    ratio_row("8 folds, n = 64", EXACT, *race(cv_step(model, 8), exact_step(model), budget=15), 1.15)
    model = matern(device, 128, 64)
    ratio_row("8 folds, 64 models of n = 128", EXACT, *race(cv_step(model, 8), exact_step(model)), 1)

    model = matern(device, 2048)
    default = step(model, ExactMarginalLogLikelihood(model.likelihood, model), gpytorch_default)
    targets = {2: 1, 3: 1, 5: 1, 16: 0.7}
    *ours, exact, iterative = race(*(cv_step(model, k) for k in targets), exact_step(model), default, least=9)
    for (k, most), seconds in zip(targets.items(), ours, strict=True):
        ratio_row(f"{k} folds, n = 2048", EXACT, seconds, exact, most)
    ratio_row("16 folds, n = 2048", "exact MLL by conjugate gradients", ours[-1], iterative)
    theirs = step(model, LeaveOneOutPseudoLikelihood(model.likelihood, model))
    ratio_row("leave-one-out, n = 2048", "`LeaveOneOutPseudoLikelihood`", *race(cv_step(model, "loo"), theirs), 0.25)
    random = np.random.default_rng(0)
    labels = np.concatenate([np.arange(100), random.choice(100, 1948, p=random.dirichlet(np.ones(100)))])
    times = race(cv_step(model, random.permutation(labels)), cv_step(model, 100))
    ratio_row("100 groups of random sizes, n = 2048", "100 equal folds", *times, 1.2)
    ratio_row(
        "linear trend, 16 folds, n = 2048",
        "no trend",
        *race(cv_step(model, 16, trend="linear"), cv_step(model, 16)),
        1.1,
    )

    n = 4096
    model = matern(device, n)
    default = step(model, ExactMarginalLogLikelihood(model.likelihood, model), gpytorch_default)
    a, b, out = torch.randn(3, n, n, device=device)
    ours, exact, iterative, kernel, product = race(
        cv_step(model, 16),
        exact_step(model),
        default,
        lambda: model.covar_module(*model.train_inputs).to_dense().backward(a),
        lambda: torch.mm(a, b, out=out),
        least=11,
    )
    ratio_row("16 folds, n = 4096", EXACT, ours, exact, 0.55)
    ratio_row("16 folds, n = 4096", "exact MLL by conjugate gradients", ours, iterative)
    ratio_row("the same, less the kernel's time", "2n³ flops by `torch.mm`", ours - kernel, product, 1.35)
    ratio_row(
        "peak memory, 16 folds, n = 4096",
        EXACT,
        *(peak_mebibytes(make_step, device, n, 0, k) for k in (16, None)),
        1,
        "MiB",
    )
    print(
        f"\n`torch.mm` ran at {2 * n**3 / product / 1e9:.0f} GFLOP/s. Counted as 2n³ flops, the step at n = 4096 "
        f"reaches {product / ours:.0%} of that, or {product / (ours - kernel):.0%} without the kernel."
    )
