"""The measure of how much the folds err together, according to the model.

Let T_j be fold j's total of a score. Its standard error is read from the spread Σ (T_j − p_j ΣT)², where p_j is the
fold's share. That alone is right only for independent folds of one size. With C the covariance of the residuals,
squared errors have V_jk = Cov(T_j, T_k) = 2‖C_jk‖², and the spread is multiplied by Var(ΣT) / E[spread]. So the
data set the scale, and the model says only how folds overlap.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._support.host import to_numpy
from ..folds.batches import Layout

MOST_PROBES, FEWEST_PROBES = 64, 8
STRONGEST = 32  # So many directions of the errors are found by multiplying, and taken exactly.
PROBE_ELEMENTS = 2**23  # If values times probes exceed this, fewer probes are drawn.


class Overlap(NamedTuple):
    """The squared covariances of each value i: the sum of C_ij² over the values j of its own fold, and over all.

    Both are ``(..., values)``.
    """

    own: Tensor
    whole: Tensor


# A measure takes weights w on the values, ``(..., values)``, and gives the overlap of the residuals w e.
Measure = Callable[[Tensor], Overlap]
# It multiplies ``(..., values, any)`` by each fold's own block of C alone, and by all of C.
Times = Callable[[Tensor], Sequence[Tensor]]


class Dependence(NamedTuple):
    """The factors by which shared errors raise the variance of a mean score, and their degrees of freedom.

    Each field is in float64, and broadcasts against the batch. The fields are part of the stored format.

    Attributes:
        squared_error: The factor for each task's squared errors, about each fold's expected share, ``(..., tasks)``.
        mean_square_variance: The variance of each task's mean squared standardised residual, ``(..., tasks)``.
        raw_factor, raw_freedom: These hold for a score of all tasks that grows as the squared error, where each fold is
            expected to contribute by its size.
        standard_factor, standard_freedom: These hold for a score that grows as the squared standardised residual.
    """

    squared_error: Tensor
    mean_square_variance: Tensor
    raw_factor: Tensor
    raw_freedom: Tensor
    standard_factor: Tensor
    standard_freedom: Tensor

    def for_other_errors(self) -> Dependence:
        """Adapt it to errors on another scale than the Gaussian one, which keep only its correlations."""
        squared_error = self.standard_factor.unsqueeze(-1).expand_as(self.squared_error)
        return self._replace(
            squared_error=squared_error, raw_factor=self.standard_factor, raw_freedom=self.standard_freedom
        )

    def averaged(self, batch: torch.Size, dim: int) -> Dependence:
        by_task = [x.expand(*batch, -1) for x in self[:2]]
        return Dependence(*(x.mean(dim) for x in (*by_task, *(x.expand(batch) for x in self[2:]))))


def dependence_of(layout: Layout, variance: Tensor, measure: Measure, scale: Tensor | None = None) -> Dependence:
    """Sum the overlaps of the values by fold, and turn them into factors and degrees of freedom.

    Args:
        variance: The variance of each value, with only the batch dimensions that the covariance has.
        scale: What each error is multiplied by. Sets of targets that share a covariance all take the first one's.
    """
    variance = variance.detach().double()
    flags = layout.task_flags()
    standard = variance.rsqrt()
    raw = torch.ones_like(variance)
    if scale is not None:
        raw = raw * scale.detach()[(0,) * (scale.ndim - variance.ndim)]

    def by_fold(weights: Tensor) -> _Sums:
        return _Sums(*(to_numpy(layout.sum_by_fold(part)) for part in measure(weights)))

    raw_by_task = [by_fold(own * raw) for own in flags]
    standard_by_task = [by_fold(own * standard) for own in flags]
    raw_sums = raw_by_task[0] if len(flags) == 1 else by_fold(raw)
    standard_sums = standard_by_task[0] if len(flags) == 1 else by_fold(standard)

    expected = np.moveaxis(to_numpy(layout.sum_by_task(variance * raw.square())), -2, 0)
    with np.errstate(divide="ignore", invalid="ignore"):  # A task may have no value.
        factors = [_inflation(sums, own, own.sum(-1))[0] for sums, own in zip(raw_by_task, expected, strict=True)]
        totals = np.stack([sums.whole.sum(-1) for sums in standard_by_task], -1)
        fields = (
            np.stack(factors, -1),
            2 * totals / np.square(layout.task_sizes.sum(-1), dtype=float),
            *_inflation(raw_sums, layout.sizes, expected.sum((0, -1))),
            *_inflation(standard_sums, layout.sizes, layout.count),
        )
    return Dependence(*(torch.as_tensor(field, device=variance.device) for field in fields))


class _Sums(NamedTuple):
    """An overlap summed by fold, ``(..., folds)``. It is on the host, where work on a few numbers is quicker."""

    own: np.ndarray
    whole: np.ndarray


def _inflation(sums: _Sums, shares: np.ndarray, trace: np.ndarray | int) -> tuple[np.ndarray, np.ndarray]:
    """Compute the factor and the freedom. With M = I − p1ᵀ, the expected spread is the trace of W = M V Mᵀ."""
    shares = shares / shares.sum(-1, keepdims=True)
    total = sums.whole.sum(-1)
    diagonal = sums.own + shares * (shares * total[..., None] - 2 * sums.whole)
    spread = diagonal.sum(-1)
    count = (shares > 0).sum(-1)
    among_folds = spread**2 / np.square(diagonal).sum(-1) * (count - 1) / count
    freedom = np.maximum(np.minimum(among_folds, trace**2 / total), 1)
    known = (spread > 1e-9 * total) & (count > 1)
    return np.where(known, total / spread, np.nan), np.where(known, freedom, np.nan)


def from_covariance(layout: Layout, covariance: Tensor) -> Measure:
    squares = covariance.detach().double().square()
    own_squares = squares * (layout.owner.unsqueeze(-1) == layout.owner)

    def measure(weights: Tensor) -> Overlap:
        column = weights.square().unsqueeze(-1)
        return Overlap(*((column * (matrix @ column)).squeeze(-1) for matrix in (own_squares, squares)))

    return measure


def from_variances(variance: Tensor) -> Measure:
    """Measure the overlap of residuals that are all but independent."""

    def measure(weights: Tensor) -> Overlap:
        squares = (weights.square() * variance).square()
        return Overlap(squares, squares)

    return measure


def from_products(times: Times, like: Tensor, deflates: bool = False) -> Measure:
    """Estimate the overlap from random signs z, for which E (C z)_i² = Σ_j C_ij².

    Args:
        deflates: Take the strongest directions exactly, and probe only the rest. That doubles the work, but leaves
            little to chance even where a few directions hold most of the errors.
    """
    count = min(MOST_PROBES, max(FEWEST_PROBES, PROBE_ELEMENTS // like.numel()))
    count -= count % FEWEST_PROBES
    signs = _signs(like, count + STRONGEST * deflates)

    def measure(weights: Tensor) -> Overlap:
        column = weights.to(like.dtype).unsqueeze(-1)
        probes = signs[..., :count]
        if deflates:
            span = _strongest(times, column, signs[..., count:])
            probes = probes.to(span)
            probes = torch.cat([span * count**0.5, probes - span @ (span.mT @ probes)], -1)
        products = times(column * probes)
        return Overlap(*((torch.linalg.vector_norm(own, dim=-1) * weights).square() / count for own in products))

    return measure


def sketched_spectrum(times: Times, weights: Tensor, count: int, squares: Tensor) -> Tensor:
    """Give eigenvalues that stand for those of a correlation matrix: its largest ones, and equal ones for the rest.

    Args:
        weights: One over the standard deviation for ``count`` of the values, and 0 for the others.
        squares: The sum of the squares of all its eigenvalues. The rest are made to keep that sum, and their own.
    """
    column = weights.unsqueeze(-1)
    span = _strongest(times, column, _strongest(times, column, _signs(weights, STRONGEST)))
    largest = torch.linalg.eigvalsh(span.mT @ (column * times(column * span)[1])).double().clamp_min(0)[..., -count:]
    total = (count - largest.sum(-1, keepdim=True)).clamp_min(0)
    places = torch.arange(count - largest.shape[-1], device=weights.device)
    number = total.square() / (squares.unsqueeze(-1) - largest.square().sum(-1, keepdim=True))
    number = torch.where(number > 0, number, len(places)).round().clamp(1, max(1, len(places)))
    return torch.cat([largest, (places < number) * total / number], -1)


def _strongest(times: Times, column: Tensor, start: Tensor) -> Tensor:
    """Multiply some vectors by the covariance of the weighted values, and make them orthonormal."""
    return torch.linalg.qr(column * times(column * start)[1]).Q


def _signs(like: Tensor, count: int) -> Tensor:
    """Draw random signs with a private seed, ``(values, count)``."""
    generator = torch.Generator().manual_seed(0)
    shapes = [(like.shape[-1], FEWEST_PROBES)] * (count // FEWEST_PROBES)
    bits = [torch.randint(2, shape, generator=generator, dtype=torch.int8, device="cpu") for shape in shapes]
    return (2 * torch.cat(bits, -1) - 1).to(like.device)
