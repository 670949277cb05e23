"""Folds that train on the past and score the future."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..indexing.fold_rows import FoldRows
from ..indexing.ragged import Ragged
from ..runtime.memory import require_indices
from .coordinates import Coordinates
from .parsing import FEWER_FOLDS, is_count


def forecast_folds(time: Any, horizon: Any, k: int, step: Any, gap: Any, window: Any) -> FoldRows:
    times = Coordinates(time, "time")
    if len(times.columns) != 1:
        raise ValueError(f"time must be one number or date for each row, but it has {len(times.columns)} columns")
    if not is_count(k):
        raise TypeError(f"the number of folds must be an int, got {k!r}")
    if k < 1:
        raise ValueError(f"the number of folds must be at least 1, got {k}")
    horizon = _length(times, horizon, "horizon")
    step = horizon if step is None else _length(times, step, "step")
    gap = 0.0 if gap is None else _length(times, gap, "gap", may_be_zero=True)
    window = np.inf if window is None else _length(times, window, "window")

    # Times are counted back from the last, so a row with c − a < t ≤ c − b has an age from b up to a.
    ages = times.points[:, 0].max() - times.points[:, 0]
    shortest = min(length for length in (horizon, step, gap, window) if length)
    ages += times.slack(shortest)[0] + 4 * np.finfo(float).eps * ages.max()
    if (k - 1) * step + horizon + gap > ages.max():
        raise ValueError(
            f"the series is too short for {k} such folds, as the first would have no rows to train on: ask for fewer "
            "folds, or a shorter horizon, step or gap (are they in the units of time?)"
        )
    order = np.argsort(ages, kind="stable")
    ends = step * np.arange(k)[::-1]
    cutoffs = ends + horizon + gap
    edges = np.searchsorted(ages[order], [ends, ends + horizon, cutoffs, cutoffs + window])
    labels = _cutoff_labels(times, cutoffs)
    _check_filled(edges, labels)

    n = len(ages)
    require_indices(float(n * k - (edges[3] - edges[2]).sum()), f"holding {k:,} folds of {n:,} rows", FEWER_FOLDS)
    scored = []
    buffers = []
    for newest, oldest, cutoff, forgotten in edges.T.tolist():
        scored.append(np.sort(order[newest:oldest]))
        buffers.append(np.sort(np.concatenate([order[:newest], order[oldest:cutoff], order[forgotten:]])))
    return FoldRows(n, Ragged.from_parts(scored), Ragged.from_parts(buffers), labels, times.snapped()[:, 0])


def _length(times: Coordinates, value: Any, name: str, may_be_zero: bool = False) -> float:
    length = times.length(value, name)
    if not (0 < length < np.inf or (may_be_zero and length == 0)):
        raise ValueError(
            f"{name} must be a finite length of time, {'at least' if may_be_zero else 'above'} 0; got {value}"
        )
    return length


def _cutoff_labels(times: Coordinates, ages: np.ndarray) -> np.ndarray:
    """In the type of the times. A date is rounded down to their own unit."""
    last = times.columns[0].max()
    if times.timed:
        return last - np.ceil(np.round(ages, 6)).astype(np.int64)
    cutoffs = last - ages
    if (cutoffs == np.round(cutoffs)).all() and np.abs(cutoffs).max() < 2**53:
        return cutoffs.astype(np.int64)
    rounding = max(float(times.slack()[0]), np.finfo(float).eps * np.abs(cutoffs).max())
    return np.round(cutoffs, int(-np.log10(rounding)))


def _check_filled(edges: np.ndarray, labels: np.ndarray) -> None:
    newest, oldest, cutoff, forgotten = edges
    for empty, lack, cure in (
        (newest == oldest, "score", "a longer horizon, or another step"),
        (cutoff == forgotten, "train on", "a longer window"),
    ):
        if empty.any():
            j = int(empty.argmax())
            raise ValueError(
                f"fold {j} (cutoff {labels[j]}) has no rows to {lack}, as the times have a gap: use {cure}"
            )
