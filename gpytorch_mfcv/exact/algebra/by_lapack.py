"""A factorisation in place by LAPACK, for a training step with a known kernel on a CPU.

All work on n × n matrices is left to SciPy and to ``evaluator``, and takes one buffer. The gradient on Σ is the one
that ``adjoint`` gives, −Q W Q − sym(Q ā αᵀ) + g Q, in bands that go straight back through the kernel.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._support import blas
from ..._support.host import to_numpy
from ..._support.precision import precise_backward
from ...models.kernels.tiles import Tiled
from . import lapack
from .factorisation import Blocks, ByTorch, Inverse, differentiable_gradient
from .symmetric import factor_of
from .triangular import slices

# A temporary array holds at most this many entries. A larger one would leave the cache, and cost page faults each time.
IN_CACHE = 2**15
Weights = list[tuple[np.ndarray, np.ndarray]]  # Each index of sets has the gradient on its blocks.


class ByLapack:
    """A :class:`Factorisation` that holds Q. The sets that are read must share no row, but for their padding.

    Args:
        basis: That of a trend, without a gradient. The formula would take it off Σ⁻¹ by torch, whose threads would then
            compete with SciPy's, so here it comes off at once. The gradient on Σ has the same form with either Q.
        threads: The most threads that SciPy may use.

    Attributes:
        has_failed: Whether the matrix is not positive definite, and so needs another way's jitter or error.
    """

    def __init__(self, matrix: Tiled, rhs: Tensor, basis: Tensor | None, *, name: str, threads: int) -> None:
        self._matrix = matrix
        self._rhs = rhs
        self._basis = basis
        self._name = name
        self._threads = threads
        columns = to_numpy(rhs)
        self._buffer = upper = np.empty((*columns.shape[:-1], columns.shape[-2]), columns.dtype)
        with blas.working(threads):
            evaluator = matrix.evaluator(keeps=True)
            evaluator.fill_upper(upper, to_numpy(matrix.diagonal))
            diagonal = upper.diagonal(0, -2, -1).copy()
            lapack.factorise_(upper)
            pivots = np.square(upper.diagonal(0, -2, -1))
            logdet, solves, directions = lapack.solve_with_trend(
                upper, columns, None if basis is None else to_numpy(basis)
            )
            lapack.invert_(upper)
            if basis is not None:
                lapack.subtract_squares_(upper, directions)
        self._logdet = np.asarray(logdet)
        self._evaluators = [evaluator]  # It has kept its tiles, for the first pass back.
        self._is_mirrored = False
        self.has_failed = not np.isfinite(self._logdet).all()
        self.diagonal, self.pivots, self.solves = map(torch.from_numpy, (diagonal, pivots, solves))

    def read(self, indices: Sequence[Tensor] = ()) -> tuple[Tensor, Tensor, list[Tensor]]:
        if indices and not self._is_mirrored:
            lapack.mirror_(self._buffer)
            self._is_mirrored = True
        logdet, solves, *blocks = _Read.apply(self, tuple(indices), self._rhs, *self._matrix.tensors)
        return logdet, solves, blocks

    def solve(self, vectors: Tensor) -> Tensor:
        with blas.working(self._threads):
            return torch.from_numpy(lapack.times(self._buffer, to_numpy(vectors)))

    def factor(self) -> Tensor:
        return factor_of(self._matrix, self._name)

    def of_blocks(self, blocks: Blocks, rhs: Tensor) -> Inverse:
        bucket, entries = blocks
        threads = self._threads if bucket.size > lapack.LOOPED else 0
        with blas.working(threads):
            whole = np.array(to_numpy(entries), order="C")
            if bucket.real is not None:
                folds, padding = np.nonzero(~bucket.real.numpy())
                whole[..., folds, padding, :] = whole.swapaxes(-1, -2)[..., folds, padding, :] = 0
                whole[..., folds, padding, padding] = 1
            roots = lapack.inverse_factors(whole)
            logdet = -2 * np.log(roots.diagonal(0, -2, -1)).sum(-1)
            if not np.isfinite(logdet).all():  # It needs jitter, or an error.
                return ByTorch.of_blocks(blocks, rhs)
            found = (logdet, lapack.squared(roots), threads)
            return _Inverses(*_Invert.apply(entries, rhs, bucket.real, *found))


class _Inverses(NamedTuple):
    """An :class:`Inverse` of small matrices, which is held whole."""

    logdet: Tensor
    solves: Tensor
    inverse: Tensor

    def read(self, indices: Sequence[Tensor] = ()) -> tuple[Tensor, Tensor, list[Tensor]]:
        return self.logdet, self.solves, [self.inverse[..., own.unsqueeze(-1), own.unsqueeze(-2)] for own in indices]

    def solve(self, vectors: Tensor) -> Tensor:
        return self.inverse.detach() @ vectors


class _Invert(torch.autograd.Function):
    """The link between the inverses C of some blocks, which LAPACK computed, and torch's graph."""

    @staticmethod
    def forward(ctx: Any, _: Tensor, rhs: Tensor, real: Tensor | None, *found: Any) -> tuple[Tensor, ...]:
        logdet, inverse, ctx.threads = found
        solves = inverse @ to_numpy(rhs)
        if real is not None:
            solves *= real.numpy()[..., None]
        outputs = tuple(map(torch.from_numpy, (logdet, solves, inverse)))
        ctx.save_for_backward(real, *outputs[1:])
        ctx.set_materialize_grads(False)
        return outputs

    @staticmethod
    @precise_backward
    def backward(ctx: Any, *grads: Tensor | None) -> tuple[Tensor | None, ...]:
        if torch.is_grad_enabled():
            return *_block_gradients(torch.matmul, torch.cat, *ctx.saved_tensors, *grads), *[None] * 4
        arrays = [None if x is None else to_numpy(x) for x in (*ctx.saved_tensors, *grads)]
        with blas.working(ctx.threads):
            found = _block_gradients(lapack.products, np.concatenate, *arrays)
        return *map(torch.from_numpy, found), *[None] * 4


