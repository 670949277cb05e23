"""The members of an ensemble as one Gaussian, with the mean and the covariance of their equal mixture."""

from __future__ import annotations

from contextlib import suppress
from typing import Any

import numpy as np
import torch

from ..algebra.triangular import cholesky, identity_like, logdet_from, solve_lower
from .base import Predictions, Unavailable
from .dependence import Dependence
from .tabulated import Tabulated

LIMITATION = "for a mixture: use the variances and the tests of each fold, or the result of its members"


def mixture(members: Predictions, dim: Any) -> Predictions:
    count = len(members.batch)
    if isinstance(dim, bool) or not isinstance(dim, int | np.integer) or not -count <= dim < count:
        raise ValueError(f"dim={dim!r} is not among the result's batch dimensions, {tuple(members.batch)}")
    dim = int(dim) % count
    layout = members.layout
    target = members.target.select(dim, 0)
    if (members.target - target.unsqueeze(dim)).abs().max() > 100 * torch.finfo(target.dtype).eps * target.abs().max():
        raise ValueError(f"the members along dim {dim} have different targets, so they are outputs, not an ensemble")
    residuals = members.residuals.mean(dim)
    apart = members.residuals - residuals.unsqueeze(dim)
    variance = (members.variance + apart.square()).mean(dim)
    numbers: dict[str, Any] = {"target": target, "residuals": residuals, "variance": variance}
    with suppress(Unavailable):
        numbers["latent_variance"] = (members.latent_variance() + apart.square()).mean(dim)

    if layout.sizes.max() == 1:
        numbers["fold_quadratic"] = layout.sum_by_fold(residuals.square() / variance)
        numbers["fold_logdet"] = layout.sum_by_fold(variance.log())
    else:
        numbers |= _by_fold(members, dim, residuals, apart)
    mixed = Tabulated(members.folds, members.cells, numbers, LIMITATION)
    mixed.describe_as(f"a mixture ({members.route})", _average_dependence(members, dim))
    return mixed


def _by_fold(members: Predictions, dim: int, residuals: torch.Tensor, apart: torch.Tensor) -> dict[str, Any]:
    """The covariance and the density of each fold, for folds of like size at once."""
    layout = members.layout
    quadratic = residuals.new_zeros(*residuals.shape[:-1], len(layout.sizes))
    logdet = torch.zeros_like(quadratic)
    covariances = [residuals.new_zeros(0, 0)] * len(layout.sizes)
    for group, blocks in members.fold_covariances():
        own = apart[..., group.entries]
        blocks = (blocks + own.unsqueeze(-1) * own.unsqueeze(-2)).mean(dim)
        blocks = torch.where(group.real.unsqueeze(-1) & group.real.unsqueeze(-2), blocks, identity_like(blocks))
        factor = cholesky(blocks, "a fold's covariance", relative=True)
        white = solve_lower(factor, (residuals[..., group.entries] * group.real).unsqueeze(-1))
        numbers = layout.tensor(group.folds)
        quadratic[..., numbers] = white.square().sum((-2, -1))
        logdet[..., numbers] = logdet_from(factor)
        for j, block in zip(group.folds.tolist(), blocks.unbind(-3), strict=True):  # views, which compute nothing
            covariances[j] = block[..., : layout.sizes[j], : layout.sizes[j]]
    return {"fold_quadratic": quadratic, "fold_logdet": logdet, "fold_covariances": covariances}


def _average_dependence(members: Predictions, dim: int) -> Dependence | None:
    if members.dependence is None:
        return None
    by_task = [x.expand(*members.batch, -1) for x in members.dependence[:2]]
    overall = [x.expand(members.batch) for x in members.dependence[2:]]
    return Dependence(*(x.mean(dim) for x in (*by_task, *overall)))
