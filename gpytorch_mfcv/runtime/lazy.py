"""Values that are computed on first use."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, wraps
from typing import Any, TypeVar, cast

import torch

T = TypeVar("T")


def lazy(method: Callable[[Any], T]) -> T:
    """A cached property that keeps its gradient even if it is first read under ``torch.no_grad()``.

    An object that was built without gradients holds only detached tensors, and may say so by a false
    attribute ``differentiable``.
    """

    @wraps(method)
    def compute(self: Any) -> T:
        with torch.set_grad_enabled(getattr(self, "differentiable", True)):
            return method(self)

    return cast(T, cached_property(compute))  # to a type checker, an attribute like any other
