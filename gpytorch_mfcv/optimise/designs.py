"""The starting points that a fit tries, and the scales of the inputs that they refer to."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from torch import Tensor

from ..runtime.host import to_numpy


class Design(NamedTuple):
    """A starting point, in terms of the data's own scales.

    Attributes:
        share: Each lengthscale starts at this share of its column's standard deviation. ``None`` keeps the present
            ones.
        noise: The noise starts at this share of the targets' variance.
        rank: Which of the candidate periods to start from, where 0 is the likeliest.
        is_within: Whether the standard deviations are those within each column's clusters.
    """

    share: float | None
    noise: float
    rank: int = 0
    is_within: bool = False


# The first start is the best of these and the present values. The benchmark suite "optima" judges all the designs.
FIRST = (Design(None, 0.1), Design(0.2, 0.1), Design(1.0, 0.1))
# A single run most often fails by taking short-range signal for noise, which the first two of these prevent.
FURTHER = (Design(0.04, 0.01), Design(0.01, 0.01), Design(3.0, 0.01), Design(0.2, 0.5, rank=1))
FOR_PERIODS = Design(1.0, 0.3)
# Where a column has far clusters, as two campaigns or one wild cell make, all of the above are too long for either.
FIRST_WITHIN = Design(1.0, 0.1, is_within=True)
FURTHER_WITHIN = (Design(1.0, 0.3, is_within=True), Design(0.2, 0.01, is_within=True))
# A gap of this many times the median gap between a column's values parts two clusters. Among evenly spread values, the
# widest is about ten times the median.
WIDE_GAP = 50
TIGHT = 0.1  # Clusters count if the spread within them is below this share of the column's spread.
ROUNDING = 1e-9
MOST_SORTED = 2000  # The clusters are looked for among this many rows at most.


def spread_of(x: Tensor) -> Tensor:
    """Give the standard deviation of each column, ``(..., 1, columns)``."""
    return x.double().std(-2, correction=0, keepdim=True)


def shares_within(x: Tensor, spread: Tensor) -> np.ndarray:
    """Give each column's standard deviation within its clusters over its whole one, or 1 if it has no far clusters."""
    stride = math.ceil(x.shape[-2] / MOST_SORTED)
    sample = to_numpy(x[..., ::stride, :].double())
    columns = np.sort(sample.reshape(-1, *sample.shape[-2:])[0].T)
    wholes = to_numpy(spread).reshape(-1, len(columns))[0]
    shares = np.array(list(map(_spread_within, columns))) / np.maximum(wholes, 1e-300)
    return np.where((shares > ROUNDING) & (shares < TIGHT), shares, 1.0)


def _spread_within(column: np.ndarray) -> float:
    gaps = np.diff(column)
    steps = np.sort(gaps[gaps > 0])
    if not len(steps):
        return 0.0
    cluster = np.append(0, np.cumsum(gaps > WIDE_GAP * steps[(len(steps) - 1) // 2]))
    centres = np.bincount(cluster, column) / np.bincount(cluster)
    return float(np.std(column - centres[cluster]))