def _block_gradients(multiply: Callable[..., Any], join: Callable[..., Any], *arrays: Any) -> tuple[Any, Any]:
    """Give the gradients on the blocks and on the right-hand sides, of arrays or tensors alike."""
    real, solves, inverse, on_logdet, on_solves, on_inverse = arrays
    on_rhs = 0 * solves if on_solves is None else inverse @ on_solves
    if real is not None:
        on_rhs = on_rhs * real[..., None]
    on_blocks = multiply(join([on_rhs, solves], -1), -0.5 * join([solves, on_rhs], -1).swapaxes(-1, -2))
    if on_inverse is not None:
        on_blocks -= multiply(inverse, multiply((on_inverse + on_inverse.swapaxes(-1, -2)) / 2, inverse))
    if on_logdet is not None:
        for rows in slices(0, inverse.shape[-1], lapack.MIRRORED):  # A whole product would raise the peak of memory.
            on_blocks[..., rows, :] += on_logdet[..., None, None] * inverse[..., rows, :]
    if real is not None:
        on_blocks *= real[:, :, None] & real[:, None, :]
    return on_blocks, on_rhs


class _Read(torch.autograd.Function):
    """The link between what LAPACK computed and torch's graph."""

    @staticmethod
    def forward(ctx: Any, source: ByLapack, indices: tuple[Tensor, ...], *inputs: Tensor) -> tuple[Tensor, ...]:
        inverse = source._buffer
        blocks = [inverse[..., rows[:, :, None], rows[:, None, :]] for rows in map(to_numpy, indices)]
        solves = source.solves.detach()
        ctx.save_for_backward(torch.from_numpy(inverse), solves, *inputs[1:])
        ctx.indices = indices
        ctx.basis = source._basis
        ctx.title = source._name
        ctx.threads = source._threads
        ctx.evaluators = source._evaluators
        ctx.rebuild = source._matrix.rebuild
        ctx.set_materialize_grads(False)
        return torch.from_numpy(source._logdet), solves, *map(torch.from_numpy, blocks)

    @staticmethod
    @precise_backward
    def backward(ctx: Any, *grads: Tensor | None) -> tuple[Tensor | None, ...]:
        on_logdet, on_solves, *on_blocks = grads
        buffer, solves, *tensors = ctx.saved_tensors
        read = [(index, grad) for index, grad in zip(ctx.indices, on_blocks, strict=True) if grad is not None]
        if torch.is_grad_enabled():
            arguments = (read, on_solves, solves, on_logdet, ctx.basis)
            return None, None, *differentiable_gradient(ctx.rebuild, tensors, (ctx.title, False), *arguments)
        inverse, alpha = buffer.numpy(), to_numpy(solves)
        weights = [(to_numpy(index), lapack.symmetrised_(to_numpy(grad.contiguous()))) for index, grad in read]
        on_trace = np.zeros(inverse.shape[:-2], inverse.dtype) if on_logdet is None else to_numpy(on_logdet)
        with blas.working(ctx.threads):
            evaluator = ctx.evaluators.pop() if ctx.evaluators else ctx.rebuild(tensors).evaluator()
            on_rhs = np.zeros_like(alpha) if on_solves is None else lapack.times(inverse, to_numpy(on_solves))
            on_tensors = evaluator.pull_back(_bands(inverse, weights, on_rhs, alpha, on_trace), -1.0)
        own = (torch.from_numpy(grad).to(x.dtype) for grad, x in zip(on_tensors, tensors, strict=True))
        return None, None, torch.from_numpy(on_rhs), *own


