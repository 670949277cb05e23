"""Universal kriging at new inputs, with a trend whose coefficients are estimated: exactly, or through inducing points.

Through inducing points, the targets are a regression on the points' features U, whose weights have a standard normal
prior, and on any trend F, whose coefficients have a flat one. A row's noise d includes the variance that its features
leave unexplained. One triangular factor of [U F r] / √d, with the prior, is updated as the rows pass, and gives all the
rest.
"""

from __future__ import annotations

import copy
from typing import NamedTuple

import torch
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from linear_operator import operators as ops
from torch import Tensor

from .._support import memory
from .._support.host import holds
from ..aliases import TrendLike
from ..folds.cells import Cells
from ..models.inducing import Inducing
from ..models.kernels.stock import can_tile
from ..models.kernels.terms import dense
from ..models.kernels.tiles import across
from ..models.reading import Reading
from ..models.trend import Trend
from .algebra.triangular import invert_lower, slices
from .dense import Dense
from .system import System

ROWS_AT_ONCE = 8192
# This bounds a column's squared length over that of its own component. Rounding errors grow by about that ratio.
MOST_INFLATION = 1e9


class Coefficients(NamedTuple):
    """The estimate of a trend. A multitask model has p coefficients for each task, by coefficient and then task.

    Attributes:
        mean: The coefficients, ``(..., p)``.
        covariance: The covariance of their estimate, ``(..., p, p)``.
    """

    mean: Tensor
    covariance: Tensor


Coefficients.__module__ = "gpytorch_mfcv"  # the name under which it is pickled


