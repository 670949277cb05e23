"""The one operation that all dense algebra goes through, with its hand-written gradient:

    (Σ, right-hand sides, index sets)  →  (log det Σ, Σ⁻¹ · right-hand sides, blocks of Σ⁻¹)

It serves both the covariance of the data and, a second time, each fold's block of the inverse. Two ways to do it are
here, and the third is in ``by_lapack``.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple, Protocol

import torch
from linear_operator.operators import DenseLinearOperator, TriangularLinearOperator
from linear_operator.utils.cholesky import psd_safe_cholesky
from linear_operator.utils.errors import NanError, NotPSDError
from linear_operator.utils.warnings import NumericalWarning
from torch import Tensor

from ..._support.precision import precise_backward
from ..._support.process import muted
from ...folds.bucket import Bucket
from . import adjoint, lapack, triangular
from .symmetric import Explicit, KeptFactor, Symmetric, factor_of, factorise, through

BLOCK = "a fold's block of the inverse covariance"
MOST_ROWS = 2**22  # At most this many elements of L⁻ᵀ are copied at a time.


class Blocks(NamedTuple):
    """The blocks Q_II of the precision for a bucket of folds, ``(..., folds, size, size)``."""

    bucket: Bucket
    entries: Tensor

    def whole(self) -> Tensor:
        """Give the blocks, with an identity as their padding."""
        return self.bucket.masked_blocks(self.entries)


class Inverse(Protocol):
    """The inverse of a batch of matrices, from one Cholesky factorisation, for any number of differentiable reads."""

    def read(self, indices: Sequence[Tensor] = ()) -> tuple[Tensor, Tensor, list[Tensor]]:
        """Return the log determinant, the solves, and the blocks of the inverse at each ``(sets, size)`` index."""

    def solve(self, vectors: Tensor) -> Tensor:
        """Multiply some vectors by the inverse, detached."""


class Factorisation(Inverse, Protocol):
    """The inverse of the covariance Σ, with what the checks of rounding and the whitening need.

    Attributes:
        diagonal, pivots: The diagonal of the matrix and the squared diagonal of its factor, detached, ``(..., n)``.
        solves: Σ⁻¹ times the right-hand sides, detached.
    """

    diagonal: Tensor
    pivots: Tensor
    solves: Tensor

    def factor(self) -> Tensor:
        """Give L, so that autograd can follow it."""

    def of_blocks(self, blocks: Blocks, rhs: Tensor) -> Inverse:
        """Factorise some blocks of the precision in the same way, so that no other library's threads compete.

        The solves are 0 in the padding, whatever ``rhs`` holds there.
        """


class ByTorch:
    """A :class:`Factorisation` in place by torch, on any device. A matrix in tiles is never held beside its factor.

    Args:
        rhs: ``(..., n, columns)``, with the batch shape of the matrix.
        name, relative: As for :func:`triangular.cholesky`.
        probes: Estimate the gradient from this many random vectors, and spare the inverse.
        kept: Where the factor may be found, and is left.
    """

    def __init__(
        self,
        matrix: Symmetric,
        rhs: Tensor,
        *,
        name: str,
        relative: bool = False,
        probes: int = 0,
        kept: KeptFactor | None = None,
    ) -> None:
        self._kept = kept
        self._matrix = matrix
        self._rhs = rhs
        self._rules = (name, relative)
        self._probes: Tensor | None = None
        probing = probes and torch.is_grad_enabled() and any(x.requires_grad for x in matrix.tensors)
        with torch.no_grad():
            upper, self._logdet, self.diagonal, self.pivots, self.solves = self._factorise()
            if probing:
                signs = torch.randint(2, (*rhs.shape[:-1], probes), dtype=rhs.dtype, device=rhs.device) * 2 - 1
                self._probes = torch.linalg.solve_triangular(upper, signs, upper=True).contiguous()
        # One buffer holds Lᵀ, then L⁻ᵀ, then Σ⁻¹, going only as far as the reads require.
        self._buffer = upper
        self._stage = "factor"
        self._saved = kept is not None
        # On a tiny matrix, one LAPACK call for Σ⁻¹ is faster than any other way.
        self._tiny = upper.numel() <= triangular.SMALL**2

    def _factorise(self) -> tuple[Tensor, ...]:
        """Give Lᵀ, the log determinant, the diagonal, the pivots and the solves."""
        upper, *others = (factorise if self._kept is None else self._kept.of)(self._matrix, *self._rules)
        return upper, *others, triangular.solve_both(upper.mT, self._rhs)

    def read(self, indices: Sequence[Tensor] = ()) -> tuple[Tensor, Tensor, list[Tensor]]:
        inputs = (self._rhs, *self._matrix.tensors)
        if torch.is_grad_enabled() and any(x.requires_grad for x in inputs):
            logdet, solves, *blocks = _Read.apply(self, tuple(indices), *inputs)
        else:
            logdet, solves, *blocks = self._values(indices)
        return logdet, solves, blocks

    def solve(self, vectors: Tensor) -> Tensor:
        return _solve(self._buffer, self._stage, vectors)

    def factor(self) -> Tensor:
        if self._stage != "factor":
            return factor_of(self._matrix, *self._rules)
        self._saved = True
        return factor_of(self._matrix, *self._rules, self._buffer)

    @staticmethod
    def of_blocks(blocks: Blocks, rhs: Tensor) -> Inverse:
        return ByTorch(Explicit(blocks.whole()), blocks.bucket.masked(rhs), name=BLOCK, relative=True)

    def _writable(self) -> Tensor:
        """Return the buffer, or a copy of it if something else still reads it or it was made in inference mode."""
        locked = self._saved or (self._buffer.is_inference() and not torch.is_inference_mode_enabled())
        self._saved = False
        return self._buffer.clone() if locked else self._buffer

    def _root(self) -> Tensor:
        if self._stage == "factor":
            self._buffer = _in_place(self._writable(), lapack.invert_factor_, triangular.invert_upper_)
            self._stage = "root"
        return self._buffer

    def _inverse(self) -> Tensor:
        if self._stage == "factor" and self._tiny:
            self._buffer = torch.cholesky_inverse(self._buffer.mT).mT
            self._stage = "inverse"
        if self._stage != "inverse":
            self._root()
            self._buffer = _in_place(self._writable(), lapack.square_, triangular.square_upper_)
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


class _ByColumns(DenseLinearOperator):
    """A matrix whose factor stays as LAPACK lays it out. To transpose it twice would take a sixth of a step."""

    def _cholesky(self, upper: bool = False) -> TriangularLinearOperator:
        return TriangularLinearOperator(psd_safe_cholesky(self.tensor, upper), upper)


class ByOperator(ByTorch):
    """A :class:`Factorisation` through LinearOperator's own Cholesky factor and solves, for any kernel at all."""

    def _factorise(self) -> tuple[Tensor, ...]:
        whole = self._matrix.whole()
        diagonal = whole.diagonal(dim1=-2, dim2=-1).clone()
        with suppress(NanError, NotPSDError), muted(NumericalWarning) as jitters:
            root = _ByColumns(whole.mT).cholesky()
            pivots = root.diagonal().square()
            logdet = pivots.log().sum(-1)
            if not jitters and logdet.isfinite().all():
                solves = root.mT.solve(root.solve(self._rhs))
                return root.to_dense().mT.contiguous(), logdet, diagonal, pivots, solves
        return super()._factorise()  # This gives the jitter or the error, in our words and in the right type.


