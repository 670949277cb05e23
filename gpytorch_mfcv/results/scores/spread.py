"""Standard errors from the spread between folds, and how much too small errors are at fitted parameters.

All that is done with the folds' totals is done on the host, so results on different devices can be compared.
"""

from __future__ import annotations

import math
from functools import reduce
from typing import NamedTuple

import numpy as np
import scipy
from torch import Tensor

from ..._support.host import to_numpy
from ...folds.batches import Layout
from ...folds.training import training_sizes
from ...held_out.categorical import class_errors
from ...held_out.criteria import CRITERIA, NameOrWeights, weights_of
from ...held_out.record import HeldOut

NORMAL_QUANTILE = 1.959964
# This is the skewness over the coefficient of variation. A gamma variable has 2, and simulated differences of two
# scores had more.
SKEW = 2.5
# An empty task, one fold or errors of 0 give NaN, which stands for "not known".
quietly = np.errstate(divide="ignore", invalid="ignore", over="ignore")

# Each fitted parameter lowers the logarithm of the RMSE by this gain, divided by the number of independent training
# values. The gain was measured on the real tables of the benchmark suite "optimism". A level and an overall scale gain
# next to nothing.
GAIN_PER_PARAMETER, HARMLESS_PARAMETERS = 1.2, 2
# In forecasts a parameter gains this many times as much, because it has seen the whole future and not only its own
# fold. Without this factor, the benchmark suite "rivals" finds refits clearly worse in 7% of draws.
FORESIGHT = 1.5
LEAST_OPTIMISM = 0.02  # A smaller optimism is worth neither a refit nor a sentence.
MOST_OPTIMISM = 0.3  # A larger one has not been measured.


class Inflation(NamedTuple):
    """The factor Var(ΣT) / E[spread], and the spread's degrees of freedom. With one distinct fold, both are NaN."""

    factor: np.ndarray
    freedom: np.ndarray


class Mean(NamedTuple):
    """A mean over values, its standard error and the degrees of freedom of that, which are NaN with one fold."""

    value: np.ndarray
    error: np.ndarray
    freedom: np.ndarray


def totals_by_task(layout: Layout, terms: Tensor) -> np.ndarray:
    """Sum ``(..., values)`` to ``(..., tasks, folds)``, in float64 on the host."""
    return to_numpy(layout.sum_by_task(terms.detach().double()))


@quietly
def task_means(layout: Layout, values: Tensor) -> np.ndarray:
    """Average the values of each task, ``(..., tasks)``, with NaN for a task that has no value."""
    if layout.cells.width == 1:
        return to_numpy(values.mean(-1, keepdim=True))
    return totals_by_task(layout, values).sum(-1) / layout.task_sizes.sum(-1)


@quietly
def mean_over_folds(
    totals: np.ndarray, sizes: np.ndarray, inflation: Inflation, shares: np.ndarray | None = None
) -> Mean:
    """Compute the mean of all values, and its standard error from the spread of the folds' totals.

    Args:
        totals, sizes: The sum and the number of each fold's values, ``(..., folds)``.
        shares: What each fold's total is expected to be in proportion to; by default, its size.
    """
    count = sizes.sum(-1)
    total = totals.sum(-1)
    shares = sizes if shares is None else shares
    expected = shares / shares.sum(-1, keepdims=True) * total[..., None]
    error = np.sqrt(np.square(totals - expected).sum(-1) * inflation.factor) / count
    return Mean(total / count, error, inflation.freedom)


@quietly
def error_of_root(mean_square: np.ndarray, error: np.ndarray) -> np.ndarray:
    """Give the standard deviation of the root of a gamma variable. A small one is error / (2 √mean_square)."""
    shape = np.square(mean_square / error)
    log_gamma = scipy.special.gammaln
    kept = 2 * (log_gamma(shape + 0.5) - log_gamma(shape)) - np.log(shape)  # This is log((E √x)² / E x).
    kept = np.where(shape < 1e3, kept, -0.25 / shape)
    return np.where(mean_square > 0, np.sqrt(-mean_square * np.expm1(kept)), error)


def if_independent(layout: Layout, sizes: np.ndarray) -> Inflation:
    """Take the folds as independent, where nothing says how they overlap. Then r repeats of k folds count as k."""
    live = (sizes > 0).sum(-1)
    distinct = live * layout.distinct_cells / layout.count
    freedom = np.where(distinct > 1.5, distinct - 1, np.nan)
    return Inflation(live / freedom, freedom)


def rmse_standard_error(held: HeldOut) -> Tensor:
    """Compute the standard error of each task's RMSE, ``(..., tasks)``."""
    layout = held.layout
    totals = totals_by_task(layout, held.residuals.double().square())
    inflation = if_independent(layout, layout.task_sizes)
    shares = None
    if held.dependence is not None:
        factor = np.where(np.isnan(inflation.factor), np.nan, to_numpy(held.dependence.squared_error))
        inflation = inflation._replace(factor=factor)
        shares = totals_by_task(layout, held.predictive.variance)
    mean = mean_over_folds(totals, layout.task_sizes, inflation, shares)
    return held.residuals.new_tensor(error_of_root(mean.value, mean.error))