class Kriging:
    """Exact prediction. With RᵀR = Σ⁻¹, generalised least squares on F and r is ordinary on R F and R r."""

    def __init__(self, reading: Reading, system: System) -> None:
        self.reading = reading
        self._system = system
        self._misfit = system.solver.whiten(system.rhs)
        if system.basis is not None:
            self._span, upper = torch.linalg.qr(system.solver.whiten(system.basis))
            self._root = invert_lower(upper.mT).mT  # This is a root of Cov(β).
            projection = self._span.mT @ self._misfit
            self._beta = self._root @ projection + system.offset
            self._misfit = self._misfit - self._span @ projection
        # With α = Q r a mean needs no solve. It has no gradient, and in float32 it is the less accurate.
        is_plain = (
            not system.differentiable and isinstance(system.structure, Dense) and system.rhs.dtype == torch.float64
        )
        self._alpha = system.solver.precision_times(system.rhs) if is_plain else None

    def apart(self) -> Kriging:
        """Give a twin that another thread may use meanwhile."""
        twin = copy.copy(self)
        twin.reading = self.reading.apart()
        return twin

    def mean_at(self, new: tuple[Tensor, ...]) -> Tensor:
        """Predict the mean alone, for an estimator's model."""
        if self._alpha is None:
            return self.at(new).mean
        joint = self.reading.prior_with(new)
        n = self._system.cells.rows
        shift = self._system.cells.select(across(joint, n), -2).mT @ self._alpha
        if self._system.trend is not None:
            shift = shift + self._system.trend.at(new, len(new[0])) @ self._beta
        return joint.mean[..., n:] + self._system.columns.restore(shift)

    def at(self, new: tuple[Tensor, ...]) -> MultivariateNormal:
        normal = self.in_model_units(new)
        units = self.reading.units_at(normal.mean, self.reading.transformed(new))
        if units is None:
            return normal
        scale = ops.DiagLinearOperator(units.scale)
        covariance = ops.MatmulLinearOperator(scale, ops.MatmulLinearOperator(normal.lazy_covariance_matrix, scale))
        return _normal(units.of(normal.loc), covariance, self._system.cells)

    def in_model_units(self, new: tuple[Tensor, ...]) -> MultivariateNormal:
        """Predict the mean m + fᵀβ + kᵀQ(r − Fβ) and the covariance k(x, x') − kᵀQ k + uᵀ(FᵀQF)⁻¹u, u = f − FᵀQ k."""
        system = self._system
        cells = self._system.cells
        if system.trend is not None:
            self.reading.check_trend_at(new)
        mean, cross, covariance = _split(self.reading.prior_with(new), cells)
        cross = cross.to(system.rhs.dtype)
        white = system.solver.whiten(cross).mT
        shift = white @ self._misfit if self._alpha is None else cross.mT @ self._alpha
        terms = [covariance, ops.ConstantMulLinearOperator(ops.RootLinearOperator(white), white.new_tensor(-1.0))]
        if system.trend is not None:
            basis = system.trend.at(new, mean.shape[-1] // cells.width)
            shift = shift + basis @ self._beta
            terms.append(ops.RootLinearOperator(basis @ self._root - white @ self._span))
        return _normal(mean + system.columns.restore(shift), ops.SumLinearOperator(*terms), cells)

    def coefficients(self) -> Coefficients:
        """Return the trend's coefficients and their covariance, for the raw inputs and targets."""
        system = self._system
        units = self.reading.units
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
    if not cells.tasks and can_tile(covariance):
        return mean[..., n:], cells.select(across(joint, n), -2), own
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


class FeatureKriging:
    """Prediction for an estimator's model: one output for each batch member, independent noise and no transforms."""

    def __init__(self, reading: Reading, trend: TrendLike, most: int) -> None:
        self.reading = reading
        (self._x,) = reading.model_inputs
        self.inducing = Inducing(reading.model.forward, self._x, most)
        self._deviation = reading.data.deviation
        self._noise = reading.noise().diagonal(dim1=-2, dim2=-1)
        self._trend = None if trend is None else Trend(trend, reading.inputs, reading.data.cells, self._deviation)
        self._basis = self._x[:, :0] if self._trend is None else self._trend.basis
        count = len(self.inducing.points)
        width = count + self._basis.shape[-1] + 1
        upper = torch.eye(count, width, dtype=self._x.dtype, device=self._x.device)
        upper = upper.expand(*self._deviation.shape[:-1], -1, -1)
        for rows in slices(0, len(self._x), ROWS_AT_ONCE):
            upper = _updated(upper, self._scaled(rows)[0])
        # This is a root of the weights' covariance.
        self._root = invert_lower(upper[..., :-1, :-1].mT).mT
        self._weights = self._root @ upper[..., :-1, -1:]

    def _scaled(self, rows: slice | Tensor) -> tuple[Tensor, Tensor]:
        """Give some training rows of [U F r] / √d, and their √d."""
        _, features, rest = self.inducing.at(self._x[rows])
        spread = (self._noise[..., rows] + rest).sqrt()
        parts = [features, self._basis[rows].expand(*features.shape[:-1], -1), self._deviation[..., rows, None]]
        return torch.cat(parts, -1) / spread.unsqueeze(-1), spread

    def apart(self) -> FeatureKriging:
        """Give a twin that another thread may use meanwhile."""
        twin = copy.copy(self)
        twin.reading = self.reading.apart()
        twin.inducing = self.inducing.through(twin.reading.model.forward)
        return twin

    def mean_at(self, new: tuple[Tensor, ...]) -> Tensor:
        count = len(self.inducing.points)
        mean = self.inducing.mean_at(new[0], self._weights[..., :count, :])
        if self._trend is None:
            return mean
        return mean + (self._trend.at(new, len(new[0])) @ self._weights[..., count:, :]).squeeze(-1)

    def at(self, new: tuple[Tensor, ...]) -> MultivariateNormal:
        mean, features, rest = self.inducing.at(new[0])
        if self._trend is not None:
            basis = self._trend.at(new, len(new[0]))
            features = torch.cat([features, basis.expand(*features.shape[:-1], -1)], -1)
        covariance = ops.SumLinearOperator(ops.RootLinearOperator(features @ self._root), ops.DiagLinearOperator(rest))
        return MultivariateNormal(mean + (features @ self._weights).squeeze(-1), covariance)

    def left_out(self, rows: Tensor) -> Tensor:
        """Give the residuals of some training rows, each predicted from all the others."""
        scaled, spread = self._scaled(rows)
        misfit = (scaled[..., -1:] - scaled[..., :-1] @ self._weights).squeeze(-1)
        leverage = (scaled[..., :-1] @ self._root).square().sum(-1)
        return spread * misfit / (1 - leverage)

    def coefficients(self) -> Coefficients:
        assert self._trend is not None
        to_raw = self._trend.to_raw()
        count = len(self.inducing.points)
        root = to_raw @ self._root[..., count:, :]
        return Coefficients((to_raw @ self._weights[..., count:, :]).squeeze(-1), root @ root.mT)


def _updated(upper: Tensor, rows: Tensor) -> Tensor:
    """Give the triangular factor of another such factor and some further rows.

    Factorising their inner products takes a third of the time of a QR factorisation, but squares the conditioning.
    """
    products = upper.mT @ upper + rows.mT @ rows
    factor, failed = torch.linalg.cholesky_ex(products)
    inflation = products.diagonal(dim1=-2, dim2=-1) / factor.diagonal(dim1=-2, dim2=-1).square()
    if holds(~failed.any() & (inflation < MOST_INFLATION).all()):
        return factor.mT
    return torch.linalg.qr(torch.cat([upper, rows], -2), "reduced" if rows.requires_grad else "r").R


def kriging_of(reading: Reading, trend: TrendLike, inducing: int | None) -> Kriging | FeatureKriging:
    """Prepare to predict from all training rows: exactly, or through at most this many inducing points."""
    if inducing is None:
        return Kriging(reading, System.of(reading.data, trend, reading.inputs))
    return FeatureKriging(reading, trend, inducing)
