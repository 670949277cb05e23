"""The narrow point of the dense path, with its hand-written adjoint:

    (Σ, right-hand sides, index sets)  →  (log det Σ, Σ⁻¹ · right-hand sides, blocks of Σ⁻¹)

It serves both the covariance of the data and, a second time, each fold's block of the inverse.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from . import triangular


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
        self._batch, n = matrix.shape[:-2], matrix.shape[-1]
        self._matrix = matrix.reshape(-1, n, n)
        self._diagonal = None if diagonal is None else diagonal.reshape(-1, n)
        self._rhs = rhs.reshape(-1, *rhs.shape[-2:])
        self._name, self._relative = name, relative
        with torch.no_grad():
            # LAPACK works by columns, so the transpose of a copy is factorised where it lies.
            factor = _assemble(self._matrix, self._diagonal).mT
            failed = torch.empty(len(factor), dtype=torch.int32, device=factor.device)
            torch.linalg.cholesky_ex(factor, out=(factor, failed))
            self._logdet = triangular.logdet_from(factor)
            if not (self._logdet.isfinite() & (failed == 0)).all():
                factor = self._differentiable_factor()
                self._logdet = triangular.logdet_from(factor)
            self._solves = triangular.solve_both(factor, self._rhs)
            self.pivots = factor.diagonal(dim1=-2, dim2=-1).square().view(*self._batch, n)
        # One buffer holds Lᵀ, then L⁻ᵀ, then Σ⁻¹, going only as far as the reads require.
        self._buffer, self._stage = factor.mT, "factor"

    def read(self, indices: Sequence[Tensor] = ()) -> tuple[Tensor, Tensor, list[Tensor]]:
        """The log determinant, the solves, and for each ``(sets, size)`` index ``(..., sets, size, size)``."""
        inputs = (self._matrix, self._diagonal, self._rhs)
        if torch.is_grad_enabled() and any(x is not None and x.requires_grad for x in inputs):
            outputs = _Read.apply(self, tuple(indices), *inputs)
        else:
            outputs = self._values(indices)
        logdet, solves, *blocks = (x.reshape(self._batch + x.shape[1:]) for x in outputs)
        return logdet, solves, blocks

    def factor(self) -> Tensor:
        """L, computed afresh so that autograd can follow it."""
        return self._differentiable_factor().reshape(self._batch + self._matrix.shape[1:])

    def _differentiable_factor(self) -> Tensor:
        return triangular.cholesky(_assemble(self._matrix, self._diagonal), self._name, self._relative)

    def _root(self) -> Tensor:
        if self._stage == "factor":
            self._buffer, self._stage = triangular.invert_upper_(self._buffer), "root"
        return self._buffer

    def _inverse(self) -> Tensor:
        if self._stage != "inverse":
            self._buffer, self._stage = triangular.square_upper_(self._root()), "inverse"
        return self._buffer

    def _inverse_diagonal(self) -> Tensor:
        if self._stage == "inverse":
            return self._buffer.diagonal(dim1=-2, dim2=-1)
        return torch.linalg.vector_norm(self._root(), dim=-1).square()

    def _values(self, indices: Sequence[Tensor]) -> tuple[Tensor, ...]:
        n = self._buffer.shape[-1]
        # A block costs 2n × size² flops from L⁻ᵀ; past this point, all of Σ⁻¹ is cheaper.
        if sum(index.numel() * index.shape[-1] for index in indices if index.shape[-1] > 1) > n * n // 7:
            self._inverse()
        return self._logdet.clone(), self._solves.clone(), *map(self._blocks, indices)

    def _blocks(self, index: Tensor) -> Tensor:
        if index.shape[-1] == 1:
            return self._inverse_diagonal()[:, index].unsqueeze(-1)
        if self._stage == "inverse":
            return self._buffer[:, index.unsqueeze(-1), index.unsqueeze(-2)]
        rows = self._root().index_select(1, index.flatten()).unflatten(1, index.shape)
        return rows @ rows.mT


class _Read(torch.autograd.Function):
    """With Q = Σ⁻¹, α the solves, and W, ā and g the gradients on the blocks, the solves and the log
    determinant, the gradient on Σ is −Q W Q − sym(Q ā αᵀ) + g Q.
    """

    @staticmethod
    def forward(
        ctx: Any,
        source: Factorisation,
        indices: tuple[Tensor, ...],
        matrix: Tensor,
        diagonal: Any,
        rhs: Tensor,
    ) -> tuple[Tensor, ...]:
        inverse = source._inverse()
        outputs = source._values(indices)
        ctx.save_for_backward(matrix, diagonal, inverse, outputs[1])
        ctx.indices, ctx.rules = indices, (source._name, source._relative)
        ctx.set_materialize_grads(False)
        return outputs

    @staticmethod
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
        adjoint = _Adjoint(inverse, weights, rhs_grad, solves, logdet_grad)
        n = inverse.shape[-1]
        if torch.is_grad_enabled() or n <= 256:
            grad = adjoint.panel(0, n)
        else:  # the gradient is symmetric, so half of it is enough
            grad = torch.empty_like(inverse, memory_format=torch.contiguous_format)
            for start, stop in triangular.panels(n):
                triangular.mirror_(grad, adjoint.panel(start, stop))
        diagonal_grad = None if diagonal is None else grad.diagonal(dim1=-2, dim2=-1).clone()
        return None, None, grad, diagonal_grad, rhs_grad


class _Adjoint:
    """The gradient on Σ, a panel of columns at a time, so that W Q is never held whole."""

    def __init__(
        self,
        inverse: Tensor,
        weights: list[tuple[Tensor, Tensor]],
        rhs_grad: Tensor,
        solves: Tensor,
        logdet_grad: Tensor | None,
    ) -> None:
        self.inverse, self.logdet_grad = inverse, logdet_grad
        self.left, self.right = torch.cat([rhs_grad, solves], -1), torch.cat([solves, rhs_grad], -1) * -0.5
        self.weights = [(grad + grad.mT).mul_(-0.5) for _, grad in weights]
        self.rows = torch.cat([index.flatten() for index, _ in weights]) if weights else None

    def panel(self, start: int, stop: int) -> Tensor:
        """Columns ``start:stop`` of the gradient, from the top down to the diagonal."""
        panel = self.left[:, :stop] @ self.right[:, start:stop].mT
        if self.logdet_grad is not None:
            panel.addcmul_(self.logdet_grad[:, None, None], self.inverse[:, :stop, start:stop])
        if self.rows is not None:
            panel.baddbmm_(self.inverse[:, :stop], self._weighted(self.inverse[..., start:stop], self.rows))
        return panel

    def _weighted(self, columns: Tensor, rows: Tensor) -> Tensor:
        """−W times some columns of Q."""
        batch, n, width = columns.shape
        offsets = n * torch.arange(batch, device=rows.device)
        rows = (offsets[:, None] + rows).flatten()  # whole rows of a 2-D tensor are copied fastest
        gathered = columns.reshape(-1, width).index_select(0, rows).view(batch, -1, width)
        parts = gathered.split([weight.shape[1] * weight.shape[2] for weight in self.weights], dim=1)
        products = []
        for weight, part in zip(self.weights, parts, strict=True):
            part = part.unflatten(1, weight.shape[1:3])
            products.append((weight * part if weight.shape[-1] == 1 else weight @ part).flatten(1, 2))
        product = products[0] if len(products) == 1 else torch.cat(products, dim=1)
        return columns.new_zeros(batch * n, width).index_add_(0, rows, product.flatten(0, 1)).view(batch, n, width)


def _assemble(matrix: Tensor, diagonal: Tensor | None) -> Tensor:
    copy = matrix.clone(memory_format=torch.contiguous_format)
    if diagonal is not None:
        copy.diagonal(dim1=-2, dim2=-1).add_(diagonal)
    return copy
