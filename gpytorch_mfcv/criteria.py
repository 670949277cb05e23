"""The named criteria. Each is a total over the scored values, and larger is better."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import reduce
from typing import Any

import torch
from torch import Tensor

from .evaluation import Evaluation
from .whitening import whitening

LOG_2PI = math.log(2 * math.pi)


def crps(residuals: Tensor, variance: Tensor) -> Tensor:
    """σ (z erf(z/√2) + 2φ(z) − 1/√π), with z = e/σ."""
    deviation = variance.sqrt()
    z = residuals / deviation
    density = torch.exp(-0.5 * (z.square() + LOG_2PI))
    return deviation * (z * torch.erf(z / math.sqrt(2)) + 2 * density - 1 / math.sqrt(math.pi))


def _pseudo(cv: Evaluation) -> Tensor:
    """Σ_I log N(e_I; 0, Cov(e_I))."""
    terms = [cv.signed(part, part.quadratic + part.logdet.unsqueeze(-1)).sum(-2) for part in cv.parts]
    return cv.system.shards.sum(-0.5 * (cv.system.restore(reduce(torch.add, terms)) + cv.count * LOG_2PI))


def _joint(cv: Evaluation) -> Tensor:
    """log N(e; 0, Cov(e)), on the support of e if a trend confines it."""
    if cv.system.shards.count > 1 and not cv.layout.partition:
        raise ValueError("across processes, 'joint' needs folds that score every row once, with no buffer")
    together = whitening(cv) if cv.layout.disjoint or cv.layout.buffered else None
    if together is None or (not cv.layout.disjoint and together.rank < cv.count):
        raise ValueError(
            "the folds overlap, so the covariance of the residuals is singular and 'joint' has no density: "
            "use disjoint folds, or the criterion 'pseudo'"
        )
    return -0.5 * (together.quadratic() + together.logdet() + together.rank * LOG_2PI)


def _marginal(cv: Evaluation) -> Tensor:
    """log p(y) or, with a trend, the density of any n − p orthonormal contrasts of y (REML)."""
    system = cv.system
    quadratic, logdet = system.solver.marginal()
    freedom = system.shards.total(system.cells.count) - system.coefficients
    return -0.5 * (system.restore(quadratic) + logdet + freedom * LOG_2PI)


def _mse(cv: Evaluation) -> Tensor:
    return cv.system.shards.sum(-cv.residuals.square().sum(-1))


def _crps(cv: Evaluation) -> Tensor:
    return cv.system.shards.sum(-crps(cv.residuals, cv.variance).sum(-1))


CRITERIA: dict[str, Callable[[Evaluation], Tensor]] = {
    "pseudo": _pseudo,
    "joint": _joint,
    "marginal": _marginal,
    "mse": _mse,
    "crps": _crps,
}
# Priors are log densities, so they can be added to these alone.
LOG_DENSITIES = ("pseudo", "joint", "marginal")


def check_criterion(criterion: Any) -> None:
    if not callable(criterion) and not (isinstance(criterion, str) and criterion in CRITERIA):
        names = ", ".join(map(repr, CRITERIA))
        raise ValueError(f"unknown criterion {criterion!r}: give one of {names}, or a function of a CVResult")


def score(cv: Evaluation, criterion: str) -> Tensor:
    """The criterion per scored value. As in GPyTorch, masked targets still count in the divisor."""
    cells, total = cv.system.cells, cv.system.shards.total
    observed = total(cells.count)
    scored = observed if criterion == "marginal" else total(cv.count)
    return CRITERIA[criterion](cv) * (observed / total(cells.rows * cells.width) / scored)


def fold_scores(cv: Evaluation, criterion: str) -> Tensor:
    """Each fold's share of the total, ``(..., folds)``."""
    if criterion == "pseudo":
        return -0.5 * (cv.fold_quadratic + cv.fold_logdet + cv.fold_logdet.new_tensor(cv.layout.sizes) * LOG_2PI)
    if criterion == "mse":
        return -cv.sum_by_fold(cv.residuals.square())
    if criterion == "crps":
        return -cv.sum_by_fold(crps(cv.residuals, cv.variance))
    raise ValueError(f"the criterion {criterion!r} is not a sum over folds: give 'pseudo', 'mse' or 'crps'")
