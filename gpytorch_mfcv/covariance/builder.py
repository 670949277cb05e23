"""From GPyTorch's kernels and operators to a :class:`Formula` and the tensors that it reads."""

from __future__ import annotations

import math
import warnings
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import torch
from gpytorch import kernels, settings
from linear_operator import operators as ops
from torch import Tensor

from ..runtime.shadow import own_copy, shadow
from . import stationary, stock
from .centring import centre_kernels
from .formula import Formula, Node
from .size import require_dense
from .terms import dense, exactly, is_root


class Builder:
    """
    Args:
        kept: The rows that are wanted; by default, all.

    Attributes:
        rows: Each ``(..., n, any)``.
        constants: Whatever does not run over rows.
    """

    def __init__(self, dtype: torch.dtype, batch: torch.Size, kept: Tensor | None = None) -> None:
        self._kept = kept
        self._dtype = dtype
        self._dimensions = len(batch) + 2
        self.rows: list[Tensor] = []
        self.constants: list[Tensor] = []

    def formula(self, terms: Sequence[ops.LinearOperator]) -> Formula:
        """Of the sum of ``terms_of(..., keep=)``. A term that is neither a kernel nor a root is made dense."""
        return Formula(("sum", *map(self._term, terms)) if terms else ("zero",), self._dtype)

    def _term(self, term: ops.LinearOperator) -> Node:
        if isinstance(term, ops.ConstantMulLinearOperator):
            return "scale", self._term(term.base_linear_op), self._constant(term.expanded_constant)
        if stock.is_square(term):
            return self._kernel(term.kernel, self._kept_rows(term.x1), term.params)
        if is_root(term):
            return "dot", _keep(self.rows, self._kept_rows(term.root.to_dense()).to(self._dtype))
        require_dense(torch.empty(0, dtype=self._dtype, device=term.device), term.batch_shape, term.shape[-1])
        matrix = dense(term)
        return self._table(matrix, self._kept_rows(torch.arange(matrix.shape[-1], device=matrix.device).unsqueeze(-1)))

    def _kept_rows(self, x: Tensor) -> Tensor:
        return x if self._kept is None else x.index_select(-2, self._kept)

    def _kernel(self, kernel: Any, x: Tensor, params: dict[str, Any]) -> Node:
        """As ``kernel.forward``: the kernel's own ``active_dims`` have been applied to x."""
        kind = stock.stock_type(kernel)
        if kind is kernels.ScaleKernel:
            inner = self._kernel(kernel.base_kernel, x, params)
            return "scale", inner, self._constant(kernel.outputscale[..., None, None])
        if parts := stock.parts_of(kernel):
            nodes = [self._kernel(part, stock.active_columns(part, x), params) for part in parts]
            return "sum" if kind is kernels.AdditiveKernel else "product", *nodes
        if kind in stock.STATIONARY:
            return self._stationary(kernel, stationary.centred(x))
        if kind is kernels.LinearKernel:
            return "dot", _keep(self.rows, (x * kernel.variance.sqrt()).to(self._dtype))
        if kind is kernels.ConstantKernel:
            ones = torch.ones_like(x[..., :1], dtype=self._dtype)
            return "scale", ("dot", _keep(self.rows, ones)), self._constant(kernel.constant.unsqueeze(-1))
        if kind is kernels.PolynomialKernel:
            offset = self._constant(kernel.offset.view(*kernel.batch_shape, 1, 1))
            return "polynomial", _keep(self.rows, x.to(self._dtype)), offset, int(kernel.power)
        if kind is kernels.IndexKernel and x.shape[-1] == 1:
            return self._table(kernel._eval_covar_matrix(), stock.task_indices(kernel, x))
        return self._any_kernel(kernel, x, params)

    def _stationary(self, kernel: Any, x: Tensor) -> Node:
        """x is centred and in float64, so that time stamps and map coordinates lose nothing to their origin."""
        kind = type(kernel)
        if kind in (kernels.RBFKernel, kernels.MaternKernel):
            nu = getattr(kernel, "nu", math.inf)
            return "correlation", _keep(self.rows, stationary.scaled(x, kernel.lengthscale, nu)), nu
        if kind is kernels.PeriodicKernel:  # the RBF kernel of points on circles
            points = stationary.circles(x, kernel.period_length, (2 * kernel.lengthscale.double()).rsqrt())
            return "correlation", _keep(self.rows, points), math.inf
        if kind is kernels.RQKernel:
            return "rational", _keep(self.rows, x / kernel.lengthscale), self._constant(kernel.alpha.unsqueeze(-1))
        if kind is kernels.CosineKernel:
            return "cosine", _keep(self.rows, x / kernel.period_length)
        if kind is kernels.PiecewisePolynomialKernel:
            return "piecewise", _keep(self.rows, x / kernel.lengthscale), x.shape[-1] // 2 + kernel.q + 1, kernel.q
        weights = self._constant(kernel.mixture_weights[..., None, None, None])
        frequencies = self._constant(kernel.mixture_means.unsqueeze(-2))
        scales = self._constant(kernel.mixture_scales.unsqueeze(-2))
        return "spectral", _keep(self.rows, x), weights, frequencies, scales

    def _table(self, matrix: Tensor, index: Tensor) -> Node:
        """``matrix[..., index, index]``."""
        batch = matrix.shape[:-2]
        first_rows = matrix.shape[-1] * torch.arange(batch.numel(), device=matrix.device).view(*batch, 1, 1)
        return "table", _keep(self.rows, first_rows + index), self._constant(matrix.contiguous())

    def _any_kernel(self, kernel: Any, x: Tensor, params: dict[str, Any]) -> Node:
        """By its own ``forward``, on a copy that takes its parameters from the constants."""
        twin = centre_kernels(shadow(kernel, own_copy))
        takes_batches = _takes_batches(twin, x, params)
        dimensions = self._dimensions
        i = _keep(self.rows, x)
        places = []
        for path, parameter in kernel.named_parameters(remove_duplicate=False):
            owner, _, name = path.rpartition(".")
            places.append((twin.get_submodule(owner), name, _keep(self.constants, parameter)))

        def entries(left: Sequence[Tensor], right: Sequence[Tensor], constants: Sequence[Tensor]) -> Tensor:
            for module, name, j in places:
                module._parameters[name] = constants[j]
            if takes_batches or left[i].ndim <= dimensions:
                return entries_of(twin, left[i], right[i], params)
            return torch.stack([entries_of(twin, a, b, params) for a, b in zip(left[i], right[i], strict=True)])

        return "call", entries

    def _constant(self, values: Tensor) -> int:
        return _keep(self.constants, values.to(self._dtype))


def entries_of(kernel: Any, left: Tensor, right: Tensor, params: dict[str, Any]) -> Tensor:
    """By the kernel's own ``forward``, as a dense matrix."""
    with exactly(), settings.lazily_evaluate_kernels(False):
        entries = kernel.forward(left, right, **params)
        return entries if isinstance(entries, Tensor) else dense(entries)


def _takes_batches(kernel: Any, x: Tensor, params: dict[str, Any]) -> bool:
    """Try an unknown kernel on a few rows: it must depend on each pair alone, and may take sets of rows at once."""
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
        with suppress(RuntimeError, ValueError, IndexError, AssertionError), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            together = entries_of(kernel, sets, sets, params)
            return together.shape == apart.shape and bool((together - apart).abs().max() <= tolerance)
    return False


def _keep(tensors: list[Tensor], tensor: Tensor) -> int:
    tensors.append(tensor)
    return len(tensors) - 1
