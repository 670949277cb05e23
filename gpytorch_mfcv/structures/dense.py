"""Any covariance, as a dense matrix."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from ..algebra import rounding, triangular
from ..algebra.factorisation import Factorisation
from ..algebra.symmetric import Explicit, Symmetric
from ..covariance.size import require_dense
from ..covariance.tiles import Tiled
from ..indexing.bucket import Bucket
from ..runtime import memory
from ..runtime.lazy import lazy
from .base import HeldOutBucket, Solver
from .blocks import from_precision, gather

NAME = "the covariance of the observations"


class Dense(NamedTuple):
    """The covariance Σ = matrix + diag(noise). A matrix in tiles holds its own noise."""

    matrix: Tensor | Tiled
    noise: Tensor | None
    rhs: Tensor
    basis: Tensor | None
    roughness: Tensor | None = None
    probes: int = 0

    def covariance(self) -> Symmetric:
        return Explicit(self.matrix, self.noise) if isinstance(self.matrix, Tensor) else self.matrix

    def solver(self) -> Solver:
        if isinstance(self.matrix, Tiled):
            require_dense(self.rhs, self.rhs.shape[:-2], self.rhs.shape[-2], tiled=True)
            if torch.is_grad_enabled() and self.matrix.is_small():
                return DenseSolver(self._replace(matrix=self.matrix.entries(), noise=self.matrix.diagonal))
        return DenseSolver(self)


class DenseSolver:
    """A solver for any covariance, in O(n³) time and O(n²) memory."""

    def __init__(self, dense: Dense) -> None:
        self._rhs = rhs = dense.rhs
        n = rhs.shape[-2]
        self._basis = None if dense.basis is None else dense.basis.expand(*rhs.shape[:-1], -1)
        self._held = (memory.tiled_matrices(n, rhs.device) if isinstance(dense.matrix, Tiled) else 3) * n**2
        columns = rhs if self._basis is None else torch.cat([rhs, self._basis], -1)
        self._factorisation = made = Factorisation(dense.covariance(), columns, name=NAME, probes=dense.probes)
        solves = made.solves if self._basis is None else made.solves[..., : rhs.shape[-1]]
        rounding.check_solves(made.diagonal, made.pivots, solves, dense.roughness)
        self._beside_folds: tuple[Tensor, Tensor] | None = None

    def hold_out(self, buckets: list[Bucket]) -> list[HeldOutBucket]:
        memory.require_blocks(self._rhs, sum(bucket.index.numel() * bucket.size for bucket in buckets), self._held)
        logdet, alpha, blocks = self._read(buckets)
        if alpha.requires_grad:  # A second read for the likelihood would cost a second pass back through the kernel.
            self._beside_folds = (logdet, alpha)
        return list(map(from_precision, buckets, blocks, gather(alpha, buckets)))

    def marginal(self) -> tuple[Tensor, Tensor]:
        logdet, alpha = self._beside_folds or self._read([])[:2]
        return (self._rhs * alpha).sum(-2), logdet

    def precision(self, cells: Tensor) -> Tensor:
        return self._read([Bucket.single(cells)])[2][0].squeeze(-3)

    def precision_times(self, vectors: Tensor) -> Tensor:
        product = self._factorisation.solve(vectors)
        if self._basis is None:
            return product
        solved_basis = self._factorisation.solves[..., self._rhs.shape[-1] :]
        factor = triangular.cholesky(self._basis.mT @ solved_basis, "the information on the trend", relative=True)
        return product - solved_basis @ triangular.solve_both(factor, self._basis.mT @ product)

    def whiten(self, vectors: Tensor) -> Tensor:
        return triangular.solve_lower(self.factor, vectors)

    @lazy
    def factor(self) -> Tensor:
        return self._factorisation.factor()

    def _read(self, buckets: list[Bucket]) -> tuple[Tensor, Tensor, list[Tensor]]:
        """Compute the marginal's log determinant, Q r, and the blocks Q[I].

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
