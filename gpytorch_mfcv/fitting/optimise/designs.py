"""The starting points that a fit tries, and the scales and the frequencies of the data that they refer to.

The times of a series may be irregular. They are rounded to a fine grid, so that one Fourier transform serves any number
of rows.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import scipy
from torch import Tensor

from ..._support.host import to_numpy

# A gap of this many times the median gap between a column's values parts two clusters. Among evenly spread values, the
# widest is about ten times the median.
WIDE_GAP = 50
TIGHT = 0.1  # Clusters count if the spread within them is below this share of the column's spread.
ROUNDING = 1e-9
MOST_SORTED = 2000  # The clusters are looked for among this many rows at most.
MOST_CELLS = 2**22
PADDING = 8  # Each cycle over the span gets this many frequencies.
PERIODS = 8  # At most this many periods are tried.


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


class Periodogram:
    """The periodogram of the targets less a cubic in the times. Missing targets are NaN.

    Attributes:
        trend_share: The share of the variance that the cubic explains.
    """

    def __init__(self, times: np.ndarray, targets: np.ndarray) -> None:
        seen = np.isfinite(targets)
        times = times[seen]
        targets = targets[seen]
        gaps = np.diff(np.unique(times))
        self.trend_share = 0.0
        self._peaks = np.empty(0)
        self._power = np.empty(0)
        self._prominence = np.empty(0)
        self._span = gaps.sum() or 1.0
        if len(gaps) >= 5 and targets.var() > 0:
            self._find_peaks((times - times.min()) / self._span, targets, gaps / self._span)

    def periods(self, shortest: float, longest: float) -> np.ndarray:
        """List the periods worth trying: the strongest, the sharpest, and multiples, as a peak may be a harmonic."""
        periods = 1 / self._peaks
        allowed = (periods > shortest) & (periods < min(longest, self._span / 1.5))
        periods = periods[allowed]
        strongest = periods[np.argsort(-self._power[allowed])[:4]]
        sharpest = periods[np.argsort(-self._prominence[allowed])[:3]]
        multiples = np.outer([2, 3], strongest[:1]).ravel()
        ranked = np.concatenate([strongest[:1], sharpest[:1], strongest[1:], sharpest[1:], multiples])
        return np.array(list(dict.fromkeys(ranked))[:PERIODS])

    def frequencies(self, count: int) -> np.ndarray:
        """List the strongest frequencies, each a tenth or more apart. A trend takes a frequency near 0."""
        found = [0.1 / self._span] if self.trend_share > (0.3 if count > 1 else 0.9) else []
        for frequency in self._peaks[np.argsort(-self._power)[: 50 * count]]:
            if all(abs(frequency - other) > 0.1 * other for other in found):
                found.append(frequency)
        return np.array([*found, *np.arange(1, count + 1) / self._span][:count])

    def _find_peaks(self, times: np.ndarray, targets: np.ndarray, gaps: np.ndarray) -> None:
        """Find the peaks of the power, given times that run from 0 to 1."""
        cubic = np.polynomial.legendre.legvander(2 * times - 1, 3)
        rest = targets - cubic @ np.linalg.lstsq(cubic, targets, rcond=None)[0]
        self.trend_share = 1 - rest.var() / targets.var()
        # A grid cannot tell frequencies above half its own from lower ones. Irregular times can.
        gap = np.median(gaps)
        is_grid = np.mean(np.abs(gaps / gap - 1) < 0.15) > 0.4
        highest = 0.5 / gap if is_grid else max(0.5 / gap, 2.0 * len(gaps))
        cells = int(min(8 * highest, MOST_CELLS / 2))
        length = scipy.fft.next_fast_len(min(PADDING * cells, MOST_CELLS), real=True)
        power = np.abs(scipy.fft.rfft(np.bincount(np.round(times * cells).astype(int), rest), length)) ** 2
        per_cycle = length / cells
        power = power[: int(highest * per_cycle) + 2]
        (peaks,) = np.nonzero((power[1:-1] > power[:-2]) & (power[1:-1] >= power[2:]))
        before, top, after = (np.sqrt(power[peaks + shift]) for shift in range(3))
        offset = 0.5 * (before - after) / (before - 2 * top + after)  # This is the top of a parabola.
        self._peaks = (peaks + 1 + offset) / per_cycle / self._span
        self._power = top**2
        # It is filtered as a row of a table, since the filter of one dimension corrupts memory in SciPy 1.15.0 to
        # 1.15.2.
        (typical,) = scipy.ndimage.median_filter(self._power[None], (1, 15), mode="mirror")
        self._prominence = self._power / np.maximum(typical, 1e-300)
