"""Whether the held-out errors are of the size that the model predicts.

The χ² of the whole model cannot say, since a fitted scale makes it pass. Two things are tested instead: the mean
square of the standardised residuals, against its distribution under their correlations, and the worst fold.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from scipy import special
from torch import Tensor

from ..routes.base import Predictions
from ..runtime.host import to_numpy
from .spread import Mean, task_flags, task_means

# The rates of false alarms from each test. The first two often fire together, so the whole is near 5%.
WORST_FOLD, TOO_LARGE, TOO_SMALL = 0.02, 0.015, 0.02
# However sure the test, intervals are not too wide if they are within 2.5% of the right width, or cover too little.
NEARLY_RIGHT, COVERAGE, HALF_WIDTH = 0.95, 0.95, 1.959964
# Folds share training rows, which the spread between them does not show. That raises a variance by 1 to 2 times.
SHARING = 1.5


class Verdict(NamedTuple):
    """
    Attributes:
        mean_square, p_value: ``(..., tasks)``. Near 0, the mean square is too large; near 1, too small.
        worst_fold: The smallest p-value of a fold, times the number of folds, ``(...)``.
        words: ``(...)``.
    """

    mean_square: np.ndarray
    p_value: np.ndarray
    worst_fold: np.ndarray
    words: np.ndarray


def judge(held: Predictions, fold_p_values: Tensor) -> Verdict:
    layout, squares = held.layout, (held.residuals.square() / held.variance).detach()
    means, each = task_means(layout, squares), to_numpy(fold_p_values)[..., layout.sizes > 0]
    if held.covariance_at_hand:
        with torch.no_grad():
            covariance = held.covariance().detach()
        pairs = zip(means, task_flags(layout), strict=True)
        tails = [_from_covariance(to_numpy(mean.value), covariance[..., own, :][..., own]) for mean, own in pairs]
    else:
        cells = len(layout.cell.unique()) / len(means)
        tails = [_from_spread(mean, cells) if mean.folds > 1.5 else np.median(each, -1) for mean in means]
    p_value, mean_square = np.stack(tails, -1), _stack(means)
    coverage = _stack(task_means(layout, squares <= HALF_WIDTH**2))
    worst = np.minimum(each.min(-1) * each.shape[-1], 1)  # Bonferroni's bound holds under any dependence
    large = (worst < WORST_FOLD) | ((p_value < TOO_LARGE / len(means)) & (mean_square > 1)).any(-1)
    small = (1 - p_value < TOO_SMALL / len(means)) & (mean_square < NEARLY_RIGHT) & (coverage >= COVERAGE)
    words = np.where(large, "errors too large", np.where(small.any(-1), "errors too small", "consistent"))
    return Verdict(mean_square, p_value, worst, words)


def _stack(means: list[Mean]) -> np.ndarray:
    return np.stack([to_numpy(mean.value) for mean in means], -1)


def _from_covariance(mean_square: np.ndarray, covariance: Tensor) -> np.ndarray:
    """The mean square is Σ λ χ²₁, where λ are the eigenvalues of the correlation matrix over its size."""
    p_value = np.full(mean_square.shape, np.nan)
    if not covariance.shape[-1]:
        return p_value
    scale = covariance.diagonal(dim1=-2, dim2=-1).double().rsqrt().unsqueeze(-1)
    weights = to_numpy(torch.linalg.eigvalsh(covariance * scale * scale.mT).clamp_min(0) / covariance.shape[-1])
    weights = np.broadcast_to(weights, (*mean_square.shape[mean_square.ndim - weights.ndim + 1 :], weights.shape[-1]))
    for member in np.ndindex(*weights.shape[:-1]):
        p_value[(..., *member)] = _upper_tail(mean_square[(..., *member)], weights[member])
    return p_value


def _upper_tail(x: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """P(Σ λ χ²₁ > x), by Barndorff-Nielsen's saddlepoint formula on a grid of saddlepoints s."""
    steps = np.geomspace(1e-3, 25, 150)
    s = -np.expm1(np.concatenate([steps[::-1], -steps])) / (2 * weights.max())
    room = 1 - 2 * s[:, None] * weights
    cumulant, grid, curvature = -np.log(room).sum(1) / 2, (weights / room).sum(1), 2 * ((weights / room) ** 2).sum(1)
    w = np.sign(s) * np.sqrt(2 * (s * grid - cumulant))
    return special.ndtr(-np.interp(np.cbrt(x), np.cbrt(grid), w + np.log(s * np.sqrt(curvature) / w) / w))


def _from_spread(mean: Mean, cells: float) -> np.ndarray:
    """The variance is taken from the folds, but never below that of independent values. A cube root is near normal."""
    value = to_numpy(mean.value)
    variance = SHARING * np.fmax(to_numpy(mean.error / mean.value) ** 2, 2 / cells) / 9
    return special.stdtr(mean.folds - 1, (1 - variance - np.cbrt(value)) / np.sqrt(variance))
