"""Prediction through inducing points, in memory that does not grow with the rows.

The targets are a regression on the features U of the inducing points, whose weights have a standard normal prior, and
on any trend F, whose coefficients have a flat one. A row's noise d includes the variance that its features leave
unexplained. One triangular factor of [U F r] / √d, with the prior, is updated as the rows pass, and gives all the rest.
"""

from __future__ import annotations

import torch
from gpytorch.distributions import MultivariateNormal
from linear_operator import operators as ops
from torch import Tensor

from ...algebra.triangular import invert_lower, slices
from ...aliases import TrendLike
from ...models.inducing import Inducing
from ...models.reading import Reading
from ...models.trend import Trend
from ...runtime.host import holds
from ...structures.system import System
from .universal_kriging import Coefficients, Kriging

ROWS_AT_ONCE = 8192
# This bounds a column's squared length over that of its own component. Rounding errors grow by about that ratio.
MOST_INFLATION = 1e9


class FeatureKriging:
    """Prediction for an estimator's model: one output for each batch member, independent noise and no transforms."""

    def __init__(self, reading: Reading, trend: TrendLike, most: int) -> None:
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
