"""Universal kriging: exact prediction at new inputs, with a trend whose coefficients are estimated."""

from __future__ import annotations

from typing import NamedTuple

import torch
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from linear_operator import operators as ops
from torch import Tensor

from ...algebra.triangular import invert_lower
from ...covariance.terms import dense
from ...indexing.cells import Cells
from ...models.reading import Reading
from ...runtime import memory
from ...structures.system import System


class Coefficients(NamedTuple):
    """The estimate of a trend. A multitask model has p coefficients for each task, by coefficient and then task.

    Attributes:
        mean: The coefficients, ``(..., p)``.
        covariance: The covariance of their estimate, ``(..., p, p)``.
    """

    mean: Tensor
    covariance: Tensor


class Kriging:
    """Exact prediction. With RᵀR = Σ⁻¹, generalised least squares on F and r is ordinary on R F and R r."""

    def __init__(self, reading: Reading, system: System) -> None:
        self._reading = reading
        self._system = system
        self._misfit = system.solver.whiten(system.rhs)
        if system.basis is not None:
            self._span, upper = torch.linalg.qr(system.solver.whiten(system.basis))
            self._root = invert_lower(upper.mT).mT  # This is a root of Cov(β).
            projection = self._span.mT @ self._misfit
            self._beta = self._root @ projection + system.offset
            self._misfit = self._misfit - self._span @ projection

    def at(self, new: tuple[Tensor, ...]) -> MultivariateNormal:
        normal = self.in_model_units(new)
        units = self._reading.units_at(normal.mean, self._reading.transformed(new))
        if units is None:
            return normal
        scale = ops.DiagLinearOperator(units.scale)
        covariance = ops.MatmulLinearOperator(scale, ops.MatmulLinearOperator(normal.lazy_covariance_matrix, scale))
        return _normal(units.shift + units.scale * normal.loc, covariance, self._system.cells)

    def in_model_units(self, new: tuple[Tensor, ...]) -> MultivariateNormal:
        """Predict the mean m + fᵀβ + kᵀQ(r − Fβ) and the covariance k(x, x') − kᵀQ k + uᵀ(FᵀQF)⁻¹u, u = f − FᵀQ k."""
        system = self._system
        cells = self._system.cells
        if system.trend is not None:
            self._reading.check_trend_at(new)
        mean, cross, covariance = _split(self._reading.prior_with(new), cells)
        white = system.solver.whiten(cross.to(system.rhs.dtype))
        shift = white.mT @ self._misfit
        left = -white.mT
        right = white
        if system.trend is not None:
            basis = system.trend.at(new, mean.shape[-1] // cells.width)
            shift = shift + basis @ self._beta
            extra = basis @ self._root - white.mT @ self._span
            left = torch.cat([left, extra], -1)
            right = torch.cat([right, extra.mT], -2)
        covariance = ops.SumLinearOperator(covariance, ops.MatmulLinearOperator(left, right))
        return _normal(mean + system.columns.restore(shift), covariance, cells)

    def coefficients(self) -> Coefficients:
        """Return the trend's coefficients and their covariance, for the raw inputs and targets."""
        system = self._system
        units = self._reading.units
        assert system.trend is not None
        to_raw = system.trend.to_raw()
        basis = system.trend.basis
        if units is not None:
            scaled = basis * system.cells.select(units.scale).unsqueeze(-1)
            scale = (basis * scaled).sum(-2, keepdim=True)
            if (scaled - basis * scale).abs().max() > 1e-5 * scaled.abs().max():
                raise ValueError(
                    "the outcome transform scales rows that share a coefficient differently, so the trend has no "
                    "coefficients in the units of the targets: build the model with outcome_transform=None"
                )
            to_raw = to_raw * scale
        root = to_raw @ self._root.double()
        return Coefficients(system.columns.restore(to_raw @ self._beta.double()), system.columns.repeat(root @ root.mT))


def _split(joint: MultivariateNormal, cells: Cells) -> tuple[Tensor, Tensor, ops.LinearOperator]:
    """Split a joint prior into the new values' mean, their covariance with the observed cells, and their own."""
    mean = joint.mean.flatten(-2) if cells.tasks else joint.mean
    n = cells.rows * cells.width
    covariance = joint.lazy_covariance_matrix
    new = mean.shape[-1] - n
    elements = covariance.batch_shape.numel() * (n * new if cells.interleaved else (n + new) ** 2)
    memory.require(mean, elements, f"predicting {new:,} values from {n:,}", "predict at fewer inputs at a time")
    if not cells.interleaved:
        order = Cells(mean.shape[-1] // cells.width, cells.tasks, interleaved=False)
        covariance = ops.DenseLinearOperator(order.arrange_matrix(dense(covariance)))
    own = covariance[..., n:, n:]
    try:
        own.diagonal(dim1=-2, dim2=-1)
    # A kernel need not give its diagonal alone, since GPyTorch never asks for that when it predicts.
    except Exception:
        own = ops.DenseLinearOperator(dense(own))
    return mean[..., n:], cells.select(dense(covariance[..., :n, n:]), -2), own


def _normal(mean: Tensor, covariance: ops.LinearOperator, cells: Cells) -> MultivariateNormal:
    if cells.tasks:
        return MultitaskMultivariateNormal(mean.unflatten(-1, (-1, cells.tasks)), covariance)
    return MultivariateNormal(mean, covariance)
