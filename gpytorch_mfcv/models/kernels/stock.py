"""Taking kernels apart, looking them up in the table, and reading their lengthscales.

A stock kernel is one of GPyTorch's own. A subclass does not count as one, since it may compute anything.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import TypeVar

import torch
from gpytorch import kernels
from gpytorch.kernels import Kernel, ScaleKernel
from gpytorch.lazy import LazyEvaluatedKernelTensor
from linear_operator import LinearOperator
from linear_operator import operators as ops
from torch import Tensor
from torch.nn import Module

from .kernel_table import KERNELS, UNKNOWN, UNKNOWN_WITH_LENGTHSCALE, Entry

F = TypeVar("F")
_HARMLESS: list[object] = []


def changes_no_entry(method: F) -> F:
    """Mark a method that may replace a kernel's own and leave it a stock kernel."""
    _HARMLESS.append(method)
    return method


def stock_type(kernel: kernels.Kernel) -> type[kernels.Kernel] | None:
    """Return a kernel's type, or ``None`` if one of its methods has been replaced on the object itself."""
    own = vars(kernel)
    for name in ("forward", "covar_dist"):
        if name in own and getattr(own[name], "__func__", None) not in _HARMLESS:
            return None
    return type(kernel)


def entry_of(kernel: kernels.Kernel) -> Entry:
    """Look up a stock kernel. Any other kernel, even a subclass, is unknown."""
    return KERNELS.get(stock_type(kernel) or object, UNKNOWN)


def computes_as(kernel: kernels.Kernel, kind: type[kernels.Kernel]) -> bool:
    """Say whether a kernel is of this kind, or of a subclass with the same ``forward``."""
    own = stock_type(kernel)
    return own is not None and issubclass(own, kind) and own.forward is kind.forward


def inherited_entry(kernel: kernels.Kernel) -> Entry:
    """Look up what a kernel's parameters mean, which a subclass shares with its parent."""
    for kind in type(kernel).__mro__:
        if kind in KERNELS and (kind is type(kernel) or KERNELS[kind].is_inherited):
            return KERNELS[kind]
    return UNKNOWN_WITH_LENGTHSCALE if getattr(kernel, "has_lengthscale", False) else UNKNOWN


def active_columns(kernel: kernels.Kernel, x: Tensor) -> Tensor:
    """Select the columns that calling the kernel would hand to its ``forward``."""
    return x if kernel.active_dims is None else x.index_select(-1, kernel.active_dims)


def with_columns(parts: Iterable[kernels.Kernel], x: Tensor) -> list[tuple[kernels.Kernel, Tensor]]:
    """Pair each kernel with the columns that it reads. One that reads columns which x lacks is left out."""
    in_range = [part for part in parts if part.active_dims is None or part.active_dims.max() < x.shape[-1]]
    return [(part, active_columns(part, x)) for part in in_range]


def parts_of(kernel: kernels.Kernel) -> list[kernels.Kernel]:
    """List the kernels that a scale, a sum or a product is made of."""
    if stock_type(kernel) is kernels.ScaleKernel:
        return [kernel.base_kernel]
    if stock_type(kernel) in (kernels.AdditiveKernel, kernels.ProductKernel):
        return list(kernel.kernels)
    return []


def leaves_of(kernel: kernels.Kernel) -> list[kernels.Kernel]:
    return [leaf for part in parts_of(kernel) for leaf in leaves_of(part)] or [kernel]


def scales_of(kernel: kernels.Kernel) -> list[kernels.ScaleKernel]:
    """List its ``ScaleKernel``s, each after those within it, which is their order among a formula's constants."""
    inner = [scale for part in parts_of(kernel) for scale in scales_of(part)]
    return [*inner, kernel] if stock_type(kernel) is kernels.ScaleKernel else inner


def outermost_kernels(module: Module) -> list[kernels.Kernel]:
    if isinstance(module, kernels.Kernel):
        return [module]
    return [kernel for child in module.children() for kernel in outermost_kernels(child)]


def is_square(lazy: LinearOperator) -> bool:
    """Say whether an operator is a kernel that is yet to be evaluated, between some rows and themselves."""
    if not isinstance(lazy, LazyEvaluatedKernelTensor) or lazy.last_dim_is_batch:
        return False
    if torch.is_grad_enabled() and not lazy._is_grad_enabled:  # It would be evaluated without a graph.
        return False
    return lazy.x1 is lazy.x2 or torch.equal(lazy.x1, lazy.x2)


def can_tile(lazy: LinearOperator) -> bool:
    if not isinstance(lazy, LazyEvaluatedKernelTensor) or lazy.params:
        return False
    entries = list(map(entry_of, leaves_of(lazy.kernel)))
    is_low_rank = all(entry.is_low_rank for entry in entries)
    return all(entry.is_tiled for entry in entries) and not is_low_rank and is_square(lazy)


def has_only_factors(kernel: kernels.Kernel) -> bool:
    """Say whether it is made of sums, products and scales of the kernels that ``evaluator`` knows."""
    return all(entry_of(leaf).is_factor for leaf in leaves_of(kernel))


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
        if tiled and all(entry_of(leaf).is_stationary for leaf in leaves_of(lazy.kernel)):
            continue
        x = lazy.x1.detach().float()
        error = ((x - x.mean(-2, keepdim=True)) * inverse_lengthscales(lazy.kernel, x)).square().sum(-1).max()
        # The exponential kernel is linear in the distance, so it takes the root of the error.
        if any(getattr(module, "nu", None) == 0.5 for module in lazy.kernel.modules()):
            error = (error / torch.finfo(x.dtype).eps).sqrt()
        worst = worst.maximum(error)
    return worst
