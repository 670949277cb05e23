"""The kernels whose entries are known to depend on their own two rows alone. A subclass may not be one."""

from __future__ import annotations

from typing import Any, TypeVar

import torch
from gpytorch import kernels
from gpytorch.lazy import LazyEvaluatedKernelTensor
from torch import Tensor

from ..runtime.host import holds

STATIONARY = (
    kernels.RBFKernel,
    kernels.MaternKernel,
    kernels.RQKernel,
    kernels.PeriodicKernel,
    kernels.CosineKernel,
    kernels.PiecewisePolynomialKernel,
    kernels.SpectralMixtureKernel,
)
FULL_RANK = (*STATIONARY, kernels.PolynomialKernel)
LOW_RANK = (kernels.LinearKernel, kernels.ConstantKernel)
F = TypeVar("F")
_HARMLESS: list[object] = []


def changes_no_entry(method: F) -> F:
    """Marks a method that may replace a kernel's own and leave it a stock kernel."""
    _HARMLESS.append(method)
    return method


def stock_type(kernel: Any) -> type | None:
    """Its type, unless a method has been replaced on the object itself."""
    replaced = [vars(kernel)[name] for name in vars(kernel).keys() & {"forward", "covar_dist"}]
    return type(kernel) if all(getattr(method, "__func__", None) in _HARMLESS for method in replaced) else None


def active_columns(kernel: Any, x: Tensor) -> Tensor:
    """What calling the kernel would hand to its ``forward``."""
    return x if kernel.active_dims is None else x.index_select(-1, kernel.active_dims)


def task_indices(kernel: Any, x: Tensor) -> Tensor:
    """The input of an ``IndexKernel`` as integers, which must number its tasks."""
    index = x.detach().long()
    tasks = kernel.covar_factor.shape[-2]
    if not holds(((index >= 0) & (index < tasks)).all()):
        raise ValueError(
            f"the IndexKernel has {tasks} tasks, numbered from 0, but its inputs run from {int(index.min())} to "
            f"{int(index.max())}: check its active_dims and num_tasks"
        )
    return index


def parts_of(kernel: Any) -> list[Any]:
    """What a scale, a sum or a product is made of."""
    if stock_type(kernel) is kernels.ScaleKernel:
        return [kernel.base_kernel]
    if stock_type(kernel) in (kernels.AdditiveKernel, kernels.ProductKernel):
        return list(kernel.kernels)
    return []


def leaves_of(kernel: Any) -> list[Any]:
    return [leaf for part in parts_of(kernel) for leaf in leaves_of(part)] or [kernel]


def outermost_kernels(module: Any) -> list[Any]:
    if isinstance(module, kernels.Kernel):
        return [module]
    return [kernel for child in module.children() for kernel in outermost_kernels(child)]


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
