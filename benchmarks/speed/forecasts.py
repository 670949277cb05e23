"""Forecasting folds, against 10 random folds and against a loop that conditions on each training set."""

from argparse import Namespace
from functools import partial

import torch
from sklearn.model_selection import TimeSeriesSplit

from gpytorch_mfcv import Folds, cross_validate

from ..measure import race, ratio_header, ratio_row, seconds
from ..models import cv_step, matern
from .validation import refit

N = 1500
SPLITTERS = {
    "50 expanding windows": TimeSeriesSplit(50, test_size=28),
    "50 sliding windows of 100 rows": TimeSeriesSplit(50, test_size=28, max_train_size=100),
    "1400 one-step forecasts": TimeSeriesSplit(1400, test_size=1),
}


def run(options: Namespace) -> None:
    model = matern(options.device, N)
    ratio_header()
    for name, splitter in SPLITTERS.items():
        folds = Folds(splitter, N)
        ratio_row(
            f"step, {name}",
            "10 folds",
            *race(*(cv_step(model, own, criterion="pseudo") for own in (folds, 10)), budget=4),
            2,
        )
        ours, random = race(*(partial(cross_validate, model, given) for given in (folds, 10)), budget=3)
        ratio_row(f"`cross_validate`, {name}", "10 folds", ours, random, 2)
        with torch.no_grad():
            ratio_row("the same", "a GPyTorch loop, timed once", ours, seconds(partial(refit, model, folds)), 1)
