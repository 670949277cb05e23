"""The main plots in one figure."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib import pyplot

from ..results.result import CVResult
from ..routes.base import Unavailable
from .calibration import correlation, coverage, fold_tests, predictions, qq
from .common import Batch, by_task
from .maps import fold_map, read_map, residual_map


def panel(result: CVResult, x: Any = None, *, batch: Batch = None, task: int | None = None, ax: Any = None) -> Any:
    """Predictions, Q-Q plot, coverage and correlation; given inputs ``x``, maps of residuals and folds as well.

    Where the correlation cannot be had, the p-values of the folds take its place.

    Args:
        ax: Four axes, or six with ``x``. An array of them is returned.
    """
    tasks = by_task(result, result.residuals, batch, task).shape[1]
    points = None if x is None else read_map(x, result.folds.n)
    columns = 2 if x is None else 3
    if ax is None:
        ax = pyplot.subplots(2, columns, figsize=(4.5 * columns, 7.4), layout="constrained")[1]
    each = np.ravel(ax)
    if len(each) != 2 * columns:
        raise ValueError(f"this panel needs {2 * columns} axes, got {len(each)}")
    predictions(result, batch=batch, task=task, ax=each[0])
    qq(result, batch=batch, ax=each[1])
    coverage(result, batch=batch, task=task, ax=each[2])
    try:
        correlation(result, batch=batch, task=task, ax=each[3])
    except (Unavailable, MemoryError):
        fold_tests(result, batch=batch, ax=each[3])
    if points is not None:
        residual_map(result, points, batch=batch, task=task or 0, ax=each[4])
        if tasks > 1:
            each[4].set_title("Residuals of task 0")
        fold_map(result, points, ax=each[5])
    return ax
