"""The rule that picks a solver, from the structure of a LinearOperator."""

from __future__ import annotations

import operator
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import torch
from gpytorch.lazy import LazyEvaluatedKernelTensor
from linear_operator import operators as ops
from torch import Tensor

from .._support import memory
from .._support.host import holds
from .._support.shards import ONE_PROCESS, Shards
from ..folds.cells import Cells
from ..models.kernels.size import require_dense
from ..models.kernels.stock import can_tile, has_only_factors, roughness
from ..models.kernels.terms import (
    common_dtype,
    dense,
    expanded,
    is_kronecker,
    is_root,
    split_diagonal,
    terms_of,
    unscaled,
)
from ..models.kernels.tiles import Tiled
from .algebra.triangular import SMALL
from .dense import Dense
from .formula import Structure
from .independent import Independent, split_tasks
from .kronecker import Kronecker
from .low_rank import LowRank

# The keys are the names under which results are stored.
STRUCTURES: dict[str, Any] = {"dense": Dense, "low rank": LowRank, "kronecker": Kronecker, "independent": Independent}


class Basis(NamedTuple):
    """An orthonormal trend basis ``(..., cells, p)``, and whether it is a basis of rows ⊗ I of tasks."""

    matrix: Tensor
    per_task: bool


def choose(
    covariance: ops.LinearOperator,
    terms: list[ops.LinearOperator],
    cells: Cells,
    rhs: Tensor,
    basis: Basis | None,
    shards: Shards = ONE_PROCESS,
    probes: int = 0,
) -> Structure:
    """Choose the first structure that fits: independent outputs, Kronecker, low rank, dense in tiles, or dense.

    Args:
        covariance, terms: The covariance of every value, missing or not, in the model's own order, and its
            ``kernel_terms``.
        rhs: ``(..., cells, columns)``, with a batch shape to which the covariance expands, and the type to work in.
        probes: The probes of a dense solver of the whole problem. The others are cheap enough with exact gradients.
    """
    matrix = None if basis is None else basis.matrix
    if cells.tasks and shards.count == 1 and (basis is None or basis.per_task):
        by_task = _multitask(covariance, terms, cells, rhs, matrix)
        if by_task is not None:
            return by_task
    return _flat(covariance, terms, cells, rhs, matrix, shards, probes)


def kernel_terms(covariance: ops.LinearOperator, for_lapack: bool = False) -> list[ops.LinearOperator]:
    """Split a covariance into terms, and leave unevaluated the kernels that are best taken in tiles.

    For a small matrix tiles pay only in float32, where they are the more accurate, and if LAPACK may take them.
    """

    def keep(lazy: LazyEvaluatedKernelTensor) -> bool:
        x = lazy.x1
        if for_lapack and x.device.type == "cpu" and has_only_factors(lazy.kernel):
            return can_tile(lazy)
        elements = lazy.shape.numel()
        large = x.shape[-2] > SMALL and elements > memory.working_size(x.device) // 4
        return (large or x.dtype == torch.float32 or not memory.fits(x, elements)) and can_tile(lazy)

    return terms_of(covariance, keep)


