"""The Cholesky factor of a :class:`Symmetric`, made in place, and its gradient."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from ..runtime.host import holds
from ..runtime.precision import precise_backward
from . import triangular
from .symmetric import Symmetric, through


def factorise(matrix: Symmetric, name: str, relative: bool = False) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Factorise a matrix in no-grad mode, adding jitter as ``triangular.cholesky`` does.

    Returns:
        Lᵀ, log det L Lᵀ, the diagonal of the matrix, and the squared diagonal of L.
    """
    upper = matrix.upper()
    view = upper.diagonal(dim1=-2, dim2=-1)
    diagonal = view.clone()
    failed = triangular.cholesky_upper_(upper)
    pivots = view.square()
    logdet = pivots.log().sum(-1)
    if not holds(logdet.masked_fill(failed, math.nan).sum(), math.isfinite):
        del upper, view
        upper = matrix.upper().triu_()
        upper = triangular.cholesky(upper.add_(upper.triu(1).mT), name, relative).mT
        logdet = triangular.logdet_from(upper)
        pivots = upper.diagonal(dim1=-2, dim2=-1).square()
    return upper, logdet, diagonal, pivots


def factor_of(matrix: Symmetric, name: str, relative: bool = False) -> Tensor:
    """Return the lower factor L, with gradients."""
    return _Factor.apply(matrix, (name, relative), *matrix.tensors)


class _Factor(torch.autograd.Function):
    """The gradient on the matrix is sym(L⁻ᵀ Φ(Lᵀ L̄) L⁻¹), where Φ takes the lower triangle and half the diagonal."""

    @staticmethod
    def forward(ctx: Any, matrix: Symmetric, rules: tuple[str, bool], *tensors: Tensor) -> Tensor:
        factor = factorise(matrix, *rules)[0].mT
        ctx.save_for_backward(factor, *tensors)
        ctx.rebuild = matrix.rebuild
        ctx.rules = rules
        return factor

    @staticmethod
    @precise_backward
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        factor, *tensors = ctx.saved_tensors
        if torch.is_grad_enabled():
            return (
                None,
                None,
                *through(lambda x: triangular.cholesky(ctx.rebuild(x).whole(), *ctx.rules), tensors, grad),
            )
        return None, None, *ctx.rebuild(tensors).pull_back(_panels(factor, grad), ctx.needs_input_grad[2:])


def _panels(factor: Tensor, grad: Tensor) -> Iterator[Tensor]:
    """Yield the gradient sym(T M) in panels, where T = L⁻ᵀ and M = Φ Tᵀ. The zeros of the triangles are skipped."""
    root = triangular.invert_upper_(factor.mT.clone(memory_format=torch.contiguous_format))
    bands = list(triangular.panels(factor.shape[-1], factor.device))
    middle = torch.zeros_like(root)
    for start, stop in bands:
        lower = (factor[..., start:, start:stop].mT @ grad[..., start:, :stop]).tril_(start)
        lower.diagonal(start, -2, -1).mul_(0.5)
        for left, right in bands[: bands.index((start, stop)) + 1]:
            middle[..., start:stop, left:right] = lower[..., left:] @ root[..., left:right, left:stop].mT
    for start, stop in bands:
        panel = root[..., start:stop, start:] @ middle[..., start:, :stop]
        yield panel.add_(middle[..., start:, start:stop].mT @ root[..., :stop, start:].mT).mul_(0.5)
