"""What "near" means for a kernel: by its known form, or by the correlations that it gives.

A kernel is read as a sum of terms. For each term, rows are mapped to points whose squared distance is roughly −2 log
correlation, so the factors of a product stand side by side. The neighbour search and ``Folds.matching`` both take their
distances from here.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from functools import reduce
from itertools import combinations
from typing import Any

import torch
from gpytorch import kernels
from gpytorch.kernels import Kernel
from gpytorch.lazy import LazyEvaluatedKernelTensor
from gpytorch.models import GP
from linear_operator import operators as ops
from linear_operator.utils.errors import NanError
from torch import Tensor

from ..._support.process import muted
from ..._support.shadow import shadow
from ...aliases import Keywords
from . import stationary, stock
from .centring import centre_kernels
from .kernel_table import KERNELS, radial_terms
from .points import (
    LEAST_CORRELATION,
    Term,
    category_points,
    largest,
    mean_size,
    product,
    side_by_side,
    unsigned_correlation,
)
from .stock import inverse_lengthscales
from .tiles import entries_of

MOST_CATEGORIES = 1000
ROUNDING = 1e-12  # A fall in correlation below this may be mere rounding.

# Terms share one set of points if their distances agree, up to one scale, within this factor.
ALIKE = 3.0
SAMPLE = 256  # Terms are compared on this many rows.


def measured_points(kernel: Kernel, x: Tensor, params: Keywords) -> tuple[Tensor, float]:
    """Measure the points and the variance of any kernel, by moving one row along each column of the data."""
    twin = centre_kernels(shadow(kernel))
    middle = x.shape[-2] // 2
    base = x[..., middle : middle + 1, :]

    def along(column: int, values: Tensor) -> Tensor:
        """Compute the covariance of copies of the base row that hold these values in one column."""
        rows = base.expand(*base.shape[:-2], len(values), -1).clone()
        rows[..., column] = values.to(x.dtype)
        covariance = entries_of(twin, rows, rows, params)
        if covariance.shape[-1] != len(values):
            raise ValueError("the kernel has several outputs for each row")
        return covariance

    try:
        with muted():
            columns = [_column_points(along, i, x[..., i : i + 1]) for i in range(x.shape[-1])]
            variance = entries_of(twin, base, base, params).abs().mean().item()
    except (RuntimeError, ValueError, IndexError, AssertionError):  # The kernel takes only the rows that it knows.
        return stationary.centred(x) * inverse_lengthscales(kernel, x.double()), 1.0
    columns = [points for points in columns if points.any()]
    if not columns:
        return x[..., :0].double(), variance
    return side_by_side(columns), variance


def _column_points(along: Callable[[int, Tensor], Tensor], column: int, values: Tensor) -> Tensor:
    """Turn one column into coordinates, by probing how the kernel's correlation falls along it."""
    low = values.min().double()
    span = values.max().double() - low
    if not span > 0:
        return torch.zeros_like(values, dtype=torch.float64)
    if (values == values.long()).all():
        levels, index = values.unique(return_inverse=True)
        # A kernel of categories sees no difference between a quarter and a half of a step; a smooth one does.
        near = unsigned_correlation(along(column, low + low.new_tensor([0, 0.25, 0.45])))
        is_discrete = not values.is_floating_point() or (near[..., 0, 1] == near[..., 0, 2]).all()
        if is_discrete and len(levels) <= MOST_CATEGORIES:
            return category_points(along(column, levels), index)
    # Rates are read where the correlation first falls to that of one lengthscale, or else at the widest step.
    steps = span * 2 ** torch.linspace(-30, 0, 121, dtype=torch.float64, device=values.device)
    correlation = unsigned_correlation(along(column, low + torch.nn.functional.pad(steps, (1, 0))))[..., 0, 1:]
    squares = -2 * correlation.clamp(LEAST_CORRELATION, 1).log()
    crossing = ((squares < 1).long().cumprod(-1).sum(-1, keepdim=True)).clamp_max(len(steps) - 1)
    reached = squares.gather(-1, crossing)
    rate = torch.where(reached > ROUNDING, reached.sqrt(), 0) / steps[crossing]
    return stationary.centred(values) * rate.unsqueeze(-1)


def terms_by_distance(covariance: ops.LinearOperator, model: GP, inputs: Sequence[Any], rows: int) -> list[Term]:
    """List the terms that differ in which rows they call near, from the largest variance down.

    A model that evaluates its kernels in ``forward`` hides what they are given, and its own inputs serve.
    """
    with torch.no_grad():
        given = list(_kernels_of(covariance, rows))
        terms = [term for lazy, scale in given for term in _scaled(_terms(lazy.kernel, lazy.x1, lazy.params), scale)]
        inputs = [lazy.x1 for lazy, _ in given] or [x for x in inputs if _has_rows(x, rows)]
        if not inputs:
            raise TypeError(
                "neighbors= and Folds.matching need a kernel of tensor inputs, a row for each value, to tell which "
                "rows are near"
            )
        terms = [term for term in terms or _guessed(model, inputs) if term.factors]
        terms = terms or [Term((stationary.centred(inputs[0]),), 1.0)]
        if not all(points.isfinite().all() for term in terms for points in term.factors):
            raise NanError("the kernel's inputs or lengthscales have NaN or infinite entries: check the parameters")
        return _merged(largest(terms))


