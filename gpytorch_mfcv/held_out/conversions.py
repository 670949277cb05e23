"""Converting held-out predictions: to other units, through a transform, to a classifier's, or to their mixture."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Transform

from ..exact.algebra.triangular import cholesky, logdet_from, solve_lower
from ..folds.bucket import pairs_of, with_identity
from ..tables.frames import row_name
from .categorical import Categorical
from .dependence import Dependence
from .joint import FoldCovariances, Joint, ScaledJoint
from .predictive import Unavailable
from .record import HeldOut
from .tabulated import Tabulated
from .warped import Warped, warn_of_runaway


def in_units(held: HeldOut, scale: Tensor, shift: Tensor) -> HeldOut:
    """Give the predictions of the targets ``shift + scale * y``. Both are ``(..., cells)``."""
    series = held.provenance.series
    provenance = held.provenance._replace(series=None if series is None else shift + scale * series)
    basis = None if held.basis is None else in_units(held.basis, scale, shift)
    if held.joint is not None and not held.is_warped:
        return replace(HeldOut.of_joint(ScaledJoint(held.joint, scale, shift), held.route, provenance), basis=basis)
    scale, shift = (values[..., held.layout.cell] for values in (scale, shift))
    constant = None if held.constant_mean is None else shift + scale * held.constant_mean
    predictive = held.predictive.affine(scale, shift)
    return replace(held, predictive=predictive, provenance=provenance, constant_mean=constant, basis=basis)


def warped(held: HeldOut, transform: Transform) -> HeldOut:
    """Give the predictions of t(y), for a monotone t."""
    held = _through(held, transform)
    predictive, provenance = held.predictive, held.provenance
    index = provenance.caller.names.index

    def name(value: int) -> str:
        return row_name(int(held.layout.row[value]), index)

    if not held.cells.tasks:  # The ranges of tasks differ.
        targets = predictive.observed(None) if provenance.series is None else provenance.series
        warn_of_runaway(predictive.mean.detach(), targets.detach(), name)
    return held


def _through(held: HeldOut, transform: Transform) -> HeldOut:
    series = held.provenance.series
    provenance = held.provenance._replace(series=None if series is None else transform(series))
    basis = None if held.basis is None else _through(held.basis, transform)
    return replace(held, predictive=Warped.of(held.predictive, transform), provenance=provenance, basis=basis)


def as_judged(held: HeldOut) -> HeldOut:
    """Read the regressions of a Dirichlet model as its classes, and leave any other predictions as they are."""
    return classifier_of(held) if held.provenance.is_dirichlet else held


def classifier_of(regressions: HeldOut) -> HeldOut:
    """Read a Dirichlet model's regressions, one for each class, as one classifier.

    A row's noise gives its class away, so only the held-out function is used.
    """
    if len(regressions.batch) != 1 or regressions.cells.tasks or regressions.cells.observed is not None:
        raise ValueError("a Dirichlet model is read as a classifier only if its batch is its classes, with no mask")
    mean = regressions.predictive.mean.detach()
    variance = regressions.predictive.latent_variance().detach().expand_as(mean)
    labels = regressions.target.argmax(0).to(mean.dtype)

    def measure() -> Dependence | None:
        dependence = regressions.dependence
        return None if dependence is None else dependence.averaged(regressions.batch, 0).for_other_errors()

    series, inputs = regressions.provenance.series, regressions.provenance.inputs
    provenance = regressions.provenance._replace(
        series=None if series is None else series.argmax(0).to(series.dtype),
        inputs=None if inputs is None else inputs.reshape(-1, *inputs.shape[-2:])[0],
        is_dirichlet=False,
    )
    predictive = Categorical.of_regressions(mean, variance, labels)
    fields: dict[str, Any] = {"predictive": predictive, "measure": measure, "provenance": provenance}
    return replace(regressions, batch=torch.Size(), joint=None, basis=None, **fields)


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
