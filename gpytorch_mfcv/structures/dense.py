"""Any covariance, as a dense matrix."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from ..algebra import rounding, triangular
from ..algebra.factorisation import Factorisation
from ..indexing.layout import Bucket
from ..runtime import memory
from ..runtime.lazy import lazy
from .base import HeldOut, Solver
from .blocks import from_precision, gather


class Dense(NamedTuple):
    matrix: Tensor
    noise: Tensor | None
    rhs: Tensor
    basis: Tensor | None

    def solver(self) -> Solver:
        return DenseSolver(*self)


class DenseSolver:
    """Σ = matrix + diag(noise), in O(n³) time and O(n²) memory."""

    def __init__(self, matrix: Tensor, noise: Tensor | None, rhs: Tensor, basis: Tensor | None) -> None:
        self._rhs = rhs
        self._basis = None if basis is None else basis.expand(*rhs.shape[:-1], -1)
        columns = rhs if self._basis is None else torch.cat([rhs, self._basis], -1)
        self._factorisation = Factorisation(matrix, columns, noise, name="the covariance of the observations")
        # Rounding follows how much of its variance each cell loses to those before it.
        with torch.no_grad():
            variance = matrix.diagonal(dim1=-2, dim2=-1)
            inflation = (variance if noise is None else variance + noise) / self._factorisation.pivots
        rounding.warn_if_inaccurate(inflation.sum(-1), rhs.shape[-2] ** -0.5)

    def hold_out(self, buckets: list[Bucket]) -> list[HeldOut]:
        memory.require_blocks(self._rhs, sum(bucket.index.numel() * bucket.size for bucket in buckets))
        _, alpha, blocks = self._read(buckets)
        return list(map(from_precision, buckets, blocks, gather(alpha, buckets)))

    def marginal(self) -> tuple[Tensor, Tensor]:
        logdet, alpha, _ = self._read([])
        return (self._rhs * alpha).sum(-2), logdet

    def precision(self, cells: Tensor) -> Tensor:
        return self._read([Bucket.single(cells)])[2][0].squeeze(-3)

    def whiten(self, vectors: Tensor) -> Tensor:
        return triangular.solve_lower(self.factor, vectors)

    @lazy
    def factor(self) -> Tensor:
        return self._factorisation.factor()

    def _read(self, buckets: list[Bucket]) -> tuple[Tensor, Tensor, list[Tensor]]:
        """The marginal's log determinant, Q r, and the blocks Q[I].

        A trend takes V Vᵀ off the inverse, where V = Σ⁻¹F C⁻ᵀ and C Cᵀ = FᵀΣ⁻¹F.
        """
        logdet, solves, blocks = self._factorisation.read([bucket.index for bucket in buckets])
        if self._basis is None:
            return logdet, solves, blocks
        alpha, solved_basis = solves.split([self._rhs.shape[-1], self._basis.shape[-1]], dim=-1)
        information = self._basis.mT @ solved_basis
        factor = triangular.cholesky(information, "the information on the trend", relative=True)
        directions = triangular.solve_lower(factor, solved_basis.mT).mT
        alpha = alpha - directions @ triangular.solve_lower(factor, self._basis.mT @ alpha)
        if buckets:
            blocks = [block - v @ v.mT for block, v in zip(blocks, gather(directions, buckets), strict=True)]
        return logdet + triangular.logdet_from(factor), alpha, blocks
