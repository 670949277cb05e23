"""The baseline of a likelihood: one constant f, fitted to each fold's training rows."""

from __future__ import annotations

from contextlib import suppress

import numpy as np
import torch
from torch import Tensor

from ...indexing.fold_rows import FoldRows
from ...indexing.layout import Layout
from ...runtime.host import to_numpy
from .likelihood import RowLikelihood

POINTS = 17
ROUNDS = 3
LEAST_LOG_DENSITY = -1e9


def constant_means(likelihood: RowLikelihood, folds: FoldRows, layout: Layout) -> Tensor | None:
    """Compute the mean of each scored observation at its fold's constant f, if the likelihood gives one.

    All folds are judged on one grid, which starts around the rows' own best f and closes in on their optima.
    """
    latent = likelihood.latent_targets()
    low, high = latent.min().item(), latent.max().item()
    margin = max(high - low, 5.0)
    low, high = low - margin, high + margin
    for _ in range(ROUNDS):
        grid = np.linspace(low, high, POINTS)
        best, heights = _best_on(grid, likelihood, folds)
        low, high = grid[best.min() - 1], grid[best.max() + 1]
    before, top, after = heights
    # The top of a parabola through the three best points refines the grid.
    curvature = np.minimum(before - 2 * top + after, -1e-300)
    offset = (0.5 * (before - after) / curvature).clip(-1, 1)
    f = layout.tensor(grid[best] + offset * (grid[1] - grid[0]))[layout.owner]
    with suppress(NotImplementedError):
        return likelihood.law(f, layout.cell).mean
    return None


def _best_on(grid: np.ndarray, likelihood: RowLikelihood, folds: FoldRows) -> tuple[np.ndarray, np.ndarray]:
    """Find each fold's best inner point, and its log likelihood before, at and after that."""
    totals = np.empty((len(folds), len(grid)))
    for i, f in enumerate(grid):
        terms = likelihood.log_prob(torch.full_like(likelihood.target, f), slice(None))
        terms = terms.nan_to_num(-torch.inf).clamp_min(LEAST_LOG_DENSITY)
        totals[:, i] = folds.training_sums(to_numpy(terms)[:, None])[:, 0]
    best = totals.argmax(1).clip(1, len(grid) - 2)
    return best, np.take_along_axis(totals, best[:, None] + np.arange(-1, 2), 1).T
