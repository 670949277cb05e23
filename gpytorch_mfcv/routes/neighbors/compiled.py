"""Kriging from neighbours in compiled loops, where Numba is installed. It equals ``local_kriging``.

It serves the commonest large job: one float64 model on a CPU, with at most a small and fixed trend, whose kernel is
a sum of scaled RBF, Matérn and periodic kernels.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from ...algebra import rounding
from ...covariance.formula import Node
from ...covariance.tiles import Tiled
from ...runtime.host import holds
from ...runtime.process import in_threads
from .compiler import LANES, Loop

T = TypeVar("T")
FEWEST_QUERIES = 5000
LARGEST_SIZE = 128
MOST_COEFFICIENTS = 4  # a larger basis is nearly collinear over a neighbourhood, and needs a QR factorisation
TORCH_SECONDS = 9e-9  # roughly, for one entry of a neighbourhood's covariance, forward or backward
FORWARD, BACKWARD = Loop("forward"), Loop("backward")


class _Term(NamedTuple):
    points: Tensor
    nu: float
    scale: Tensor


class _Loops(NamedTuple):
    """``backward`` is ``None`` unless gradients are wanted."""

    forward: Any
    backward: Any


class Scratch(NamedTuple):
    """The memory that one thread's loop works in. The last index of each is the lane.

    Attributes:
        table, columns: The data of each row of a neighbourhood, and what the loop makes of them.
        by_row, work: A few numbers for each row, and a few for the entry at hand.
        bits: The last row of ``work``, as integers.
    """

    table: np.ndarray
    columns: np.ndarray
    by_row: np.ndarray
    work: np.ndarray
    bits: np.ndarray

    @classmethod
    def of(cls, size: int, inputs: int, outputs: int) -> Scratch:
        work = np.empty((5, LANES))
        table, columns = (np.empty((size, count, LANES)) for count in (inputs, outputs))
        return cls(table, columns, np.empty((3, size, LANES)), work, work[-1].view(np.int64))


def compiled_answers(
    matrix: Tiled, columns: Tensor, basis: Tensor | None, index: np.ndarray, needs_grad: bool
) -> Tensor | None:
    """Residuals beside variances, ``(queries, 2)``, with first derivatives. ``None`` if torch must do it."""
    is_plain = columns.shape[1:] == (1,) and columns.dtype == torch.float64 and columns.device.type == "cpu"
    if not is_plain or len(index) < FEWEST_QUERIES or index.shape[-1] > LARGEST_SIZE:
        return None
    basis = columns.detach()[:, :0] if basis is None else basis
    if basis.shape[-1] > MOST_COEFFICIENTS or (needs_grad and basis.requires_grad):
        return None
    terms = _terms(matrix.formula.tree, matrix, columns.new_ones(()))
    if terms is None:
        return None
    seconds = TORCH_SECONDS * index.size * index.shape[-1]
    loops = _Loops(FORWARD.ready_for(seconds), BACKWARD.ready_for(seconds) if needs_grad else None)
    if loops.forward is None or (needs_grad and loops.backward is None):
        return None
    data = torch.cat([basis, *(term.points for term in terms), matrix.diagonal.unsqueeze(-1), columns], -1)
    nus = np.array([term.nu for term in terms], dtype=np.float64)
    edges = np.cumsum([basis.shape[-1], *(term.points.shape[-1] for term in terms)], dtype=np.int64)
    answers = _Compiled.apply(data, torch.stack([term.scale for term in terms]), nus, edges, index[:, 0], loops)
    if not holds(answers.detach()[:, 1].log().sum() + data.detach().sum(), math.isfinite):
        return None  # it needs jitter, or an error
    rounding.warn_if_inaccurate(answers.detach()[:, 2])
    return answers[:, :2]


def _terms(node: Node, matrix: Tiled, scale: Tensor) -> list[_Term] | None:
    kind, *arguments = node
    if kind == "correlation":
        return [_Term(matrix.rows[arguments[0]], arguments[1], scale)]
    if kind == "scale":
        return _terms(arguments[0], matrix, scale * matrix.constants[arguments[1]].squeeze())
    parts = [_terms(part, matrix, scale) for part in arguments] if kind == "sum" else [None]
    return None if any(part is None for part in parts) else [term for part in parts for term in part or ()]


def _in_parts(work: Callable[[slice], T], count: int) -> Sequence[T]:
    threads = torch.get_num_threads()
    parts = [slice(count * i // threads, count * (i + 1) // threads) for i in range(threads)]
    return in_threads(work, parts)


class _Compiled(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, data: Tensor, scales: Tensor, nus: np.ndarray, edges: np.ndarray, index: np.ndarray, loops: _Loops
    ) -> Tensor:
        kernel = (data.detach().contiguous().numpy(), scales.detach().numpy(), nus, edges)
        index = np.require(index, np.int32, ["C", "W"])
        answers = np.empty((len(index), 3))
        kept = np.empty((0 if loops.backward is None else len(index), index.shape[1], 2))
        size = index.shape[1]

        def work(part: slice) -> None:
            scratch = Scratch.of(size, data.shape[1], 2 + edges[0])
            loops.forward(*kernel, index[part], answers[part], kept[part], *scratch, np.empty((size, size, LANES)))

        _in_parts(work, len(index))
        ctx.save_for_backward(data, scales, torch.from_numpy(kept))
        ctx.rest = (nus, edges, index, loops.backward)
        return torch.from_numpy(answers)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        data, scales, kept, given = (x.detach().contiguous().numpy() for x in (*ctx.saved_tensors, grad))
        nus, edges, index, loop = ctx.rest

        def work(part: slice) -> tuple[np.ndarray, np.ndarray]:
            on_data = np.zeros(data.shape)
            on_scales = np.zeros((len(scales), LANES))
            scratch = Scratch.of(index.shape[1], data.shape[1], data.shape[1])
            loop(data, scales, nus, edges, index[part], given[part], kept[part], *scratch, on_data, on_scales)
            return on_data, on_scales.sum(1)

        on_data, on_scales = (sum(parts) for parts in zip(*_in_parts(work, len(index)), strict=True))
        return torch.from_numpy(on_data), torch.from_numpy(on_scales), None, None, None, None
