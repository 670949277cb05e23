"""The frequencies at which a series repeats.

Times may be irregular. They are rounded to a fine grid, so that one Fourier transform serves any number of rows.
"""

from __future__ import annotations

import numpy as np
import scipy

MOST_CELLS = 2**22
PADDING = 8  # Each cycle over the span gets this many frequencies.
PERIODS = 8  # At most this many periods are tried.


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
