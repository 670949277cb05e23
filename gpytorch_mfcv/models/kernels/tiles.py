"""A covariance that is evaluated a tile at a time.

Tiles of one triangle go straight into the buffer that is factorised. The backward pass evaluates each again, with
a graph, and feeds it its part of the gradient. That halves the entries, and keeps the kernel's temporaries small.
On a CPU, ``evaluator`` does both without a graph, for the kernels that it knows.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import partial

import torch
from gpytorch.distributions import MultivariateNormal
from linear_operator import operators as ops
from torch import Tensor

from ..._support import blas, memory
from ..._support.host import to_numpy
from ..._support.lazy import cached
from ...aliases import State
from ...exact.algebra.symmetric import Explicit, Panels
from ...exact.algebra.triangular import panels, slices
from ...folds.cells import Cells
from .builder import Builder
from .evaluator import Evaluator
from .formula import Formula
from .product_sum import ProductSum, product_sum
from .stock import can_tile
from .terms import common_dtype, dense, expanded


class Tiled:
    """A :class:`Symmetric`: a formula plus a diagonal.

    Args:
        tensors: The diagonal, which has the whole batch shape, then ``count`` row tensors, then the constants.
    """

    def __init__(self, formula: Formula, count: int, tensors: Sequence[Tensor]) -> None:
        self.formula = formula
        self.tensors = tuple(tensors)
        self.diagonal = tensors[0]
        self.rows = tensors[1 : count + 1]
        self.constants = tensors[count + 1 :]

    @classmethod
    def of(
        cls, terms: Sequence[ops.LinearOperator], diagonal: Tensor, cells: Cells, only: Tensor | None = None
    ) -> Tiled:
        """Build the covariance of the observed cells, or ``only`` of some. ``diagonal`` must hold just those cells."""
        kept = only
        if cells.observed is not None:
            kept = cells.select(torch.arange(len(cells.observed), device=diagonal.device))
            kept = kept if only is None else kept[only]
        builder = Builder(diagonal.dtype, diagonal.shape[:-1], kept)
        formula = builder.formula(terms)
        rows = builder.rows or [diagonal.detach().unsqueeze(-1)]
        return cls(formula, len(rows), [diagonal, *rows, *builder.constants])

    @property
    def rebuild(self) -> Callable[[Sequence[Tensor]], Tiled]:
        return partial(Tiled, self.formula, len(self.rows))

    def detach(self) -> Tiled:
        """Detach and copy the tensors, since they are read later and may be the user's own."""
        return self.rebuild([x.detach().clone() for x in self.tensors])

    def double(self) -> Tiled:
        """Convert it to float64, unless it calls a kernel's own ``forward``, which may hold more than parameters."""
        if not self.formula.is_plain:
            return self
        tensors = [x.double() if x.is_floating_point() else x for x in self.tensors]
        return Tiled(Formula(self.formula.tree, torch.float64), len(self.rows), tensors)

    def variances(self) -> Tensor:
        """Compute the whole diagonal, ``(..., n)``."""
        cells = torch.arange(self.diagonal.shape[-1], device=self.diagonal.device).unsqueeze(-1)
        return torch.cat([self.blocks(part)[..., 0, 0] for part in cells.split(2**16)], -1)

    def state(self) -> State:
        """Return plain data, which grows with the rows and not with their square. The formula must be plain."""
        return {"tree": self.formula.tree, "count": len(self.rows), "tensors": list(self.tensors)}

    @classmethod
    def from_state(cls, state: State) -> Tiled:
        return cls(Formula(state["tree"], state["tensors"][0].dtype), state["count"], state["tensors"])

    def between(self, left: Tensor, right: Tensor) -> Tensor:
        """Compute the entries between sets of rows. Each batch member has its own sets, ``(sets, ..., any)``."""

        def take(x: Tensor, index: Tensor) -> Tensor:
            return x.expand(*index.shape[:-1], -1, -1).gather(-2, index.unsqueeze(-1).expand(*index.shape, x.shape[-1]))

        entries = self.formula([take(x, left) for x in self.rows], [take(x, right) for x in self.rows], self.constants)
        return entries + (left.unsqueeze(-1) == right.unsqueeze(-2)) * take(self.diagonal.unsqueeze(-1), left)

    def across(self, count: int) -> Tensor:
        """Give the entries between the first rows and all the others."""
        left, right = ([x[..., part, :] for x in self.rows] for part in (slice(count), slice(count, None)))
        if self.product_sum is None or (torch.is_grad_enabled() and any(x.requires_grad for x in self.tensors)):
            return expanded(self.formula(left, right, self.constants), self.diagonal.shape[:-1], 2)
        entries = self.diagonal.new_empty(*self.diagonal.shape[:-1], right[0].shape[-2], count)
        rows, constants, others = (list(map(to_numpy, tensors)) for tensors in (right, self.constants, left))
        with blas.working():
            Evaluator(self.product_sum, rows, constants, others).fill(entries.numpy())
        return entries.mT  # It is stored by columns, as LAPACK wants it.

    def times(self, vectors: Tensor) -> Tensor:
        product = self.diagonal.unsqueeze(-1) * vectors
        n = self.diagonal.shape[-1]
        for start, stop in panels(n, vectors.device):
            left = [x[..., start:stop, :] for x in self.rows]
            product[..., start:stop, :] += self.formula(left, left, self.constants) @ vectors[..., start:stop, :]
            for columns in self._columns(stop, n, stop - start):
                tile = self.formula(left, [x[..., columns, :] for x in self.rows], self.constants)
                product[..., start:stop, :] += tile @ vectors[..., columns, :]
                product[..., columns, :] += tile.mT @ vectors[..., start:stop, :]
        return product

    def whole(self) -> Tensor:
        return Explicit(self.entries(), self.diagonal).whole()

    def entries(self) -> Tensor:
        """Evaluate the formula as one tile, without the added diagonal."""
        return expanded(self.formula(self.rows, self.rows, self.constants), self.diagonal.shape[:-1], 2)

    def is_small(self) -> bool:
        """Say whether one tile with its graph is faster than several that are evaluated twice."""
        elements = self.diagonal.numel() * self.diagonal.shape[-1]
        return elements <= 2 * memory.working_size(self.diagonal.device) and memory.fits(self.diagonal, elements)

    def upper(self) -> Tensor:
        n = self.diagonal.shape[-1]
        matrix = self.diagonal.new_empty(*self.diagonal.shape, n)
        if self.product_sum is not None:
            with blas.working():
                self.evaluator().fill_upper(matrix.numpy(), to_numpy(self.diagonal))
            return matrix
        for start, stop in panels(n, matrix.device):
            band = slice(start, stop)
            left = [x[..., band, :] for x in self.rows]
            matrix[..., band, band] = self.formula(left, left, self.constants)
            for columns in self._columns(stop, n, stop - start):
                matrix[..., band, columns] = self.formula(left, [x[..., columns, :] for x in self.rows], self.constants)
        matrix.diagonal(dim1=-2, dim2=-1).add_(self.diagonal)
        return matrix

    def pull_back(self, gradient: Panels, needed: Sequence[bool]) -> list[Tensor | None]:
        if self.product_sum is None or not any(needed[1:]):
            return self._pull_back_by_graphs(gradient, needed)
        with blas.working():
            grads = self.evaluator().pull_back(panel.mT.numpy() for panel in gradient)
        return [torch.from_numpy(grad).to(x.dtype) for grad, x in zip(grads, self.tensors, strict=True)]

    @cached
    def product_sum(self) -> ProductSum | None:
        """Give the formula in the form that is evaluated without a graph, if it has that form and is on a CPU."""
        return product_sum(self.formula.tree) if self.diagonal.device.type == "cpu" else None

    def evaluator(self, keeps: bool = False) -> Evaluator:
        assert self.product_sum is not None
        rows, constants = (list(map(to_numpy, tensors)) for tensors in (self.rows, self.constants))
        return Evaluator(self.product_sum, rows, constants, keeps=keeps)

    def _pull_back_by_graphs(self, gradient: Panels, needed: Sequence[bool]) -> list[Tensor | None]:
        """Evaluate each tile again under autograd, and pass it its block of the matrix's gradient."""
        count = len(self.rows)
        leaves = [x.detach().requires_grad_(need) for x, need in zip(self.tensors, needed, strict=True)]
        diagonal_grad = torch.empty_like(self.diagonal)
        rows = leaves[1 : count + 1]
        constants = leaves[count + 1 :]

        def feed(band: slice, columns: slice, grad: Tensor, times: float) -> None:
            with torch.enable_grad():
                # Off the diagonal a tile counts twice, which is cheaper to say of its inputs than of its entries.
                left = [_counted(x[..., band, :], times) for x in rows]
                own = [_counted(x, times) for x in constants]
                right = left if columns is band else [_counted(x[..., columns, :], times) for x in rows]
                tile = self.formula(right, left, own)  # Panels come stored by columns.
            if tile.requires_grad:
                tile.backward(grad.mT.sum_to_size(tile.shape))

        for panel in gradient:
            band = slice(panel.shape[-1] - panel.shape[-2], panel.shape[-1])
            diagonal_grad[..., band] = panel[..., band].diagonal(dim1=-2, dim2=-1)
            if any(needed[1:]):
                feed(band, band, panel[..., band], 1)
                for columns in self._columns(0, band.start, panel.shape[-2]):
                    feed(band, columns, panel[..., columns], 2)
        return [diagonal_grad, *(x.grad for x in leaves[1:])]

    def blocks(self, index: Tensor) -> Tensor:
        diagonal = self.diagonal[..., index].movedim(-2, 0)
        return self.rebuild([diagonal, *self._sets(index), *self.constants]).whole().movedim(0, -3)

    def select(self, index: Tensor) -> Tiled:
        return self.rebuild([self.diagonal[..., index], *(x[..., index, :] for x in self.rows), *self.constants])

    def _sets(self, index: Tensor) -> list[Tensor]:
        """Gather the rows of each set. The sets lead, so that the constants broadcast over them."""
        return [x.expand(*self.diagonal.shape[:-1], -1, -1)[..., index, :].movedim(-3, 0) for x in self.rows]

    def _columns(self, start: int, stop: int, height: int) -> Iterator[slice]:
        width = max(128, memory.working_size(self.diagonal.device) // (height * self.diagonal.shape[:-1].numel()))
        return slices(start, stop, width)


def tiled(prior: MultivariateNormal) -> Tiled:
    """Take the covariance of a prior of one task, whose kernel ``can_tile``."""
    covariance = prior.lazy_covariance_matrix
    zeros = prior.loc.new_zeros(covariance.shape[:-1], dtype=common_dtype([covariance]))
    return Tiled.of([covariance], zeros, Cells(covariance.shape[-1]))


def across(prior: MultivariateNormal, count: int) -> Tensor:
    """Give the covariance between the first values of a prior of one task and all the others."""
    covariance = prior.lazy_covariance_matrix
    return tiled(prior).across(count) if can_tile(covariance) else dense(covariance[..., :count, count:])


def _counted(x: Tensor, times: float) -> Tensor:
    """Return x, with its gradient multiplied by ``times``."""
    return x if times == 1 or not x.requires_grad else x.detach().add(x - x.detach(), alpha=times)