def inflation_for(held: HeldOut, criterion: NameOrWeights) -> Inflation:
    """Give the inflation of a criterion over all tasks. The CRPS lies between the raw and the standardised errors."""
    dependence = held.dependence
    independent = if_independent(held.layout, held.layout.sizes)
    if dependence is None or np.isnan(independent.factor):
        return independent
    raw = Inflation(to_numpy(dependence.raw_factor), to_numpy(dependence.raw_freedom))
    standard = Inflation(to_numpy(dependence.standard_factor), to_numpy(dependence.standard_freedom))
    by_growth = {"log density": standard, "squared error": raw, "error": more_cautious(raw, standard)}
    return reduce(more_cautious, (by_growth[CRITERIA[name].grows_as] for name in weights_of(criterion)))


def inflation_of_member(held: HeldOut, criterion: str, member: tuple[int, ...]) -> Inflation:
    whole = inflation_for(held, criterion)
    return Inflation(*(np.broadcast_to(x, held.batch)[member] for x in whole)) if member else whole


@quietly
def independent_share(held: HeldOut) -> float:
    """Say how many independent values would tell as much as the scored ones, over their number.

    It is the least that the model or the errors themselves show, in any batch member.
    """
    layout = held.layout
    share = 1.0
    if held.dependence is not None:
        count = np.nansum(2 / to_numpy(held.dependence.mean_square_variance), -1).min()
        share = count / layout.distinct_cells if count else share  # A variance of 0 leaves it unknown.
    # On average, a value has this many others of its task in its fold.
    others = np.square(layout.task_sizes, dtype=float).sum() / layout.count - 1
    if others > 0:
        share = min(share, 1 / (1 + others * _correlation_within_folds(held, others) ** 2))
    return float(min(share, 1.0))


def _correlation_within_folds(held: HeldOut, others: float) -> float:
    """Estimate it from the folds' summed errors, which vary 1 + others × correlation times as much as without it."""
    layout = held.layout
    if held.has_classes:
        errors = class_errors(held.probabilities, held.target).mT
    else:
        errors = held.predictive.quantile_residual() if held.has_intervals else held.residuals
    totals = totals_by_task(layout, errors)
    sizes = layout.task_sizes
    means = totals.sum(-1, keepdims=True) / np.maximum(sizes.sum(-1, keepdims=True), 1)
    between = np.square(totals - means * sizes).sum((-2, -1))
    whole = to_numpy(errors.double().square().sum(-1)) - (means * totals).sum((-2, -1))
    return min(np.fmax((between / whole - 1) / others, 0).max(), 1.0)


@quietly
def p_value_of_mean(layout: Layout, terms: Tensor, task: int, inflation: Inflation) -> float:
    """Compute the chance of so high a mean of one task's terms, ``(values,)``, if their true mean is 0."""
    mean = mean_over_folds(totals_by_task(layout, terms)[task], layout.task_sizes[task], inflation)
    return scipy.special.stdtr(mean.freedom, -mean.value / mean.error).item()


@quietly
def observed_freedom(totals: np.ndarray, sizes: np.ndarray, inflation: Inflation) -> np.ndarray:
    """Compute Satterthwaite's degrees of freedom, which are fewer if some folds make most of the spread.

    They are read from a fourth moment, which few folds cannot give, so they never take the model's below 10.
    """
    squares = np.square(totals - sizes / sizes.sum() * totals.sum(-1, keepdims=True))
    count = np.count_nonzero(sizes)
    kurtosis = count * np.square(squares).sum(-1) / squares.sum(-1) ** 2
    observed = np.nan_to_num(2 * count / (kurtosis - 1) / inflation.factor, nan=np.inf)
    return np.minimum(inflation.freedom, np.maximum(observed, 10))


@quietly
def skewed_quantile(held: HeldOut, normal: float) -> np.ndarray | float:
    """Turn a normal quantile into that of a mean of squared residuals, by Cornish and Fisher's term for a skew."""
    if held.dependence is None:
        return normal
    variance = to_numpy(held.dependence.mean_square_variance.nanmean(-1)) / held.cells.width
    return normal + SKEW * np.sqrt(variance) * (2 * normal**2 + 1) / 6


def more_cautious(first: Inflation, second: Inflation) -> Inflation:
    return Inflation(np.maximum(first.factor, second.factor), np.minimum(first.freedom, second.freedom))


def information_share(held: HeldOut) -> float:
    """Give the information in a row as a share of that in an independent row. It is small if rows repeat a site.

    It is read from how much the errors go together. Those of forecasts also do so because of their horizon, so there
    each date counts in full.
    """
    folds = held.folds
    least = float(folds.dates.max() + 1) / folds.n if folds.is_forecast else 0.0
    return least if least == 1 else max(least, independent_share(held.on_model_scale))


def optimism(held: HeldOut) -> float:
    """Estimate the share by which the RMSE is smaller than that of refits."""
    parameters = (held.fitted_parameters or 0) - HARMLESS_PARAMETERS
    if parameters <= 0:
        return 0.0
    _, typical = training_values(held.layout)
    gain = GAIN_PER_PARAMETER * (FORESIGHT if held.folds.is_forecast else 1)
    return -math.expm1(-gain * parameters / (typical * information_share(held)))


def needs_refit(held: HeldOut, is_fine_tuned: bool) -> bool:
    """Say whether only refits give the honest errors of a fit, whose errors at its fitted values are these."""
    return is_fine_tuned or optimism(held) >= LEAST_OPTIMISM


def training_values(layout: Layout) -> tuple[np.ndarray, float]:
    """Count the values that each fold trains on, and give a typical count.

    Small training sets weigh most in the typical count, since they gain most from what the hyperparameters have seen.
    """
    is_scored = layout.sizes > 0
    known = training_sizes(layout)[is_scored]
    return known, layout.count / (layout.sizes[is_scored] / np.maximum(known, 1)).sum()
