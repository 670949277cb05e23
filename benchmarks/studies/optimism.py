"""Estimated over true RMSE on Hartmann's function, with hyperparameters fixed and fitted again in each fold.

With a folder of tables, it also sets what a summary expects of that gap beside what refits show.
"""

import warnings
from argparse import Namespace

import numpy as np
import torch
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from gpytorch.mlls import ExactMarginalLogLikelihood

from gpytorch_mfcv import cross_validate, predict
from gpytorch_mfcv.estimators import GPRegressor
from gpytorch_mfcv.results.result import held_out_of
from gpytorch_mfcv.results.scores.spread import optimism

from ..measure import header, row
from ..real_tables import Table, tables_in
from ..speed.refit import hartmann

SEEDS = {20: 20, 40: 20, 80: 10, 160: 10, 320: 5, 640: 3}


def ratios(n: int, d: int, seed: int, device: torch.device) -> list[float]:
    torch.manual_seed(seed)
    (x, y), (new_x, new_y) = hartmann(n, d, device), hartmann(2000, d, device)
    model, folds = SingleTaskGP(x, y), "loo" if n <= 40 else 20
    refitted = cross_validate(model, folds, refit=True, progress=False)
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    with torch.no_grad():
        truth = (predict(model, new_x).mean - new_y[:, 0]).square().mean().sqrt()
    fixed, again = (
        (r.residuals.square().mean().sqrt() / truth).item() for r in (cross_validate(model, folds), refitted)
    )
    return [fixed, again, fixed / again]


def expected_and_found(table: Table, rows: int, device: torch.device) -> list[float]:
    """Give the share by which the RMSE of five folds is too small, as the mean over two samples of the rows."""
    pairs = []
    for seed in range(2):
        some = np.random.default_rng(seed).permutation(len(table.y))[:rows]
        model = GPRegressor(device=device, calibration=None).fit(table.x.iloc[some], table.y.iloc[some])
        fixed, refitted = (model.cross_validate(5, refit=refit, progress=False) for refit in (False, True))
        pairs.append([optimism(held_out_of(fixed)), 1 - (fixed.residuals.norm() / refitted.residuals.norm()).item()])
    return np.mean(pairs, 0).tolist()


def on_real_tables(options: Namespace) -> None:
    tables = [table for table in tables_in(options.tables) if not table.has_classes]
    print()
    header("Rows", "Tables", "Expected, median", "Found, median", "Found within a factor of 2")
    for rows in (100, 300):
        expected, found = np.transpose([expected_and_found(table, rows, options.device) for table in tables])
        is_near = (found > expected / 2) & (found < 2 * expected)
        row(rows, len(tables), f"{np.median(expected):.1%}", f"{np.median(found):.1%}", is_near.sum())


def run(options: Namespace) -> None:
    warnings.filterwarnings("ignore", module="botorch")
    header("Inputs", "Rows", "Rows per hyperparameter", "Seeds", "Fixed", "`refit=True`", "Fixed over refitted")
    for d in (6, 20):
        for n, seeds in SEEDS.items():
            medians = np.median([ratios(n, d, seed, options.device) for seed in range(seeds)], axis=0)
            row(d, n, f"{n / (d + 2):.1f}", seeds, *(f"{median:.2f}" for median in medians))
    if options.tables is not None:
        on_real_tables(options)
