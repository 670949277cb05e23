"""Where the users of an estimator wait: its predictions, its fits to large tables, and its summaries."""

import warnings
from argparse import Namespace
from functools import partial

import numpy as np
import pandas as pd
import torch
from sklearn.ensemble import RandomForestRegressor
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import ConstantKernel, Matern, WhiteKernel

from gpytorch_mfcv import Folds, cross_validate
from gpytorch_mfcv.estimators import GPRegressor

from ..measure import race, race_loops, ratio_header, ratio_row, seconds
from ..models import matern
from ..real_tables import tables_in

REAL_ROWS, EXACT_ROWS = 7000, 2000


def smooth(rows: int, columns: int) -> tuple[np.ndarray, np.ndarray]:
    random = np.random.default_rng(0)
    x = random.random((rows, columns))
    return x, np.sin(3 * x[:, 0]) + x[:, 1] ** 2 + x[:, 2] * x[:, 3] + 0.1 * random.normal(size=rows)


def peer(columns: int, **options: object) -> GaussianProcessRegressor:
    kernel = ConstantKernel() * Matern(np.ones(columns), nu=2.5) + WhiteKernel()
    return GaussianProcessRegressor(kernel, normalize_y=True, random_state=0, **options)


def predictions(device: torch.device) -> None:
    x, y = smooth(3000, 4)
    models = [own.fit(x[:2000], y[:2000]) for own in (GPRegressor(device=device), peer(4, optimizer=None))]
    for rows, steps, with_std, most in ((1, 20, True, 5), (1000, 2, True, 1.2), (1000, 2, False, None)):
        works = (partial(model.predict, x[-rows:], return_std=with_std) for model in models)
        title = f"`predict` {'with deviations' if with_std else 'of means'}, {rows:,} from 2,000 rows"
        ratio_row(title, "scikit-learn's", *race_loops(*works, steps=steps), most)


def fits(device: torch.device) -> None:
    x, y = smooth(100, 8)
    times = race(partial(GPRegressor(device=device).fit, x, y), partial(peer(8, n_restarts_optimizer=4).fit, x, y))
    ratio_row("`fit`, 100 rows of 8 columns", "scikit-learn's five starts", *times, 0.6)
    x, y = smooth(20_000, 4)
    shop = np.random.default_rng(1).integers(0, 8, len(y))
    table = pd.DataFrame(x, columns=list("abcd")).assign(shop=pd.Categorical(shop))
    y = y + np.sin(shop)
    ours = partial(GPRegressor(device=device).fit, table, y)
    forest = partial(RandomForestRegressor(30, random_state=0).fit, pd.get_dummies(table), y)
    ratio_row("`fit`, 20,000 rows with a category", "a forest of 30 trees", *race(ours, forest, budget=0, least=1), 3)


def real_fits(options: Namespace) -> None:
    for table in tables_in(options.tables):
        if not table.has_classes and len(table.y) >= REAL_ROWS:
            order = np.random.default_rng(0).permutation(len(table.y))
            data = [(table.x.iloc[order[:rows]], table.y.iloc[order[:rows]]) for rows in (REAL_ROWS, EXACT_ROWS)]
            times = [seconds(partial(GPRegressor(device=options.device).fit, *own)) for own in data]
            ratio_row(f"`fit`, {REAL_ROWS:,} rows of {table.name}", f"ours to {EXACT_ROWS:,}", *times, 5)


def summaries(device: torch.device) -> None:
    cases = (
        ("2,048 rows", 2048, 10, 2.5),
        ("2,500 overlapping forecasts", 300, Folds.forecasts(np.arange(300), 25, 100, step=1), None),
    )
    for title, rows, folds, most in cases:
        assess = partial(cross_validate, matern(device, rows), folds)
        times = race(lambda assess=assess: assess().summary(), assess, budget=2, least=3)
        ratio_row(f"`cross_validate` with its summary, {title}", "without it", *times, most)
    x, y = smooth(500, 100)
    models = [GPRegressor(device=device, starts=1, calibration=own).fit(x, y) for own in (10, None)]
    times = race(*(partial(model.cross_validate, refit=False) for model in models), budget=2, least=3)
    ratio_row("a calibrated assessment, 500 rows of 100 columns", "an uncalibrated one", *times)


def run(options: Namespace) -> None:
    warnings.simplefilter("ignore")
    ratio_header()
    predictions(options.device)
    summaries(options.device)
    fits(options.device)
    if options.tables is not None:
        real_fits(options)