def _in_place(upper: Tensor, by_lapack: Callable[..., None], by_torch: Callable[[Tensor], Tensor]) -> Tensor:
    return lapack.on_tensors(by_lapack, upper) if lapack.serves(upper, upper.shape[-1] ** 3 / 6) else by_torch(upper)


def _solve(buffer: Tensor, stage: str, vectors: Tensor) -> Tensor:
    if stage == "factor":
        return triangular.solve_both(buffer.mT, vectors)
    return buffer @ (buffer.mT @ vectors if stage == "root" else vectors)


class _Read(torch.autograd.Function):
    """A differentiable read of a factorisation. The module ``adjoint`` computes its gradient."""

    @staticmethod
    def forward(ctx: Any, source: ByTorch, indices: tuple[Tensor, ...], *inputs: Tensor) -> tuple[Tensor, ...]:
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
        weights = [(i, g) for i, g in zip(ctx.indices, block_grads, strict=True) if g is not None]
        if torch.is_grad_enabled():
            arguments = (weights, solves_grad, solves, logdet_grad)
            return None, None, *differentiable_gradient(ctx.rebuild, tensors, ctx.rules, *arguments)
        matrix = ctx.rebuild(tensors)
        needed = ctx.needs_input_grad[3:]
        solve = partial(_solve, buffer, ctx.stage)
        rhs_grad = torch.zeros_like(solves) if solves_grad is None else solve(solves_grad)
        if not any(needed):
            return None, None, rhs_grad, *[None] * len(needed)
        terms = (weights, rhs_grad, solves, logdet_grad)
        if probes is not None:
            rest = matrix.pull_back(adjoint.probed(solve, probes, *terms), needed)
        elif buffer.shape[-1] > triangular.SMALL:
            rest = matrix.pull_back(adjoint.by_panels(buffer, *terms), needed)
        else:
            grad = adjoint.whole(buffer, *terms)
            rest = matrix.split(grad) if isinstance(matrix, Explicit) else matrix.pull_back([grad], needed)
        return None, None, rhs_grad, *rest


def differentiable_gradient(
    rebuild: Callable[[Sequence[Tensor]], Symmetric],
    tensors: Sequence[Tensor],
    rules: tuple[str, bool],
    weights: adjoint.Weights,
    solves_grad: Tensor | None,
    solves: Tensor,
    logdet_grad: Tensor | None,
    basis: Tensor | None = None,
) -> list[Tensor | None]:
    """Give the gradients of a read on the right-hand sides and on the tensors, with a graph for higher derivatives."""
    factor = triangular.cholesky(rebuild(tensors).whole(), *rules)
    inverse = triangular.solve_both(factor, triangular.identity_like(factor))
    if basis is not None:  # The read was of the precision under this trend.
        solved = inverse @ basis
        inverse = inverse - solved @ torch.linalg.solve(basis.mT @ solved, solved.mT)
    rhs_grad = torch.zeros_like(solves) if solves_grad is None else inverse @ solves_grad
    if not any(x.requires_grad for x in tensors):
        return [rhs_grad, *[None] * len(tensors)]
    on_matrix = adjoint.whole(inverse, weights, rhs_grad, solves, logdet_grad)
    return [rhs_grad, *through(lambda own: rebuild(own).whole(), tensors, on_matrix)]
