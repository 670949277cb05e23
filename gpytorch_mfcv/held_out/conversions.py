"""Converting held-out predictions: to other units, through a transform, or to those of a classifier."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Transform

from ..tables.frames import row_name
from .categorical import Categorical
from .dependence import Dependence
from .record import HeldOut
from .scaled_joint import rescaled
from .warped import Warped, warn_of_runaway


def in_units(held: HeldOut, scale: Tensor, shift: Tensor) -> HeldOut:
    """Give the predictions of the targets ``shift + scale * y``. Both are ``(..., cells)``."""
    series = held.provenance.series
    provenance = held.provenance._replace(series=None if series is None else shift + scale * series)
    basis = None if held.basis is None else in_units(held.basis, scale, shift)
    if held.joint is not None and not held.is_warped:
        return replace(HeldOut.of_joint(rescaled(held.joint, scale, shift), held.route, provenance), basis=basis)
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
