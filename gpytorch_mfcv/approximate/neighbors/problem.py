"""Observations and a trend, made ready for kriging from neighbours."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np
import torch
from gpytorch import kernels
from linear_operator import operators as ops
from torch import Tensor

from ..._support.host import to_numpy
from ..._support.lazy import lazy
from ...aliases import State, TrendLike
from ...exact.system import Columns, columns_of
from ...folds.batches import Layout
from ...folds.cells import Cells
from ...folds.fold_rows import FoldRows
from ...folds.training import coefficients_without
from ...models.kernels import stock
from ...models.kernels.size import check_operator_size, warn_if_evaluated
from ...models.kernels.stock import roughness
from ...models.kernels.terms import common_dtype, expanded, split_diagonal, terms_of
from ...models.kernels.tiles import Tiled
from ...models.observations import Observations
from ...models.trend import NamedTrend, Trend, check_rank, loses_rank
from .local_kriging import Kriged, krige
from .neighborhoods import Neighborhoods

STORED = ("target", "rhs", "basis", "roughness", "global_basis")


@dataclass(eq=False)
class LocalProblem:
    """The data that neighbourhoods are kriged from.

    Attributes:
        covariance: The terms of the covariance, with most kernels yet to be evaluated, or else the matrix made of them.
        target: ``(*batch, cells)``.
        rhs: The targets less their mean and less ``basis @ offset``, ``(..., cells, columns)``.
        basis: The basis of a trend that each neighbourhood estimates, orthonormal and in float64, ``(..., cells, p)``.
        global_basis: The basis of a trend that is taken from all training rows instead. Either may be ``None``.
        trend, offset: What prediction needs of the trend. A stored problem has neither.
    """

    cells: Cells
    columns: Columns
    covariance: list[ops.LinearOperator] | Tiled
    target: Tensor
    rhs: Tensor
    basis: Tensor | None
    roughness: Tensor | None
    global_basis: Tensor | None = None
    trend: Trend | None = None
    offset: Tensor | None = None
    differentiable: bool = field(default_factory=torch.is_grad_enabled)

    @classmethod
    def of(cls, data: Observations, trend: TrendLike, inputs: tuple[Tensor, ...]) -> LocalProblem:
        if data.cells.tasks:
            raise TypeError(
                "neighbors= does not take a multitask model: cross-validate a model for each output, or give each "
                "(row, task) a row of its own with a task column, as in IndexKernel or BoTorch's MultiTaskGP"
            )
        terms = local_terms(data.covariance, data.deviation)
        warn_if_evaluated(terms)
        deviation = data.deviation.to(common_dtype(terms))
        made = None if trend is None else Trend(trend, inputs, data.cells, deviation.double())
        columns = columns_of(data, made)
        target = expanded(data.target.to(deviation.dtype), columns.batch, 1).clone()
        rhs = columns.gather(deviation)
        rough = roughness(data.covariance, rhs, True) if rhs.dtype == torch.float32 else None
        if made is None:
            return cls(data.cells, columns, terms, target, rhs, None, rough)
        basis = made.basis.expand(*columns.shared, -1, -1)
        offset = basis.detach().mT @ rhs.detach().double()
        rhs = (rhs - basis @ offset).to(rhs.dtype)
        if isinstance(trend, NamedTrend) and trend.is_global:
            return cls(data.cells, columns, terms, target, rhs, None, rough, basis, made, offset)
        return cls(data.cells, columns, terms, target, rhs, basis, rough, None, made, offset)

    @lazy
    def matrix(self) -> Tiled:
        if isinstance(self.covariance, Tiled):
            return self.covariance
        return tiled(self.covariance, self.cells, self.rhs[..., 0])

    def krige(self, neighborhoods: Neighborhoods) -> Kriged:
        """Compute the residuals and their variances, ``(*batch, queries)``."""
        residuals, variance = krige(self.matrix, self.rhs, self.basis, neighborhoods, self.roughness)
        return Kriged(self.columns.restore(residuals), self.columns.repeat(variance))

    def krige_held_out(self, neighborhoods: Neighborhoods, layout: Layout, folds: FoldRows) -> Kriged:
        """Krige each value of a layout. A global trend is estimated again, without the rows that its fold removes.

        Kriging is linear, so each residual moves by that of the basis times the change of the coefficients.
        """
        basis = self.global_basis
        if basis is None:
            return self.krige(neighborhoods)
        numbers = torch.cat([bucket.folds for bucket in layout.buckets()])
        check_rank(loses_rank(basis, layout.buckets()), numbers, folds.name, basis.shape[-1])
        changes = coefficients_without(layout.scored, layout.buffers, to_numpy(basis), to_numpy(self.rhs.double()))
        count = self.rhs.shape[-1]
        both = torch.cat([self.rhs, basis.to(self.rhs)], -1)
        residuals, variance = krige(self.matrix, both, None, neighborhoods, self.roughness)
        moves = (residuals[..., count:, None] * self.rhs.new_tensor(changes)[layout.owner]).sum(-2)
        return Kriged(self.columns.restore(residuals[..., :count] - moves), self.columns.repeat(variance))

    def around(self, index: np.ndarray) -> tuple[LocalProblem, Neighborhoods]:
        """Cut out the rows that the index of a few neighbourhoods reads, and point it at those. No other is touched."""
        assert not isinstance(self.covariance, Tiled)
        cells, inverse = np.unique(index.clip(min=0), return_inverse=True)
        only = torch.as_tensor(cells, device=self.rhs.device).long()
        rhs = self.rhs.index_select(-2, only)
        basis = None if self.basis is None else self.basis.index_select(-2, only)
        part = replace(self, covariance=tiled(self.covariance, self.cells, rhs[..., 0], only), rhs=rhs, basis=basis)
        return part, Neighborhoods.of(np.where(index < 0, index, inverse.reshape(index.shape)), only.device)

    def state(self) -> State:
        """Return the problem as plain data. Its formula must be plain."""
        return {name: getattr(self, name) for name in STORED} | {"matrix": self.matrix.state()}

    @classmethod
    def from_state(cls, state: State, cells: Cells) -> LocalProblem:
        columns = Columns(state["target"].shape[:-1], state["rhs"].ndim - 2)
        return cls(cells, columns, Tiled.from_state(state["matrix"]), *(state[name] for name in STORED))


def local_terms(covariance: ops.LinearOperator, like: Tensor) -> list[ops.LinearOperator]:
    """Split a covariance into terms. Kernels stay unevaluated, unless their features are cheaper to compute once."""

    def keep(lazy: ops.LinearOperator) -> bool:
        kernel = lazy.kernel
        while stock.stock_type(kernel) is kernels.ScaleKernel:
            kernel = kernel.base_kernel
        whole = any(isinstance(module, kernels.InducingPointKernel) for module in kernel.modules())
        whole = whole or stock.entry_of(kernel).has_features
        if not whole and stock.is_square(lazy) and lazy.shape[-1] == lazy.x1.shape[-2]:
            return True
        if type(lazy.kernel) is not kernels.AdditiveKernel:  # The terms of a sum are asked about in turn.
            check_operator_size(lazy, like)
        return False

    return terms_of(covariance, keep)


def tiled(terms: list[ops.LinearOperator], cells: Cells, like: Tensor, only: Tensor | None = None) -> Tiled:
    """Build the covariance of the observed cells, or ``only`` of some, with the shape and the type of ``like``."""
    noise, others = split_diagonal(terms)
    if noise is None:
        noise = torch.zeros_like(like)
    else:
        noise = cells.select(noise) if only is None else cells.select(noise).index_select(-1, only)
    matrix = Tiled.of(others, noise.to(like.dtype).expand_as(like), cells, only)
    return matrix if torch.is_grad_enabled() else matrix.detach()
