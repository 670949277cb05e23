"""The measure of how much residuals from neighbours overlap.

Each residual is vᵀr for weights v on its own neighbourhood, so two of them have the covariance vᵀΣ v′. For few rows
that is taken for all pairs. For many, some values are sampled, and each is paired with its nearest values among all,
among a quarter of them, a sixteenth and so on. A pair then stands for all those at its distance.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy
import torch
from torch import Tensor

from ..._support import memory
from ..._support.host import to_numpy
from ...folds.batches import Layout
from ...held_out import dependence
from ...held_out.dependence import Measure, Overlap
from ...models.kernels.tiles import Tiled
from .local_kriging import kriging_weights
from .neighborhoods import Neighborhoods

MOST_DENSE = 2000  # All pairs are taken for up to this many values or cells.
ANCHORS = 256  # Otherwise this many values are sampled.
PARTNERS, THINNING = 8, 4


class PairSample(NamedTuple):
    """Pairs of values, each with the number of all pairs that it stands for."""

    first: np.ndarray
    second: np.ndarray
    weight: np.ndarray


def overlap_measure(
    matrix: Tiled,
    basis: Tensor | None,
    neighborhoods: Neighborhoods,
    layout: Layout,
    variance: Tensor,
    points: np.ndarray,
) -> Measure:
    """Make the measure of the overlap, which is exact for few values and sampled for many.

    Args:
        points: Points that are near where the kernel calls them near, ``(cells, any)``.
    """
    size = max(layout.count, layout.cells.count)
    if size <= MOST_DENSE and neighborhoods.index_on_host.shape[1] * size**3 <= 2e10:
        cells, weights = kriging_weights(matrix, basis, neighborhoods)
        operator = weights.new_zeros(*weights.shape[:-1], layout.cells.count).scatter_add_(-1, cells, weights)
        operator = operator.movedim(0, -2)
        return dependence.from_covariance(layout, operator @ matrix.times(operator.mT))
    importance = to_numpy(variance.double().reshape(-1, layout.count).mean(0))
    pairs = _sample_pairs(points[to_numpy(layout.cell)], importance, layout)
    squares = _covariances(matrix, basis, neighborhoods, pairs).double().square() * layout.tensor(pairs.weight)
    first = layout.tensor(pairs.first)
    second = layout.tensor(pairs.second)
    same_fold = layout.owner[first] == layout.owner[second]

    def measure(weights: Tensor) -> Overlap:
        """Add the sampled pairs to the diagonal, which is known for every value."""
        diagonal = (weights.square() * variance).square()
        terms = squares * (weights[..., first] * weights[..., second]).square()
        return Overlap(diagonal.index_add(-1, first, terms * same_fold), diagonal.index_add(-1, first, terms))

    return measure


def _sample_pairs(points: np.ndarray, variance: np.ndarray, layout: Layout) -> PairSample:
    """Sample pairs, with a private seed. Values of large variance overlap most, so they are drawn more often."""
    random = np.random.default_rng(0)
    count = len(points)
    chance = 0.5 / count + 0.25 * variance / variance.sum() + 0.25 * variance**2 / (variance**2).sum()
    # Evenly spaced draws, fold after fold, give each fold its share.
    marks = (np.arange(ANCHORS) + random.random()) / ANCHORS
    anchors = layout.value_numbers[np.searchsorted(np.cumsum(chance[layout.value_numbers]), marks).clip(max=count - 1)]
    points = points - points[anchors[0]]
    # A tiny jitter gives the rows of one site an order.
    points += 1e-7 * (np.abs(points[anchors]).max() or 1.0) * random.random(points.shape)
    pool = np.arange(count)
    reached = np.zeros((ANCHORS, 1))
    found = []
    while True:
        tree = scipy.spatial.KDTree(
            points[pool], leafsize=64, balanced_tree=False, compact_nodes=False, copy_data=False
        )
        is_last = len(pool) <= 2 * PARTNERS
        distance, nearest = tree.query(points[anchors], len(pool) if is_last else PARTNERS + 1)
        # The last one found only marks where the next, thinner pool takes over.
        limit = np.inf if is_last else np.maximum(distance[:, -1:], reached)
        rows, ranks = np.nonzero((distance >= reached) & (distance < limit) & (pool[nearest] != anchors[:, None]))
        weight = count / len(pool) / (ANCHORS * chance[anchors[rows]])
        found.append(PairSample(anchors[rows], pool[nearest[rows, ranks]], weight))
        if is_last:
            return PairSample(*map(np.concatenate, zip(*found, strict=True)))
        reached = np.asarray(limit)
        pool = random.choice(pool, len(pool) // THINNING, replace=False, shuffle=False)


def _covariances(matrix: Tiled, basis: Tensor | None, neighborhoods: Neighborhoods, pairs: PairSample) -> Tensor:
    """Compute the covariance of each pair of residuals, ``(..., pairs)``."""
    values, inverse = np.unique(np.stack([pairs.first, pairs.second]), return_inverse=True)
    cells, weights = kriging_weights(matrix, basis, neighborhoods.take(values))
    both = torch.as_tensor(inverse.reshape(2, -1), device=cells.device)
    step = memory.chunk_length(weights, cells[0].numel() * cells.shape[-1], tiles=0.75, copies=8)
    parts = []
    for first, second in both.split(step, -1):
        block = matrix.between(cells[first], cells[second])
        parts.append((weights[first].unsqueeze(-2) @ block @ weights[second].unsqueeze(-1))[..., 0, 0])
    return torch.cat(parts).movedim(0, -1)
