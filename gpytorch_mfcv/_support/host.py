"""Reading values from a device. Each read stalls a GPU, so the checks of a training step share one."""

from __future__ import annotations

from collections.abc import Callable
from contextvars import ContextVar
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

T = TypeVar("T")
# Each item holds a scalar, what to call with its value, and whether that is a test or a report.
Pending = list[tuple[Tensor, Callable[[Any], Any], bool]]
_pending: ContextVar[Pending | None] = ContextVar("pending", default=None)


def to_numpy(values: object) -> np.ndarray:
    """Convert a tensor on any device, nested lists that may hold such tensors, or whatever NumPy reads."""
    return np.asarray(on_host(values))


def on_host(values: Any) -> Any:
    """Replace each tensor by an array, also inside lists and tuples."""
    if isinstance(values, Tensor):
        return values.numpy(force=True)
    if type(values) in (list, tuple) and not {*map(type, values)} <= {int, float, str, bool}:
        return [on_host(item) for item in values]
    return values


def holds(scalar: Tensor, test: Callable[[Any], bool] = bool) -> bool:
    """Say whether a scalar passes a test that it seldom fails. Within :func:`in_one_read`, it is assumed to."""
    if (pending := _pending.get()) is None:
        return test(scalar.item())
    pending.append((scalar, test, True))
    return True


def report(scalar: Tensor, to: Callable[[float], None]) -> None:
    """Pass a scalar to a function that may warn. Within :func:`in_one_read`, that happens at the end."""
    if (pending := _pending.get()) is None:
        to(scalar.item())
    else:
        pending.append((scalar, to, False))


def in_one_read(work: Callable[[], T]) -> T:
    """Do some work as if every check held, and then read them all. If one did not, do it again check by check."""
    pending: Pending = []
    token = _pending.set(pending)
    try:
        try:
            results = [work()]
        finally:
            _pending.reset(token)
    except Exception:
        if _settle([item for item in pending if item[2]]):
            raise
    else:
        if _settle(pending):
            return results[0]
        results.clear()  # Its memory is needed again.
    return work()


def _settle(pending: Pending) -> bool:
    if not pending:
        return True
    with torch.no_grad():
        device = pending[-1][0].device
        values = torch.stack([scalar.to(device) for scalar, _, _ in pending]).tolist()
    if not all(call(value) for (_, call, is_test), value in zip(pending, values, strict=True) if is_test):
        return False
    for (_, call, is_test), value in zip(pending, values, strict=True):
        if not is_test:
            call(value)
    return True
