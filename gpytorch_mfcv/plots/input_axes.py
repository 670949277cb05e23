"""Reading inputs as the axes of a plot."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.axis import Axis

from ..aliases import CoordinatesLike
from ..folds.coordinates import Coordinates
from .common import MOST_MARKS, literal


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
