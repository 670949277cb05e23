"""The one operation that all dense algebra goes through, with its hand-written gradient:

    (Σ, right-hand sides, index sets)  →  (log det Σ, Σ⁻¹ · right-hand sides, blocks of Σ⁻¹)

It serves both the covariance of the data and, a second time, each fold's block of the inverse.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..runtime.precision import precise_backward
from . import adjoint, triangular
from .factor import factor_of, factorise
from .symmetric import Explicit, Symmetric, through

MOST_ROWS = 2**22  # At most this many elements of L⁻ᵀ are copied at a time.


class Factorisation:
    """One Cholesky factorisation, for any number of differentiable reads.

    Args:
        rhs: ``(..., n, columns)``, with the batch shape of the matrix.
        name, relative: As for :func:`triangular.cholesky`.
        probes: Estimate the gradient from this many random vectors, and spare the inverse.

    Attributes:
        diagonal, pivots: The diagonal of the matrix and the squared diagonal of its factor, detached, ``(..., n)``.
        solves: Σ⁻¹ times the right-hand sides, detached.
    """

    def __init__(self, matrix: Symmetric, rhs: Tensor, *, name: str, relative: bool = False, probes: int = 0) -> None:
        self._matrix = matrix
        self._rhs = rhs
        self._rules = (name, relative)
        self._probes: Tensor | None = None
        probing = probes and torch.is_grad_enabled() and any(x.requires_grad for x in matrix.tensors)
        with torch.no_grad():
            upper, self._logdet, self.diagonal, self.pivots = factorise(matrix, name, relative)
            self.solves = torch.linalg.solve_triangular(upper, triangular.solve_lower(upper.mT, rhs), upper=True)
            if probing:
                signs = torch.randint(2, (*rhs.shape[:-1], probes), dtype=rhs.dtype, device=rhs.device) * 2 - 1
                self._probes = torch.linalg.solve_triangular(upper, signs, upper=True).contiguous()
        # One buffer holds Lᵀ, then L⁻ᵀ, then Σ⁻¹, going only as far as the reads require.
        self._buffer = upper
        self._stage = "factor"
        self._saved = False
        # On a tiny matrix, one LAPACK call for Σ⁻¹ is faster than any other way.
        self._tiny = upper.numel() <= triangular.SMALL**2

    def read(self, indices: Sequence[Tensor] = ()) -> tuple[Tensor, Tensor, list[Tensor]]:
        """Return the log determinant, the solves, and the blocks of Σ⁻¹ at each ``(sets, size)`` index."""
        inputs = (self._rhs, *self._matrix.tensors)
        if torch.is_grad_enabled() and any(x.requires_grad for x in inputs):
            logdet, solves, *blocks = _Read.apply(self, tuple(indices), *inputs)
        else:
            logdet, solves, *blocks = self._values(indices)
        return logdet, solves, blocks

    def solve(self, vectors: Tensor) -> Tensor:
        """Return Σ⁻¹ v, detached."""
        return _solve(self._buffer, self._stage, vectors)

    def factor(self) -> Tensor:
        """Compute L afresh, so that autograd can follow it."""
        return factor_of(self._matrix, *self._rules)

    def _writable(self) -> Tensor:
        """Return the buffer, or a copy of it if a backward pass needs it or it was made in inference mode."""
        locked = self._saved or (self._buffer.is_inference() and not torch.is_inference_mode_enabled())
        self._saved = False
        return self._buffer.clone() if locked else self._buffer

    def _root(self) -> Tensor:
        if self._stage == "factor":
            self._buffer = triangular.invert_upper_(self._writable())
            self._stage = "root"
        return self._buffer

    def _inverse(self) -> Tensor:
        if self._stage == "factor" and self._tiny:
            self._buffer = torch.cholesky_inverse(self._buffer.mT).mT
            self._stage = "inverse"
        if self._stage != "inverse":
            self._root()
            self._buffer = triangular.square_upper_(self._writable())
            self._stage = "inverse"
        return self._buffer

    def _values(self, indices: Sequence[Tensor]) -> tuple[Tensor, ...]:
        n = self._buffer.shape[-1]
        # A block costs 2n × size² flops from L⁻ᵀ; past this point, all of Σ⁻¹ is cheaper.
        entries = sum(index.numel() * index.shape[-1] for index in indices if index.shape[-1] > 1)
        if entries > n * n // 7 or (indices and self._tiny):
            self._inverse()
        return self._logdet.detach(), self.solves.detach(), *map(self._blocks, indices)

    def _blocks(self, index: Tensor) -> Tensor:
        if self._stage == "inverse":
            return self._buffer[..., index.unsqueeze(-1), index.unsqueeze(-2)]
        root = self._root()
        if index.shape[-1] == 1:
            return torch.linalg.vector_norm(root, dim=-1).square()[..., index, None]
        blocks = []
        step = max(1, MOST_ROWS * root.shape[-1] // (root.numel() * index.shape[-1]))
        for part in [index] if step >= len(index) else index.split(step):
            rows = root.index_select(-2, part.flatten()).unflatten(-2, part.shape)
            blocks.append(rows @ rows.mT)
        return blocks[0] if len(blocks) == 1 else torch.cat(blocks, -3)


def _solve(buffer: Tensor, stage: str, vectors: Tensor) -> Tensor:
    if stage == "factor":
        return triangular.solve_both(buffer.mT, vectors)
    return buffer @ (buffer.mT @ vectors if stage == "root" else vectors)


class _Read(torch.autograd.Function):
    """A differentiable read of a factorisation. The module ``adjoint`` computes its gradient."""

    @staticmethod
    def forward(ctx: Any, source: Factorisation, indices: tuple[Tensor, ...], *inputs: Tensor) -> tuple[Tensor, ...]:
        if source._probes is None:
            source._inverse()
        outputs = source._values(indices)
        source._saved = True
        ctx.save_for_backward(source._buffer, source._probes, outputs[1], *inputs[1:])
        ctx.indices = indices
        ctx.rules = source._rules
        ctx.stage = source._stage
        ctx.rebuild = source._matrix.rebuild
        ctx.set_materialize_grads(False)
        return outputs

    @staticmethod
    @precise_backward
    def backward(ctx: Any, *grads: Tensor | None) -> tuple[Tensor | None, ...]:
        logdet_grad, solves_grad, *block_grads = grads
        buffer, probes, solves, *tensors = ctx.saved_tensors
        matrix = ctx.rebuild(tensors)
        stage = ctx.stage
        needed = ctx.needs_input_grad[3:]
        if higher_order := torch.is_grad_enabled():  # A second derivative must see Q as a function of Σ.
            factor = triangular.cholesky(matrix.whole(), *ctx.rules)
            buffer = triangular.solve_both(factor, triangular.identity_like(factor))
            stage = "inverse"

        solve = partial(_solve, buffer, stage)
        rhs_grad = torch.zeros_like(solves) if solves_grad is None else solve(solves_grad)
        if not any(needed):
            return None, None, rhs_grad, *[None] * len(needed)
        weights = [(i, g) for i, g in zip(ctx.indices, block_grads, strict=True) if g is not None]
        terms = (weights, rhs_grad, solves, logdet_grad)
        if higher_order:
            rest = through(lambda x: ctx.rebuild(x).whole(), tensors, adjoint.whole(buffer, *terms))
        elif probes is not None:
            rest = matrix.pull_back(adjoint.probed(solve, probes, *terms), needed)
        elif buffer.shape[-1] > triangular.SMALL:
            rest = matrix.pull_back(adjoint.by_panels(buffer, *terms), needed)
        else:
            grad = adjoint.whole(buffer, *terms)
            rest = matrix.split(grad) if isinstance(matrix, Explicit) else matrix.pull_back([grad], needed)
        return None, None, rhs_grad, *rest
