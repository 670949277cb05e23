"""The errors of point predictions, which have no intervals to be set against."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from ..results.result import CVResult
from ..runtime.host import to_numpy
from .common import BLUE, dots, thinned
from .maps import RESIDUAL


def residuals_by_prediction(result: CVResult, *, ax: Axes) -> Axes:
    some = thinned(len(result.index))
    ax.axhline(0, color="0.4", linewidth=1)
    ax.scatter(
        to_numpy(result.mean)[some], to_numpy(result.residuals)[some], color=BLUE, linewidths=0, **dots(len(some))
    )
    ax.set(xlabel="Predicted", ylabel=RESIDUAL, title="Residuals by prediction")
    return ax


def residual_histogram(result: CVResult, *, ax: Axes) -> Axes:
    ax.hist(to_numpy(result.residuals), 25, color=BLUE)
    ax.axvline(0, color="0.4", linewidth=1)
    ax.set(xlabel=RESIDUAL, ylabel="Predictions", title="Residuals")
    return ax


def fold_errors(result: CVResult, *, ax: Axes) -> Axes:
    fold = to_numpy(result.fold)
    squares = to_numpy(result.residuals) ** 2
    errors = np.sqrt(np.bincount(fold, squares) / np.bincount(fold))
    some = thinned(len(errors))
    ax.scatter(some, errors[some], color=BLUE, linewidths=0, **dots(len(errors)))
    ax.axhline(squares.mean() ** 0.5, color="0.4", linewidth=1)
    ax.set(xlabel="Fold", ylabel="RMSE", title="Error of each fold", ylim=(0, 1.1 * errors.max() or 1))
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    return ax
