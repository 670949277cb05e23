"""A formula on many small sets of rows: each distinct pair once, with the sets as the innermost dimension.

That halves the entries, and every operation runs over long contiguous lines. It serves sums and products of RBF,
Matérn and periodic kernels on few columns, and gives first derivatives only.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import lru_cache, reduce
from typing import Any, NamedTuple

import torch
from torch import Tensor

from . import stationary
from .formula import Formula, Node

MOST_COLUMNS = 8  # With more columns, a matrix product takes distances faster.


class Pairs(NamedTuple):
    """The distinct pairs of the rows of one set.

    Pair (k, i) joins row i to the row k steps further round a circle, so that the second rows are a view and need no
    gather. The pairs of a row with itself come first.

    Attributes:
        by_entry: The number of the pair for each entry of the flattened matrix.
        incidence: ``(size, pairs)``: 1 for a pair's first row, and −1 for its second.
    """

    first: Tensor
    second: Tensor
    by_entry: Tensor
    incidence: Tensor


@lru_cache(maxsize=8)
def pairs_of(size: int, device: torch.device) -> Pairs:
    with torch.inference_mode(False):
        first = torch.arange(size, device="cpu").repeat(size // 2 + 1)
        second = (first + torch.arange(len(first), device="cpu") // size) % size
        by_entry = first.new_empty(size, size)
        by_entry[first, second] = by_entry[second, first] = torch.arange(len(first), device="cpu")
        identity = torch.eye(size, dtype=torch.float64, device="cpu")
        incidence = identity[:, first] - identity[:, second]
        return Pairs(*(x.to(device) for x in (first, second, by_entry.flatten(), incidence)))


def takes_pairs(node: Node, rows: Sequence[Tensor]) -> bool:
    kind, *arguments = node
    if kind == "correlation":
        return rows[arguments[0]].shape[-1] <= MOST_COLUMNS
    parts = [part for part in arguments if isinstance(part, tuple)]
    return kind in ("sum", "product", "scale") and all(takes_pairs(part, rows) for part in parts)


def entries_by_pair(formula: Formula, rows: Sequence[Tensor], constants: Sequence[Tensor]) -> Tensor:
    """Evaluate a formula on row tensors of ``(sets, size, any)``, giving ``(pairs, sets)``."""

    def entries(node: Node) -> Tensor:
        kind, *arguments = node
        if kind == "correlation":
            points = rows[arguments[0]].permute(2, 1, 0).contiguous()
            return _Correlation.apply(points, arguments[1], formula.dtype)
        if kind == "scale":
            return _Scale.apply(entries(arguments[0]), constants[arguments[1]])
        return reduce(torch.add if kind == "sum" else torch.mul, map(entries, arguments))

    return entries(formula.tree)


def outer_by_pair(left: Tensor, right: Tensor) -> Tensor:
    """Turn a gradient ``left rightᵀ`` on each whole matrix, both ``(sets, size)``, into the gradient on its pairs."""
    left = left.T.contiguous()
    right = right.T.contiguous()
    outer = _by_pair(torch.mul, left, right).addcmul_(_onward(left), right)
    outer[0] *= 0.5
    if len(left) % 2 == 0:  # Rows that stand opposite each other are paired twice.
        outer[-1] *= 0.5
    return outer.flatten(0, 1)


def _by_pair(operation: Callable[..., Tensor], first: Tensor, second: Tensor) -> Tensor:
    """Apply an operation to each pair, into a contiguous tensor. Torch would lay it out by the view's strides."""
    onward = _onward(second)
    return operation(first, onward, out=first.new_empty(onward.shape))


def _onward(values: Tensor) -> Tensor:
    """View ``(size, sets)`` as the second row of each pair, ``(steps, size, sets)``."""
    size, sets = values.shape
    doubled = torch.cat([values, values[: size // 2]])
    return doubled.as_strided((size // 2 + 1, size, sets), (sets, sets, 1))


class _Scale(torch.autograd.Function):
    """A product whose gradient on the factor is one dot product, where autograd would make a product and sum it."""

    @staticmethod
    def forward(ctx: Any, entries: Tensor, factor: Tensor) -> Tensor:
        ctx.save_for_backward(entries, factor)
        return entries * factor

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, Tensor]:
        entries, factor = ctx.saved_tensors
        return grad * factor, torch.dot(grad.flatten(), entries.flatten()).view_as(factor)


class _Correlation(torch.autograd.Function):
    """The Matérn or RBF correlation of each pair within small sets of points, with its gradient written out."""

    @staticmethod
    def forward(ctx: Any, points: Tensor, nu: float, dtype: torch.dtype) -> Tensor:
        """Correlate each pair of the points, which are ``(columns, size, sets)``."""
        pairs = pairs_of(points.shape[1], points.device)
        lags = [_by_pair(torch.sub, x, x).flatten(0, 1) for x in points]
        squares = lags[0].square() if ctx.needs_input_grad[0] else lags[0].square_()
        for lag in lags[1:]:
            squares.addcmul_(lag, lag)
        value, slope = stationary.profile_(squares.to(dtype), nu, ctx.needs_input_grad[0])
        ctx.save_for_backward(pairs.incidence, slope, *lags)
        ctx.nu = nu
        return value

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        incidence, slope, *lags = ctx.saved_tensors
        # The lags may be overwritten, since a graph is run once.
        sums = torch.stack([incidence @ lag.mul_(grad).mul_(slope) for lag in lags])
        return sums.mul_(stationary.slope_factor(ctx.nu)), None, None
