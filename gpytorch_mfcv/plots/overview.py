"""The main plots in one figure."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import pyplot
from matplotlib.axes import Axes

from ..aliases import CoordinatesLike
from ..held_out.predictive import Unavailable
from ..results.advice.uneven_noise import unevenness_of
from ..results.result import CVResult
from ..tables.frames import check_order, columns_of, is_frame, take_columns
from .calibration import (
    correlation,
    coverage,
    error_size,
    fold_errors,
    fold_scores,
    fold_tests,
    most_uneven,
    predictions,
    qq,
    residual_histogram,
    residuals_by_prediction,
)
from .classes import confusion, probabilities, reliability, roc_curve
from .common import Batch, by_task, legend_below, name_axes, read_coordinates, record_of
from .fold_maps import fold_map
from .maps import most_telling, residual_map
from .series import forecasts


def panel(
    result: CVResult,
    x: CoordinatesLike | None = None,
    *,
    batch: Batch = None,
    task: int | None = None,
    ax: np.ndarray | Sequence[Axes] | None = None,
) -> np.ndarray:
    """Draw the main plots that suit the likelihood, in one figure.

    They are the predictions, a Q-Q plot, the coverage of intervals, and the correlation of the residuals or else a
    figure for each fold. Where the noise is uneven, the size of the errors takes the place of the coverage. For
    classes, the first three are the reliability, the ROC curve or the confusion, and the probabilities. Point
    predictions get their residuals by the prediction and as a histogram, and the RMSE of each fold.

    Args:
        result: The held-out predictions.
        x: The inputs of all rows. One or two columns add maps of the residuals and the folds. With one, the
            predictions are drawn along it. With more than two, the residuals
            are drawn against the two columns along which they change most.
        batch: The batch member to show, if the result has a batch.
        task: The task to show. By default, all are drawn together.
        ax: Four axes, or six with ``x``. By default, those of a new figure.

    Returns:
        An array of the axes.
    """
    is_classes = record_of(result).has_classes
    tasks = by_task(result, result.residuals, batch, task).shape[1]
    check_order(x, "x", record_of(result).provenance.caller.names.index)
    coordinates: Any = None if x is None else read_coordinates(_without_text(x), result.folds.n)
    columns = 2 if x is None else 3
    grid: Any = ax
    if ax is None:
        grid = pyplot.subplots(2, columns, figsize=(4.5 * columns, 7.4), layout="constrained")[1]
    each = np.ravel(grid).tolist()
    if len(each) != 2 * columns:
        raise ValueError(f"this panel needs {2 * columns} axes, got {len(each)}")
    is_along_input = coordinates is not None and len(coordinates.columns) == 1 and tasks == 1 and not is_classes
    if is_along_input:
        forecasts(result, coordinates, batch=batch, task=task, ax=each[0]).set_title("Held-out predictions")
        name_axes(each[0], coordinates)
        legend_below(each[0], 2)
    elif not is_classes:
        predictions(result, batch=batch, task=task, ax=each[0])
    if is_classes:
        reliability(result, ax=each[0])
        (roc_curve if result.probabilities.shape[-1] == 2 else confusion)(result, ax=each[1])
        probabilities(result, ax=each[2])
    elif not record_of(result).has_intervals:
        residuals_by_prediction(result, ax=each[1])
        residual_histogram(result, ax=each[2])
    else:
        qq(result, batch=batch, ax=each[1])
        found = most_uneven(result, batch, task).once(unevenness_of)
        draw = error_size if found is not None and found.is_found else coverage
        draw(result, batch=batch, task=task, ax=each[2])
    _across_folds(result, batch, task, each[3])
    if coordinates is not None:
        if len(coordinates.columns) > 2:
            most_telling(result, coordinates, batch, task or 0, each[4:])
        else:
            residual_map(result, coordinates, batch=batch, task=task or 0, ax=each[4])
            fold_map(result, coordinates, ax=each[5])
        if tasks > 1:
            each[4].set_title(f"{each[4].get_title()} of task 0")
    return grid


def _without_text(x: Any) -> Any:
    """Drop a table's columns of text, which cannot be drawn on an axis."""
    if not is_frame(x):
        return x
    columns = columns_of(x)
    kept = [i for i, column in enumerate(columns) if not isinstance(np.asarray(column)[0], str)]
    return take_columns(x, kept) if 0 < len(kept) < len(columns) else x


def _across_folds(result: CVResult, batch: Batch, task: int | None, ax: Axes) -> None:
    held = record_of(result)
    if held.closed_form.joint is None:
        (fold_scores if held.predictive.has_spread else fold_errors)(result, ax=ax)
        return
    try:
        correlation(result, batch=batch, task=task, ax=ax)
    except (Unavailable, MemoryError):
        fold_tests(result, batch=batch, ax=ax)
