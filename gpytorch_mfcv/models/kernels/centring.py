"""Making a kernel's own ``forward`` accurate far from the origin.

Between two different sets of rows GPyTorch takes distances without centring, and on time stamps or map
coordinates they cancel. Moving both sets by one point changes no distance.
"""

from __future__ import annotations

from types import MethodType
from typing import Any, TypeVar

from gpytorch.kernels import Kernel
from torch import Tensor, nn

from . import stock

M = TypeVar("M", bound=nn.Module)


def centre_kernels(copy: M) -> M:
    """Change the kernels of a module in place. It must be a copy, and not the user's own."""
    for module in copy.modules():
        if stock.entry_of(module).is_stationary:
            vars(module)["forward"] = MethodType(_forward, module)
        elif isinstance(module, Kernel) and type(module).covar_dist is Kernel.covar_dist:
            vars(module).setdefault("covar_dist", MethodType(_covar_dist, module))
    return copy


@stock.changes_no_entry
def _forward(kernel: Kernel, x1: Tensor, x2: Tensor, *args: Any, **params: Any) -> Any:
    return type(kernel).forward(kernel, *_centred(x1, x2), *args, **params)


@stock.changes_no_entry
def _covar_dist(kernel: Kernel, x1: Tensor, x2: Tensor, *args: Any, **params: Any) -> Tensor:
    return Kernel.covar_dist(kernel, *_centred(x1, x2), *args, **params)


def _centred(x1: Tensor, x2: Tensor) -> tuple[Tensor, Tensor]:
    if x1.ndim < 2 or not x1.is_floating_point():
        return x1, x2
    centre = x1.detach().mean(-2, keepdim=True)
    return x1 - centre, x2 - centre
