"""A symmetric matrix that need never be held whole, and its Cholesky factor, each with its gradient."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from ..._support.host import holds
from ..._support.precision import precise_backward
from ..._support.problems import Held, warn_again
from ..._support.process import muted
from . import lapack, triangular
from .triangular import mirror_

# The lower triangle of a symmetric matrix, as successive bands of rows that each run up to the diagonal.
Panels = Iterable[Tensor]
PROBED = 8  # A kept factor is recognised by its tensors, and by the entries among this many rows.


class Symmetric(Protocol):
    """A batch of matrices ``(..., n, n)``, as a function of ``tensors``."""

    @property
    def tensors(self) -> tuple[Tensor, ...]: ...

    @property
    def rebuild(self) -> Callable[[Sequence[Tensor]], Symmetric]:
        """A function that makes the same matrix of other tensors. It holds none itself, so it keeps none alive."""

    def whole(self) -> Tensor:
        """Return the whole matrix, with derivatives of every order."""

    def upper(self) -> Tensor:
        """Return a fresh contiguous tensor, in no-grad mode. Only its upper triangle need be right."""

    def pull_back(self, gradient: Panels, needed: Sequence[bool]) -> list[Tensor | None]:
        """Turn a gradient on the matrix into gradients on those of the ``tensors`` that need one."""

    def blocks(self, index: Tensor) -> Tensor:
        """Return the diagonal blocks at a ``(sets, size)`` index, ``(..., sets, size, size)``."""

    def select(self, index: Tensor) -> Symmetric:
        """Keep some rows and the same columns."""

    def times(self, vectors: Tensor) -> Tensor:
        """Multiply the matrix by ``(..., n, any)``, in no-grad mode."""

    def detach(self) -> Symmetric: ...


class Explicit:
    """``matrix + diag(diagonal)``. Keeping the two apart spares autograd several passes over the matrix."""

    def __init__(self, matrix: Tensor, diagonal: Tensor | None = None) -> None:
        self.tensors: tuple[Tensor, ...] = (matrix,) if diagonal is None else (matrix, diagonal)

    @staticmethod
    def rebuild(tensors: Sequence[Tensor]) -> Explicit:
        return Explicit(*tensors)

    def whole(self) -> Tensor:
        copy = self.tensors[0].clone(memory_format=torch.contiguous_format)
        for diagonal in self.tensors[1:]:
            copy.diagonal(dim1=-2, dim2=-1).add_(diagonal)
        return copy

    upper = whole

    def pull_back(self, gradient: Panels, needed: Sequence[bool]) -> list[Tensor | None]:
        matrix = self.tensors[0]
        grad = torch.empty_like(matrix, memory_format=torch.contiguous_format)
        for panel in gradient:
            mirror_(grad, panel)
        return self.split(grad)

    def split(self, grad: Tensor) -> list[Tensor | None]:
        """Do what :meth:`pull_back` does, given the whole gradient."""
        return [grad, *(grad.diagonal(dim1=-2, dim2=-1).clone() for _ in self.tensors[1:])]

    def blocks(self, index: Tensor) -> Tensor:
        blocks = self.tensors[0][..., index.unsqueeze(-1), index.unsqueeze(-2)]
        return blocks + torch.diag_embed(self.tensors[1][..., index]) if self.tensors[1:] else blocks

    def select(self, index: Tensor) -> Explicit:
        matrix = self.tensors[0].index_select(-2, index).index_select(-1, index)
        return Explicit(matrix, *(diagonal[..., index] for diagonal in self.tensors[1:]))

    def times(self, vectors: Tensor) -> Tensor:
        product = self.tensors[0] @ vectors
        return product + self.tensors[1].unsqueeze(-1) * vectors if self.tensors[1:] else product

    def detach(self) -> Explicit:
        return Explicit(*(x.detach() for x in self.tensors))


def through(function: Callable[[list[Tensor]], Tensor], tensors: Sequence[Tensor], grad: Tensor) -> list[Tensor | None]:
    """Pass a gradient back through a function of some tensors, within a backward pass that builds a graph."""
    # Fresh views keep an input that was made from another from being counted twice.
    inputs = [x.view_as(x) for x in tensors]
    wanted = [x for x in inputs if x.requires_grad]
    grads = iter(torch.autograd.grad(function(inputs), wanted, grad, create_graph=True, allow_unused=True))
    return [next(grads) if x.requires_grad else None for x in inputs]


class Factorised(NamedTuple):
    """Lᵀ, log det L Lᵀ, the diagonal of the matrix, and the squared diagonal of L."""

    upper: Tensor
    logdet: Tensor
    diagonal: Tensor
    pivots: Tensor


def factorise(matrix: Symmetric, name: str, relative: bool = False) -> Factorised:
    """Factorise a matrix in no-grad mode, adding jitter as ``triangular.cholesky`` does."""
    upper = matrix.upper()
    view = upper.diagonal(dim1=-2, dim2=-1)
    diagonal = view.clone()
    if lapack.serves(upper, upper.shape[-1] ** 3 / 6):
        lapack.on_tensors(partial(lapack.factorise_, clean=True), upper)
    else:
        view.masked_fill_(triangular.cholesky_upper_(upper).unsqueeze(-1), math.nan)
    pivots = view.square()
    logdet = pivots.log().sum(-1)
    if not holds(logdet.sum(), math.isfinite):
        del upper, view
        upper = matrix.upper().triu_()
        upper = triangular.cholesky(upper.add_(upper.triu(1).mT), name, relative).mT
        logdet = triangular.logdet_from(upper)
        pivots = upper.diagonal(dim1=-2, dim2=-1).square()
    return Factorised(upper, logdet, diagonal, pivots)


class KeptFactor:
    """The factor of the last matrix that it was asked for. Whoever takes it must not write to it."""

    def __init__(self) -> None:
        self._entry: tuple[list[Tensor], Factorised, Held] | None = None

    def of(self, matrix: Symmetric, name: str, relative: bool) -> Factorised:
        """Factorise a matrix in no-grad mode, unless it is the last one. Its warnings are given each time."""
        first = matrix.tensors[0]
        some = torch.linspace(0, first.shape[-1] - 1, PROBED, device=first.device).long()
        marks = [*matrix.tensors, matrix.blocks(some[None])]  # The entries show how the tensors are combined.
        entry = self._entry
        if entry is None or len(entry[0]) != len(marks) or not all(map(_are_equal, entry[0], marks)):
            entry = self._entry = None  # The old one must not hold memory that the new one needs.
            with muted() as held:
                entry = self._entry = ([x.detach().clone() for x in marks], factorise(matrix, name, relative), held)
        warn_again(entry[2])
        return entry[1]

    def clear(self) -> None:
        self._entry = None


def _are_equal(first: Tensor, second: Tensor) -> bool:
    return (first.device, first.dtype) == (second.device, second.dtype) and torch.equal(first, second)


def factor_of(matrix: Symmetric, name: str, relative: bool = False, upper: Tensor | None = None) -> Tensor:
    """Return the lower factor L, with gradients. ``upper`` is Lᵀ, if that is known."""
    return _Factor.apply(matrix, (name, relative), [upper], *matrix.tensors)  # In a list it is no input of the node.


class _Factor(torch.autograd.Function):
    """The gradient on the matrix is sym(L⁻ᵀ Φ(Lᵀ L̄) L⁻¹), where Φ takes the lower triangle and half the diagonal."""

    @staticmethod
    def forward(ctx: Any, matrix: Symmetric, rules: tuple[str, bool], known: list[Any], *tensors: Tensor) -> Tensor:
        factor = (factorise(matrix, *rules).upper if known[0] is None else known[0]).mT.detach()
        ctx.save_for_backward(factor, *tensors)
        ctx.rebuild = matrix.rebuild
        ctx.rules = rules
        return factor

    @staticmethod
    @precise_backward
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        factor, *tensors = ctx.saved_tensors
        if torch.is_grad_enabled():
            grads = through(lambda x: triangular.cholesky(ctx.rebuild(x).whole(), *ctx.rules), tensors, grad)
        else:
            grads = ctx.rebuild(tensors).pull_back(_panels(factor, grad), ctx.needs_input_grad[3:])
        return None, None, None, *grads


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
