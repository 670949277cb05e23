"""Choosing a solver from the structure of a LinearOperator."""

from __future__ import annotations

from functools import reduce
from typing import NamedTuple

import numpy as np
import torch
from gpytorch.distributions import MultivariateNormal
from gpytorch.lazy import LazyEvaluatedKernelTensor
from linear_operator import operators as ops
from torch import Tensor

from ..folds.layout import Cells
from ..shards import ONE_PROCESS, Shards
from . import limits
from .base import Solver
from .dense import DenseSolver
from .independent import IndependentSolver, split_tasks
from .kronecker import KroneckerSolver
from .low_rank import LowRankSolver
from .operators import dense, expanded, is_kronecker, is_root, terms_of


class Basis(NamedTuple):
    """An orthonormal trend basis ``(..., cells, p)``, and whether it is a basis of rows ⊗ I of tasks."""

    matrix: Tensor
    per_task: bool


def make_solver(
    terms: list[ops.LinearOperator],
    cells: Cells,
    rhs: Tensor,
    basis: Basis | None,
    shards: Shards = ONE_PROCESS,
) -> Solver:
    """
    Args:
        terms: Their sum is the covariance of every value, missing or not, in the model's own order.
        rhs: ``(..., cells, columns)``, with a batch shape to which the covariance expands, and the type to work in.
    """
    if not torch.is_grad_enabled():
        terms = [term.detach() for term in terms]
    if cells.tasks and shards.count == 1 and (basis is None or basis.per_task):
        solver = _multitask_solver(terms, cells, rhs, None if basis is None else basis.matrix)
        if solver is not None:
            return solver
    return _flat_solver(terms, cells, rhs, None if basis is None else basis.matrix, shards)


def check_size(normal: MultivariateNormal) -> None:
    """Refuse a kernel too large for the device before it is evaluated, judging its structure by a corner."""
    if not limits.fits(normal.loc, normal.batch_shape.numel() * normal.event_shape.numel() ** 2):
        _check_size(normal.lazy_covariance_matrix, normal.loc)


def _check_size(covariance: ops.LinearOperator, like: Tensor) -> None:
    if limits.fits(like, covariance.shape.numel()):
        return
    if isinstance(covariance, ops.SumLinearOperator):
        for term in covariance.linear_ops:
            _check_size(term, like)
    elif isinstance(covariance, ops.ConstantMulLinearOperator | ops.BlockLinearOperator):
        _check_size(covariance.base_linear_op, like)
    elif isinstance(covariance, LazyEvaluatedKernelTensor):
        for term in _terms_of_corner(covariance):
            if isinstance(term, ops.KroneckerProductLinearOperator):
                _require_dense(like, covariance.batch_shape + (term.linear_ops[-1].shape[-1],), covariance.x1.shape[-2])
            elif not isinstance(term, ops.RootLinearOperator | ops.DiagLinearOperator):
                _require_dense(like, covariance.batch_shape, covariance.shape[-1])


def independent_rows(noise: ops.LinearOperator, cells: Cells) -> bool:
    """Whether the structure shows that nothing is correlated across rows."""
    by_row = [t.linear_ops[0 if cells.interleaved else 1] if is_kronecker(t) else t for t in terms_of(noise)]
    return all(isinstance(term, ops.DiagLinearOperator) and term.shape[-1] >= cells.rows for term in by_row)


def _terms_of_corner(lazy: LazyEvaluatedKernelTensor) -> list[ops.LinearOperator]:
    # An inducing-point kernel notes its last evaluation in an added loss term.
    noted = [(m, m._added_loss_terms.copy()) for m in lazy.kernel.modules() if hasattr(m, "_added_loss_terms")]
    try:
        x = lazy.x1[..., :64, :]
        return terms_of(LazyEvaluatedKernelTensor(x, x, lazy.kernel, lazy.last_dim_is_batch, **lazy.params))
    finally:
        for module, terms in noted:
            module._added_loss_terms = terms


