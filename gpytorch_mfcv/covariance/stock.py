"""The kernels whose entries are known to depend on their own two rows alone. A subclass may not be one."""

from __future__ import annotations

from typing import Any

import torch
from gpytorch import kernels
from gpytorch.lazy import LazyEvaluatedKernelTensor

FULL_RANK = (
    kernels.RBFKernel,
    kernels.MaternKernel,
    kernels.RQKernel,
    kernels.PeriodicKernel,
    kernels.CosineKernel,
    kernels.PiecewisePolynomialKernel,
    kernels.PolynomialKernel,
    kernels.SpectralMixtureKernel,
)
LOW_RANK = (kernels.LinearKernel, kernels.ConstantKernel)


def stock_type(kernel: Any) -> type | None:
    """Its type, unless a method has been replaced on the object itself."""
    return None if vars(kernel).keys() & {"forward", "covar_dist"} else type(kernel)


def parts_of(kernel: Any) -> list[Any]:
    """What a scale, a sum or a product is made of."""
    if stock_type(kernel) is kernels.ScaleKernel:
        return [kernel.base_kernel]
    if stock_type(kernel) in (kernels.AdditiveKernel, kernels.ProductKernel):
        return list(kernel.kernels)
    return []


def leaves_of(kernel: Any) -> list[Any]:
    return [leaf for part in parts_of(kernel) for leaf in leaves_of(part)] or [kernel]


def is_square(lazy: Any) -> bool:
    """Whether an operator is a kernel yet to be evaluated, between some rows and themselves."""
    if not isinstance(lazy, LazyEvaluatedKernelTensor) or lazy.last_dim_is_batch:
        return False
    if torch.is_grad_enabled() and not lazy._is_grad_enabled:  # it would be evaluated without a graph
        return False
    return lazy.x1 is lazy.x2 or torch.equal(lazy.x1, lazy.x2)


def can_tile(lazy: Any) -> bool:
    if not isinstance(lazy, LazyEvaluatedKernelTensor) or lazy.params:
        return False
    types = {stock_type(leaf) for leaf in leaves_of(lazy.kernel)}
    return types <= {*FULL_RANK, *LOW_RANK} and not types <= {*LOW_RANK} and is_square(lazy)
