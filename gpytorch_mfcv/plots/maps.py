"""Plots of the residuals against the inputs."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from .._support.host import to_numpy
from ..aliases import CoordinatesLike
from ..folds.coordinates import Coordinates
from ..folds.ragged import distinct_rows
from ..results.result import CVResult
from ..results.scores.spread import NORMAL_QUANTILE
from ..tables.frames import check_order
from .common import (
    BLUE,
    DIVERGING,
    MOST_MARKS,
    ORANGE,
    Batch,
    axes,
    chance_band,
    dots,
    ends_of,
    independent,
    legend_below,
    name_axes,
    name_axis,
    one_task,
    raster,
    read_map,
    record_of,
    shown,
    thinned,
)

RESIDUAL = "Observed − predicted"


def residual_map(
    result: CVResult,
    x: CoordinatesLike,
    *,
    standardized: bool = False,
    batch: Batch = None,
    task: int | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot the residuals at their inputs. On a map, a location that has several shows their mean.

    Along one input, a band shows the 95% interval of each residual.

    Args:
        result: The held-out predictions.
        x: One or two columns of coordinates or dates, for all rows of the data.
        standardized: Show each residual in standard deviations or, if the likelihood is not Gaussian, its quantile
            residual.
        batch: The batch member to show, if the result has a batch.
        task: The task to show, if the result has several.
        ax: The axes to draw on. By default, those of a new figure.

    Returns:
        The axes.
    """
    check_order(x, "x", record_of(result).provenance.caller.names.index)
    coordinates = read_map(x, result.folds.n)
    points = shown(coordinates)[to_numpy(result.index)]
    values = one_task(result, result.quantile_residuals() if standardized else result.residuals, batch, task)
    name = "Standardised residual" if standardized else RESIDUAL
    ax = axes(ax)
    if points.shape[1] == 1:
        _scatter(ax, points[:, 0], values)
        _intervals(ax, result, points[:, 0], standardized, batch, task)
        ax.set_ylabel(name)
    else:
        known = ~np.isnan(values)
        distinct, codes = distinct_rows(points[known])
        if len(distinct) < len(codes):
            points, values = distinct, np.bincount(codes, values[known]) / np.bincount(codes)
            name = f"{name}, mean at each site"
        _colour(ax, points, values, name)
    name_axes(ax, coordinates)
    ax.set_title("Residuals")
    return ax


def _scatter(ax: Axes, column: np.ndarray, values: np.ndarray) -> None:
    ax.axhline(0, color="0.4", linewidth=1)
    some = thinned(len(values))
    ax.scatter(column[some], values[some], color=BLUE, linewidths=0, **dots(len(values)))


def _intervals(
    ax: Axes, result: CVResult, column: np.ndarray, standardized: bool, batch: Batch, task: int | None
) -> None:
    """Shade the range in which each residual should lie, if the predictions have intervals."""
    order = np.argsort(column, kind="stable")[:: math.ceil(len(column) / MOST_MARKS)]
    if standardized:
        low, high = np.full((2, len(column)), [[-NORMAL_QUANTILE], [NORMAL_QUANTILE]])
    elif (ends := ends_of(result, 0.95)) is not None:
        low, high = (one_task(result, end - result.mean, batch, task) for end in ends)
    else:
        return
    chance_band(ax, column[order], low[order], high[order], "95% intervals")
    legend_below(ax, 1)


def _colour(ax: Axes, points: np.ndarray, values: np.ndarray, name: str) -> None:
    if len(values) > MOST_MARKS:
        limit = np.nanquantile(np.abs(values), 0.99) or 1.0
        image = raster(ax, points, values, cmap=DIVERGING, vmin=-limit, vmax=limit)
        ax.figure.colorbar(image, ax=ax, label=name, extend="both")
        return
    order = np.argsort(np.abs(values))  # The largest are drawn on top.
    limit = np.nanmax(np.abs(values)) or 1.0
    ax.set_facecolor("0.75")  # A residual near 0 is white.
    style: dict[str, Any] = dots(len(values) // 2 + 1) | {
        "cmap": DIVERGING,
        "vmin": -limit,
        "vmax": limit,
        "linewidths": 0,
    }
    marks = ax.scatter(points[order, 0], points[order, 1], c=values[order], **style)
    ax.figure.colorbar(marks, ax=ax, label=name)


def most_telling(result: CVResult, coordinates: Coordinates, batch: Batch, task: int, each: list[Axes]) -> None:
    """Plot the residuals against the columns along which their mean or their size changes most, one on each axes."""
    values = one_task(result, result.residuals, batch, task)
    known = ~np.isnan(values)
    values = values[known]
    columns = shown(coordinates)[to_numpy(result.index)[known]].T
    evidence = [_explained(column, values) + _explained(column, np.abs(values)) for column in columns]
    order = np.argsort(np.negative(evidence), kind="stable").tolist()
    for ax, j, rank in zip(each, order, ("Most", "Next most"), strict=False):
        _scatter(ax, columns[j], values)
        groups = _bins(columns[j])
        centres, means = (np.bincount(groups, x) / np.bincount(groups) for x in (columns[j], values))
        margin = NORMAL_QUANTILE * values.std() / np.sqrt(independent(result, np.bincount(groups)))
        chance_band(ax, centres, -margin, margin)
        ax.plot(centres, means, "o-", color=ORANGE, label="mean")
        legend_below(ax, 2)
        ax.set(ylabel=RESIDUAL, title=f"{rank} telling of {len(columns)} inputs")
        name_axis(ax.xaxis, coordinates, j, f"Input {j}")


def _bins(column: np.ndarray) -> np.ndarray:
    """Number bins of about equal counts. Equal values stay together, and a rare level keeps a bin of its own."""
    count = int(np.clip(len(column) ** 0.5 / 2, 2, 12))
    levels, codes = np.unique(column, return_inverse=True)
    if len(levels) <= count:
        return codes
    edges = np.quantile(column, np.linspace(0, 1, count + 1)[1:-1])
    return np.unique(np.searchsorted(edges, column), return_inverse=True)[1]


def _explained(column: np.ndarray, values: np.ndarray) -> float:
    """Compute the share of the values' variance that bins of a column explain, less what chance would."""
    groups = _bins(column)
    counts = np.bincount(groups)
    between = np.sum(np.bincount(groups, values - values.mean()) ** 2 / counts) / len(values)
    if len(counts) == 1:
        return -np.inf
    return float(between / (values.var() or 1.0) - (len(counts) - 1) / len(values))
