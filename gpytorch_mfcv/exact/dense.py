"""Any covariance as a dense matrix, and the choice of the way to factorise it."""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from .._support import memory
from ..models.kernels.size import require_dense
from ..models.kernels.tiles import Tiled
from .algebra import lapack, rounding
from .algebra.by_lapack import ByLapack
from .algebra.factorisation import ByOperator, ByTorch, Factorisation
from .algebra.symmetric import Explicit, Symmetric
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

    def solver(self, threads: int | None = None) -> DenseSolver:
        """Make the solver. ``threads`` allows LAPACK that many, and is given only for folds that share no row."""
        n = self.rhs.shape[-2]
        is_tiled = isinstance(self.matrix, Tiled)
        if is_tiled:
            require_dense(self.rhs, self.rhs.shape[:-2], n, tiled=True)
        held = (memory.tiled_matrices(n, self.rhs.device) if is_tiled else 3) * n**2
        return DenseSolver(partial(self._checked, threads), self.rhs, self.basis, held)

    def _checked(self, threads: int | None, columns: Tensor) -> Factorisation:
        made = self._factorised(threads, columns)
        solves = made.solves if self.basis is None else made.solves[..., : self.rhs.shape[-1]]
        rounding.check_solves(made.diagonal, made.pivots, solves, self.roughness)
        return made

    def _factorised(self, threads: int | None, columns: Tensor) -> Factorisation:
        """Choose the way to factorise Σ."""
        matrix = self.covariance()
        if not isinstance(matrix, Tiled):
            way = ByOperator if is_on_host(columns) else ByTorch  # LinearOperator's own check would stall a GPU.
            return way(matrix, columns, name=NAME, probes=self.probes)
        is_for_lapack = matrix.product_sum is not None and columns.shape[-2] <= lapack.MOST_ROWS and not self.probes
        if threads is not None and is_for_lapack:
            by_lapack = ByLapack(matrix, columns, name=NAME, threads=threads)
            if not by_lapack.has_failed:
                return by_lapack
            del by_lapack
        if torch.is_grad_enabled() and matrix.is_small():
            matrix = Explicit(matrix.entries(), matrix.diagonal)
        return ByTorch(matrix, columns, name=NAME, probes=self.probes)


def is_on_host(values: Tensor) -> bool:
    return values.device.type == "cpu"
