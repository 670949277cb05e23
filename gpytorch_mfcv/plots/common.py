"""What the plots share: colours, sizes, the choice of a batch member, and inputs as axes."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib import dates, pyplot
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.transforms import offset_copy
from torch import Tensor

from .._support.host import to_numpy
from ..aliases import CoordinatesLike
from ..folds.coordinates import Coordinates
from ..held_out.predictive import Unavailable, check_level
from ..held_out.record import HeldOut
from ..results.result import CVResult, held_out_of
from ..results.scores.spread import independent_share
from ..results.scores.table import label_text

# Okabe and Ito's palette, which stays distinct under the common kinds of colour blindness.
BLUE, ORANGE, GREEN, PINK, SKY, RED, BLACK = "#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#000000"
COLOURS = [BLUE, ORANGE, GREEN, PINK, SKY, RED, BLACK]
DIVERGING = "RdBu_r"
MOST_MARKS = 10_000
Batch = int | tuple[int, ...] | None


def axes(ax: Axes | None) -> Axes:
    return pyplot.subplots(figsize=(5.2, 4.2), layout="constrained")[1] if ax is None else ax


def literal(label: object) -> str:
    """Escape a user's text, so that it is not read as a formula."""
    return label_text(label).replace("$", r"\$")


def record_of(result: CVResult) -> HeldOut:
    if not isinstance(result, CVResult):
        raise TypeError(f"this plot takes the result of cross_validate, got a {type(result).__name__}")
    return held_out_of(result)


def legend_below(ax: Axes, columns: int, **style: Any) -> None:
    """Put a legend under the label of the x axis, at a fixed distance whatever the height of the axes."""
    anchor = offset_copy(ax.transAxes, ax.figure.figure, y=-34, units="points")
    ax.legend(
        loc="upper center",
        bbox_to_anchor=(0.5, 0),
        bbox_transform=anchor,
        ncols=columns,
        frameon=False,
        fontsize="small",
        **style,
    )


def dots(count: int) -> dict[str, Any]:
    """Choose the style of markers, which shrink as they crowd."""
    return {"s": float(np.clip(2500 / count**0.8, 4, 45)), "rasterized": count > 1000}


def thinned(count: int) -> np.ndarray:
    """Choose which marks to draw: all, or a fixed random sample."""
    return np.arange(count) if count <= MOST_MARKS else np.random.RandomState(0).permutation(count)[:MOST_MARKS]


def line_style(i: int) -> dict[str, Any]:
    """Choose the style of a line. Lines differ in their dashes as well as in colour."""
    return {"color": COLOURS[i % len(COLOURS)], "linestyle": ["-", "--", ":"][i % 3]}


def index_of(batch: Batch) -> tuple[int, ...]:
    if batch is None:
        return ()
    return batch if isinstance(batch, tuple) else (batch,)


def member(result: CVResult, values: Tensor, batch: Batch) -> np.ndarray:
    shape = tuple(result.batch_shape)
    index = index_of(batch)
    if len(index) != len(shape) or not all(-size <= i < size for i, size in zip(index, shape, strict=True)):
        example = {0: None, 1: 0}.get(len(shape), (0,) * len(shape))
        raise ValueError(f"the result has batch shape {shape}, but batch={batch}: pick a member, as in batch={example}")
    return to_numpy(values[index])


def by_task(result: CVResult, values: Tensor, batch: Batch, task: int | None) -> np.ndarray:
    """Tabulate values as ``(entries, chosen tasks)``, with NaN for missing cells."""
    table = member(result, values, batch).reshape(len(result.index), -1)
    if task is not None and not 0 <= task < table.shape[1]:
        raise ValueError(f"there is no task {task}: the result has {table.shape[1]}, numbered from 0")
    return table if task is None else table[:, [task]]


def one_task(result: CVResult, values: Tensor, batch: Batch, task: int | None) -> np.ndarray:
    table = by_task(result, values, batch, task)
    if table.shape[1] > 1:
        raise ValueError(f"this plot shows one of the {table.shape[1]} tasks: pick it, as in task=0")
    return table[:, 0]


def ends_of(result: CVResult, level: float) -> tuple[Tensor, Tensor] | None:
    """Give the ends of the central intervals, if the predictions have them."""
    check_level(level)
    try:
        return result.interval(level) if record_of(result).has_intervals else None
    except Unavailable:  # A stored result may have lost its likelihood.
        return None


