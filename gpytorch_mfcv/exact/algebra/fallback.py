"""Derivatives by a slow route, for values that a fast route gets right to first order at most."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..._support.precision import precise_backward


class Fallback(torch.autograd.Function):
    """``Fallback.apply(value, slow, *inputs)`` is ``value``, which must equal ``slow(*inputs)``.

    First derivatives go through the graph of ``value``, if it has one. All others come from ``slow``,
    which runs only then. It must not refer to the output, or the cycle would never be freed.
    """

    @staticmethod
    def forward(ctx: Any, value: Tensor, slow: Callable[..., Tensor], *inputs: Tensor | None) -> Tensor:
        ctx.slow = slow
        ctx.save_for_backward(*inputs)
        ctx.set_materialize_grads(False)
        return value.clone()

    @staticmethod
    @precise_backward
    def backward(ctx: Any, grad: Tensor | None) -> tuple[Tensor | None, ...]:
        higher_order = torch.is_grad_enabled()
        needed = ctx.needs_input_grad[2:]
        if grad is None or (ctx.needs_input_grad[0] and not higher_order):
            return grad, None, *[None] * len(needed)
        with torch.enable_grad():
            # Fresh views keep an input that was made from another from being counted twice.
            inputs = [None if x is None else x.view_as(x) for x in ctx.saved_tensors]
            wanted = [x for x, need in zip(inputs, needed, strict=True) if need and x is not None]
            slow = ctx.slow(*inputs)
            if not slow.requires_grad:
                return (None,) * (2 + len(needed))
            grads = iter(torch.autograd.grad(slow, wanted, grad, create_graph=higher_order, allow_unused=True))
        return None, None, *(next(grads) if need else None for need in needed)
