"""A symmetric matrix that need never be held whole, nor its gradient."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import Protocol

import torch
from torch import Tensor

from .triangular import mirror_

# The lower triangle of a symmetric matrix, as successive bands of rows that each run up to the diagonal.
Panels = Iterable[Tensor]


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
