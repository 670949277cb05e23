"""The narrow point of the dense path, with its hand-written adjoint:

    (Σ, right-hand sides, index sets)  →  (log det Σ, Σ⁻¹ · right-hand sides, blocks of Σ⁻¹)

It serves both the covariance of the data and, a second time, each fold's block of the inverse.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..runtime.precision import full_precision
from . import adjoint, triangular


class Factorisation:
    """One Cholesky factorisation of ``matrix + diag(diagonal)``, for any number of differentiable reads.

    Args:
        matrix: ``(..., n, n)``, symmetric.
        rhs: ``(..., n, columns)``, with the same batch shape.
        diagonal: ``(..., n)``. Adding it here spares autograd several passes over the matrix.
        name, relative: As for :func:`triangular.cholesky`.

    Attributes:
        pivots: The squared diagonal of the factor, detached, ``(..., n)``.
    """

    def __init__(
        self,
        matrix: Tensor,
        rhs: Tensor,
        diagonal: Tensor | None = None,
        *,
        name: str,
        relative: bool = False,
    ) -> None:
        self._inputs, self._rules = (matrix, diagonal, rhs), (name, relative)
        with torch.no_grad():
            # LAPACK works by columns, so the transpose of a copy is factorised where it lies.
            factor = _assemble(matrix, diagonal).mT
            failed = torch.empty(matrix.shape[:-2], dtype=torch.int32, device=factor.device)
            torch.linalg.cholesky_ex(factor, out=(factor, failed))
            self.pivots = factor.diagonal(dim1=-2, dim2=-1).square()
            self._logdet = self.pivots.log().sum(-1)
            if not math.isfinite(self._logdet.masked_fill(failed > 0, math.nan).sum().item()):
                factor = self.factor()
                self.pivots = factor.diagonal(dim1=-2, dim2=-1).square()
                self._logdet = self.pivots.log().sum(-1)
            self._solves = triangular.solve_both(factor, rhs)
        # One buffer holds Lᵀ, then L⁻ᵀ, then Σ⁻¹, going only as far as the reads require.
        self._buffer, self._stage = factor.mT, "factor"
        self._tiny = factor.numel() <= triangular.SMALL**2  # then one LAPACK call for Σ⁻¹ beats any other route

    def read(self, indices: Sequence[Tensor] = ()) -> tuple[Tensor, Tensor, list[Tensor]]:
        """The log determinant, the solves, and for each ``(sets, size)`` index ``(..., sets, size, size)``."""
        if torch.is_grad_enabled() and any(x is not None and x.requires_grad for x in self._inputs):
            logdet, solves, *blocks = _Read.apply(self, tuple(indices), *self._inputs)
        else:
            logdet, solves, *blocks = self._values(indices)
        return logdet, solves, blocks

    def factor(self) -> Tensor:
        """L, computed afresh so that autograd can follow it."""
        return triangular.cholesky(_assemble(*self._inputs[:2]), *self._rules)

    def _root(self) -> Tensor:
        if self._stage == "factor":
            self._buffer, self._stage = triangular.invert_upper_(self._buffer), "root"
        return self._buffer

    def _inverse(self) -> Tensor:
        if self._stage == "factor" and self._tiny:
            self._buffer, self._stage = torch.cholesky_inverse(self._buffer.mT).mT, "inverse"
        if self._stage != "inverse":
            self._buffer, self._stage = triangular.square_upper_(self._root()), "inverse"
        return self._buffer

    def _values(self, indices: Sequence[Tensor]) -> tuple[Tensor, ...]:
        n = self._buffer.shape[-1]
        if self._buffer.is_inference() and not torch.is_inference_mode_enabled():  # where it cannot be overwritten
            self._buffer = self._buffer.clone()
        # A block costs 2n × size² flops from L⁻ᵀ; past this point, all of Σ⁻¹ is cheaper.
        entries = sum(index.numel() * index.shape[-1] for index in indices if index.shape[-1] > 1)
        if entries > n * n // 7 or (indices and self._tiny):
            self._inverse()
        return self._logdet.detach(), self._solves.detach(), *map(self._blocks, indices)

    def _blocks(self, index: Tensor) -> Tensor:
        if self._stage == "inverse":
            return self._buffer[..., index.unsqueeze(-1), index.unsqueeze(-2)]
        if index.shape[-1] == 1:
            return torch.linalg.vector_norm(self._root(), dim=-1).square()[..., index, None]
        rows = self._root().index_select(-2, index.flatten()).unflatten(-2, index.shape)
        return rows @ rows.mT


class _Read(torch.autograd.Function):
    """With Q = Σ⁻¹, α the solves, and W, ā and g the gradients on the blocks, the solves and the log
    determinant, the gradient on Σ is −Q W Q − sym(Q ā αᵀ) + g Q.
    """

    @staticmethod
    def forward(
        ctx: Any, source: Factorisation, indices: tuple[Tensor, ...], matrix: Tensor, diagonal: Any, rhs: Tensor
    ) -> tuple[Tensor, ...]:
        inverse = source._inverse()
        outputs = source._values(indices)
        ctx.save_for_backward(matrix, diagonal, inverse, outputs[1])
        ctx.indices, ctx.rules = indices, source._rules
        ctx.set_materialize_grads(False)
        return outputs

    @staticmethod
    @full_precision
    def backward(ctx: Any, *grads: Tensor | None) -> tuple[Tensor | None, ...]:
        logdet_grad, solves_grad, *block_grads = grads
        matrix, diagonal, inverse, solves = ctx.saved_tensors
        if torch.is_grad_enabled():  # a second derivative is coming, and must see Q as a function of Σ
            factor = triangular.cholesky(_assemble(matrix, diagonal), *ctx.rules)
            inverse = triangular.solve_both(factor, triangular.identity_like(factor))
        rhs_grad = torch.zeros_like(solves) if solves_grad is None else inverse @ solves_grad
        if not any(ctx.needs_input_grad[2:4]):
            return None, None, None, None, rhs_grad
        weights = [(i, g) for i, g in zip(ctx.indices, block_grads, strict=True) if g is not None]
        whole = torch.is_grad_enabled() or inverse.shape[-1] <= triangular.SMALL
        grad = (adjoint.whole if whole else adjoint.by_panels)(inverse, weights, rhs_grad, solves, logdet_grad)
        diagonal_grad = None if diagonal is None else grad.diagonal(dim1=-2, dim2=-1).clone()
        return None, None, grad, diagonal_grad, rhs_grad


def _assemble(matrix: Tensor, diagonal: Tensor | None) -> Tensor:
    copy = matrix.clone(memory_format=torch.contiguous_format)
    if diagonal is not None:
        copy.diagonal(dim1=-2, dim2=-1).add_(diagonal)
    return copy
