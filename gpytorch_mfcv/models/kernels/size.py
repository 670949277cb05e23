"""Refusing a covariance that is too large for the device, before it is evaluated."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import torch
from gpytorch.distributions import MultivariateNormal
from gpytorch.lazy import LazyEvaluatedKernelTensor
from linear_operator import operators as ops
from torch import Tensor

from ..._support import memory
from ..._support.problems import warn
from .stock import can_tile
from .terms import terms_of, unscaled

FEW_ROWS = 1000  # A dense matrix of fewer rows does no harm.
KEEP_LAZY = (
    "Let forward return one kernel, not yet evaluated. For tasks, in place of k(x).mul(t(i)), make the task a column "
    "of x and multiply the kernels themselves: RBFKernel(active_dims=[0, 1]) * IndexKernel(tasks, active_dims=[2])"
)


def is_evaluated(terms: list[ops.LinearOperator]) -> bool:
    """Say whether a model's own ``forward`` has made a whole matrix of its kernels."""
    return any(isinstance(unscaled(term), ops.DenseLinearOperator | ops.MulLinearOperator) for term in terms)


def warn_if_evaluated(terms: list[ops.LinearOperator]) -> None:
    if is_evaluated(terms) and (n := terms[0].shape[-1]) > FEW_ROWS:
        warn(
            f"the model's forward or its likelihood makes a dense matrix of {n:,} × {n:,} entries, so with neighbors= "
            f"time and memory still grow with the square of the rows. {KEEP_LAZY}"
        )


def check_forward(forward: Callable[..., MultivariateNormal], inputs: Sequence[Any]) -> None:
    """Refuse a ``forward`` that would run out of memory by itself, judging it by a few rows."""
    if not all(isinstance(x, Tensor) and x.ndim > 1 for x in inputs):
        return
    n = inputs[0].shape[-2]
    like = torch.empty(0, dtype=inputs[0].dtype if inputs[0].is_floating_point() else None, device=inputs[0].device)
    if memory.fits(like, n * n):
        return
    try:
        terms = terms_of(forward(*(x[..., :32, :] for x in inputs)).lazy_covariance_matrix, lambda _: True)
    except Exception:  # The model takes only all of its rows.
        return
    if is_evaluated(terms):
        advice = f"pass neighbors=30, with a model that leaves its kernels to us. {KEEP_LAZY}"
        memory.require(like, n * n, f"the dense matrix that the model's forward makes of {n:,} rows", advice)


def check_size(normal: MultivariateNormal) -> None:
    """Refuse a kernel too large for the device before it is evaluated, judging its structure by a corner."""
    if not memory.fits(normal.loc, normal.batch_shape.numel() * normal.event_shape.numel() ** 2):
        check_operator_size(normal.lazy_covariance_matrix, normal.loc)


def check_operator_size(covariance: ops.LinearOperator, like: Tensor) -> None:
    """Raise a ``MemoryError`` if evaluating this covariance would form a dense matrix that does not fit."""
    if memory.fits(like, covariance.shape.numel()):
        return
    if isinstance(covariance, ops.SumLinearOperator):
        for term in covariance.linear_ops:
            check_operator_size(term, like)
    elif isinstance(covariance, ops.ConstantMulLinearOperator | ops.BlockLinearOperator):
        check_operator_size(covariance.base_linear_op, like)
    elif isinstance(covariance, LazyEvaluatedKernelTensor) and not can_tile(covariance):
        for term in _terms_of_corner(covariance):
            if isinstance(term, ops.KroneckerProductLinearOperator):
                require_dense(like, covariance.batch_shape + (term.linear_ops[-1].shape[-1],), covariance.x1.shape[-2])
            elif not isinstance(term, ops.RootLinearOperator | ops.DiagLinearOperator):
                require_dense(like, covariance.batch_shape, covariance.shape[-1])


def _terms_of_corner(lazy: LazyEvaluatedKernelTensor) -> list[ops.LinearOperator]:
    # An inducing-point kernel notes its last evaluation in an added loss term.
    noted = [(m, m._added_loss_terms.copy()) for m in lazy.kernel.modules() if hasattr(m, "_added_loss_terms")]
    try:
        x = lazy.x1[..., :64, :]
        return terms_of(LazyEvaluatedKernelTensor(x, x, lazy.kernel, lazy.last_dim_is_batch, **lazy.params))
    finally:
        for module, terms in noted:
            module._added_loss_terms = terms


def require_dense(like: Tensor, batch: torch.Size, n: int, tiled: bool = False) -> None:
    what = f"a dense covariance of {n:,} values" + (f" in a batch of {batch.numel():,}" if batch else "")
    advice = "pass neighbors=30, or use a low-rank kernel (InducingPointKernel, RFFKernel) or a subset of the rows"
    if not tiled and memory.fits(like, batch.numel() * n * n, memory.tiled_matrices(n, like.device)):
        advice += ". GPyTorch's stock kernels are evaluated in tiles, and would fit"
    memory.require(like, batch.numel() * n * n, what, advice, memory.tiled_matrices(n, like.device) if tiled else None)