def common_points(terms: list[Term]) -> Tensor:
    """Make one set of points for all terms, each weighted by its share of the variance, ``(..., rows, any)``."""
    total = sum(term.variance for term in terms) or 1.0
    return side_by_side([term.points() * math.sqrt(term.variance / total or 1.0) for term in terms])


def _has_rows(x: object, rows: int) -> bool:
    return isinstance(x, Tensor) and x.ndim > 1 and x.shape[-2] == rows


def _kernels_of(
    operator: ops.LinearOperator, rows: int, scale: float = 1.0
) -> Iterator[tuple[LazyEvaluatedKernelTensor, float]]:
    if isinstance(operator, LazyEvaluatedKernelTensor):
        if _has_rows(operator.x1, rows):
            yield operator, scale
        return
    if isinstance(operator, ops.ConstantMulLinearOperator):
        scale *= mean_size(operator.expanded_constant)
    for part in getattr(operator, "_args", ()):
        yield from _kernels_of(part, rows, scale)


def _terms(kernel: kernels.Kernel, x: Tensor, params: Keywords) -> list[Term]:
    """List a kernel's terms. As in ``kernel.forward``, its own ``active_dims`` must have been applied to x."""

    def of_part(part: kernels.Kernel) -> list[Term]:
        return _terms(part, stock.active_columns(part, x), params)

    if stock.computes_as(kernel, kernels.ScaleKernel):
        return _scaled(_terms(kernel.base_kernel, x, params), mean_size(kernel.outputscale))
    if stock.computes_as(kernel, kernels.AdditiveKernel):
        return [term for part in kernel.kernels for term in of_part(part)]
    if stock.computes_as(kernel, kernels.ProductKernel):
        return reduce(product, map(of_part, kernel.kernels))
    if stock.computes_as(kernel, kernels.MultitaskKernel):
        return _terms(kernel.data_covar_module, x, params)
    if stock.computes_as(kernel, kernels.LCMKernel):
        return [term for part in kernel.covar_module_list for term in _terms(part, x, params)]
    if isinstance(kernel, kernels.InducingPointKernel | kernels.GridKernel):
        return of_part(kernel.base_kernel)
    entry = next((entry for kind, entry in KERNELS.items() if stock.computes_as(kernel, kind)), None)
    if entry is not None and entry.terms is not None and (terms := entry.terms(kernel, x)) is not None:
        return terms
    if stock.inherited_entry(kernel).terms is radial_terms and kernel.num_outputs_per_input(x, x) != 1:
        return radial_terms(kernel, x)  # This is a kernel with derivatives.
    points, variance = measured_points(kernel, x, params)
    return [Term((points,) if points.shape[-1] else (), variance)]


def _guessed(model: GP, inputs: Sequence[Tensor]) -> list[Term]:
    """Guess that the model multiplies its kernels, and that each reads the first input that suits it."""
    factors = [[Term((), 1.0)]]
    for kernel in stock.outermost_kernels(model):
        wants_indices = all(isinstance(leaf, kernels.IndexKernel) for leaf in stock.leaves_of(kernel))
        for x in inputs:
            columns = x.shape[-1] if kernel.active_dims is None else len(kernel.active_dims)
            widths = {leaf.ard_num_dims for leaf in stock.leaves_of(kernel) if leaf.active_dims is None}
            in_range = kernel.active_dims is None or int(kernel.active_dims.max()) < x.shape[-1]
            if x.is_floating_point() != wants_indices and in_range and widths <= {None, columns}:
                factors.append(_terms(kernel, stock.active_columns(kernel, x), {}))
                break
    return reduce(product, factors)


def _scaled(terms: list[Term], scale: float) -> list[Term]:
    return [Term(term.factors, term.variance * scale) for term in terms]


def _merged(terms: list[Term]) -> list[Term]:
    """Merge the terms that are alike. The one that falls off fastest stands for the others."""
    for i, j in combinations(range(len(terms)), 2):
        stretch = _stretch(terms[i].points(), terms[j].points())
        if stretch is not None:
            faster = terms[j] if stretch > 1 else terms[i]
            joined = Term(faster.factors, terms[i].variance + terms[j].variance)
            return _merged([*terms[:i], joined, *terms[i + 1 : j], *terms[j + 1 :]])
    return terms


def _stretch(first: Tensor, second: Tensor) -> float | None:
    """Return the typical ratio of the second points' distances to the first's, or ``None`` if the ratios differ."""
    some = torch.linspace(0, first.shape[-2] - 1, min(SAMPLE, first.shape[-2]), device=first.device).long()
    samples = [points[..., some, :] for points in (first, second)]
    distances = [torch.cdist(x, x, compute_mode="donot_use_mm_for_euclid_dist") for x in samples]
    a, b = torch.broadcast_tensors(*distances)
    apart = (a > 1e-9 * a.max()) | (b > 1e-9 * b.max())
    if not apart.any():
        return 1.0
    ratios = b[apart] / a[apart]
    return ratios.median().item() if 0 < ratios.max() <= ALIKE * ratios.min() < math.inf else None
