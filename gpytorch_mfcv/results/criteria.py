"""The named criteria. Each is a total over the scored values, and larger is better."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..routes.base import LOG_2PI, Predictions


def crps(residuals: Tensor, variance: Tensor) -> Tensor:
    """σ (z erf(z/√2) + 2φ(z) − 1/√π), with z = e/σ."""
    deviation = variance.sqrt()
    z = residuals / deviation
    density = torch.exp(-0.5 * (z.square() + LOG_2PI))
    return deviation * (z * torch.erf(z / math.sqrt(2)) + 2 * density - 1 / math.sqrt(math.pi))


def _minus_crps(predictions: Predictions) -> Tensor:
    predictions.require_gaussian("the criterion 'crps'")
    return -crps(predictions.residuals, predictions.variance)


# Criteria that add up over the values: the term of each.
BY_VALUE: dict[str, Callable[[Predictions], Tensor]] = {
    "log": lambda predictions: predictions.log_scores(),
    "mse": lambda predictions: -predictions.residuals.square(),
    "crps": _minus_crps,
}


def _joint(predictions: Predictions) -> Tensor:
    """log N(e; 0, Cov(e)), on the support of e if a trend confines it."""
    predictions.require_gaussian("the criterion 'joint'")
    layout = predictions.layout
    if predictions.shards.count > 1 and not layout.partition:
        raise ValueError("across processes, 'joint' needs folds that score every row once, with no buffer")
    together = predictions.whitening if layout.disjoint or layout.buffered else None
    if together is None or (not layout.disjoint and together.rank < layout.count):
        raise ValueError(
            "the folds overlap, so the covariance of the residuals is singular and 'joint' has no density: "
            "use disjoint folds, or the criterion 'pseudo'"
        )
    return -0.5 * (together.quadratic() + together.logdet() + together.rank * LOG_2PI)


# The others, each as a total.
WHOLE: dict[str, Callable[[Predictions], Tensor]] = {
    "pseudo": lambda predictions: predictions.shards.sum(predictions.log_density()),
    "joint": _joint,
    "marginal": lambda predictions: predictions.marginal(),
}
# Priors are log densities, so they can be added to these alone.
LOG_DENSITIES = ("pseudo", "joint", "marginal", "log")


def is_log_density(criterion: Any) -> bool:
    return criterion in LOG_DENSITIES


def check_criterion(criterion: Any) -> None:
    if not callable(criterion) and not (isinstance(criterion, str) and criterion in WHOLE | BY_VALUE):
        names = ", ".join(map(repr, WHOLE | BY_VALUE))
        raise ValueError(f"unknown criterion {criterion!r}: give one of {names}, or a function of a CVResult")


def score(predictions: Predictions, criterion: str) -> Tensor:
    """The criterion per scored value. As in GPyTorch, masked targets still count in the divisor."""
    cells = predictions.cells
    total = predictions.shards.total
    observed = total(cells.count)
    scored = observed if criterion == "marginal" else total(predictions.layout.count)
    if criterion in WHOLE:
        value = WHOLE[criterion](predictions)
    else:
        value = predictions.shards.sum(predictions.total(BY_VALUE[criterion](predictions)))
    return value * (observed / total(cells.rows * cells.width) / scored)


def fold_scores(predictions: Predictions, criterion: str) -> Tensor:
    """Each fold's share of the total, ``(..., folds)``."""
    if criterion == "pseudo":
        return predictions.fold_log_density()
    if criterion not in BY_VALUE:
        names = ", ".join(map(repr, ["pseudo", *BY_VALUE]))
        raise ValueError(f"the criterion {criterion!r} is not a sum over folds: give one of {names}")
    return predictions.layout.sum_by_fold(BY_VALUE[criterion](predictions))
