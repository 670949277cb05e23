"""Keeping autocast and TF32, which users turn on for their networks, away from the algebra."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

from .process import SharedChange

P = ParamSpec("P")
T = TypeVar("T")
# From torch 2.9, each backend has a switch of its own, beside the older one for all.
SWITCHES: list[Any] = [
    backend.matmul
    for backend in (torch.backends.cuda, torch.backends.mkldnn)
    if hasattr(getattr(backend, "matmul", None), "fp32_precision")
]


def full_precision(function: Callable[P, T]) -> Callable[P, T]:
    """Run a function, and later the backward pass of its operations, with true float32 products."""

    @wraps(function)
    def run(*args: P.args, **kwargs: P.kwargs) -> T:
        if not (_reduced() or torch.is_autocast_enabled("cpu") or torch.is_autocast_enabled("cuda")):
            return function(*args, **kwargs)
        with _restored(), _GuardBackward():
            return function(*args, **kwargs)

    return run


def _reduced() -> bool:
    """Whether the user has asked for less precision, even if some thread of ours has raised it for now."""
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
        for switch in SWITCHES:
            stack.callback(setattr, switch, "fp32_precision", switch.fp32_precision)
        with suppress(RuntimeError):  # which says that only the newer switches were used
            stack.callback(torch.set_float32_matmul_precision, torch.get_float32_matmul_precision())
            torch.set_float32_matmul_precision("highest")
        for switch in SWITCHES:
            switch.fp32_precision = "ieee"
        yield


_TRUE_PRODUCTS = SharedChange(_true_products)


class _GuardBackward(TorchFunctionMode):
    """Hooks each new node of the graph that might multiply matrices."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        nodes = [x.grad_fn for x in tree_leaves(result) if isinstance(x, Tensor)]
        seen = {None, *(x.grad_fn for x in tree_leaves((args, kwargs)) if isinstance(x, Tensor))}
        while nodes:
            node = nodes.pop()
            if node is not None and node not in seen:
                seen.add(node)
                nodes += [earlier for earlier, _ in node.next_functions]
                if any(word in node.name().lower() for word in ("mm", "mv", "linalg", "cholesky", "dist", "logdet")):
                    _guard(node)
        return result


def _guard(node: Any) -> None:
    stack = ExitStack()
    node.register_prehook(lambda _: stack.enter_context(_restored()))
    node.register_hook(lambda *_: stack.close())
