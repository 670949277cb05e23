"""Values that are computed on first use."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import cached_property, wraps
from typing import Any, TypeVar, cast, overload

import torch

from .precision import full_precision

T = TypeVar("T")


def outside_inference() -> AbstractContextManager[object]:
    """Leave inference mode, if it is on. The test saves the time that switching takes."""
    return torch.inference_mode(False) if torch.is_inference_mode_enabled() else nullcontext()


class cached(cached_property[T]):
    """A cached property without the lock of Python 3.11 and earlier.

    All objects of a class share that lock, so threads would wait for each other, and a forked process for ever.
    """

    @overload
    def __get__(self, instance: None, owner: type | None = None) -> Any: ...

    @overload
    def __get__(self, instance: object, owner: type | None = None) -> T: ...

    def __get__(self, instance: object, owner: type | None = None) -> Any:
        if instance is None:
            return self
        value = vars(instance)[str(self.attrname)] = self.func(instance)
        return value


def lazy(method: Callable[[Any], T]) -> T:
    """Make a cached property that keeps its gradient even if it is first read in no-grad or inference mode.

    An object that was built without gradients holds only detached tensors, and may say so by a false
    attribute ``differentiable``.
    """

    @wraps(method)
    @full_precision
    def compute(self: Any) -> T:
        with outside_inference(), torch.set_grad_enabled(getattr(self, "differentiable", True)):
            return method(self)

    return cast(T, cached(compute))  # To a type checker, it is an attribute like any other.
