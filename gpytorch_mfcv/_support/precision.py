"""Keeping autocast, TF32 and ``torch.compile`` away from the algebra, and leaving float32 where that is too coarse."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from .process import SharedChange

P = ParamSpec("P")
T = TypeVar("T")
# From torch 2.9, each backend has a switch of its own, beside the older one for all.
SWITCHES: list[Any] = [
    backend.matmul
    for backend in (torch.backends.cuda, torch.backends.mkldnn)
    if hasattr(getattr(backend, "matmul", None), "fp32_precision")
]


_in_float64: ContextVar[bool] = ContextVar("in_float64", default=False)
_can_start_again: ContextVar[bool] = ContextVar("can_start_again", default=False)


class TooCoarse(Exception):
    """Rounding in float32 has spoilt some work."""


@contextmanager
def stopping_if_coarse() -> Iterator[None]:
    """Let rounding in float32 raise :class:`TooCoarse`, where it would otherwise bring jitter or a warning."""
    token = _can_start_again.set(True)
    try:
        yield
    finally:
        _can_start_again.reset(token)


def stop_if_coarse(dtype: torch.dtype) -> None:
    """Report that rounding in this type has spoilt the work."""
    if dtype == torch.float32 and _can_start_again.get():
        raise TooCoarse


def outside_compiler(function: Callable[P, T]) -> Callable[P, T]:
    """Keep ``torch.compile``, which cannot trace our NumPy, out of a function.

    As a decorator, ``torch.compiler.disable`` would load the compiler with every import of the package.
    """

    @wraps(function)
    def run(*args: P.args, **kwargs: P.kwargs) -> T:
        call = torch.compiler.disable(function) if torch.compiler.is_dynamo_compiling() else function
        return call(*args, **kwargs)

    return run


def full_precision_unless(is_float64: Callable[..., bool]) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """Make a decorator that runs a function, and later the backward pass of its operations, with true float32 products.

    Args:
        is_float64: Says from the function's arguments whether all its work is in float64. TF32 does not touch that, so
            the guard, which would take longer than a small step, is left out.
    """

    def decorate(function: Callable[P, T]) -> Callable[P, T]:
        @outside_compiler
        @wraps(function)
        def run(*args: P.args, **kwargs: P.kwargs) -> T:
            is_cast = torch.is_autocast_enabled("cpu") or torch.is_autocast_enabled("cuda")
            if not is_cast and (_in_float64.get() or not _reduced()):
                return function(*args, **kwargs)
            if is_cast or not is_float64(*args):
                with _restored(), _GuardBackward():
                    return function(*args, **kwargs)
            token = _in_float64.set(True)
            try:
                return function(*args, **kwargs)
            finally:
                _in_float64.reset(token)

        return run

    return decorate


def full_precision(function: Callable[P, T]) -> Callable[P, T]:
    """Run a function, and later the backward pass of its operations, with true float32 products."""
    return full_precision_unless(lambda *_: False)(function)


def precise_backward(backward: Callable[P, T]) -> Callable[P, T]:
    """Run the ``backward`` of an autograd function with true float32 products. Its gradients tell its type."""

    def is_float64(_: object, *grads: Tensor | None) -> bool:
        return all(grad is None or grad.dtype == torch.float64 for grad in grads)

    return full_precision_unless(is_float64)(backward)


def _reduced() -> bool:
    """Say whether the user has asked for less precision, even if some thread of ours has raised it for now."""
    if _TRUE_PRODUCTS.is_made:
        return True
    if SWITCHES:
        return any(switch.fp32_precision not in ("none", "ieee") for switch in SWITCHES)
    return torch.get_float32_matmul_precision() != "highest"


@contextmanager
def _restored() -> Iterator[None]:
    with ExitStack() as stack:
        for device in filter(torch.is_autocast_enabled, ("cpu", "cuda")):
            torch.set_autocast_enabled(device, False)
            stack.callback(torch.set_autocast_enabled, device, True)
        if _reduced():
            stack.enter_context(_TRUE_PRODUCTS)
        yield


@contextmanager
def _true_products() -> Iterator[None]:
    with ExitStack() as stack:
        for switch, setting in zip(SWITCHES, _own_settings(), strict=True):
            stack.callback(setattr, switch, "fp32_precision", setting)
        with suppress(RuntimeError):  # The error says that only the newer switches were used.
            stack.callback(torch.set_float32_matmul_precision, torch.get_float32_matmul_precision())
            torch.set_float32_matmul_precision("highest")
        for switch in SWITCHES:
            switch.fp32_precision = "ieee"
        yield


def _own_settings() -> list[str]:
    """Read each backend's switch. One that is not set shows the general switch's value, so move that to tell."""
    if not SWITCHES:
        return []
    backends: Any = torch.backends
    general = backends.fp32_precision
    backends.fp32_precision = "none"
    try:
        return [switch.fp32_precision for switch in SWITCHES]
    finally:
        backends.fp32_precision = general


_TRUE_PRODUCTS = SharedChange(_true_products)


class _GuardBackward(TorchFunctionMode):
    """A mode that hooks each new node of the graph."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        nodes = _nodes_of(result)
        seen = set(_nodes_of([*args, *(kwargs or {}).values()])) if nodes else set()
        while nodes:
            if (node := nodes.pop()) not in seen:
                seen.add(node)
                nodes += [earlier for earlier, _ in node.next_functions if earlier and earlier.next_functions]
                _guard(node)
        return result


def _nodes_of(value: object) -> list[Any]:
    if isinstance(value, Tensor):
        return [] if value.grad_fn is None else [value.grad_fn]
    return [node for item in value for node in _nodes_of(item)] if isinstance(value, list | tuple) else []


def _guard(node: torch.autograd.graph.Node) -> None:
    stack = ExitStack()
    node.register_prehook(lambda _: stack.enter_context(_restored()))
    node.register_hook(lambda *_: stack.close())
