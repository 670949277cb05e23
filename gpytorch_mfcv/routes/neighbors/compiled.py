"""A training step from neighbours in compiled loops, where Numba is installed. It equals ``local_kriging``.

It serves the commonest large job: one float64 model on a CPU, with no trend, whose kernel is a sum of scaled RBF,
Matérn and periodic kernels.
"""

from __future__ import annotations

import importlib
import math
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from types import ModuleType
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from ...algebra import rounding
from ...covariance.formula import Node
from ...covariance.tiles import Tiled
from ...runtime.host import holds

T = TypeVar("T")
FEWEST_QUERIES = 20_000  # the first use on a machine compiles for some seconds
LARGEST_SIZE = 128


class _Term(NamedTuple):
    points: Tensor
    nu: float
    scale: Tensor


def compiled_answers(matrix: Tiled, columns: Tensor, index: np.ndarray) -> Tensor | None:
    """Residuals beside variances, ``(queries, 2)``, with first derivatives. ``None`` if torch must do it."""
    is_plain = columns.shape[1:] == (1,) and columns.dtype == torch.float64 and columns.device.type == "cpu"
    if not is_plain or len(index) < FEWEST_QUERIES or index.shape[-1] > LARGEST_SIZE:
        return None
    terms = _terms(matrix.formula.tree, matrix, columns.new_ones(()))
    if terms is None or _loops() is None:
        return None
    data = torch.cat([*(term.points for term in terms), matrix.diagonal.unsqueeze(-1), columns], -1)
    nus = np.array([term.nu for term in terms])
    edges = np.cumsum([0, *(term.points.shape[-1] for term in terms)])
    answers = _Compiled.apply(data, torch.stack([term.scale for term in terms]), nus, edges, index[:, 0])
    if not holds(answers.detach()[:, 1].log().sum() + data.detach().sum(), math.isfinite):
        return None  # it needs jitter, or an error
    rounding.warn_if_inaccurate(answers.detach()[:, 2])
    return answers[:, :2]


@cache
def _loops() -> ModuleType | None:
    try:
        return importlib.import_module(".numba_loops", __package__)
    except (ImportError, RuntimeError):  # no Numba, or nowhere to keep what it compiles
        return None


def _terms(node: Node, matrix: Tiled, scale: Tensor) -> list[_Term] | None:
    kind, *arguments = node
    if kind == "correlation":
        return [_Term(matrix.rows[arguments[0]], arguments[1], scale)]
    if kind == "scale":
        return _terms(arguments[0], matrix, scale * matrix.constants[arguments[1]].squeeze())
    parts = [_terms(part, matrix, scale) for part in arguments] if kind == "sum" else [None]
    return None if any(part is None for part in parts) else [term for part in parts for term in part or ()]


def _in_threads(work: Callable[[slice], T], count: int) -> Sequence[T]:
    threads = torch.get_num_threads()
    parts = [slice(count * i // threads, count * (i + 1) // threads) for i in range(threads)]
    with ThreadPoolExecutor(threads) as pool:
        return list(pool.map(work, parts))


class _Compiled(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, data: Tensor, scales: Tensor, nus: np.ndarray, edges: np.ndarray, index: np.ndarray
    ) -> Tensor:
        loops: Any = _loops()
        kernel = (data.detach().contiguous().numpy(), scales.detach().numpy(), nus, edges)
        index = np.ascontiguousarray(index)
        answers = np.empty((len(index), 3))
        kept = np.empty((*index.shape, 2))
        _in_threads(lambda part: loops.forward(*kernel, index[part], answers[part], kept[part]), len(index))
        ctx.save_for_backward(data, scales, torch.from_numpy(kept))
        ctx.rest = (nus, edges, index)
        return torch.from_numpy(answers)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        loops: Any = _loops()
        data, scales, kept, given = (x.detach().contiguous().numpy() for x in (*ctx.saved_tensors, grad))
        nus, edges, index = ctx.rest

        def work(part: slice) -> tuple[np.ndarray, np.ndarray]:
            return loops.backward(data, scales, nus, edges, index[part], given[part], kept[part])

        on_data, on_scales = (sum(parts) for parts in zip(*_in_threads(work, len(index)), strict=True))
        return torch.from_numpy(on_data), torch.from_numpy(on_scales), None, None, None
