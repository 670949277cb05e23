"""Refusing a covariance that is too large for the device, before it is evaluated."""

from __future__ import annotations

import torch
from gpytorch.distributions import MultivariateNormal
from gpytorch.lazy import LazyEvaluatedKernelTensor
from linear_operator import operators as ops
from torch import Tensor

from ..runtime import memory
from .stock import can_tile
from .terms import terms_of


def check_size(normal: MultivariateNormal) -> None:
    """Refuse a kernel too large for the device before it is evaluated, judging its structure by a corner."""
    if not memory.fits(normal.loc, normal.batch_shape.numel() * normal.event_shape.numel() ** 2):
        check_operator_size(normal.lazy_covariance_matrix, normal.loc)


def check_operator_size(covariance: ops.LinearOperator, like: Tensor) -> None:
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
    if not tiled and memory.fits(like, batch.numel() * n * n, memory.TILED):
        advice += ". GPyTorch's stock kernels are evaluated in tiles, and would fit"
    memory.require(like, batch.numel() * n * n, what, advice, memory.TILED if tiled else None)
