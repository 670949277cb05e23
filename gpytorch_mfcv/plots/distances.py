"""The plot that shows whether the folds mimic the task."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, PercentFormatter

from .._support.host import to_numpy
from ..aliases import CoordinatesLike
from ..approximate.neighbors.nearest import Nearest
from ..folds.cells import Cells
from ..folds.coordinates import Coordinates
from ..folds.folds import rows_of
from ..results.result import CVResult
from .common import BLUE, ORANGE, Batch, axes, dots, legend_below, literal, one_task, reach, read_coordinates, record_of

MOST_DOTS = 3000


def error_by_distance(
    result: CVResult,
    x: CoordinatesLike,
    target_x: CoordinatesLike | None = None,
    *,
    batch: Batch = None,
    task: int | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot the held-out and any predicted error against the distance to the fold's nearest training row.

    Args:
        result: The held-out predictions.
        x: The inputs of all rows. Distances are Euclidean, and in days for dates.
        target_x: Where you will predict. The curves should span the histogram of these points' distances to the data.
        batch: The batch member to show, if the result has a batch.
        task: The task to show, if the result has several.
        ax: The axes to draw on. By default, those of a new figure.

    Returns:
        The axes.
    """
    has_spread = record_of(result).predictive.has_spread
    residuals = one_task(result, result.residuals, batch, task)
    variance = one_task(result, result.variance, batch, task) if has_spread else np.zeros_like(residuals)
    coordinates = read_coordinates(x, result.folds.n)
    distance, wanted = _distances(result, coordinates, target_x, task or 0)
    shown = np.isfinite(distance) & ~np.isnan(residuals)
    if not shown.any():
        raise ValueError("no fold trains on any row, so there are no distances")
    order = np.flatnonzero(shown)[np.argsort(distance[shown], kind="stable")]
    distance = distance[order]
    error = np.abs(residuals[order])
    variance = variance[order]

    # The bins have equal counts, except that equal distances stay together.
    edges = np.quantile(distance, np.linspace(0, 1, int(np.clip(len(order) ** 0.5 / 1.5, 2, 16)) + 1)[:-1])
    starts = np.unique(np.searchsorted(distance, edges * (1 - 1e-9)))
    counts = np.diff(starts, append=len(order))
    centre, squared, predicted = (np.add.reduceat(v, starts) / counts for v in (distance, error**2, variance))
    ax = axes(ax)
    some = slice(None, None, math.ceil(len(order) / MOST_DOTS))
    style: dict[str, Any] = dots(len(order)) | {"color": BLUE, "alpha": 0.25, "linewidths": 0}
    ax.scatter(distance[some], error[some], label="|error|", **style)
    ax.plot(centre, squared**0.5, "o-", color=BLUE, label="held-out RMSE")
    if has_spread:
        ax.plot(centre, predicted**0.5, "s--", color=ORANGE, label="predicted standard deviation")
    top = 1.1 * max(np.quantile(error, 0.99), squared.max() ** 0.5, predicted.max() ** 0.5)
    handles = ax.get_legend_handles_labels()[0]
    if wanted is not None:
        handles.append(_histogram_behind(ax, wanted))
    names = [name for name in coordinates.names if name]
    units = ""
    if coordinates.timed:
        units = " (days)"
    elif 0 < len(names) <= 3:
        units = f" ({literal(', '.join(names))})"
    ax.set(xlabel=f"Distance to the nearest training row{units}", ylabel="Error", title="Error by distance")
    reach(ax, 1.04 * max(distance[-1], 0 if wanted is None else wanted.max()), top)
    legend_below(ax, 2, handles=handles)
    return ax


def _histogram_behind(ax: Axes, distances: np.ndarray) -> Artist:
    """Draw the distances of the new inputs on a scale of their own, which stands at the right."""
    counts, edges = np.histogram(distances, 30, (0, distances.max() or 1.0))
    behind: Any = ax.twinx()
    bars: Artist = behind.stairs(counts / len(distances), edges, fill=True, color="0.86", label="new inputs")
    behind.set(ylabel="Share of the new inputs", ylim=(0, 1.6 * counts.max() / len(distances)), zorder=ax.zorder - 1)
    behind.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    behind.yaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    ax.patch.set_visible(False)
    return bars


def _distances(
    result: CVResult, coordinates: Coordinates, target_x: CoordinatesLike | None, task: int
) -> tuple[np.ndarray, np.ndarray | None]:
    """Measure each entry's distance to its fold's training rows, and each new input's to all observed rows."""
    folds = rows_of(result.folds)
    cells = record_of(result).cells
    points = _points(coordinates, coordinates)
    observed = np.ones((folds.n, cells.width), bool) if cells.observed is None else cells.observed.reshape(folds.n, -1)
    known = np.flatnonzero(observed[:, task])
    present = Cells(folds.n, observed=observed[:, task])
    scored = present.of(folds.scored)
    found = Nearest.in_training(points[known], scored, present.of(folds.buffers), 1).distance[:, 0]
    entries = to_numpy(result.index) * len(folds) + to_numpy(result.fold)
    distance = np.full(len(entries), np.inf)
    distance[np.searchsorted(entries, known[scored.values] * len(folds) + scored.owners)] = found
    if target_x is None:
        return distance, None
    targets = Coordinates(target_x, "target_x")
    if (targets.timed, len(targets.columns)) != (coordinates.timed, len(coordinates.columns)):
        raise ValueError(f"target_x must have the same {len(coordinates.columns)} columns as x, of the same kind")
    if targets.names != coordinates.names and set(targets.names) == set(coordinates.names):
        raise ValueError(f"target_x has the columns of x in another order: give them as {coordinates.names}")
    return distance, Nearest.among_all(points[known], _points(targets, coordinates), 1).distance[:, 0]


def _points(coordinates: Coordinates, origin: Coordinates) -> np.ndarray:
    points = coordinates.metric()
    if not coordinates.timed:
        return points
    spans = [column - first.min() for column, first in zip(coordinates.columns, origin.columns, strict=True)]
    return np.column_stack([span.astype("timedelta64[us]") / np.timedelta64(1, "D") for span in spans])
