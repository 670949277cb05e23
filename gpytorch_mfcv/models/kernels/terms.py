"""Taking LinearOperators apart, exactly."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import reduce
from typing import Any

import torch
from gpytorch import settings
from gpytorch.kernels import AdditiveKernel
from gpytorch.lazy import LazyEvaluatedKernelTensor
from linear_operator import operators as ops
from torch import Tensor

from ..._support.host import holds
from ..._support.process import ONE_AT_A_TIME
from ...exact.algebra.triangular import kron
from ...folds.cells import Cells

KEOPS = (
    "KeOps kernels are not supported, since exact cross-validation factorises the covariance: use the "
    "same kernel from gpytorch.kernels, or InducingPointKernel or RFFKernel for many rows"
)


@contextmanager
def exactly() -> Iterator[None]:
    """Let kernels and models run exactly. By default, a product of two kernels uses Lanczos above 800 rows.

    GPyTorch changes its own settings while it evaluates a kernel, so threads take turns here.
    """
    with ONE_AT_A_TIME, settings.fast_computations.covar_root_decomposition(False):
        yield


def terms_of(operator: ops.LinearOperator, keep: Callable[[Any], bool] | None = None) -> list[ops.LinearOperator]:
    """Flatten an operator into the terms of a sum, with its scales moved into structured terms.

    Args:
        keep: Says which kernels to leave as they are. The others are evaluated.
    """
    if isinstance(operator, LazyEvaluatedKernelTensor):
        if keep is not None and keep(operator):
            return [operator]
        # GPyTorch's own evaluation of a sum would lose a low rank.
        if type(operator.kernel) is AdditiveKernel and not operator.last_dim_is_batch:
            inputs = (operator.x1,) if operator.x1 is operator.x2 else (operator.x1, operator.x2)
            parts = [kernel(*inputs, **operator.params) for kernel in operator.kernel.kernels]
            return [term for part in parts for term in terms_of(part, keep)]
        with exactly():
            return terms_of(operator.evaluate_kernel())
    if isinstance(operator, ops.KeOpsLinearOperator):
        raise TypeError(KEOPS)
    if isinstance(operator, ops.CholLinearOperator):  # Every copy of it forgets that its factor is upper.
        return [ops.DenseLinearOperator(operator.to_dense())]
    if isinstance(operator, ops.SumLinearOperator):
        return [term for part in operator.linear_ops for term in terms_of(part, keep)]
    if isinstance(operator, ops.ConstantMulLinearOperator):
        return [_scaled(term, operator.expanded_constant) for term in terms_of(operator.base_linear_op, keep)]
    return [] if isinstance(operator, ops.ZeroLinearOperator) else [operator]


def unscaled(term: ops.LinearOperator) -> ops.LinearOperator:
    return unscaled(term.base_linear_op) if isinstance(term, ops.ConstantMulLinearOperator) else term


def dense(operator: ops.LinearOperator) -> Tensor:
    """Evaluate an operator. Its own ``to_dense`` may go through a function that drops second derivatives."""
    if isinstance(operator, LazyEvaluatedKernelTensor | ops.SumLinearOperator):
        return reduce(torch.add, map(dense, terms_of(operator)))
    if isinstance(operator, ops.ConstantMulLinearOperator):
        return dense(operator.base_linear_op) * operator.expanded_constant
    if isinstance(operator, ops.KroneckerProductLinearOperator):
        return reduce(kron, map(dense, operator.linear_ops))
    if isinstance(operator, ops.BlockInterleavedLinearOperator | ops.BlockDiagLinearOperator):
        tasks = (-3, -1) if isinstance(operator, ops.BlockInterleavedLinearOperator) else (-4, -2)
        return torch.diag_embed(dense(operator.base_linear_op).movedim(-3, -1), 0, *tasks).flatten(-4, -3).flatten(-2)
    return operator.to_dense()


def common_dtype(terms: list[ops.LinearOperator]) -> torch.dtype:
    """Find the widest type among the terms. A float32 model's lazy kernels claim float32 even on float64 inputs."""
    dtypes = []
    for term in map(unscaled, terms):
        if isinstance(term, ops.BlockLinearOperator):
            dtypes.append(common_dtype(terms_of(term.base_linear_op, lambda _: True)))
        elif isinstance(term, LazyEvaluatedKernelTensor) and term.x1.dtype == torch.float64:
            return torch.float64
        else:
            dtypes.append(term.dtype)
    return torch.float64 if torch.float64 in dtypes else torch.float32


def expanded(values: Tensor, batch: torch.Size, dimensions: int) -> Tensor:
    """Expand a tensor to a batch shape, unless it has that. Even an idle ``expand`` costs a node of autograd."""
    return values if values.shape[:-dimensions] == batch else values.expand(*batch, *values.shape[-dimensions:])


def is_kronecker(term: ops.LinearOperator) -> bool:
    return isinstance(term, ops.KroneckerProductLinearOperator) and len(term.linear_ops) == 2


def is_root(term: ops.LinearOperator) -> bool:
    return isinstance(term, ops.RootLinearOperator) and not isinstance(term, ops.CholLinearOperator)


def independent_rows(noise: ops.LinearOperator, cells: Cells) -> bool:
    """Say whether the structure shows that nothing is correlated across rows."""
    by_row = [t.linear_ops[0 if cells.interleaved else 1] if is_kronecker(t) else t for t in terms_of(noise)]
    return all(isinstance(term, ops.DiagLinearOperator) and term.shape[-1] >= cells.rows for term in by_row)


def split_diagonal(terms: list[ops.LinearOperator]) -> tuple[Tensor | None, list[ops.LinearOperator]]:
    diagonals = [term._diagonal() for term in terms if isinstance(term, ops.DiagLinearOperator)]
    others = [term for term in terms if not isinstance(term, ops.DiagLinearOperator)]
    return reduce(torch.add, diagonals) if diagonals else None, others


def _scaled(term: ops.LinearOperator, scale: Tensor) -> ops.LinearOperator:
    if is_kronecker(term):
        return ops.KroneckerProductLinearOperator(term.linear_ops[0], dense(term.linear_ops[1]) * scale)
    if isinstance(term, ops.DiagLinearOperator):
        return ops.DiagLinearOperator(term.diagonal() * scale.squeeze(-1))
    if is_root(term) and holds((scale > 0).all()):
        return ops.RootLinearOperator(term.root.to_dense() * scale.sqrt())
    return ops.ConstantMulLinearOperator(term, scale[..., 0, 0])
