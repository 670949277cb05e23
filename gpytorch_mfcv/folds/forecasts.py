"""Folds that train on the past and score the future, and their horizons: each row's time less its fold's cutoff."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from .._support.memory import require_indices
from ..aliases import CoordinatesLike, Length
from ..tables.cells import on_clock
from .calendar import Span
from .coordinates import Coordinates
from .fold_rows import FoldRows
from .parsing import FEWER_FOLDS, check_limit, is_collection, is_count
from .ragged import Ragged

TOO_SHORT = (
    "the series is too short for {k} such folds, as the first would have no rows to train on: ask for fewer folds, or "
    "a shorter horizon, step or gap (are they in the units of time?)"
)


def horizons_from(times: Coordinates, length: Length, cutoffs: np.ndarray, scored: Ragged) -> np.ndarray:
    """Give the horizon of each row that each fold scores. ``length`` is the user's ``horizon``.

    Months differ in their days, and days in their hours, so rows that are equally many of those ahead are counted in
    those units.
    """
    column = times.columns[0]
    if not times.timed:
        return _rounded(column[scored.values] - cutoffs[scored.owners], times)
    if times.periods[0] is not None:
        column, cutoffs = (_ordinals(dates, times.periods[0]) for dates in (column, cutoffs))
        return (column[scored.values] - cutoffs[scored.owners]) // times.periods[0].freq.n
    if times.follows_calendar(length):
        shown, shown_cutoffs = (on_clock(dates, times.zones[0]) for dates in (column, cutoffs))
        months = shown.astype("M8[M]")
        if times.span(length, "horizon").months and len(np.unique(months)) == len(np.unique(column)):
            column, cutoffs = months, shown_cutoffs.astype("M8[M]")
        elif times.calendar(0).local is not column:
            column, cutoffs = shown, shown_cutoffs
    horizons = column[scored.values] - cutoffs[scored.owners]
    return horizons.astype(np.int64) if np.datetime_data(horizons.dtype)[0] in "YM" else horizons


def horizons_of(folds: FoldRows) -> np.ndarray:
    """Give the horizon of each of ``folds.scored.values``. Folds that know no times count rows."""
    if folds.horizons is not None:
        return folds.horizons
    if folds.times is not None:
        raise ValueError("these folds were stored without their horizons: make them again with Folds.forecasts")
    if not folds.is_forecast:
        raise ValueError(
            "only folds that train on the past have horizons, as those of Folds.forecasts do: give 'fold', or a label "
            "for each row"
        )
    cutoffs = np.array([folds.training(j).max() for j in range(len(folds))])
    return folds.scored.values - cutoffs[folds.scored.owners]


def _ordinals(dates: np.ndarray, like: Any) -> np.ndarray:
    """Number the pandas period, of the same frequency as another, in which each date lies."""
    distinct, codes = np.unique(dates, return_inverse=True)
    return np.array([type(like)(date, like.freq).ordinal for date in distinct])[codes]


def _rounded(horizons: np.ndarray, times: Coordinates) -> np.ndarray:
    """Make those equal that differ by the rounding of the times alone, such as 0.3 − 0.2 and 0.1."""
    rounding = max(float(times.slack()[0]), np.finfo(float).eps * np.abs(times.columns[0]).max())
    horizons = np.round(horizons, int(-np.log10(4 * rounding)))
    return horizons.astype(np.int64) if (horizons == np.round(horizons)).all() and horizons.max() < 2**53 else horizons


class Lengths(NamedTuple):
    """The lengths of a design, as the user gave them or as numbers or spans. ``window`` may be ``None``."""

    horizon: Any
    step: Any
    gap: Any
    window: Any


class _Edges(NamedTuple):
    """The edges of each fold as ages, which count back from the last time in the units of the points."""

    end: np.ndarray
    start: np.ndarray
    cutoff: np.ndarray
    forgotten: np.ndarray


def forecast_folds(time: CoordinatesLike, given: Lengths, k: int, cutoffs: Any) -> FoldRows:
    """Make folds that train on the rows up to a cutoff and score the rows after it."""
    times = Coordinates(time, "time").measurable()
    if len(times.columns) != 1:
        raise ValueError(f"time must be one number or date for each row, but it has {len(times.columns)} columns")
    if not is_count(k):
        raise TypeError(f"the number of folds must be an int, got {k!r}")
    if k < 1:
        raise ValueError(f"the number of folds must be at least 1, got {k}")
    origins = None if cutoffs is None else _read_cutoffs(times, cutoffs)
    count = int(k) if origins is None else len(origins)
    check_limit(count, len(times.points))
    given = given._replace(step=given.horizon if given.step is None else given.step)
    ages = times.points[:, 0].max() - times.points[:, 0]
    by_calendar = any(times.follows_calendar(length) for length in given if length is not None)
    edges, labels = (_by_calendar if by_calendar else _by_number)(times, given, count, origins)
    # A row with c − a < t ≤ c − b has an age from b up to a.
    lengths = np.abs(np.concatenate([np.diff(edges.end), np.diff(edges, axis=0).ravel()]))
    ages += times.slack(lengths[lengths > 0].min())[0] + 4 * np.finfo(float).eps * ages.max()
    if origins is None and edges.cutoff[0] > ages.max():
        raise ValueError(TOO_SHORT.format(k=count))
    order = np.argsort(ages, kind="stable")
    positions = np.searchsorted(ages[order], edges)
    shown = times.as_given(labels)
    _check_filled(positions, shown, origins is not None)
    n = len(ages)
    training_rows = (positions[3] - positions[2]).sum()
    require_indices(float(n * count - training_rows), f"holding {count:,} folds of {n:,} rows", FEWER_FOLDS)
    scored = []
    buffers = []
    for newest, oldest, cutoff, forgotten in positions.T.tolist():
        scored.append(np.sort(order[newest:oldest]))
        buffers.append(np.sort(np.concatenate([order[:newest], order[oldest:cutoff], order[forgotten:]])))
    ahead = Ragged.from_parts(scored)
    horizons = horizons_from(times, given.horizon, labels, ahead)
    return FoldRows(n, ahead, Ragged.from_parts(buffers), shown, times.snapped()[:, 0], horizons)


def _read_cutoffs(times: Coordinates, cutoffs: Any) -> np.ndarray:
    """Read the cutoffs, sorted and in the type of the times."""
    if not is_collection(cutoffs) or not len(cutoffs):
        raise TypeError(f"cutoffs must list one time or more, such as ['2022-06-30']; got {cutoffs!r}")
    origins = np.sort(times.alike(cutoffs, "cutoffs"))
    if len(repeated := origins[1:][origins[1:] == origins[:-1]]):
        raise ValueError(f"cutoffs holds {repeated[0]} twice: list each once")
    return origins


def _by_number(times: Coordinates, given: Lengths, k: int, origins: np.ndarray | None) -> tuple[_Edges, np.ndarray]:
    """Find the edges and the labels of the folds, where every length is a fixed amount."""
    lengths = [None if value is None else times.length(value, name) for name, value in given._asdict().items()]
    _check_signs(given, [None if length is None else _sign(length) for length in lengths])
    horizon, step, gap, window = Lengths(*lengths)
    gap = gap or 0.0
    if origins is None:
        ends = step * np.arange(k)[::-1]
        cutoffs = ends + horizon + gap
    else:
        cutoffs = times.ages_of(origins)
        ends = cutoffs - gap - horizon
    edges = _Edges(ends, ends + horizon, cutoffs, cutoffs + (window or np.inf))
    return edges, _cutoff_labels(times, cutoffs) if origins is None else origins


def _by_calendar(times: Coordinates, given: Lengths, k: int, origins: np.ndarray | None) -> tuple[_Edges, np.ndarray]:
    """Lay out folds by the calendar. Each edge is one move from an anchor, so a short month shortens no later one."""
    spans = [None if value is None else times.span(value, name) for name, value in given._asdict().items()]
    _check_signs(given, [None if span is None else span.sign for span in spans])
    horizon, step, gap, window = Lengths(*spans)
    gap = gap or Span()
    calendar = times.calendar(0)
    dates = times.columns[0]
    # Each fold has an anchor, and a span from that to its cutoff.
    anchors = [(origin, Span()) for origin in (() if origins is None else origins)]
    if origins is None:
        ahead = gap.plus(horizon)
        if calendar.shifted(dates.max(), step.times(k - 1).plus(ahead).times(-1)) < dates.min():
            raise ValueError(TOO_SHORT.format(k=k))
        anchors = [(dates.max(), step.times(i).plus(ahead).times(-1)) for i in reversed(range(k))]
    moves = [gap.plus(horizon), gap, Span(), (window or Span()).times(-1)]
    edges = [np.array([calendar.shifted(anchor, span.plus(move)) for anchor, span in anchors]) for move in moves]
    ages = _Edges(*map(times.ages_of, edges))
    labels = edges[2] if times.zones[0] is not None or origins is not None else edges[2].astype(dates.dtype)
    return (ages if window else ages._replace(forgotten=np.full(k, np.inf))), labels


def _sign(length: float) -> float:
    """Count a length that is not finite as negative, so that it is refused."""
    return np.sign(length) if np.isfinite(length) else -1


def _check_signs(given: Lengths, signs: list[float | None]) -> None:
    if given.horizon is None:
        raise TypeError("horizon must be a number or, for dates, a timedelta or an offset; got None")
    for (name, value), sign in zip(given._asdict().items(), signs, strict=True):
        least = 0 if name == "gap" else 1
        if sign is not None and sign < least:
            raise ValueError(
                f"{name} must be a finite length of time, {'at least' if name == 'gap' else 'above'} 0; got {value}"
            )


def _cutoff_labels(times: Coordinates, ages: np.ndarray) -> np.ndarray:
    """Give the cutoffs the type of the times. A date is rounded down to their unit."""
    last = times.columns[0].max()
    if times.timed:
        unit, count = np.datetime_data(last.dtype)
        return last - np.ceil(np.round(ages, 6)).astype(np.int64).astype(f"m8[{count}{unit}]")
    cutoffs = last - ages
    if (cutoffs == np.round(cutoffs)).all() and np.abs(cutoffs).max() < 2**53:
        return cutoffs.astype(np.int64)
    rounding = max(float(times.slack()[0]), np.finfo(float).eps * np.abs(cutoffs).max())
    return np.round(cutoffs, int(-np.log10(rounding)))


def _check_filled(positions: np.ndarray, labels: np.ndarray, is_chosen: bool) -> None:
    """Refuse a fold that has no rows to score or none to train on."""
    newest, oldest, cutoff, forgotten = positions
    for empty, lack, cure in (
        (newest == oldest, "score", "a longer horizon, or another step"),
        (cutoff == forgotten, "train on", "a longer window"),
    ):
        if empty.any():
            j = int(empty.argmax())
            label = np.datetime_as_string(labels[j], "auto") if labels.dtype.kind == "M" else labels[j]
            why = (
                ": choose a cutoff within the times, with rows on both sides"
                if is_chosen
                else f", as the times have a gap: use {cure}"
            )
            raise ValueError(f"fold {j} (cutoff {label}) has no rows to {lack}{why}")
