"""Colours, sizes and the choice of a batch member, shared by the plots."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib import pyplot
from matplotlib.axes import Axes
from matplotlib.transforms import offset_copy
from torch import Tensor

from ..held_out.predictive import Unavailable, check_level
from ..held_out.record import HeldOut
from ..results.result import CVResult, held_out_of
from ..runtime.host import to_numpy
from ..scores.table import label_text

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


def present(table: np.ndarray) -> np.ndarray:
    return table[~np.isnan(table)]
