"""The verdict on whether the held-out errors are of the size that the model predicts.

The χ² of the whole model cannot say, since a fitted scale makes it pass. Two things are tested instead: the mean
square of the standardised residuals, against its distribution under their correlations, and the worst fold.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy
import torch
from torch import Tensor

from ..._support.host import to_numpy
from ...folds.batches import Layout
from ...held_out.record import HeldOut
from .spread import NORMAL_QUANTILE, if_independent, mean_over_folds, quietly, task_means, totals_by_task

# These are the rates of false alarms of each test. The first two often fire together, so the whole is near 5%.
WORST_FOLD, TOO_LARGE, TOO_SMALL = 0.02, 0.015, 0.02
# However sure a test, errors within 2.5% of the predicted size, or 5% in their squares, are no verdict.
NEARLY_RIGHT = 0.95
# Nor are intervals too wide if they cover too little.
COVERAGE = 0.95
# Folds share training rows, which raises the variance of a mean score by 1 to 2 times. This is the middle of that.
SHARING = 1.5
STEPS = np.geomspace(1e-3, 25, 150)
SADDLEPOINTS = -np.expm1(np.concatenate([STEPS[::-1], -STEPS]))  # They are shares of the largest that there can be.


class ChiSquare(NamedTuple):
    """A χ² test of whether residuals are as large as the model predicts.

    Attributes:
        statistic: The sum of the squared residuals, once they are made independent and of variance 1.
        dof: Its degrees of freedom, and so its expected value.
        p_value: Near 0, the errors are larger than the model expects; near 1, smaller.
    """

    statistic: Tensor
    dof: Tensor
    p_value: Tensor


ChiSquare.__module__ = "gpytorch_mfcv"  # the name under which it is pickled


def chi_square(statistic: Tensor, freedom: int | np.ndarray) -> ChiSquare:
    dof = torch.tensor(freedom, device=statistic.device)
    upper_tail = torch.special.gammaincc(dof.clamp_min(1).double() / 2, statistic.detach().double().clamp_min(0) / 2)
    return ChiSquare(statistic, dof, upper_tail)


class Verdict(NamedTuple):
    """The verdict of each batch member, with the figures behind it.

    Attributes:
        mean_square, p_value: The mean square of the standardised residuals and its p-value, ``(..., tasks)``. Near 0
            the mean square is too large, and near 1 too small.
        worst_fold: The p-value of the worst fold, times the number of folds, ``(...)``.
        worst_ratio: The size of that fold's errors over their predicted size, ``(...)``.
        outlying: Whether some fold fails its test, ``(...)``.
        words: The verdict of each batch member, ``(...)``.
        large, small: Whether each task's mean square is too large, or too small, ``(..., tasks)``.
    """

    mean_square: np.ndarray
    p_value: np.ndarray
    worst_fold: np.ndarray
    worst_ratio: np.ndarray
    outlying: np.ndarray
    words: np.ndarray
    large: np.ndarray
    small: np.ndarray


def fold_tests(held: HeldOut) -> ChiSquare:
    """Test each fold. Without its density, its worst value is tested, with Bonferroni's bound over its values."""
    layout = held.layout
    if held.joint is not None:
        return chi_square(held.joint.fold_quadratic, layout.sizes)
    squares = held.predictive.quantile_residual().square()
    worst = squares.new_zeros(len(layout.sizes)).scatter_reduce(0, layout.owner, squares, "amax")
    test = chi_square(worst, np.minimum(layout.sizes, 1))
    return test._replace(p_value=(test.p_value * layout.tensor(np.maximum(layout.sizes, 1))).clamp_max(1))


