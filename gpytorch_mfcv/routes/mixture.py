"""The members of an ensemble as one Gaussian, with the mean and the covariance of their equal mixture."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from ..algebra.triangular import cholesky, logdet_from, solve_lower
from ..held_out.conversions import warped
from ..held_out.joint import FoldCovariances, Joint
from ..held_out.predictive import Unavailable
from ..held_out.record import HeldOut
from ..held_out.warped import Warped
from ..indexing.bucket import pairs_of, with_identity
from .tabulated import Tabulated


def mixture(held: HeldOut, dim: int) -> HeldOut:
    """Combine the members along one batch dimension into the result of their equal mixture."""
    count = len(held.batch)
    if isinstance(dim, bool) or not isinstance(dim, int | np.integer) or not -count <= dim < count:
        raise ValueError(f"dim={dim!r} is not among the result's batch dimensions, {tuple(held.batch)}")
    dim = int(dim) % count
    if isinstance(held.predictive, Warped):  # The members are mixed on the model's scale.
        transform, series = held.predictive.transform, held.provenance.series
        provenance = held.provenance._replace(series=None if series is None else transform.inv(series))
        return warped(mixture(replace(held.on_model_scale, provenance=provenance), dim), transform)
    mixed = _mixed(held.gaussian("a mixture"), dim)
    series, inputs = held.provenance.series, held.provenance.inputs
    provenance = held.provenance._replace(
        series=None if series is None else series.expand(*held.batch, -1).select(dim, 0),
        inputs=None if inputs is None else inputs.expand(*held.batch, -1, -1).select(dim, 0),
        can_calibrate=False,
        is_ensemble=False,
        is_dirichlet=False,
    )
    return HeldOut.of_joint(mixed, held.route._replace(name=f"a mixture ({held.route.name})"), provenance)


def _mixed(members: Joint, dim: int) -> Joint:
    """Compute the means and the covariances of an equal mixture of the members' predictions."""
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

    if layout.largest == 1:
        numbers["fold_quadratic"] = layout.sum_by_fold(residuals.square() / variance)
        numbers["fold_logdet"] = layout.sum_by_fold(variance.log())
    else:
        numbers |= _by_fold(members, dim, residuals, apart)
    if members.dependence is not None:
        numbers["dependence"] = tuple(members.dependence.averaged(members.batch, dim))
    return Tabulated(members.folds, members.cells, numbers, "mixture")


def _by_fold(members: Joint, dim: int, residuals: torch.Tensor, apart: torch.Tensor) -> dict[str, Any]:
    """Compute the covariance and the density of each fold, for folds of like size at once."""
    layout = members.layout
    quadratic = residuals.new_zeros(*residuals.shape[:-1], len(layout.sizes))
    logdet = torch.zeros_like(quadratic)
    mixed = []
    for folds, entries, blocks in members.fold_covariances():
        own = layout.spread(apart.unsqueeze(-1), entries)
        blocks = with_identity((blocks + own * own.mT).mean(dim), pairs_of(entries < layout.count))
        factor = cholesky(blocks, "a fold's covariance", relative=True)
        white = solve_lower(factor, layout.spread(residuals.unsqueeze(-1), entries))
        quadratic[..., folds] = white.square().sum((-2, -1))
        logdet[..., folds] = logdet_from(factor)
        mixed.append(FoldCovariances(folds, entries, blocks))
    return {"fold_quadratic": quadratic, "fold_logdet": logdet, "batched_covariances": mixed}
