"""Choosing how to predict from many rows.

A fit by neighbours works at any size, but 30 noisy rows cannot pin down a smooth function. No other way is
always better, so each predicts a sample of the rows without the row itself, and the least squared error wins.
If that is a way that reads all rows, the function may be smoother than neighbours can see. The hyperparameters of an
exact fit to some random rows are then tried as well.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import suppress
from typing import Literal, NamedTuple

import numpy as np
import torch

from ..fitted import Fitted
from ..indexing.fold_rows import FoldRows
from ..indexing.ragged import Ragged
from ..models.reading import Reading
from ..models.working_copy import WorkingCopy, adopt
from ..optimise.minimiser import Failure
from ..routes.exact.feature_kriging import FeatureKriging
from ..routes.exact.universal_kriging import Coefficients
from ..routes.neighbors.cache import NeighborCache
from ..routes.neighbors.rule import Neighbors, check_neighbors
from ..routes.selection import Options, hold_out
from ..runtime.precision import full_precision
from ..runtime.process import muted
from ..runtime.progress import showing
from ..subjects.fit import Way, predict_by, went_on_by_sample
from ..subjects.recipe import fit_to_sample
from .table import Table

# These are the most rows for an exact fit. Neighbours stand in well for it along few columns, and so take over sooner
# there.
EXACT_ROWS, EXACT_ROWS_IF_WIDE = 3000, 6000
FEW_COLUMNS = 4
NEIGHBORS = 30
FEWEST_MORE, MOST_MORE = 50, 200  # These bound the larger number of neighbours that is tried.
# This bounds the values times the neighbours squared, so that cross-validating all rows takes about a minute.
MOST_WORK = 3e9
MOST_ENTRIES = 8000**2  # An exact covariance of this size takes under 1 GiB.
FEWEST_INDUCING, MOST_INDUCING = 10, 1000
# This bounds the values times the inducing points squared, so that each call of predict takes a few seconds.
MOST_PRODUCTS = 2e10
# Holding out folds needs about six copies of the features of all rows. With the second limit, that fits in 2 GiB.
MOST_FEATURES, MOST_FEATURES_IN_FIT = 60_000_000, 15_000_000
SAMPLE = 2000  # The held-out errors, and the exact fit to some rows, use this many.
LEAST_GAIN = 0.005  # More neighbours are worth their time if they lower the squared error by this share.
# A covariance of more rows may be singular, a small device may lack the memory, and a sample may not fix the trend.
FAILURES = (RuntimeError, MemoryError, ValueError, Failure)


class _Trial(NamedTuple):
    """A way, with the number of inducing points that it needed, its mean squared error and any trend that it found."""

    way: Way
    error: float
    trend: Coefficients | None = None


def neighbors_for(table: Table, given: Neighbors | Literal["auto"] | None) -> Neighbors | None:
    """Give the neighbours of the fit."""
    if not is_auto(given):
        check_neighbors(given)
        return given  # type: ignore[return-value]
    most = EXACT_ROWS if len(table.columns) <= FEW_COLUMNS else EXACT_ROWS_IF_WIDE
    return NEIGHBORS if table.rows > most else None


def is_auto(neighbors: object) -> bool:
    return isinstance(neighbors, str) and neighbors == "auto"


@full_precision
@torch.no_grad()
def choose_way(fitted: Fitted, saves_memory: bool) -> Coefficients | None:
    """Choose how a fit by neighbours predicts, and give its trend if that was found on the way.

    Its model may get other hyperparameters too.
    """
    targets = fitted.model.train_targets
    rows = targets.shape[-1]
    sample = np.sort(np.random.RandomState(0).permutation(rows)[:SAMPLE])
    folds = FoldRows(rows, Ragged.from_sizes(sample, np.ones(len(sample), dtype=np.int64)))
    ways = [Way(fitted.neighbors), *_other_ways(rows, targets.numel(), saves_memory)]
    copy = WorkingCopy.of(fitted.model, fitted.trend)
    with muted(), showing(False):
        best = min((_try(copy, way, folds) for way in ways), key=lambda trial: trial.error)
        if best.way.neighbors is None and fitted.folds is None:
            with suppress(*FAILURES):
                value = fit_to_sample(copy, SAMPLE, lambda: None)
                if (smoother := _try(copy, ways[-1], folds)).error < best.error:
                    best = smoother
                    adopt(fitted.model, copy.model)
                    went_on_by_sample(fitted, SAMPLE, value)
    predict_by(fitted, best.way)
    return best.trend


def _other_ways(rows: int, values: int, saves_memory: bool) -> Iterator[Way]:
    """Yield the ways that this many rows can afford, ending with one that reads all rows."""
    affordable = int(math.sqrt(MOST_WORK / values))
    more = min(MOST_MORE, affordable - affordable % 10)
    if more >= FEWEST_MORE:
        yield Way(more)
    features = MOST_FEATURES_IN_FIT if saves_memory else MOST_FEATURES
    inducing = min(MOST_INDUCING, int(math.sqrt(MOST_PRODUCTS / values)), features // values)
    if rows * values <= MOST_ENTRIES:
        yield Way()
    elif inducing >= FEWEST_INDUCING:
        yield Way(inducing=inducing)


def _try(copy: WorkingCopy, way: Way, folds: FoldRows) -> _Trial:
    """Measure the held-out squared error of one way to predict. A way that fails gets an infinite error."""
    trend = None
    try:
        reading = Reading(copy.model, {})
        if way.inducing is None:
            unchecked = NeighborCache(warns=False)
            residuals = hold_out(reading, folds, Options(copy.trend, way.neighbors), unchecked).residuals
        else:
            kriging = FeatureKriging(reading, copy.trend, way.inducing)
            residuals = kriging.left_out(torch.tensor(folds.scored.values, device=reading.data.target.device))
            trend = None if copy.trend is None else kriging.coefficients()
            way = Way(inducing=len(kriging.inducing.points))
    except FAILURES:
        return _Trial(way, np.inf)
    error = residuals.square().mean().nan_to_num(np.inf).item()
    handicap = 1 + LEAST_GAIN * (way.neighbors not in (None, NEIGHBORS))
    return _Trial(way, error * handicap, trend)
