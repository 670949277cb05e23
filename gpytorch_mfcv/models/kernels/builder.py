"""Turning GPyTorch's kernels and operators into a :class:`Formula` and the tensors that it reads."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress

import torch
from gpytorch import kernels, settings
from linear_operator import operators as ops
from torch import Tensor

from ..._support.process import muted
from ..._support.shadow import own_copy, shadow
from ...aliases import Keywords
from . import stationary, stock
from .centring import centre_kernels
from .formula import Formula, Node
from .size import require_dense
from .terms import dense, exactly, is_root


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