def independent(result: CVResult, count: Any) -> Any:
    """Say how many independent values would tell as much as so many of a result's."""
    return np.maximum(count * independent_share(record_of(result)), 1)


def chance_band(ax: Axes, x: np.ndarray, low: Any, high: Any, label: str = "95% by chance") -> None:
    ax.fill_between(x, low, high, color="0.87", linewidth=0, label=label, zorder=0)


def reach(ax: Axes, right: float, top: float) -> None:
    """Show from 0 to these ends at least. Axes that share a scale keep any further end that an earlier plot needed."""
    for ruler, end in (("x", right), ("y", top)):
        siblings = getattr(ax, f"get_shared_{ruler}_axes")().get_siblings(ax)
        is_set = not getattr(ax, f"get_autoscale{ruler}_on")() and len(siblings) > 1
        ax.set(**{f"{ruler}lim": (0, max(end, getattr(ax, f"get_{ruler}lim")()[1] * is_set) or 1)})


def present(table: np.ndarray) -> np.ndarray:
    return table[~np.isnan(table)]


def read_coordinates(x: CoordinatesLike | Coordinates, n: int | None = None, name: str = "x") -> Coordinates:
    coordinates = x if isinstance(x, Coordinates) else Coordinates(x, name)
    if n not in (None, len(coordinates.points)):
        raise ValueError(
            f"{name} has {len(coordinates.points)} rows, but the result is for {n}: give all rows of the data"
        )
    return coordinates


def read_map(x: CoordinatesLike | Coordinates, n: int | None = None) -> Coordinates:
    coordinates = read_coordinates(x, n)
    if coordinates.points.shape[1] > 2:
        raise ValueError(
            f"a map needs one or two columns, but x has shape {coordinates.points.shape}: pick columns, as in x[:, :2]"
        )
    return coordinates


def shown(coordinates: Coordinates) -> np.ndarray:
    """Return the columns as numbers, with dates as matplotlib counts them."""
    columns = [dates.date2num(c) if c.dtype.kind == "M" else c.astype(float) for c in coordinates.columns]
    return np.column_stack(columns)


def name_axis(axis: Axis, coordinates: Coordinates, column: int, default: str) -> None:
    axis.set_label_text(literal(coordinates.names[column] or default))
    if coordinates.columns[column].dtype.kind == "M":
        axis.set_major_locator(locator := dates.AutoDateLocator(maxticks=8))
        axis.set_major_formatter(dates.ConciseDateFormatter(locator))


def name_axes(ax: Axes, coordinates: Coordinates) -> None:
    defaults = ["Input"] if len(coordinates.names) == 1 else ["Input 0", "Input 1"]
    for column, (axis, default) in enumerate(zip((ax.xaxis, ax.yaxis), defaults, strict=False)):
        name_axis(axis, coordinates, column, default)


def visible(points: np.ndarray) -> np.ndarray:
    """Choose the rows to draw. Among very many, one stands for each location, so that stations stay marks."""
    if len(points) <= MOST_MARKS:
        return np.arange(len(points))
    some = np.random.RandomState(0).permutation(len(points))
    return np.sort(some[np.unique(points[some] @ [1, 1j], return_index=True)[1]])


def raster(ax: Axes, points: np.ndarray, values: np.ndarray, **style: Any) -> Any:
    """Draw many points as pixels. Each pixel shows one of its points, as a mean would make errors look smaller."""
    some = np.random.RandomState(0).permutation(len(points))
    pixels = []
    extent: Any = []
    shape = []
    for column in points[some].T:
        low, high = column.min(), column.max()
        distinct = len(np.unique(column))
        # The lines of a regular grid each get their own pixel.
        count = distinct if distinct <= 600 else min(400, int(len(points) ** 0.5 / 2))
        step = (high - low) / (count - 1) if count > 1 else 1.0
        pixels.append(np.rint((column - low) / step).astype(int))
        extent += [low - step / 2, high + step / 2]
        shape.append(count)
    image = np.full(shape, np.nan)
    image[tuple(pixels)] = values[some]
    ax.set_facecolor("0.85")
    return ax.imshow(image.T, origin="lower", extent=extent, aspect="auto", interpolation="nearest", **style)
