"""Residuals and folds over inputs of one or two dimensions."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib import colormaps, dates
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from ..folds.coordinates import Coordinates
from ..folds.folds import Folds, as_folds, read_groups, rows_of
from ..results.result import CVResult
from ..runtime.host import to_numpy
from .common import BLUE, COLOURS, DIVERGING, MOST_MARKS, Batch, axes, by_task, dots, literal, thinned

MARKERS = "osD^vP<X>*"
MOST_IN_LEGEND = 12


def read_map(x: Any, n: int | None = None) -> Coordinates:
    places = x if isinstance(x, Coordinates) else Coordinates(x)
    if places.points.shape[1] > 2 or n not in (None, len(places.points)):
        raise ValueError(
            f"a map needs one or two columns for each of the {n or len(places.points)} rows, but x has shape "
            f"{places.points.shape}: pick columns, as in x[:, :2]"
        )
    return places


def _shown(places: Coordinates) -> np.ndarray:
    """With dates as matplotlib counts them."""
    columns = [dates.date2num(c) if c.dtype.kind == "M" else c.astype(float) for c in places.columns]
    return np.column_stack(columns)


def _name_axes(ax: Axes, places: Coordinates) -> None:
    defaults = ["Input"] if len(places.names) == 1 else ["Input 1", "Input 2"]
    for axis, name, default, column in zip((ax.xaxis, ax.yaxis), places.names, defaults, places.columns, strict=False):
        axis.set_label_text(literal(name or default))
        if column.dtype.kind == "M":
            axis.set_major_locator(locator := dates.AutoDateLocator())
            axis.set_major_formatter(dates.ConciseDateFormatter(locator))


def _raster(ax: Axes, points: np.ndarray, values: np.ndarray, **style: Any) -> Any:
    """Many points as pixels, each showing one of its points: a mean would make errors look smaller."""
    some = np.random.RandomState(0).permutation(len(points))
    pixels, limits, shape = [], [], []
    for column in points[some].T:
        low, high, distinct = column.min(), column.max(), len(np.unique(column))
        # The lines of a regular grid each get their own pixel.
        count = distinct if distinct <= 600 else min(400, int(len(points) ** 0.5 / 2))
        step = (high - low) / (count - 1) if count > 1 else 1.0
        pixels.append(np.rint((column - low) / step).astype(int))
        limits += [low - step / 2, high + step / 2]
        shape.append(count)
    image = np.full(shape, np.nan)
    image[tuple(pixels)] = values[some]
    ax.set_facecolor("0.85")
    extent: Any = limits
    return ax.imshow(image.T, origin="lower", extent=extent, aspect="auto", interpolation="nearest", **style)


def residual_map(
    result: CVResult,
    x: Any,
    *,
    standardized: bool = False,
    batch: Batch = None,
    task: int | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Residuals at their inputs ``x``. A multitask result needs ``task=``."""
    places = read_map(x, result.folds.n)
    points = _shown(places)[to_numpy(result.index)]
    table = by_task(result, result.standardized() if standardized else result.residuals, batch, task)
    if table.shape[1] > 1:
        raise ValueError(f"a map shows one of the {table.shape[1]} tasks: pick it, as in task=0")
    ax, values = axes(ax), table[:, 0]
    name = "Standardised residual" if standardized else "Observed − predicted"
    if points.shape[1] == 1:
        ax.axhline(0, color="0.4", linewidth=1)
        some = thinned(len(values))
        ax.scatter(points[some, 0], values[some], color=BLUE, linewidths=0, **dots(len(values)))
        ax.set_ylabel(name)
    elif len(values) > MOST_MARKS:
        limit = np.nanquantile(np.abs(values), 0.99) or 1.0
        image = _raster(ax, points, values, cmap=DIVERGING, vmin=-limit, vmax=limit)
        ax.figure.colorbar(image, ax=ax, label=name, extend="both")
    else:
        order = np.argsort(np.abs(values))  # the largest on top
        limit, edge = np.nanmax(np.abs(values)) or 1.0, 0.5 if len(values) < 1000 else 0.1
        style: dict[str, Any] = dots(len(values) // 2 + 1) | {
            "edgecolors": "0.3",
            "linewidths": edge,
            "vmin": -limit,
            "vmax": limit,
        }
        marks = ax.scatter(points[order, 0], points[order, 1], c=values[order], cmap=DIVERGING, **style)
        ax.figure.colorbar(marks, ax=ax, label=name)
    _name_axes(ax, places)
    ax.set_title("Residuals")
    return ax


def fold_map(folds: Any, x: Any, *, groups: Any = None, ax: Axes | None = None) -> Axes:
    """The folds of a :class:`CVResult`, or any folds, at the inputs ``x``. Rows that no fold scores are grey."""
    places = read_map(x)
    points = _shown(places)
    given: Folds = as_folds(
        folds.folds if isinstance(folds, CVResult) else folds, len(points), points, read_groups(groups)
    )
    ax, (rows, _), owners = axes(ax), rows_of(given).scored, rows_of(given).scored.owners
    flat, size = points.shape[1] == 1, dots(len(points) // 2 + 1)
    handles: list[Any]
    if len(rows) > MOST_MARKS and not flat:
        # Without markers, more colours are needed; shuffling them keeps regular blocks from making stripes.
        palette = [*COLOURS[:-1], *colormaps["Paired"](range(0, 12, 2))]
        shade = np.arange(len(given)) if len(given) <= 12 else np.random.RandomState(0).randint(12, size=len(given))
        _raster(ax, points[rows], shade[owners], cmap=ListedColormap(palette), vmin=-0.5, vmax=11.5)
        handles = [Patch(color=colour) for colour in palette[: len(given)]]
    else:
        unscored, some = np.delete(points, rows, axis=0), thinned(len(rows))
        if len(unscored) and not flat:
            ax.scatter(*unscored[thinned(len(unscored))].T, color="0.8", linewidths=0, **size)
        where, owners = (np.column_stack([points[rows, 0], owners]) if flat else points[rows])[some], owners[some]
        styles = len(COLOURS) * len(MARKERS)
        handles = [
            ax.scatter(
                *where[owners % styles == j].T,
                color=COLOURS[j % len(COLOURS)],
                marker=MARKERS[j % len(MARKERS)],
                linewidths=0,
                **size,
            )
            for j in range(min(len(given), styles))
        ]
    ax.set(ylabel="Fold", title=f"{len(given):,} folds")
    _name_axes(ax, places)
    if flat:
        ax.yaxis.set_major_locator(MaxNLocator(integer=True))
    if len(given) <= MOST_IN_LEGEND:
        names = [literal(label) for label in given.labels]
        if flat:
            ax.set_yticks(range(len(given)), names)
        else:
            scale = (36 / size["s"]) ** 0.5
            ax.legend(handles, names, loc="upper left", bbox_to_anchor=(1, 1), frameon=False, markerscale=scale)
    return ax
