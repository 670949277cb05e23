"""The default estimators' fits and refits, against those of the last release."""

import importlib
from argparse import Namespace
from collections.abc import Iterator
from functools import partial
from types import ModuleType

import numpy as np
import torch

import gpytorch_mfcv

from .many_rows import smooth
from .measure import Work, race_loops, ratio_header, ratio_row
from .release import NAME, release

# For each job, the calls in a loop, the rounds, and the most that it may take of the release's time.
JOBS = {
    "`GPRegressor.fit`, 100 rows of 8 columns": (5, 9, 0.4),
    "10 refits of 300 rows": (1, 3, 0.4),
    "`GPClassifier.fit`, 500 rows of 2 classes": (1, 5, 0.5),
    "the same with 5 classes": (1, 3, 0.5),
    "`GPRegressor.fit`, 20,000 rows with categories": (1, 2, 0.4),
}


def table(rows: int) -> tuple[np.ndarray, np.ndarray]:
    """Four of the eight columns matter."""
    random = np.random.default_rng(0)
    x = random.random((rows, 8))
    return x, np.sin(3 * x[:, 0]) + x[:, 1] * x[:, 2] + 0.5 * x[:, 3] + 0.1 * random.normal(size=rows)


def works(package: ModuleType, device: torch.device) -> Iterator[Work]:
    """Yield them in the order of ``JOBS``."""
    estimators = importlib.import_module(f"{package.__name__}.estimators")
    regressor, classifier = estimators.GPRegressor(device=device), estimators.GPClassifier(device=device)
    yield partial(regressor.fit, *table(100))
    yield partial(regressor.fit(*table(300)).cross_validate, 10, refit=True)
    x, y = table(500)
    for count in (2, 5):
        yield partial(classifier.fit, x, np.digitize(y, np.quantile(y, np.arange(1, count) / count)))
    frame, _, y = smooth(20_000, 0)
    yield partial(regressor.fit, frame, y)


def run(options: Namespace) -> None:
    if (earlier := release()) is None:
        return
    ratio_header()
    rivals = (works(package, options.device) for package in (gpytorch_mfcv, earlier))
    for (name, (steps, rounds, most)), *pair in zip(JOBS.items(), *rivals, strict=True):
        ratio_row(name, NAME, *race_loops(*pair, steps=steps, rounds=rounds), most)
