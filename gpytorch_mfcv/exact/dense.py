"""Any covariance as a dense matrix, and the choice of the way to factorise it."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from .._support import memory
from ..models.kernels.size import require_dense
from ..models.kernels.tiles import Tiled
from .algebra import lapack, rounding
from .algebra.by_lapack import ByLapack
from .algebra.factorisation import ByOperator, ByTorch, Factorisation
from .algebra.symmetric import Explicit, KeptFactor, Symmetric
from .formula import DenseSolver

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

    def solver(self, threads: int | None = None, kept: KeptFactor | None = None) -> DenseSolver:
        """Make the solver. ``threads`` allows LAPACK that many, and is given only for folds that share no row."""
        n = self.rhs.shape[-2]
        is_tiled = isinstance(self.matrix, Tiled)
        if is_tiled:
            require_dense(self.rhs, self.rhs.shape[:-2], n, tiled=True)
        held = (memory.tiled_matrices(n, self.rhs.device) if is_tiled else 3) * n**2
        basis = None if self.basis is None else self.basis.expand(*self.rhs.shape[:-1], -1)
        made: Factorisation | None = None if threads is None else self._by_lapack(basis, threads)
        if made is None:
            made = self._by_torch(self.rhs if basis is None else torch.cat([self.rhs, basis], -1), kept)
        else:
            basis = None  # Its blocks are already those under the trend.
        solves = made.solves if basis is None else made.solves[..., : self.rhs.shape[-1]]
        rounding.check_solves(made.diagonal, made.pivots, solves, self.roughness)
        return DenseSolver(made, self.rhs, basis, held)

    def _by_lapack(self, basis: Tensor | None, threads: int) -> ByLapack | None:
        """Factorise Σ by LAPACK, if that serves it and succeeds."""
        matrix = self.matrix
        if not isinstance(matrix, Tiled) or matrix.product_sum is None or self.rhs.shape[-2] > lapack.MOST_ROWS:
            return None
        if self.probes or (basis is not None and basis.requires_grad):
            return None
        made = ByLapack(matrix, self.rhs, basis, name=NAME, threads=threads)
        return None if made.has_failed else made

    def _by_torch(self, columns: Tensor, kept: KeptFactor | None) -> Factorisation:
        matrix = self.covariance()
        if kept is not None:
            return ByTorch(matrix, columns, name=NAME, kept=kept)
        if not isinstance(matrix, Tiled):
            way = ByOperator if is_on_host(columns) else ByTorch  # LinearOperator's own check would stall a GPU.
            return way(matrix, columns, name=NAME, probes=self.probes)
        if torch.is_grad_enabled() and matrix.is_small():
            matrix = Explicit(matrix.entries(), matrix.diagonal)
        return ByTorch(matrix, columns, name=NAME, probes=self.probes)


def is_on_host(values: Tensor) -> bool:
    return values.device.type == "cpu"