def _flat(
    covariance: ops.LinearOperator,
    terms: list[ops.LinearOperator],
    cells: Cells,
    rhs: Tensor,
    basis: Tensor | None,
    shards: Shards = ONE_PROCESS,
    probes: int = 0,
) -> Structure:
    """Choose between the low-rank, the tiled and the whole dense structure, ignoring any tasks."""
    noise, others = split_diagonal(terms)
    if noise is not None:
        noise = expanded(cells.arrange(noise).to(rhs.dtype), rhs.shape[:-2], 1)
    single = any(common_dtype([term]) == torch.float32 for term in others)
    if noise is not None and all(map(is_root, others)):
        roots = [cells.arrange(term.root.to_dense().to(rhs.dtype), -2).expand(*rhs.shape[:-1], -1) for term in others]
        roots = roots or [torch.zeros_like(rhs[..., :1])]
        thin = shards.count > 1 or sum(root.shape[-1] for root in roots) < cells.count
        if thin and holds(((noise > 0) & noise.isfinite()).all()):
            root = roots[0] if len(roots) == 1 else torch.cat(roots, -1)
            return LowRank(root, noise, rhs, basis, shards if shards.count > 1 else None, single)
    if shards.count > 1:
        raise TypeError(
            "rows can be shared among processes only for a low-rank kernel (InducingPointKernel, RFFKernel or "
            "LinearKernel) with positive, independent noise"
        )
    lazy = [isinstance(unscaled(term), LazyEvaluatedKernelTensor) for term in others]
    tiled = cells.interleaved and any(lazy) and all(map(operator.or_, lazy, map(is_root, others)))
    rough = roughness(covariance, rhs, tiled) if rhs.dtype == torch.float32 or (single and not tiled) else None
    if tiled:
        noise = torch.zeros_like(rhs[..., 0]) if noise is None else noise
        return Dense(Tiled.of(others, noise, cells), None, rhs, basis, rough, probes)
    size = cells.rows * cells.width
    require_dense(rhs, rhs.shape[:-2], size)
    matrix = reduce(torch.add, map(dense, others)) if others else rhs.new_zeros(size, size)
    matrix = cells.arrange_matrix(matrix.to(rhs.dtype))
    return Dense(expanded(matrix, rhs.shape[:-2], 2), noise, rhs, basis, rough, probes)


def _multitask(
    covariance: ops.LinearOperator, terms: list[ops.LinearOperator], cells: Cells, rhs: Tensor, basis: Tensor | None
) -> Structure | None:
    """Make a structure that works task by task, if there is one. Missing rows allow that, but missing cells do not."""
    tasks = cells.width
    rows = Cells(cells.rows)
    if cells.observed is not None:
        observed = cells.observed.reshape(-1, tasks)
        if not np.array_equal(observed.any(1), observed.all(1)):
            return None
        rows = Cells(cells.rows, observed=observed[:, 0])
    basis = None if basis is None else basis[..., ::tasks, ::tasks]

    noise, others = split_diagonal(terms)
    blocks = ops.BlockInterleavedLinearOperator if cells.interleaved else ops.BlockDiagLinearOperator
    if len(others) == 1 and isinstance(others[0], blocks) and others[0].num_blocks == tasks:
        by_task = kernel_terms(others[0].base_linear_op)
        if noise is not None:
            noise = Cells(cells.rows, tasks, cells.interleaved).arrange(noise)
            by_task.append(ops.DiagLinearOperator(split_tasks(noise.unsqueeze(-1), tasks).squeeze(-1)))
        basis = None if basis is None else basis.unsqueeze(-3)
        return Independent(_flat(covariance, by_task, rows, split_tasks(rhs, tasks), basis), tasks)

    factors = _kronecker_factors(terms, cells)
    if factors is None:
        return None
    require_dense(rhs, rhs.shape[:-2] + (tasks,), cells.rows)
    kernel, signal, task_noise = (dense(x).to(rhs.dtype).expand(*rhs.shape[:-2], -1, -1) for x in factors)
    rough = roughness(covariance, rhs, False) if common_dtype([factors[0]]) == torch.float32 else None
    return Kronecker(rows.arrange_matrix(kernel), signal, task_noise, rhs, basis, rough)


def _kronecker_factors(terms: list[ops.LinearOperator], cells: Cells) -> tuple[ops.LinearOperator, ...] | None:
    """Find K, B and N, if the terms add up to K ⊗ B + I ⊗ N."""
    signals = []
    noises = []
    for term in terms:
        if isinstance(term, ops.ConstantDiagLinearOperator):
            noises.append(ops.ConstantDiagLinearOperator(term.diag_values, cells.width).to_dense())
            continue
        if not is_kronecker(term):
            return None
        by_row, by_task = term.linear_ops if cells.interleaved else term.linear_ops[::-1]
        if by_task.shape[-1] != cells.width:
            return None
        if isinstance(by_row, ops.ConstantDiagLinearOperator):
            noises.append(dense(by_task) * by_row.diag_values.unsqueeze(-1))
        else:
            signals.append((by_row, by_task))
    if len(signals) != 1 or not noises:
        return None
    return *signals[0], ops.DenseLinearOperator(reduce(torch.add, noises))