def _require_dense(like: Tensor, batch: torch.Size, n: int) -> None:
    what = f"a dense covariance of {n:,} values" + (f" in a batch of {batch.numel():,}" if batch else "")
    advice = "use a subset or minibatches of the rows, or a low-rank kernel (InducingPointKernel, RFFKernel)"
    limits.require(like, batch.numel() * n * n, what, advice)


def _split_diagonal(terms: list[ops.LinearOperator]) -> tuple[Tensor | None, list[ops.LinearOperator]]:
    diagonals = [term._diagonal() for term in terms if isinstance(term, ops.DiagLinearOperator)]
    others = [term for term in terms if not isinstance(term, ops.DiagLinearOperator)]
    return reduce(torch.add, diagonals) if diagonals else None, others


def _flat_solver(
    terms: list[ops.LinearOperator], cells: Cells, rhs: Tensor, basis: Tensor | None, shards: Shards
) -> Solver:
    noise, others = _split_diagonal(terms)
    if noise is not None:
        noise = expanded(cells.arrange(noise).to(rhs.dtype), rhs.shape[:-2], 1)
    if noise is not None and all(map(is_root, others)):
        roots = [cells.arrange(term.root.to_dense().to(rhs.dtype), -2).expand(*rhs.shape[:-1], -1) for term in others]
        roots = roots or [torch.zeros_like(rhs[..., :1])]
        thin = shards.count > 1 or sum(root.shape[-1] for root in roots) < cells.count
        if thin and ((noise > 0) & noise.isfinite()).all():
            return LowRankSolver(roots[0] if len(roots) == 1 else torch.cat(roots, -1), noise, rhs, basis, shards)
    if shards.count > 1:
        raise TypeError(
            "rows can be shared among processes only for a low-rank kernel (InducingPointKernel, RFFKernel or "
            "LinearKernel) with positive, independent noise"
        )
    size = cells.rows * cells.width
    _require_dense(rhs, rhs.shape[:-2], size)
    matrix = reduce(torch.add, map(dense, others)) if others else rhs.new_zeros(size, size)
    matrix = cells.arrange_matrix(matrix.to(rhs.dtype))
    return DenseSolver(expanded(matrix, rhs.shape[:-2], 2), noise, rhs, basis)


def _multitask_solver(
    terms: list[ops.LinearOperator], cells: Cells, rhs: Tensor, basis: Tensor | None
) -> Solver | None:
    """A solver that works task by task, if the structure allows it. Missing cells do not; missing rows do."""
    tasks, rows = cells.width, Cells(cells.rows)
    if cells.observed is not None:
        observed = cells.observed.reshape(-1, tasks)
        if not np.array_equal(observed.any(1), observed.all(1)):
            return None
        rows = Cells(cells.rows, observed=observed[:, 0])
    basis = None if basis is None else basis[..., ::tasks, ::tasks]

    noise, others = _split_diagonal(terms)
    blocks = ops.BlockInterleavedLinearOperator if cells.interleaved else ops.BlockDiagLinearOperator
    if len(others) == 1 and isinstance(others[0], blocks) and others[0].num_blocks == tasks:
        by_task = terms_of(others[0].base_linear_op)
        if noise is not None:
            noise = Cells(cells.rows, tasks, cells.interleaved).arrange(noise)
            by_task.append(ops.DiagLinearOperator(split_tasks(noise.unsqueeze(-1), tasks).squeeze(-1)))
        basis = None if basis is None else basis.unsqueeze(-3)
        return IndependentSolver(_flat_solver(by_task, rows, split_tasks(rhs, tasks), basis, ONE_PROCESS), tasks)

    factors = _kronecker_factors(terms, cells)
    if factors is None:
        return None
    _require_dense(rhs, rhs.shape[:-2] + (tasks,), cells.rows)
    kernel, signal, task_noise = (dense(x).to(rhs.dtype).expand(*rhs.shape[:-2], -1, -1) for x in factors)
    return KroneckerSolver(rows.arrange_matrix(kernel), signal, task_noise, rhs, basis)


def _kronecker_factors(terms: list[ops.LinearOperator], cells: Cells) -> tuple[ops.LinearOperator, ...] | None:
    """K, B and N, if the terms add up to K ⊗ B + I ⊗ N."""
    signals, noises = [], []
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
