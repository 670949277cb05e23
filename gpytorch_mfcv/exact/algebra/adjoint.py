"""The gradient with respect to Σ of what is read from Q = Σ⁻¹, which is −Q W Q − sym(Q ā αᵀ) + g Q.

``weights`` pairs each ``(sets, size)`` index with the gradient on its blocks, which together make W.
``rhs_grad`` is Q ā, ``solves`` is α, and ``logdet_grad`` is g.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from .triangular import panels

Weights = list[tuple[Tensor, Tensor]]


def whole(inverse: Tensor, weights: Weights, rhs_grad: Tensor, solves: Tensor, logdet_grad: Tensor | None) -> Tensor:
    """Compute the whole gradient in a few operations, all of which are differentiable."""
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
) -> Iterator[Tensor]:
    """Yield the gradient in panels, without holding it or W Q whole.

    This takes n³ flops, because W is sparse and half of a symmetric result is enough.
    """
    weights = _negated(weights)
    left = torch.cat([rhs_grad, solves], -1)
    right = torch.cat([solves, rhs_grad], -1) * -0.5
    bands = list(panels(inverse.shape[-1], inverse.device))
    space = _Space(inverse, bands[0][1], sum(index.numel() for index, _ in weights))
    for start, stop in bands:
        columns = space.tensor(0, stop, stop - start)
        torch.matmul(right[..., :stop, :], left[..., start:stop, :].mT, out=columns)
        if weights:
            weighted = _weighted(inverse[..., start:stop], weights, space)
            _flat(columns).baddbmm_(_flat(inverse)[:, :stop], _flat(weighted))
        if logdet_grad is not None:
            columns.addcmul_(logdet_grad[..., None, None], inverse[..., :stop, start:stop])
        yield columns.mT


def probed(
    solve: Callable[[Tensor], Tensor],
    probes: Tensor,
    weights: Weights,
    rhs_grad: Tensor,
    solves: Tensor,
    logdet_grad: Tensor | None,
) -> Iterator[Tensor]:
    """Yield an unbiased estimate of the gradient in panels, in n² flops for each probe u.

    Since E[u uᵀ] = Q, Q W Q is E[(Q W u) uᵀ] and g Q is E[g u uᵀ].
    """
    left = torch.zeros_like(probes)
    if weights:
        space = _Space(probes, probes.shape[-1], sum(index.numel() for index, _ in weights))
        left = solve(_weighted(probes, _negated(weights), space))
    if logdet_grad is not None:
        left = left.addcmul(logdet_grad[..., None, None], probes)
    ends = torch.cat([-rhs_grad, left / probes.shape[-1]], -1), torch.cat([solves, probes], -1)
    left = torch.cat(ends, -1)
    right = torch.cat(ends[::-1], -1) * 0.5
    for start, stop in panels(left.shape[-2], left.device):
        yield (right[..., :stop, :] @ left[..., start:stop, :].mT).mT


def _flat(matrices: Tensor) -> Tensor:
    return matrices.view(-1, *matrices.shape[-2:])


def _negated(weights: Weights) -> Weights:
    return [(index, (weight + weight.mT).mul_(-0.5)) for index, weight in weights]


class _Space:
    """Memory for three panels, which every panel uses again: fresh memory would cost its page faults each time."""

    def __init__(self, like: Tensor, width: int, rows: int) -> None:
        self._batch = like.shape[:-2]
        self._memory = like.new_empty(3, self._batch.numel() * max(rows, like.shape[-2]) * width)

    def tensor(self, which: int, *shape: int) -> Tensor:
        return self._memory[which, : self._batch.numel() * math.prod(shape)].view(*self._batch, *shape)


def _weighted(columns: Tensor, weights: Weights, space: _Space) -> Tensor:
    """Multiply some columns by W."""
    *_, n, width = columns.shape
    flat = columns.reshape(-1, width)  # Whole rows of a 2-D tensor are copied fastest.
    offsets = torch.arange(0, len(flat), n, device=flat.device).unsqueeze(-1)
    rows = [(offsets + index.flatten()).flatten() for index, _ in weights]
    sizes = list(map(len, rows))
    every_row = rows[0] if len(rows) == 1 else torch.cat(rows)
    gathered, products = (
        space.tensor(which, len(every_row) // len(offsets), width).view(-1, width) for which in (1, 2)
    )
    torch.index_select(flat, 0, every_row, out=gathered)
    for (index, weight), part, product in zip(weights, gathered.split(sizes), products.split(sizes), strict=True):
        shape = (*columns.shape[:-2], *index.shape, width)
        multiply = torch.mul if index.shape[-1] == 1 else torch.matmul
        multiply(weight, part.view(shape), out=product.view(shape))
    return space.tensor(1, n, width).view(-1, width).zero_().index_add_(0, every_row, products).view(columns.shape)
