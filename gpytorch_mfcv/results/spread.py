"""Standard errors from the spread between folds, corrected for how much the folds err together."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy
import torch
from torch import Tensor

from ..indexing.layout import Layout
from ..routes.base import Predictions, class_errors
from ..routes.dependence import Inflation
from .criteria import CRITERIA

NORMAL_QUANTILE = 1.959964
# Skewness over the coefficient of variation. A gamma variable has 2, and simulated differences of two scores had more.
SKEW = 2.5


class Mean(NamedTuple):
    """A mean over values, its standard error and the degrees of freedom of that, which are NaN with one fold."""

    value: Tensor
    error: Tensor
    freedom: Tensor


def mean_over_folds(totals: Tensor, sizes: Tensor, inflation: Inflation, shares: Tensor | None = None) -> Mean:
    """
    Args:
        totals, sizes: The sum and the number of each fold's values, ``(..., folds)``.
        shares: What each fold's total is expected to be in proportion to; by default, its size.
    """
    count = sizes.sum(-1)
    shares = sizes if shares is None else shares
    expected = shares / shares.sum(-1, keepdim=True) * totals.sum(-1, keepdim=True)
    error = ((totals - expected).square().sum(-1) * inflation.factor).sqrt() / count
    return Mean(totals.sum(-1) / count, error, inflation.freedom.expand_as(error))


def error_of_root(mean_square: Tensor, error: Tensor) -> Tensor:
    """The standard deviation of the root of a gamma variable. Where it is small, that is error / (2 √mean_square)."""
    shape = (mean_square.double() / error).square()
    kept = 2 * (torch.lgamma(shape + 0.5) - torch.lgamma(shape)) - shape.log()  # log (E √x)² / E x
    kept = torch.where(shape < 1e3, kept, -0.25 / shape)
    return torch.where(mean_square > 0, (-mean_square * kept.expm1()).sqrt().to(error.dtype), error)


def if_independent(layout: Layout, sizes: np.ndarray) -> Inflation:
    """For a result that cannot say how its folds overlap. ``sizes`` are ``(..., folds)``."""
    freedom = _freedom(layout, sizes)
    return Inflation(*layout.tensor(np.array([(sizes > 0).sum(-1) / freedom, freedom])))


def _freedom(layout: Layout, sizes: np.ndarray) -> np.ndarray:
    """NaN for one distinct fold. Repeats add no evidence: r repeats of k folds count as k."""
    distinct = (sizes > 0).sum(-1) * layout.distinct_cells / layout.count
    return np.where(distinct > 1.5, distinct - 1, np.nan)


def rmse_standard_error(predictions: Predictions) -> Tensor:
    """Of each task, ``(..., tasks)``."""
    layout = predictions.layout
    totals = layout.sum_by_task(predictions.residuals.detach().double().square())
    inflation = if_independent(layout, layout.task_sizes)
    shares = None
    if predictions.dependence is not None:
        factor = torch.where(inflation.factor.isnan(), torch.nan, predictions.dependence.squared_error)
        inflation = inflation._replace(factor=factor)
        shares = layout.sum_by_task(predictions.variance.detach().double())
    mean = mean_over_folds(totals, totals.new_tensor(layout.task_sizes), inflation, shares)
    return error_of_root(mean.value, mean.error).to(predictions.residuals.dtype)


def inflation_for(predictions: Predictions, criterion: str) -> Inflation:
    """For a criterion summed over all tasks. CRPS lies between the squared error and the standardised one."""
    dependence = predictions.dependence
    layout = predictions.layout
    if dependence is None or np.isnan(_freedom(layout, layout.sizes)):
        return if_independent(layout, layout.sizes)
    raw = Inflation(dependence.raw_factor, dependence.raw_freedom)
    standard = Inflation(dependence.standard_factor, dependence.standard_freedom)
    growth = CRITERIA[criterion].grows_as
    if growth == "error":
        return more_cautious(raw, standard)
    return raw if growth == "squared error" else standard


def inflation_of_member(predictions: Predictions, criterion: str, member: tuple[int, ...]) -> Inflation:
    whole = inflation_for(predictions, criterion)
    return Inflation(*(x.expand(predictions.batch)[member] for x in whole)) if member else whole


def independent_share(predictions: Predictions) -> float:
    """How many independent values would tell as much as the scored ones, over their number.

    It is the least that the model or the errors themselves show, in any batch member.
    """
    layout = predictions.layout
    share = 1.0
    if predictions.dependence is not None:
        count = (2 / predictions.dependence.mean_square_variance).nansum(-1).min().item()
        share = count / layout.distinct_cells if count else share  # a variance of 0 leaves it unknown
    others = np.square(layout.task_sizes, dtype=float).sum() / layout.count - 1  # of a value's task, in its fold
    if others > 0:
        share = min(share, 1 / (1 + others * _correlation_within_folds(predictions, others) ** 2))
    return min(share, 1.0)


def _correlation_within_folds(predictions: Predictions, others: float) -> float:
    """From the spread of the folds' summed errors, which is 1 + others × correlation times that of independent ones."""
    layout = predictions.layout
    if predictions.family == "classes":
        errors = class_errors(predictions.probabilities(), predictions.target).mT
    else:
        errors = predictions.quantile_residuals()
    errors = errors.detach().double()
    totals = layout.sum_by_task(errors)
    sizes = totals.new_tensor(layout.task_sizes)
    means = totals.sum(-1, keepdim=True) / sizes.sum(-1, keepdim=True).clamp_min(1)
    between = (totals - means * sizes).square().sum((-2, -1))
    whole = errors.square().sum(-1) - (means * totals).sum((-2, -1))
    return ((between / whole - 1) / others).nan_to_num(0.0).clamp(0, 1).max().item()


def p_value_of_mean(layout: Layout, terms: Tensor, task: int, inflation: Inflation) -> float:
    """The chance of so high a mean of one task's terms, ``(values,)``, if their true mean is 0."""
    totals = layout.sum_by_task(terms.detach().double())[task]
    mean = mean_over_folds(totals, totals.new_tensor(layout.task_sizes[task]), inflation)
    return float(scipy.special.stdtr(mean.freedom.item(), -(mean.value / mean.error).item()))


def observed_freedom(totals: Tensor, sizes: Tensor, inflation: Inflation) -> Tensor:
    """Satterthwaite's degrees of freedom, which are fewer if some folds make most of the spread.

    They are read from a fourth moment, which few folds cannot give, so they never take the model's below 10.
    """
    squares = (totals - sizes / sizes.sum() * totals.sum(-1, keepdim=True)).square()
    count = (sizes > 0).sum()
    kurtosis = count * squares.square().sum(-1) / squares.sum(-1).square()
    observed = (2 * count / (kurtosis - 1) / inflation.factor).nan_to_num(torch.inf)
    return torch.minimum(inflation.freedom, observed.clamp_min(10))


def skewed_quantile(predictions: Predictions, normal: float) -> Tensor:
    """From a normal quantile to that of a mean of squared residuals, by Cornish and Fisher's term for a skew."""
    if predictions.dependence is None:
        return torch.tensor(normal, dtype=torch.float64, device=predictions.device)
    variance = predictions.dependence.mean_square_variance
    skew = SKEW * (variance.nanmean(-1) / variance.shape[-1]).sqrt()
    return normal + skew * (2 * normal**2 + 1) / 6


def more_cautious(first: Inflation, second: Inflation) -> Inflation:
    factor, freedom = (x.to(first.factor.device) for x in second)
    return Inflation(torch.maximum(first.factor, factor), torch.minimum(first.freedom, freedom))
