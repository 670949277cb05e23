"""Kriging from neighbours in compiled loops, where Numba is installed. It equals ``local_kriging``.

It serves float64 models on a CPU whose kernel is a :data:`ProductSum`, with at most a small and fixed trend.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from ..._support.compiler import LANES, Loop
from ..._support.host import holds
from ..._support.precision import precise_backward
from ..._support.process import in_threads
from ...exact.algebra import rounding
from ...models.kernels.product_sum import ProductSum
from ...models.kernels.terms import expanded
from ...models.kernels.tiles import Tiled

T = TypeVar("T")
FEWEST_QUERIES = 256  # Smaller jobs are left to torch, so that their rounding does not depend on what ran before.
LARGEST_SIZE = 256
ENTRIES_PER_THREAD = 10**6  # For fewer, starting a thread takes as long as it saves.
MOST_COEFFICIENTS = 4  # A larger basis is nearly collinear over a neighbourhood, and needs a QR factorisation.
# Torch takes roughly this long for one factor of one entry of a neighbourhood's covariance, forward or backward.
TORCH_SECONDS = 9e-9
FORWARD, BACKWARD = (Loop(f"{__package__}.numba_loops", name) for name in ("forward", "backward"))


class _Kernel(NamedTuple):
    """A :data:`ProductSum` as the loops read it, and the numbers of targets and of the trend's coefficients."""

    factors: np.ndarray
    edges: np.ndarray
    targets: int
    coefficients: int

    @classmethod
    def of(cls, terms: ProductSum, rows: Sequence[Tensor], targets: int, coefficients: int) -> _Kernel:
        starts = np.cumsum([targets + coefficients, *(x.shape[-1] for x in rows)])
        factors = [(starts[i], starts[i + 1], nu) for term in terms for i, nu in term.factors]
        edges = np.cumsum([0, *(len(term.factors) for term in terms)], dtype=np.int64)
        return cls(np.array(factors, dtype=np.float64), edges, targets, coefficients)


class _Loops(NamedTuple):
    """The compiled loops. ``backward`` is ``None`` unless gradients are wanted."""

    forward: Any
    backward: Any


class Scratch(NamedTuple):
    """The memory that one thread's loop works in. The last index of each is the lane.

    Attributes:
        table, columns: The data of each row of a neighbourhood, and what the loop makes of them.
        by_row, term: A few numbers for each row, and the correlation and the rates of the entry at hand.
    """

    table: np.ndarray
    columns: np.ndarray
    by_row: np.ndarray
    term: np.ndarray

    @classmethod
    def of(cls, size: int, inputs: int, outputs: int, factors: int) -> Scratch:
        table, columns = (_aligned(size, count, LANES) for count in (inputs, outputs))
        return cls(table, columns, _aligned(3, size, LANES), _aligned(1 + factors, LANES))


def _aligned(*shape: int) -> np.ndarray:
    """Allocate through torch, which starts at a line of the cache, so that no vector lies across two."""
    return torch.empty(shape, dtype=torch.float64, device="cpu").numpy()


def compiled_answers(
    matrix: Tiled, columns: Tensor, basis: Tensor | None, index: np.ndarray, needs_grad: bool
) -> Tensor | None:
    """Give residuals beside variances, ``(..., queries, columns + 1)``, with first derivatives; or ``None``."""
    queries, members, size = index.shape
    if columns.dtype != torch.float64 or queries < FEWEST_QUERIES or size > LARGEST_SIZE:
        return None
    terms = matrix.product_sum
    basis = columns.detach()[..., :0] if basis is None else basis
    if terms is None or basis.shape[-1] > MOST_COEFFICIENTS or (needs_grad and basis.requires_grad):
        return None
    kernel = _Kernel.of(terms, matrix.rows, columns.shape[-1], basis.shape[-1])
    seconds = TORCH_SECONDS * index.size * size * len(kernel.factors)
    loops = _Loops(FORWARD.ready_for(seconds), BACKWARD.ready_for(seconds) if needs_grad else None)
    if loops.forward is None or (needs_grad and loops.backward is None):
        return None
    batch = matrix.diagonal.shape[:-1]
    parts = [columns, basis, *matrix.rows, matrix.diagonal.unsqueeze(-1)]
    data = torch.cat([expanded(part, batch, 2) for part in parts], -1)
    one = columns.new_ones(*batch, 1, 1)
    scales = torch.cat([reduce(torch.mul, [matrix.constants[i] for i in term.scales], one) for term in terms], -1)
    answers = _Compiled.apply(data.reshape(members, *data.shape[-2:]), scales.view(members, -1), kernel, index, loops)
    if not holds(answers.detach()[..., -2].log().sum() + data.detach().sum(), math.isfinite):
        return None  # It needs jitter, or an error.
    rounding.warn_if_inaccurate(answers.detach()[..., -1])
    return answers.view(*batch, queries, -1)[..., :-1]


