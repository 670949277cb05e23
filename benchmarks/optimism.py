"""Estimated over true RMSE on Hartmann's function, with hyperparameters fixed and fitted again in each fold."""

import warnings
from argparse import Namespace

import numpy as np
import torch
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from gpytorch.mlls import ExactMarginalLogLikelihood

from gpytorch_mfcv import cross_validate, predict

from .measure import header, row
from .refit import hartmann

SEEDS = {20: 20, 40: 20, 80: 10, 160: 10, 320: 5, 640: 3}


def ratios(n: int, d: int, seed: int, device: torch.device) -> list[float]:
    torch.manual_seed(seed)
    (x, y), (new_x, new_y) = hartmann(n, d, device), hartmann(2000, d, device)
    model, folds = SingleTaskGP(x, y), "loo" if n <= 40 else 20
    refitted = cross_validate(model, folds, refit=True, progress=False)
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    with torch.no_grad():
        truth = (predict(model, new_x, None).mean - new_y[:, 0]).square().mean().sqrt()
    fixed, again = (
        (r.residuals.square().mean().sqrt() / truth).item() for r in (cross_validate(model, folds), refitted)
    )
    return [fixed, again, fixed / again]


def run(options: Namespace) -> None:
    warnings.filterwarnings("ignore", module="botorch")
    header("Inputs", "Rows", "Rows per hyperparameter", "Seeds", "Fixed", "`refit=True`", "Fixed over refitted")
    for d in (6, 20):
        for n, seeds in SEEDS.items():
            medians = np.median([ratios(n, d, seed, options.device) for seed in range(seeds)], axis=0)
            row(d, n, f"{n / (d + 2):.1f}", seeds, *(f"{median:.2f}" for median in medians))
