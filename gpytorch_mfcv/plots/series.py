"""A series with its held-out predictions."""

from __future__ import annotations

import numpy as np
from matplotlib import pyplot
from matplotlib.axes import Axes

from .._support.host import to_numpy
from ..aliases import CoordinatesLike
from ..results.result import CVResult, series_of
from .common import (
    BLUE,
    RED,
    Batch,
    dots,
    ends_of,
    legend_below,
    member,
    name_axis,
    one_task,
    read_coordinates,
    shown,
    thinned,
)

MOST_BANDS = 200


def forecasts(
    result: CVResult,
    time: CoordinatesLike,
    *,
    level: float = 0.95,
    batch: Batch = None,
    task: int | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot the series with its held-out predictions and their intervals, and mark the observations outside them.

    A fold of consecutive times gets a band. Where rows share a time or folds are scattered, each row gets a bar.
    Classes and point predictions have no intervals.

    Args:
        result: The held-out predictions.
        time: A number or a date for each row of the data.
        level: The probability of the central intervals.
        batch: The batch member to show, if the result has a batch.
        task: The task to show, if the result has several.
        ax: The axes to draw on. By default, those of a new figure.

    Returns:
        The axes.
    """
    ends = ends_of(result, level)
    coordinates = read_coordinates(time, result.folds.n, "time")
    if len(coordinates.columns) != 1:
        raise ValueError(f"time must be one number or date for each row, but it has {len(coordinates.columns)} columns")
    times = shown(coordinates)[:, 0]
    when = times[to_numpy(result.index)]
    mean = one_task(result, result.mean, batch, task)
    bounds = None if ends is None else np.stack([one_task(result, end, batch, task) for end in ends])
    series = member(result, series_of(result), batch)[:, task or 0]
    if ax is None:
        ax = pyplot.subplots(figsize=(8, 4.2), layout="constrained")[1]
    some = thinned(len(times))
    size = dots(2 * len(times))
    ax.scatter(times[some], series[some], color="0.25", linewidths=0, label="observed", zorder=3, **size)
    runs = _runs(when, to_numpy(result.fold), np.unique(times))
    labels = ("predicted", f"{100 * level:g}% interval")
    if runs is None:
        _bars(ax, when, mean, bounds, labels)
    else:
        _bands(ax, [run[~np.isnan(mean[run])] for run in runs], when, mean, bounds, labels)
    if bounds is not None:
        target = one_task(result, result.target, batch, task)
        (outside,) = np.nonzero((target < bounds[0]) | (target > bounds[1]))
        outside = outside[thinned(len(outside))]
        ax.scatter(
            when[outside], target[outside], color=RED, marker="D", linewidths=0, label="outside it", zorder=4, **size
        )
    ax.set(ylabel="Target", title="Held-out predictions over time")
    name_axis(ax.xaxis, coordinates, 0, "Time")
    legend_below(ax, 4, markerscale=(25 / size["s"]) ** 0.5)
    return ax


def _runs(when: np.ndarray, fold: np.ndarray, times: np.ndarray) -> list[np.ndarray] | None:
    """Split the entries into runs of consecutive times, unless those are too short or too many for bands."""
    order = np.lexsort((when, fold))
    if np.bincount(fold).max() == 1:  # Each fold scores one step, so the folds join up.
        order = np.argsort(when, kind="stable")
        fold = np.zeros_like(fold)
    steps = np.diff(np.searchsorted(times, when[order]))
    breaks = np.flatnonzero((steps != 1) | (np.diff(fold[order]) != 0)) + 1
    if len(breaks) >= MOST_BANDS or np.diff(breaks, prepend=0, append=len(order)).min() < 2:
        return None
    return np.split(order, breaks)


def _bands(
    ax: Axes,
    runs: list[np.ndarray],
    when: np.ndarray,
    mean: np.ndarray,
    bounds: np.ndarray | None,
    labels: tuple[str, str],
) -> None:
    for i, run in enumerate(runs):
        line, band = labels if i == 0 else (None, None)
        ax.plot(when[run], mean[run], color=BLUE, linewidth=1.3, label=line)
        if bounds is not None:
            low, high = bounds[:, run]
            ax.fill_between(when[run], low, high, color=BLUE, alpha=0.25, linewidth=0, label=band)


def _bars(ax: Axes, when: np.ndarray, mean: np.ndarray, bounds: np.ndarray | None, labels: tuple[str, str]) -> None:
    some = thinned(len(when))
    ax.scatter(when[some], mean[some], color=BLUE, marker="_", label=labels[0], **dots(len(when)))
    if bounds is not None:
        low, high = bounds[:, some]
        ax.vlines(when[some], low, high, color=BLUE, alpha=0.25, label=labels[1], rasterized=len(some) > 1000)
