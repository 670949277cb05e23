"""What "near" means for a kernel.

A kernel is read as a sum of terms. For each term, rows are mapped to points whose squared distance is roughly
−2 log correlation, so the factors of a product stand side by side. The neighbour search and ``Folds.matching``
both take their distances from here.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from functools import reduce
from itertools import combinations
from typing import Any, NamedTuple

import torch
from gpytorch import kernels
from gpytorch.lazy import LazyEvaluatedKernelTensor
from linear_operator import operators as ops
from linear_operator.utils.errors import NanError
from torch import Tensor

from . import stationary, stock
from .measured import category_points, measured_points

MOST_TERMS = 16  # products of sums multiply out; those of the largest variance are kept
NEGLIGIBLE = 1e-8  # a term's share of the variance
# Terms share one set of points if their distances agree, up to one scale, within this factor.
ALIKE = 3.0
SAMPLE = 256  # rows on which terms are compared
RADIAL = (
    kernels.RBFKernel,
    kernels.MaternKernel,
    kernels.RQKernel,
    kernels.PiecewisePolynomialKernel,
    kernels.RFFKernel,
)
WITHOUT_DISTANCE = (*stock.LOW_RANK, kernels.PolynomialKernel)


class Term(NamedTuple):
    """The points of each factor, ``(..., rows, any)``, and the variance, averaged over any batch."""

    factors: tuple[Tensor, ...]
    variance: float

    def points(self) -> Tensor:
        return side_by_side(self.factors)


def terms_by_distance(covariance: ops.LinearOperator, model: Any, inputs: Sequence[Any], rows: int) -> list[Term]:
    """The terms that differ in which rows they call near, from the largest variance down.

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
        return _merged(_largest(terms))


def common_points(terms: list[Term]) -> Tensor:
    """One set of points for all terms, each counted by its share of the variance, ``(..., rows, any)``."""
    total = sum(term.variance for term in terms) or 1.0
    return side_by_side([term.points() * math.sqrt(term.variance / total or 1.0) for term in terms])


def side_by_side(parts: Sequence[Tensor]) -> Tensor:
    batch = torch.broadcast_shapes(*(part.shape[:-2] for part in parts))
    return torch.cat([part.expand(*batch, -1, -1) for part in parts], -1)


def _has_rows(x: Any, rows: int) -> bool:
    return isinstance(x, Tensor) and x.ndim > 1 and x.shape[-2] == rows


def _kernels_of(operator: Any, rows: int, scale: float = 1.0) -> Iterator[tuple[LazyEvaluatedKernelTensor, float]]:
    if isinstance(operator, LazyEvaluatedKernelTensor):
        if _has_rows(operator.x1, rows):
            yield operator, scale
        return
    if isinstance(operator, ops.ConstantMulLinearOperator):
        scale *= _mean(operator.expanded_constant)
    for part in getattr(operator, "_args", ()):
        yield from _kernels_of(part, rows, scale)


def _terms(kernel: Any, x: Tensor, params: dict[str, Any]) -> list[Term]:
    """As ``kernel.forward``: the kernel's own ``active_dims`` have been applied to x."""

    def of_part(part: Any) -> list[Term]:
        return _terms(part, stock.active_columns(part, x), params)

    if _is(kernel, kernels.ScaleKernel):
        return _scaled(_terms(kernel.base_kernel, x, params), _mean(kernel.outputscale))
    if _is(kernel, kernels.AdditiveKernel):
        return [term for part in kernel.kernels for term in of_part(part)]
    if _is(kernel, kernels.ProductKernel):
        return reduce(_product, map(of_part, kernel.kernels))
    if _is(kernel, kernels.MultitaskKernel):
        return _terms(kernel.data_covar_module, x, params)
    if _is(kernel, kernels.LCMKernel):
        return [term for part in kernel.covar_module_list for term in _terms(part, x, params)]
    if isinstance(kernel, kernels.InducingPointKernel | kernels.GridKernel):
        return of_part(kernel.base_kernel)
    if _is(kernel, kernels.SpectralMixtureKernel):
        return _spectral(kernel, stationary.centred(x))
    if _is(kernel, *WITHOUT_DISTANCE):
        return [Term((), _mean(kernel.forward(x[..., :SAMPLE, :], x[..., :SAMPLE, :], diag=True)))]
    return [_single(kernel, x, params)]


