"""How an estimator's fit predicts: its choice of a way for many rows, its trend, and its new observations.

A fit by neighbours works at any size, but 30 noisy rows cannot pin down a smooth function. No other way is
always better, so each predicts a sample of the rows without the row itself, and the least squared error wins.
If that is a way that reads all rows, the function may be smoother than neighbours can see. The hyperparameters of an
exact fit to some random rows are then tried as well.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._support.host import to_numpy
from .._support.precision import full_precision
from .._support.process import muted
from .._support.progress import showing
from ..approximate.neighbors.cache import NeighborCache
from ..approximate.neighbors.neighborhoods import Neighbors, check_neighbors, count_of
from ..exact.algebra.symmetric import KeptFactor
from ..exact.kriging import Coefficients, FeatureKriging
from ..fitted import Fitted
from ..fitting import calibrated
from ..fitting.choice import subject_of
from ..fitting.fit import Way, is_same, predict_by, way_of, went_on_by_sample
from ..fitting.optimise.minimiser import Failure
from ..fitting.recipe import fit_to_sample
from ..fitting.subject import Subject
from ..folds.fold_rows import FoldRows
from ..held_out.categorical import Categorical
from ..held_out.joined import joined
from ..held_out.normal import Normal
from ..held_out.predictive import Predictive
from ..models.reading import Reading
from ..models.trend import RankError
from ..models.working_copy import WorkingCopy, adopt
from ..prediction import trend_coefficients
from ..selection import Options, hold_out
from .columns import Encoding
from .model import Polynomial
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

PREDICTED_AT_ONCE = 4000  # The exact route predicts this many rows at a time.
NUMBERS_AT_ONCE = 15_000_000  # The other routes hold at most this many neighbours or features at a time.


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
    subject = subject_of(fitted).without_copies()
    kept = subject.kept_factor  # The trend, the calibration and the predictions will use it.
    targets = subject.model.train_targets
    rows = targets.shape[-1]
    folds = FoldRows.sampled(rows, SAMPLE)
    ways = [Way(fitted.neighbors), *_other_ways(rows, targets.numel(), saves_memory)]
    copy = WorkingCopy.of(subject.model, fitted.trend)
    with muted(), showing(False):
        best = min((_try(copy, way, folds, kept) for way in ways), key=lambda trial: trial.error)
        if best.way.neighbors is None and fitted.folds is None:
            with suppress(*FAILURES):
                value = fit_to_sample(copy, SAMPLE, lambda: None)
                if (smoother := _try(copy, ways[-1], folds, kept)).error < best.error:
                    best = smoother
                    adopt(fitted.model, copy.model)
                    went_on_by_sample(fitted, SAMPLE, value)
    predict_by(fitted, best.way)
    if kept and best.way != Way():
        kept.clear()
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


def _try(copy: WorkingCopy, way: Way, folds: FoldRows, kept: KeptFactor | None) -> _Trial:
    """Measure the held-out squared error of one way to predict. A way that fails gets an infinite error."""
    trend = None
    try:
        reading = Reading(copy.model, {}, kept=kept)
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


@torch.no_grad()
def hold_trend(fitted: Fitted, encoding: Encoding, known: Coefficients | None) -> None:
    """Make the estimated trend, which may be ``known`` already, the mean of the model.

    The model alone then predicts as its fit does.
    """
    model = fitted.model
    (x,) = model.train_inputs
    trend = Polynomial("constant", to_numpy(x), encoding) if is_same("constant", fitted.trend) else fitted.trend
    if not isinstance(trend, Polynomial):  # There is none, or the user gave one to a later fit.
        model.held_trend = None
    elif way_of(fitted).neighbors is None:
        with muted():
            model.held_trend = (trend, to_numpy((known or trend_coefficients(fitted)).mean))
    else:
        model.held_trend = (trend, np.linalg.lstsq(to_numpy(trend(x)), to_numpy(model.train_targets))[0])


@contextmanager
def naming_columns(fitted: Fitted, encoding: Encoding) -> Iterator[None]:
    """If some fold cannot estimate the trend, name the column that is most likely to blame."""
    try:
        yield
    except RankError as error:
        trend = fitted.trend
        found = trend.least_varied(to_numpy(fitted.model.train_inputs[0])) if isinstance(trend, Polynomial) else None
        if found is None:
            raise
        position, count = found
        raise RankError(
            f"{error}. Column {encoding.names[position]!r} has one value in all but {count:,} rows: if such a column "
            "marks a group, give it a categorical type, which keeps it out of the trend"
        ) from None


@full_precision
@torch.no_grad()
def observations_at(fitted: Fitted, x: Tensor) -> Predictive:
    subject = subject_of(fitted)
    chunks = _chunks(subject, x)
    return joined([_of_some(subject, x[rows]) for rows in chunks], chunks)


@full_precision
@torch.no_grad()
def means_at(fitted: Fitted, x: Tensor) -> Tensor:
    subject = subject_of(fitted)
    return torch.cat([subject.predict_mean(x[rows]) for rows in _chunks(subject, x)])


def _chunks(subject: Subject, x: Tensor) -> tuple[Tensor, ...]:
    width = subject.inducing if subject.neighbors is None else count_of(subject.neighbors)
    members = subject.model.train_targets.shape[:-1].numel()
    step = PREDICTED_AT_ONCE if width is None else max(1, NUMBERS_AT_ONCE // (members * width))
    return torch.arange(len(x), device=x.device).split(step)


def _of_some(subject: Subject, x: Tensor) -> Predictive:
    if subject.is_dirichlet and subject.calibration is None:
        return Categorical.of_regressions(*calibrated.moments_of(subject.predict(x, False, {})))
    prediction = calibrated.predict(subject, x, True, {})
    return prediction if isinstance(prediction, Predictive) else Normal(*calibrated.moments_of(prediction))