def judge(held: HeldOut, folds: ChiSquare) -> Verdict:
    """Test the mean square of each task and the worst fold, and give each batch member its verdict."""
    layout = held.layout
    squares = (held.residuals.square() / held.predictive.variance).detach().double()
    tasks = layout.cells.width
    mean_square = task_means(layout, squares)
    coverage = task_means(layout, (squares <= NORMAL_QUANTILE**2).double())
    live = layout.sizes > 0
    fold_p_values = to_numpy(folds.p_value)[..., live]
    spectra = None if held.joint is None else held.joint.spectra
    if spectra is not None:
        by_task = [_from_spectrum(mean_square[..., t], to_numpy(own)) for t, own in enumerate(spectra)]
        p_value = np.stack(by_task, -1)
    elif held.dependence is not None:
        # Use the gamma distribution with the right mean and variance.
        shape = 1 / to_numpy(held.dependence.mean_square_variance)
        p_value = scipy.special.gammaincc(shape, shape * mean_square)
    else:
        p_value = np.stack([_from_spread(layout, squares, task, fold_p_values) for task in range(tasks)], -1)

    # Bonferroni's bound holds under any dependence.
    corrected = fold_p_values * live.sum()
    fold_mean_squares = to_numpy(folds.statistic)[..., live] / to_numpy(folds.dof)[live]
    fails = (corrected < WORST_FOLD) & (fold_mean_squares * NEARLY_RIGHT > 1)
    outlying = fails.any(-1)
    # A fold that fails comes before one that is merely sure of a tiny excess.
    worst = np.where(outlying[..., None] & ~fails, np.inf, corrected).argmin(-1)[..., None]
    worst_p_value = np.minimum(np.take_along_axis(corrected, worst, -1)[..., 0], 1)
    worst_ratio = np.sqrt(np.take_along_axis(fold_mean_squares, worst, -1)[..., 0].clip(0))
    large = (p_value < TOO_LARGE / tasks) & (mean_square * NEARLY_RIGHT > 1)
    small = (1 - p_value < TOO_SMALL / tasks) & (mean_square < NEARLY_RIGHT) & (coverage >= COVERAGE)
    words = np.where(small.any(-1), "errors too small", "consistent")
    words = np.where(outlying | large.any(-1), "errors too large", words)
    return Verdict(mean_square, p_value, worst_p_value, worst_ratio, outlying, words, large, small)


def _from_spectrum(mean_square: np.ndarray, eigenvalues: np.ndarray) -> np.ndarray:
    """Compute the p-value of a mean square Σ λ χ²₁, where λ are the correlations' eigenvalues over their number."""
    p_value = np.full(mean_square.shape, np.nan)
    if not eigenvalues.shape[-1]:
        return p_value
    weights = eigenvalues / eigenvalues.shape[-1]
    weights = np.broadcast_to(weights, (*mean_square.shape[mean_square.ndim - weights.ndim + 1 :], weights.shape[-1]))
    for member in np.ndindex(*weights.shape[:-1]):
        p_value[(..., *member)] = _upper_tail(mean_square[(..., *member)], weights[member])
    return p_value


def _upper_tail(x: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Compute P(Σ λ χ²₁ > x), by Barndorff-Nielsen's saddlepoint formula on a grid of saddlepoints s."""
    s = SADDLEPOINTS / (2 * weights.max())
    room = 1 - 2 * s[:, None] * weights
    grid = (1 / room) @ weights
    above = np.searchsorted(grid, x)
    near = slice(max(above.min() - 1, 0), above.max() + 1)  # x is interpolated between these points.
    s, room, grid = s[near], room[near], grid[near]
    cumulant = -np.log(room).sum(1) / 2
    curvature = 2 * np.square(weights / room).sum(1)
    w = np.sign(s) * np.sqrt(2 * (s * grid - cumulant))
    return scipy.special.ndtr(-np.interp(np.cbrt(x), np.cbrt(grid), w + np.log(s * np.sqrt(curvature) / w) / w))


@quietly
def _from_spread(layout: Layout, squares: Tensor, task: int, fold_p_values: np.ndarray) -> np.ndarray:
    """Compute the p-value from the spread between folds, which is taken as at least that of independent values."""
    sizes = layout.task_sizes[task]
    mean = mean_over_folds(totals_by_task(layout, squares)[..., task, :], sizes, if_independent(layout, sizes))
    if np.isnan(mean.error).any():
        return np.median(fold_p_values, -1)
    least = 2 * layout.cells.width / layout.distinct_cells
    # The cube root of a mean square is nearly normal, with a ninth of its relative variance.
    variance = SHARING * np.fmax((mean.error / mean.value) ** 2, least) / 9
    return scipy.special.stdtr(mean.freedom, (1 - variance - np.cbrt(mean.value)) / np.sqrt(variance))
