"""The check for a season in the errors: a pattern that repeats along the time of a series.

A periodogram proposes periods. Each is judged by an F test of its harmonics, in a regression of the errors' ranks that
also holds the two errors before and how far ahead each was forecast. So neither a slow drift nor the rhythm of the
folds passes for a season.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy

from ..._support.host import to_numpy
from ..._support.problems import Finding
from ...fitting.optimise.designs import Periodogram
from ...held_out.record import HeldOut
from .check import Check, Outcome, for_a_gp
from .evidence import Output

FALSE_ALARMS = 0.001
FEWEST_TIMES, MOST_TIMES = 24, 2000  # Of more times than this, the latest are read.
FEWEST_CYCLES = 3
HARMONICS = 6
LEAST_SHARE = 0.25  # A season that explains less of the errors is not worth a finding.
NEARLY_AS_MUCH = 0.8  # A shorter period is named if it explains this share of what the clearest one does.
TRIALS_PER_TIME = 4  # The search counts as this many tests for each time.


class _Season(NamedTuple):
    p_value: float
    period: float
    share: float


def _has_inputs(held: HeldOut) -> bool:
    return not held.has_classes and held.provenance.inputs is not None and not held.provenance.has_ranks


def _time_column(inputs: np.ndarray, held: HeldOut) -> int | None:
    """Find the only input, or else the one along which the folds forecast."""
    if inputs.shape[1] == 1:
        return 0
    if not held.folds.is_forecast:
        return None
    steps = np.diff(inputs[np.unique(held.folds.dates, return_index=True)[1]], axis=0)
    return next(iter(np.flatnonzero((steps > 0).all(0)).tolist()), None)


def _leads(output: Output, times: np.ndarray) -> np.ndarray:
    """Say how long after the first time of its fold each value comes."""
    owner = output.pick(output.held.layout.owner)
    first = np.full(owner.max() + 1, np.inf)
    np.minimum.at(first, owner, times)
    return times - first[owner]


def _strongest_season(times: np.ndarray, errors: np.ndarray, leads: np.ndarray) -> _Season | None:
    """Test the likely periods of errors at sorted, distinct times."""
    ranks = scipy.stats.rankdata(errors) / len(errors)
    gap, span = np.median(np.diff(times)), np.ptp(times)
    peaks = Periodogram(times, ranks).periods(1.9 * gap, span / FEWEST_CYCLES)
    periods = [*peaks, *np.outer(peaks[:1], range(4, HARMONICS + 1)).flat]
    starts = np.diff(leads) < 0  # Here a forecast starts afresh, and the errors before it say less.
    leads = leads[2:] / span
    past = np.column_stack([ranks[:-2], ranks[1:-1], np.ones_like(leads)])
    known = np.column_stack([past, leads, leads**2, past * starts[1:, None], past * starts[:-1, None]])
    rank_before = _fitted(known, ranks[2:]).rank
    seasons = []
    for period in (period for period in periods if period <= span / FEWEST_CYCLES):
        harmonics = np.arange(1, int(np.clip(period / (1.9 * gap), 1, HARMONICS)) + 1)
        angles = 2 * np.pi * np.outer(times[2:] - times[0], harmonics) / period
        coefficients, after, rank = _fitted(np.column_stack([known, np.cos(angles), np.sin(angles)]), ranks[2:])
        # Fitted afresh, the error two steps before would explain a short season as well as its harmonics do.
        before = _fitted(known[:, 1:], ranks[2:] - coefficients[0] * known[:, 0]).squares
        if rank_before < rank < len(leads) and after < before:
            p_value = scipy.special.betainc((len(leads) - rank) / 2, (rank - rank_before) / 2, after / before)
            seasons.append(_Season(p_value, period, 1 - after / before))
    if not seasons:
        return None
    best = min(seasons)
    return best._replace(period=min(own.period for own in seasons if own.share >= NEARLY_AS_MUCH * best.share))


class _Regression(NamedTuple):
    """The coefficients of least squares, the sum of the squares that it leaves, and the rank of its basis."""

    coefficients: np.ndarray
    squares: float
    rank: int


def _fitted(basis: np.ndarray, values: np.ndarray) -> _Regression:
    coefficients, _, rank, _ = np.linalg.lstsq(basis, values, rcond=1e-8)
    return _Regression(coefficients, float(np.square(values - basis @ coefficients).sum()), int(rank))


def season(output: Output) -> Outcome:
    held = output.held
    assert held.provenance.inputs is not None
    inputs = to_numpy(held.provenance.inputs.expand(*held.batch, -1, -1)[output.member])
    if (column := _time_column(inputs, held)) is None:
        return None
    each = inputs[output.pick(held.layout.row), column].astype(float)
    times, number, counts = np.unique(each, return_inverse=True, return_counts=True)
    if len(times) < FEWEST_TIMES:
        return None
    leads = _leads(output, each) if held.folds.is_forecast else np.zeros_like(each)
    means = (np.bincount(number, values) / counts for values in (output.pick(held.residuals), leads))
    found = _strongest_season(*(values[-MOST_TIMES:] for values in (times, *means)))
    trials = TRIALS_PER_TIME * min(len(times), MOST_TIMES)
    if found is None or not (found.p_value * trials < FALSE_ALARMS and found.share >= LEAST_SHARE):
        return None
    names = held.provenance.caller.names.columns
    name = repr(names[column]) if names else f"input {column}"
    text = f"The errors hold a season: they repeat with a period of about {found.period:.3g} along {name}."
    remedy = "Add to the kernel a ScaleKernel of a PeriodicKernel on that input, with this period_length."
    if held.provenance.caller.holds == "estimator":
        remedy += " Dates count in days, and kernel=None finds their year, week and day by itself."
    return Finding("season", text, for_a_gp(held.provenance, remedy))


SEASON = Check(
    "season",
    season,
    when=f"The errors repeat along the only input, or along the one that the folds forecast (p < {FALSE_ALARMS}).",
    then="add a periodic kernel, with the period that the summary gives",
    applies=_has_inputs,
    explains=("correlated",),
)
