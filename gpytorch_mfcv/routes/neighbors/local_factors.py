"""The Cholesky factors of many small covariances, in two ways."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Protocol

import torch
from torch import Tensor

from ...algebra.triangular import cholesky, identity_like, solve_lower
from ...covariance.pairs import entries_by_pair, pairs_of, takes_pairs
from ...covariance.tiles import Tiled
from ...runtime.host import holds

NAME = "the covariance of a neighbourhood"
# Elimination takes several operations for each row of a matrix, which pays only for many small ones.
FEWEST_SETS, LARGEST_SIZE = 192, 64


class Factors(Protocol):
    """The Cholesky factors L of a batch of covariances.

    Attributes:
        diagonal, roots: The diagonals of the covariances and of their factors L, ``(..., size)``.
    """

    diagonal: Tensor
    roots: Tensor

    def whiten(self, columns: Tensor) -> Tensor:
        """Multiply ``(..., size, any)`` by L⁻¹, in the type of the columns."""

    def solve_back(self, columns: Tensor) -> Tensor:
        """Multiply ``(..., size, any)`` by L⁻ᵀ."""


def goes_by_pairs(matrices: Tiled, shape: Sequence[int]) -> bool:
    """Say whether neighbourhoods of shape ``(sets, ..., size)`` are faster to evaluate pair by pair."""
    is_suited = len(shape) == 2 and shape[0] >= FEWEST_SETS and shape[1] <= LARGEST_SIZE
    return is_suited and takes_pairs(matrices.formula.tree, matrices.rows)


def factors_of(matrices: Tiled, real: Tensor | None) -> Factors:
    """Factorise the covariances. Padding, where ``real`` is false, becomes an identity."""
    is_on_host = matrices.diagonal.device.type == "cpu"  # A GPU factorises the whole batch in one launch.
    if is_on_host and not torch.is_grad_enabled() and goes_by_pairs(matrices, matrices.diagonal.shape):
        factors = _ByElimination(matrices, real)
        if holds(factors.roots.log().sum(), math.isfinite):
            return factors
    return _ByLapack(matrices, real)


class _ByLapack:
    """Factors from LAPACK, with derivatives of every order and with jitter where it is needed."""

    def __init__(self, matrices: Tiled, real: Tensor | None) -> None:
        covariance = matrices.whole()
        if real is not None:
            covariance = torch.where(real.unsqueeze(-1) & real.unsqueeze(-2), covariance, identity_like(covariance))
        self._factor = cholesky(covariance, NAME)
        self.diagonal = covariance.diagonal(dim1=-2, dim2=-1)
        self.roots = self._factor.diagonal(dim1=-2, dim2=-1)

    def whiten(self, columns: Tensor) -> Tensor:
        return solve_lower(self._factor.to(columns.dtype), columns)

    def solve_back(self, columns: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(self._factor.mT, columns, upper=True)


class _ByElimination:
    """Factors of all matrices in step, as ``(size, size, sets)``. LAPACK would take them in turn, on one core."""

    def __init__(self, matrices: Tiled, real: Tensor | None) -> None:
        size = matrices.diagonal.shape[-1]
        pairs = pairs_of(size, matrices.diagonal.device)
        entries = entries_by_pair(matrices.formula, matrices.rows, matrices.constants)
        entries[:size] += matrices.diagonal.T
        if real is not None:
            flags = real.T.contiguous()
            entries *= flags.index_select(0, pairs.first) & flags.index_select(0, pairs.second)
            entries[:size] += ~flags
        self.diagonal = entries[:size].T
        self._upper = upper = entries.index_select(0, pairs.by_entry).view(size, size, -1)  # It becomes Lᵀ.
        for j in range(size):
            line = upper[j, j:]
            line *= line[0].rsqrt()
            upper[j + 1 :, j + 1 :].addcmul_(line[1:, None], line[None, 1:], value=-1)
        self.roots = upper.diagonal()

    def whiten(self, columns: Tensor) -> Tensor:
        values = _sets_last(columns)
        for j, line in enumerate(self._upper):
            values[j + 1 :].addcmul_(line[j + 1 :, None], values[j].div_(line[j]), value=-1)
        return values.permute(2, 0, 1)

    def solve_back(self, columns: Tensor) -> Tensor:
        values = _sets_last(columns)
        for j in reversed(range(len(values))):
            values[:j].addcmul_(self._upper[:j, j, None], values[j].div_(self._upper[j, j]), value=-1)
        return values.permute(2, 0, 1)


def _sets_last(columns: Tensor) -> Tensor:
    return columns.permute(1, 2, 0).clone(memory_format=torch.contiguous_format)
