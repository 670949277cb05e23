"""Standard errors from the spread between folds, corrected for how much the folds err together."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from ..indexing.layout import Layout
from ..routes.base import Predictions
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
        totals, sizes: The sum and the number of each fold's values, ``(..., folds)`` and ``(folds,)``.
        shares: What each fold's total is expected to be in proportion to; by default, its size.
    """
    shares = sizes if shares is None else shares
    expected = shares / shares.sum(-1, keepdim=True) * totals.sum(-1, keepdim=True)
    error = ((totals - expected).square().sum(-1) * inflation.factor).sqrt() / sizes.sum()
    return Mean(totals.sum(-1) / sizes.sum(), error, inflation.freedom.expand_as(error))


def error_of_root(mean_square: Tensor, error: Tensor) -> Tensor:
    """The standard deviation of the root of a gamma variable. Where it is small, that is error / (2 √mean_square)."""
    shape = (mean_square.double() / error).square()
    kept = 2 * (torch.lgamma(shape + 0.5) - torch.lgamma(shape)) - shape.log()  # log (E √x)² / E x
    kept = torch.where(shape < 1e3, kept, -0.25 / shape)
    return torch.where(mean_square > 0, (-mean_square * kept.expm1()).sqrt().to(error.dtype), error)


def if_independent(layout: Layout, sizes: Tensor) -> Inflation:
    """For a result that cannot say how its folds overlap. Repeats add no evidence: r repeats of k folds count as k."""
    live = (sizes > 0).sum().double()
    distinct = live * layout.distinct_cells / layout.count
    freedom = torch.where(distinct > 1.5, distinct - 1, torch.nan)
    return Inflation(live / freedom, freedom)


def rmse_standard_error(predictions: Predictions) -> Tensor:
    """Of each task, ``(..., tasks)``."""
    layout = predictions.layout
    squares = predictions.residuals.detach().double().square()
    means = []
    for task, own in enumerate(layout.task_flags()):
        totals = layout.sum_by_fold(squares * own)
        sizes = layout.sum_by_fold(own.double())
        inflation = if_independent(layout, sizes)
        shares = None
        if predictions.dependence is not None:
            factor = predictions.dependence.squared_error[..., task]
            inflation = Inflation(torch.where(inflation.factor.isnan(), torch.nan, factor), inflation.freedom)
            shares = layout.sum_by_fold(predictions.variance.detach().double() * own)
        means.append(mean_over_folds(totals, sizes, inflation, shares))
    errors = [error_of_root(mean.value, mean.error) for mean in means]
    return torch.stack(errors, -1).to(predictions.residuals.dtype)


def inflation_for(predictions: Predictions, criterion: str) -> Inflation:
    """For a criterion summed over all tasks. CRPS lies between the squared error and the standardised one."""
    dependence = predictions.dependence
    independent = if_independent(predictions.layout, predictions.layout.tensor(predictions.layout.sizes))
    if dependence is None or independent.factor.isnan():
        return independent
    raw = Inflation(dependence.raw_factor, dependence.raw_freedom)
    standard = Inflation(dependence.standard_factor, dependence.standard_freedom)
    by_growth = {"log density": standard, "squared error": raw, "error": more_cautious(raw, standard)}
    return by_growth[CRITERIA[criterion].grows_as]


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
