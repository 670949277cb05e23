"""Inputs in units of a kernel's lengthscales."""

from __future__ import annotations

from collections.abc import Iterator

import torch
from gpytorch import kernels
from gpytorch.kernels import Kernel, ScaleKernel
from gpytorch.lazy import LazyEvaluatedKernelTensor
from linear_operator import operators as ops
from torch import Tensor
from torch.nn import Module

from . import stock


def kernels_in(operator: ops.LinearOperator) -> list[LazyEvaluatedKernelTensor]:
    """List the kernels in an operator that are yet to be evaluated."""
    if isinstance(operator, LazyEvaluatedKernelTensor):
        return [operator]
    return [lazy for part in getattr(operator, "_args", ()) for lazy in kernels_in(part)]


def inverse_lengthscales(kernel: Kernel, x: Tensor) -> Tensor:
    """Give each column of x one over the shortest lengthscale that applies to it, or else 0, ``(..., 1, d)``.

    The kernel's own ``active_dims`` must have been applied to x.
    """
    weights = x.new_zeros(1, x.shape[-1])
    for module, columns in kernel_columns(kernel, torch.arange(x.shape[-1], device=x.device)):
        lengthscale = module.lengthscale if getattr(module, "has_lengthscale", False) else None
        if lengthscale is not None and lengthscale.shape[-1] in (1, len(columns)):
            own = lengthscale.detach().to(x).reciprocal().expand(*lengthscale.shape[:-1], len(columns))
            weights = weights.maximum(own.new_zeros(*own.shape[:-1], x.shape[-1]).index_copy(-1, columns, own))
    return weights


def kernel_columns(module: Module, columns: Tensor) -> Iterator[tuple[kernels.Kernel, Tensor]]:
    """Yield this module and each module within it, with those of the columns that it reads."""
    yield module, columns
    for child in module.children():
        # A scale passes its inputs on as they are.
        active = child.active_dims if isinstance(child, Kernel) and not isinstance(module, ScaleKernel) else None
        yield from kernel_columns(child, columns if active is None else columns[active.flatten() % len(columns)])


def roughness(covariance: ops.LinearOperator, like: Tensor, tiled: bool) -> Tensor:
    """Estimate the error of a float32 kernel between close inputs, in machine epsilons.

    GPyTorch takes a squared distance as ‖a‖² + ‖b‖² − 2aᵀb, which cancels when lengthscales are short. Tiles do
    that in float64.
    """
    worst = like.new_zeros(())
    for lazy in kernels_in(covariance):
        if tiled and all(stock.entry_of(leaf).is_stationary for leaf in stock.leaves_of(lazy.kernel)):
            continue
        x = lazy.x1.detach().float()
        error = ((x - x.mean(-2, keepdim=True)) * inverse_lengthscales(lazy.kernel, x)).square().sum(-1).max()
        # The exponential kernel is linear in the distance, so it takes the root of the error.
        if any(getattr(module, "nu", None) == 0.5 for module in lazy.kernel.modules()):
            error = (error / torch.finfo(x.dtype).eps).sqrt()
        worst = worst.maximum(error)
    return worst
