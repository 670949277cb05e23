"""A covariance as a formula, which gives the entries between any two sets of rows."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import reduce
from typing import Any

import torch
from gpytorch import kernels, settings
from linear_operator import operators as ops
from torch import Tensor

from ..runtime.shadow import own_copy, shadow
from . import stationary, stock
from .size import require_dense
from .terms import dense, exactly, is_root

# From some rows of each row tensor, other rows (or the same list), and the constants, to the entries.
Formula = Callable[[Sequence[Tensor], Sequence[Tensor], Sequence[Tensor]], Tensor]


class Builder:
    """Collects the tensors that a formula reads. The formula itself refers to them only by position.

    Attributes:
        rows: Each ``(..., n, any)``.
        constants: Whatever does not run over rows.
    """

    def __init__(self, dtype: torch.dtype, batch: torch.Size) -> None:
        self._dtype, self._dimensions = dtype, len(batch) + 2
        self.rows: list[Tensor] = []
        self.constants: list[Tensor] = []

    def sum(self, terms: Sequence[ops.LinearOperator]) -> Formula:
        """Of ``terms_of(..., keep=)``. A term that is neither a kernel nor a root is made dense."""
        return _combined(torch.add, list(map(self._term, terms)))

    def _term(self, term: ops.LinearOperator) -> Formula:
        if isinstance(term, ops.ConstantMulLinearOperator):
            return self._scaled(self._term(term.base_linear_op), term.expanded_constant)
        if stock.is_square(term):
            return self._kernel(term.kernel, term.x1, term.params)
        if is_root(term):
            i = _keep(self.rows, term.root.to_dense().to(self._dtype))
            return lambda left, right, _: left[i] @ right[i].mT
        require_dense(torch.empty(0, dtype=self._dtype, device=term.device), term.batch_shape, term.shape[-1])
        matrix = dense(term).to(self._dtype)
        j, n = _keep(self.constants, matrix), matrix.shape[-1]
        i = _keep(self.rows, torch.arange(matrix.shape[:-1].numel(), device=matrix.device).view(*matrix.shape[:-1], 1))
        return lambda left, right, constants: constants[j].take(left[i] * n + right[i].mT % n)

    def _kernel(self, kernel: Any, x: Tensor, params: dict[str, Any]) -> Formula:
        """As ``kernel.forward``: the kernel's own ``active_dims`` have been applied to x."""
        kind, dtype = stock.stock_type(kernel), self._dtype
        if kind in (kernels.RBFKernel, kernels.MaternKernel):
            nu = getattr(kernel, "nu", math.inf)
            i = _keep(self.rows, stationary.scaled(x, kernel.lengthscale, nu))
            return lambda left, right, _: stationary.correlation(left[i], right[i], nu, dtype)
        if kind is kernels.ScaleKernel:
            return self._scaled(self._kernel(kernel.base_kernel, x, params), kernel.outputscale[..., None, None])
        if parts := stock.parts_of(kernel):
            inputs = [x if part.active_dims is None else x.index_select(-1, part.active_dims) for part in parts]
            formulas = [self._kernel(part, own, params) for part, own in zip(parts, inputs, strict=True)]
            return _combined(torch.add if kind is kernels.AdditiveKernel else torch.mul, formulas)
        return self._any_kernel(kernel, x, params)

    def _any_kernel(self, kernel: Any, x: Tensor, params: dict[str, Any]) -> Formula:
        """By its own ``forward``, on a copy that takes its parameters from the constants."""
        known = stock.stock_type(kernel) in (*stock.FULL_RANK, *stock.LOW_RANK)
        batches, dimensions = known or _takes_batches(kernel, x, params), self._dimensions
        twin, dtype, i = shadow(kernel, own_copy), self._dtype, _keep(self.rows, x)
        places = [
            (twin.get_submodule(path.rpartition(".")[0]), path.rpartition(".")[2], _keep(self.constants, parameter))
            for path, parameter in kernel.named_parameters(remove_duplicate=False)
        ]

        def formula(left: Sequence[Tensor], right: Sequence[Tensor], constants: Sequence[Tensor]) -> Tensor:
            for module, name, j in places:
                module._parameters[name] = constants[j]
            if batches or left[i].ndim <= dimensions:
                return _entries(twin, left[i], right[i], params).to(dtype)
            return torch.stack([_entries(twin, a, b, params) for a, b in zip(left[i], right[i], strict=True)]).to(dtype)

        return formula

    def _scaled(self, formula: Formula, scale: Tensor) -> Formula:
        j = _keep(self.constants, scale.to(self._dtype))
        return lambda left, right, constants: formula(left, right, constants) * constants[j]


def _entries(kernel: Any, left: Tensor, right: Tensor, params: dict[str, Any]) -> Tensor:
    with exactly(), settings.lazily_evaluate_kernels(False):
        entries = kernel.forward(left, right, **params)
        return entries if isinstance(entries, Tensor) else dense(entries)


def _takes_batches(kernel: Any, x: Tensor, params: dict[str, Any]) -> bool:
    """Try an unknown kernel on a few rows: it must depend on each pair alone, and may take sets of rows at once."""
    rows = torch.linspace(0, x.shape[-2] - 1, 21, device=x.device).long()
    with torch.no_grad():
        some = x[..., rows, :]
        whole = _entries(kernel, some, some, params)
        sets = some.expand(*whole.shape[:-2], -1, -1).unflatten(-2, (7, 3)).movedim(-3, 0)
        apart = torch.stack([_entries(kernel, own, own, params) for own in sets])
        tolerance = 30 * torch.finfo(whole.dtype).eps ** 0.5 * whole.abs().max()
        expected = torch.stack([whole[..., i : i + 3, i : i + 3] for i in range(0, 21, 3)])
        if apart.shape != expected.shape or (apart - expected).abs().max() > tolerance:
            raise TypeError(
                f"the entries of {type(kernel).__name__} depend on rows other than their own two, so neighbors= "
                "cannot evaluate it in parts: move what it learns from all rows into the model's forward"
            )
        with suppress(RuntimeError, ValueError, IndexError, AssertionError), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            together = _entries(kernel, sets, sets, params)
            return together.shape == apart.shape and bool((together - apart).abs().max() <= tolerance)
    return False


def _keep(tensors: list[Tensor], tensor: Tensor) -> int:
    tensors.append(tensor)
    return len(tensors) - 1


def _combined(operation: Callable[[Tensor, Tensor], Tensor], formulas: list[Formula]) -> Formula:
    return lambda *arguments: reduce(operation, (formula(*arguments) for formula in formulas))
