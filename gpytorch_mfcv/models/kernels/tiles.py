"""A covariance that is evaluated a tile at a time.

Tiles of one triangle go straight into the buffer that is factorised. The backward pass evaluates each again, with
a graph, and feeds it its part of the gradient. That halves the entries, and keeps the kernel's temporaries small.
On a CPU, ``evaluator`` does both without a graph, for the kernels that it knows.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import partial

import torch
from gpytorch import kernels, settings
from gpytorch.distributions import MultivariateNormal
from linear_operator import operators as ops
from torch import Tensor

from ..._support import blas, memory
from ..._support.host import to_numpy
from ..._support.lazy import cached
from ..._support.process import muted
from ..._support.shadow import own_copy, shadow
from ...aliases import Keywords, State
from ...exact.algebra.symmetric import Explicit, Panels
from ...exact.algebra.triangular import panels, slices
from ...folds.cells import Cells
from . import stationary, stock
from .centring import centre_kernels
from .evaluator import Evaluator
from .formula import Formula, Node
from .product_sum import ProductSum, product_sum
from .size import require_dense
from .stock import can_tile
from .terms import common_dtype, dense, exactly, expanded, is_root


class Builder:
    """A builder of one formula, which collects the tensors that the formula reads.

    Args:
        kept: The rows that are wanted; by default, all.

    Attributes:
        rows: The tensors with a line for each row, each ``(..., n, any)``.
        constants: The tensors that do not run over rows.
    """

    def __init__(self, dtype: torch.dtype, batch: torch.Size, kept: Tensor | None = None) -> None:
        self._kept = kept
        self.dtype = dtype
        self._dimensions = len(batch) + 2
        self.rows: list[Tensor] = []
        self.constants: list[Tensor] = []

    def formula(self, terms: Sequence[ops.LinearOperator]) -> Formula:
        """Build the formula of a sum of terms. A term that is neither a kernel nor a root is made dense."""
        return Formula(("sum", *map(self._term, terms)) if terms else ("zero",), self.dtype)

    def _term(self, term: ops.LinearOperator) -> Node:
        if isinstance(term, ops.ConstantMulLinearOperator):
            return "scale", self._term(term.base_linear_op), self.constant(term.expanded_constant)
        if stock.is_square(term):
            return self._kernel(term.kernel, self._kept_rows(term.x1), term.params)
        if is_root(term):
            return "dot", self.row(self._kept_rows(term.root.to_dense()).to(self.dtype))
        require_dense(torch.empty(0, dtype=self.dtype, device=term.device), term.batch_shape, term.shape[-1])
        matrix = dense(term)
        return self.table(matrix, self._kept_rows(torch.arange(matrix.shape[-1], device=matrix.device).unsqueeze(-1)))

    def _kept_rows(self, x: Tensor) -> Tensor:
        return x if self._kept is None else x.index_select(-2, self._kept)

    def _kernel(self, kernel: kernels.Kernel, x: Tensor, params: Keywords) -> Node:
        """Build a kernel's node. As in ``kernel.forward``, its own ``active_dims`` must have been applied to x."""
        kind = stock.stock_type(kernel)
        if kind is kernels.ScaleKernel:
            inner = self._kernel(kernel.base_kernel, x, params)
            return "scale", inner, self.constant(kernel.outputscale[..., None, None])
        if parts := stock.parts_of(kernel):
            nodes = [self._kernel(part, stock.active_columns(part, x), params) for part in parts]
            return "sum" if kind is kernels.AdditiveKernel else "product", *nodes
        entry = stock.entry_of(kernel)
        if entry.formula is None:
            return self._any_kernel(kernel, x, params)
        # Centred and in float64, time stamps and map coordinates lose nothing to their origin.
        columns = stationary.centred(x) if entry.is_stationary else x
        return entry.formula(self, kernel, columns) or self._any_kernel(kernel, x, params)

    def row(self, values: Tensor) -> int:
        return _keep(self.rows, values)

    def table(self, matrix: Tensor, index: Tensor) -> Node:
        """Build the node that looks up ``matrix[..., index, index]``."""
        batch = matrix.shape[:-2]
        first_rows = matrix.shape[-1] * torch.arange(batch.numel(), device=matrix.device).view(*batch, 1, 1)
        return "table", self.row(first_rows + index), self.constant(matrix.contiguous())

    def _any_kernel(self, kernel: kernels.Kernel, x: Tensor, params: Keywords) -> Node:
        """Build a node that calls the kernel's own ``forward``, on a copy whose parameters are among the constants."""
        twin = centre_kernels(shadow(kernel, own_copy))
        takes_batches = _takes_batches(twin, x, params)
        dimensions = self._dimensions
        i = self.row(x)
        stand_ins = []
        for path, parameter in kernel.named_parameters(remove_duplicate=False):
            owner, _, name = path.rpartition(".")
            stand_ins.append((twin.get_submodule(owner), name, _keep(self.constants, parameter)))

        def entries(left: Sequence[Tensor], right: Sequence[Tensor], constants: Sequence[Tensor]) -> Tensor:
            for module, name, j in stand_ins:
                module._parameters[name] = constants[j]
            if takes_batches or left[i].ndim <= dimensions:
                return entries_of(twin, left[i], right[i], params)
            return torch.stack([entries_of(twin, a, b, params) for a, b in zip(left[i], right[i], strict=True)])

        return "call", entries

    def constant(self, values: Tensor) -> int:
        return _keep(self.constants, values.to(self.dtype))


def entries_of(kernel: kernels.Kernel, left: Tensor, right: Tensor, params: Keywords) -> Tensor:
    """Evaluate a kernel by its own ``forward``, as a dense matrix."""
    with exactly(), settings.lazily_evaluate_kernels(False):
        entries = kernel.forward(left, right, **params)
        return entries if isinstance(entries, Tensor) else dense(entries)


def _takes_batches(kernel: kernels.Kernel, x: Tensor, params: Keywords) -> bool:
    """Say whether an unknown kernel takes several sets of rows at once, by trying it on a few.

    A kernel whose entries depend on more than their own two rows is refused.
    """
    rows = torch.linspace(0, x.shape[-2] - 1, 21, device=x.device).long()
    with torch.no_grad():
        some = x[..., rows, :]
        whole = entries_of(kernel, some, some, params)
        sets = some.expand(*whole.shape[:-2], -1, -1).unflatten(-2, (7, 3)).movedim(-3, 0)
        apart = torch.stack([entries_of(kernel, own, own, params) for own in sets])
        tolerance = 30 * torch.finfo(whole.dtype).eps ** 0.5 * whole.abs().max()
        expected = torch.stack([whole[..., i : i + 3, i : i + 3] for i in range(0, 21, 3)])
        if apart.shape != expected.shape or (apart - expected).abs().max() > tolerance:
            raise TypeError(
                f"the entries of {type(kernel).__name__} depend on rows other than their own two, so neighbors= "
                "cannot evaluate it in parts: move what it learns from all rows into the model's forward"
            )
        with suppress(RuntimeError, ValueError, IndexError, AssertionError), muted():
            together = entries_of(kernel, sets, sets, params)
            return together.shape == apart.shape and bool((together - apart).abs().max() <= tolerance)
    return False


def _keep(tensors: list[Tensor], tensor: Tensor) -> int:
    tensors.append(tensor)
    return len(tensors) - 1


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
