"""The gradient on Σ of what is read from Q = Σ⁻¹: −Q W Q − sym(Q ā αᵀ) + g Q.

``weights`` pairs each ``(sets, size)`` index with the gradient on its blocks, which together make W.
``rhs_grad`` is Q ā, ``solves`` is α, and ``logdet_grad`` is g.
"""

from __future__ import annotations

import torch
from torch import Tensor

from .triangular import mirror_, panels

Weights = list[tuple[Tensor, Tensor]]


def whole(inverse: Tensor, weights: Weights, rhs_grad: Tensor, solves: Tensor, logdet_grad: Tensor | None) -> Tensor:
    """In few operations, all of them differentiable."""
    grad = rhs_grad @ solves.mT
    if weights:
        n = inverse.shape[-1]
        sparse = inverse.new_zeros(*inverse.shape[:-2], n * n)
        for index, weight in weights:
            sparse.index_add_(-1, index.unsqueeze(-2).add(index.unsqueeze(-1), alpha=n).flatten(), weight.flatten(-3))
        grad = grad + inverse @ sparse.view_as(inverse) @ inverse
    grad = (grad + grad.mT) * -0.5
    return grad if logdet_grad is None else grad.addcmul(logdet_grad[..., None, None], inverse)


def by_panels(
    inverse: Tensor, weights: Weights, rhs_grad: Tensor, solves: Tensor, logdet_grad: Tensor | None
) -> Tensor:
    """In n³ flops: W is sparse, and half of a symmetric result is enough. W Q is never held whole."""
    grad = torch.empty_like(inverse, memory_format=torch.contiguous_format)
    left, right = torch.cat([rhs_grad, solves], -1), torch.cat([solves, rhs_grad], -1) * -0.5
    weights = [(index, (weight + weight.mT).mul_(-0.5)) for index, weight in weights]
    for start, stop in panels(inverse.shape[-1]):
        panel = left[..., start:stop, :] @ right[..., :stop, :].mT
        if weights:
            panel += _weighted(inverse[..., start:stop], weights).mT @ inverse[..., :stop, :].mT
        if logdet_grad is not None:
            panel.addcmul_(logdet_grad[..., None, None], inverse[..., start:stop, :stop])
        mirror_(grad, panel)
    return grad


def _weighted(columns: Tensor, weights: Weights) -> Tensor:
    """W times some columns."""
    *batch, n, width = columns.shape
    flat = columns.reshape(-1, width)  # whole rows of a 2-D tensor are copied fastest
    offsets = torch.arange(0, len(flat), n, device=flat.device)
    rows = (offsets[:, None] + torch.cat([index.flatten() for index, _ in weights])).flatten()
    parts = flat.index_select(0, rows).view(*batch, -1, width).split([index.numel() for index, _ in weights], dim=-2)
    products = []
    for (index, weight), part in zip(weights, parts, strict=True):
        part = part.unflatten(-2, index.shape)
        products.append((weight * part if index.shape[-1] == 1 else weight @ part).flatten(-3, -2))
    product = products[0] if len(products) == 1 else torch.cat(products, dim=-2)
    return flat.new_zeros(flat.shape).index_add_(0, rows, product.reshape(-1, width)).view(columns.shape)