def _single(kernel: Any, x: Tensor, params: dict[str, Any]) -> Term:
    if _is(kernel, *RADIAL) or (isinstance(kernel, RADIAL) and kernel.num_outputs_per_input(x, x) != 1):
        return Term((stationary.centred(x) / kernel.lengthscale,), 1.0)
    if _is(kernel, kernels.PeriodicKernel):
        return Term((stationary.circles(stationary.centred(x), kernel.period_length, kernel.lengthscale.rsqrt()),), 1.0)
    if _is(kernel, kernels.CosineKernel):  # whose sign turns over after one period_length, which tells as much
        return Term((stationary.circles(stationary.centred(x), kernel.period_length, 0.5),), 1.0)
    if _is(kernel, kernels.IndexKernel) and x.shape[-1] == 1:
        matrix = kernel._eval_covar_matrix()
        points = category_points(matrix, stock.task_indices(kernel, x))
        return Term((points,), _mean(matrix.diagonal(dim1=-2, dim2=-1)))
    points, variance = measured_points(kernel, x, params)
    return Term((points,) if points.shape[-1] else (), variance)


def _spectral(kernel: Any, x: Tensor) -> list[Term]:
    """For each column, a sum of waves that decay. A trough tells as much as a crest, hence half a period."""
    columns = []
    for d, column in enumerate(x.split(1, -1)):
        waves = []
        for q in range(kernel.num_mixtures):
            decay = 2 * math.pi * kernel.mixture_scales[..., q, :, d : d + 1] * column
            phase = stationary.circles(column, 0.5 / kernel.mixture_means[..., q, :, d : d + 1], 0.5)
            waves.append(Term((decay, phase), _mean(kernel.mixture_weights[..., q])))
        columns.append(waves)
    return reduce(_product, columns)


def _guessed(model: Any, inputs: Sequence[Tensor]) -> list[Term]:
    """The product of the model's kernels, each on the first input that suits it: indices for an ``IndexKernel``."""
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
    return reduce(_product, factors)


def _is(kernel: Any, *kinds: type) -> bool:
    """One of these kinds, or a subclass that computes as its parent does."""
    own = stock.stock_type(kernel)
    return own is not None and any(issubclass(own, kind) and own.forward is kind.forward for kind in kinds)  # type: ignore[attr-defined]


def _mean(values: Tensor) -> float:
    return values.abs().mean().item()


def _scaled(terms: list[Term], scale: float) -> list[Term]:
    return [Term(term.factors, term.variance * scale) for term in terms]


def _product(first: list[Term], second: list[Term]) -> list[Term]:
    return _largest([Term(a.factors + b.factors, a.variance * b.variance) for a in first for b in second])


def _largest(terms: list[Term]) -> list[Term]:
    ranked = sorted(terms, key=lambda term: -term.variance)[:MOST_TERMS]
    leading = max((term.variance for term in ranked if term.factors), default=0.0)
    return [term for term in ranked if not term.variance < NEGLIGIBLE * leading]


def _merged(terms: list[Term]) -> list[Term]:
    """Of terms that are alike, the one that falls off fastest stands for all."""
    for i, j in combinations(range(len(terms)), 2):
        stretch = _stretch(terms[i].points(), terms[j].points())
        if stretch is not None:
            faster = terms[j] if stretch > 1 else terms[i]
            joined = Term(faster.factors, terms[i].variance + terms[j].variance)
            return _merged([*terms[:i], joined, *terms[i + 1 : j], *terms[j + 1 :]])
    return terms


def _stretch(first: Tensor, second: Tensor) -> float | None:
    """The typical ratio of distances among the second points to those among the first, if all ratios are alike."""
    some = torch.linspace(0, first.shape[-2] - 1, min(SAMPLE, first.shape[-2]), device=first.device).long()
    samples = [points[..., some, :] for points in (first, second)]
    distances = [torch.cdist(x, x, compute_mode="donot_use_mm_for_euclid_dist") for x in samples]
    a, b = torch.broadcast_tensors(*distances)
    apart = (a > 1e-9 * a.max()) | (b > 1e-9 * b.max())
    if not apart.any():
        return 1.0
    ratios = b[apart] / a[apart]
    return ratios.median().item() if 0 < ratios.max() <= ALIKE * ratios.min() < math.inf else None