def _bands(
    inverse: np.ndarray, weights: Weights, on_rhs: np.ndarray, alpha: np.ndarray, on_logdet: np.ndarray
) -> Iterator[np.ndarray]:
    """Yield minus the gradient, Q (W Q − g I) + (u αᵀ + α uᵀ) / 2, in bands of columns down to the diagonal."""
    left = np.concatenate([on_rhs, alpha], -1)
    right = np.concatenate([alpha, on_rhs], -1).swapaxes(-1, -2) / 2
    *batch, n, _ = inverse.shape
    placed = [(index, _destinations(index, n), block) for index, block in weights]
    shift = -on_logdet[..., None]
    width = 256 if n > 2000 else 128  # Wider bands multiply faster, but spend more on the lower triangle.
    space = np.empty((2, math.prod(batch) * (n + 1) * min(n, width)), inverse.dtype)  # Reuse saves page faults.
    for columns in slices(0, n, width):
        size = columns.stop - columns.start
        band = _shaped(space[0], *batch, columns.stop, size)
        np.matmul(left[..., : columns.stop, :], right[..., columns], out=band)
        weighted = _shaped(space[1], *batch, n + 1, size)
        if weights:
            _weigh_(weighted, placed, inverse[..., columns])
            np.einsum("...ii->...i", weighted[..., columns, :])[...] += shift
            lapack.add_products_(band, inverse[..., : columns.stop, :], weighted[..., :n, :])
        else:
            band += np.multiply(
                inverse[..., : columns.stop, columns], shift[..., None], out=weighted[..., : columns.stop, :]
            )
        yield band


def _destinations(index: np.ndarray, n: int) -> np.ndarray:
    """Send each set's padding, which repeats its last row, to a spare row n."""
    destinations = index.copy()
    destinations[:, 1:][index[:, 1:] == index[:, :-1]] = n
    return destinations


def _weigh_(out: np.ndarray, weights: list[tuple[np.ndarray, np.ndarray, np.ndarray]], columns: np.ndarray) -> None:
    """Write W times some columns of Q, for a few sets at a time."""
    out.fill(0)
    for index, destinations, blocks in weights:
        for some in slices(0, len(index), max(1, IN_CACHE // (index.shape[1] * out.shape[-1]))):
            out[..., destinations[some], :] = lapack.products(blocks[..., some, :, :], columns[..., index[some], :])


def _shaped(space: np.ndarray, *shape: int) -> np.ndarray:
    return space[: math.prod(shape)].reshape(shape)