def _in_parts(work: Callable[[slice], T], count: int, size: int) -> Sequence[T]:
    """Share ``count`` queries of this size among the threads."""
    threads = max(1, min(torch.get_num_threads(), count * size**2 // ENTRIES_PER_THREAD))
    parts = [slice(count * i // threads, count * (i + 1) // threads) for i in range(threads)]
    return in_threads(work, parts)


def _forward(
    loop: Callable[..., None], kernel: _Kernel, given: Sequence[np.ndarray], found: Sequence[np.ndarray], part: slice
) -> None:
    """Krige some queries of one batch member."""
    data, scales, index = given
    size = index.shape[1]
    scratch = Scratch.of(size, data.shape[1], 1 + kernel.targets + kernel.coefficients, len(kernel.factors))
    outputs = (own[part] for own in found)
    loop(data, scales, kernel.factors, kernel.edges, index[part], *outputs, *scratch, _aligned(size, size, LANES))


def _backward(
    loop: Callable[..., None], kernel: _Kernel, given: Sequence[np.ndarray], part: slice
) -> tuple[np.ndarray, np.ndarray]:
    """Give the gradients on one batch member's data and scales that come from some queries."""
    data, scales, index, grad, kept = given
    on_data = np.zeros(data.shape)
    on_scales = np.zeros((len(scales), LANES))
    scratch = Scratch.of(index.shape[1], data.shape[1], data.shape[1], len(kernel.factors))
    loop(data, scales, kernel.factors, kernel.edges, index[part], grad[part], kept[part], *scratch, on_data, on_scales)
    return on_data, on_scales.sum(1)


class _Compiled(torch.autograd.Function):
    """The loops as a node of autograd. The batch members lead in the data, the scales and the answers."""

    @staticmethod
    def forward(ctx: Any, data: Tensor, scales: Tensor, kernel: _Kernel, index: np.ndarray, loops: _Loops) -> Tensor:
        index = np.require(index.swapaxes(0, 1), np.int32, ["C", "W"])
        members, queries, size = index.shape
        answers = np.empty((members, queries, kernel.targets + 2))
        kept = np.empty((members, 0 if loops.backward is None else queries, size, 1 + kernel.targets))
        for own in zip(data.detach().numpy(), scales.detach().numpy(), index, answers, kept, strict=True):
            _in_parts(partial(_forward, loops.forward, kernel, own[:3], own[3:]), queries, size)
        ctx.save_for_backward(data, scales, torch.from_numpy(kept))
        ctx.rest = (kernel, index, loops.backward)
        return torch.from_numpy(answers)

    @staticmethod
    @precise_backward
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        data, scales, kept, given = (x.detach().contiguous().numpy() for x in (*ctx.saved_tensors, grad))
        kernel, index, loop = ctx.rest
        on_data, on_scales = np.zeros(data.shape), np.zeros(scales.shape)
        for member, own in enumerate(zip(data, scales, index, given, kept, strict=True)):
            for from_part in _in_parts(partial(_backward, loop, kernel, own), *index.shape[1:]):
                on_data[member] += from_part[0]
                on_scales[member] += from_part[1]
        return torch.from_numpy(on_data), torch.from_numpy(on_scales), None, None, None
