"""Quantiles and the CRPS of distributions of which only the distribution function F can be computed.

The work is on the host, where SciPy computes those functions. Each step asks only for the values that are unfinished.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy

MOST_STEPS = 200
PRECISION = 1e-4  # This is the error allowed in F. For a quantile it is a share of the tail.
# Two rules on one panel may differ by this share of the CRPS, whose error then stays below 0.1%.
PANEL_ERROR = 2e-4


class Distributions(NamedTuple):
    """Some distributions on the line.

    Attributes:
        at_most: Computes F, given points, the number of the distribution for each, and the error that is allowed.
        centre, scale: Roughly where each lies, and how wide it is. They are finite, and the scale is positive.
        is_whole: Whether they are distributions of whole numbers. Then F is asked for at whole numbers alone.
    """

    at_most: Callable[[np.ndarray, np.ndarray, float], np.ndarray]
    centre: np.ndarray
    scale: np.ndarray
    is_whole: bool

    def quantile(self, q: float) -> np.ndarray:
        """Find the least point at which each F reaches q, by secants on the scale of normal quantiles."""
        wanted = scipy.special.ndtri(q)

        def excess(points: np.ndarray, which: np.ndarray) -> np.ndarray:
            probability = self.at_most(points, which, PRECISION * min(q, 1 - q))
            return scipy.special.ndtri(probability.clip(1e-300, 1 - 1e-16)) - wanted

        start = self.centre + wanted * self.scale
        low, below = self._bound(start, -1, excess)
        high, above = self._bound(start, 1, excess)
        for step in range(MOST_STEPS):
            is_open = high - low > 1 if self.is_whole else (above > 1e-8) & (high - low > 1e-12 * np.abs(high))
            (which,) = np.nonzero(is_open)
            if not len(which):
                break
            share = (below[which] / (below[which] - above[which])).clip(0.01, 0.99)
            share = 0.5 if step % 3 == 2 else share  # Secants alone may creep along one side.
            points = low[which] + share * (high[which] - low[which])
            if self.is_whole:
                points = np.round(points).clip(low[which] + 1, high[which] - 1)
            values = excess(points, which)
            reached = values >= 0
            high[which[reached]], above[which[reached]] = points[reached], values[reached]
            low[which[~reached]], below[which[~reached]] = points[~reached], values[~reached]
        return high

    def _bound(
        self, start: np.ndarray, direction: int, excess: Callable[[np.ndarray, np.ndarray], np.ndarray]
    ) -> tuple[np.ndarray, np.ndarray]:
        """Walk in one direction, in growing steps, until the quantile is passed. Return the points and their excess."""
        points = np.empty_like(start)
        values = np.empty_like(start)
        which = np.arange(len(start))
        for step in range(MOST_STEPS):
            trial = start[which] + direction * 2.0 ** (step - 1) * self.scale[which]
            points[which] = direction * np.ceil(direction * trial) if self.is_whole else trial
            values[which] = excess(points[which], which)
            which = which[(values[which] >= 0) != (direction > 0)]
            if not len(which):
                return points + 0.0, values  # Adding 0 removes a negative zero.
        raise ValueError("a predicted distribution function does not run from 0 to 1: check the likelihood")

    def crps(self, y: np.ndarray) -> np.ndarray:
        """Integrate F² below each observation and (1 − F)² above it, or sum them over the whole numbers.

        Each side starts as one panel of Simpson's rule. A panel is halved until its two rules agree, and the last is
        followed by one as long as all before it, until nothing is left beyond.
        """
        count = len(y)

        def heights(side: np.ndarray, distances: np.ndarray) -> np.ndarray:
            """Evaluate the integrand at ``(points, panels)``. The first ``count`` sides lie above the observations."""
            which = np.broadcast_to(side % count, distances.shape)
            points = y[which] + np.where(side < count, distances, -distances - self.is_whole)
            probability = self.at_most(points.ravel(), which.ravel(), PRECISION).reshape(points.shape)
            return np.square(np.where(side < count, 1 - probability, probability))

        side = np.arange(2 * count)
        width = np.tile(2 ** np.ceil(np.log2(2 * self.scale)), 2)
        width = np.maximum(width, 4) if self.is_whole else width
        panels = _Panels(side, 0 * width, width, np.ones(len(side), bool), heights(side, np.outer([0, 0.5, 1], width)))
        # A rule counts its ends by half, so a sum over whole numbers needs the other half.
        total = np.bincount(side % count, panels.heights[0]) / 2 * self.is_whole
        for _ in range(MOST_STEPS):
            side, start, width, is_last, (first, middle, last) = panels
            early, late = heights(side, start + np.outer([0.25, 0.75], width))
            coarse = self._simpson(first, middle, last, width / 2)
            fine = self._simpson(first, early, middle, width / 4) + self._simpson(middle, late, last, width / 4)
            # This is a lower bound, as the integrand falls with the distance.
            least = (early + middle + late + last) * width / 4
            allowed = PANEL_ERROR * (total + np.bincount(side % count, least, count))[side % count]
            is_rough = (np.abs(fine - coarse) > allowed) & ~(self.is_whole & (width <= 4))
            total += np.bincount(side % count, fine * ~is_rough, count)
            end = start + width
            goes_on = is_last & (last * end > allowed / 10)
            beyond = np.vstack([last[goes_on], heights(side[goes_on], np.outer([1.5, 2], end[goes_on]))])
            inner = np.zeros_like(is_last)
            panels = _Panels.of(
                _Panels(side, start, width / 2, inner, np.stack([first, early, middle])).where(is_rough),
                _Panels(side, start + width / 2, width / 2, inner, np.stack([middle, late, last])).where(is_rough),
                _Panels(side[goes_on], end[goes_on], end[goes_on], is_last[goes_on], beyond),
            )
            if not len(panels.side):
                return total
        total[panels.side % count] = np.inf  # The tail is too heavy.
        return total

    def _simpson(self, first: np.ndarray, middle: np.ndarray, last: np.ndarray, step: np.ndarray) -> np.ndarray:
        """Integrate the parabola through three points, or sum it over the whole numbers with its ends halved."""
        outer = 1 / 3 + self.is_whole / (6 * step**2)
        return step * (outer * (first + last) + (2 - 2 * outer) * middle)


class _Panels(NamedTuple):
    """Stretches of distance from an observation, with the integrand at their starts, middles and ends."""

    side: np.ndarray
    start: np.ndarray
    width: np.ndarray
    is_last: np.ndarray
    heights: np.ndarray

    @classmethod
    def of(cls, *parts: _Panels) -> _Panels:
        return cls(*(np.concatenate(field, -1) for field in zip(*parts, strict=True)))

    def where(self, chosen: np.ndarray) -> _Panels:
        return _Panels(*(field[..., chosen] for field in self))
