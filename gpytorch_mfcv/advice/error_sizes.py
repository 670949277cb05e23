"""The analysis of why the errors of one output are not of the predicted size.

A verdict of "errors too large" may come from a few outlying folds, from a bias, or from intervals that are too narrow
everywhere. Each has another cure, so they are told apart here.
"""

from __future__ import annotations

from typing import Literal, NamedTuple

import numpy as np
import scipy

from ..runtime.host import to_numpy
from ..scores.verdict import WORST_FOLD
from .bias import is_biased
from .evidence import Output

MEDIAN_SQUARE = 0.4549364  # This is the median of the square of a standard normal value.
# The errors that remain without the outlying folds, or without the bias, are too large if their mean square exceeds
# this.
CLEARLY_LARGE = 1.5
FEW = 0.2  # Outlying folds are few if they make up at most this share of the folds.

Intervals = Literal["right", "narrow", "wide", "outliers", "shifted", "correlated"]


class Sizes(NamedTuple):
    """The size of the errors against their predicted size, and the cause of any difference.

    Attributes:
        intervals: "outliers" and "shifted" say that outlying folds, or the bias, explain why they miss. "correlated"
            says that each has the right width, but that the errors within folds do not go together as predicted.
        ratio: The size of the errors over their predicted size, leaving out any outlying folds.
        outliers: The numbers of those folds, from the worst.
        worst_row: The row of those folds that lies furthest from its prediction, if there are any.
    """

    intervals: Intervals
    ratio: float
    outliers: list[int]
    worst_row: int | None


def sizes_of(output: Output) -> Sizes:
    z = output.standardised
    large, small, alarm = _alarms(output)
    sizes = Sizes("wide" if small else "right", z.double().square().mean().sqrt().item(), [], None)
    return _explained(output, sizes, large) if alarm else sizes


def _alarms(output: Output) -> tuple[bool, bool, bool]:
    """Say whether the errors are too large on the whole, too small, and too large on the whole or in some fold.

    Errors that are not Gaussian have no verdict, and are judged by the coverage of their intervals.
    """
    evidence = output.evidence
    verdict = evidence.verdict
    if verdict is not None:
        large = bool(verdict.large[output.member][output.task])
        alarm = large or (verdict.words[output.member] == "errors too large" and _owns_worst(output))
        return large, bool(verdict.small[output.member][output.task]), alarm
    z = output.standardised
    coverage = (z.abs() <= evidence.width).double().mean().item()
    nominal = evidence.level
    count = output.independent_values or len(z)
    margin = max(3 * np.sqrt(nominal * (1 - nominal) / count), 0.3 * nominal * (1 - nominal))
    large = bool(coverage < nominal - margin)
    folds = np.count_nonzero(output.held.layout.sizes)
    alarm = large or evidence.fold_tests.p_value.min().item() * folds < WORST_FOLD
    return large, bool(coverage > nominal + margin), bool(alarm)


def _owns_worst(output: Output) -> bool:
    """Say whether the worst fold is this task's fault.

    A fold is tested over all tasks, so its largest residual decides.
    """
    if output.own is None:
        return True
    evidence = output.evidence
    values = output.held.layout.values_of(int(evidence.fold_tests.p_value[output.member].argmin()))
    return bool(output.own[values[evidence.standardised[output.member][values].abs().argmax()]])


def _explained(output: Output, sizes: Sizes, large: bool) -> Sizes:
    """Decide whether large errors come from a bias, from a few outliers, or from narrow intervals."""
    layout = output.held.layout
    values = to_numpy(output.standardised).astype(float)
    if output.once(is_biased) and values.var() < CLEARLY_LARGE:
        return sizes._replace(intervals="shifted")
    typical = max(1.0, float(np.median(values**2)) / MEDIAN_SQUARE)
    # Where most errors are too large, an outlier is what stands out from them.
    outliers = _outlying_folds(output, typical if large and typical > CLEARLY_LARGE else 1.0)
    flags = np.zeros(len(layout.sizes), dtype=bool)
    flags[outliers] = True
    inside = flags[output.pick(layout.owner)]
    is_few = len(outliers) <= max(1, FEW * np.count_nonzero(layout.sizes))
    beyond_chance = -scipy.special.ndtri(WORST_FOLD / 2 / len(values))
    is_scattered = typical < CLEARLY_LARGE and np.abs(values).max() > beyond_chance
    if not inside.any() or not ((is_few and not inside.all()) or is_scattered):
        return sizes._replace(intervals="narrow" if large else "correlated")
    rest = float(np.mean(values[~inside] ** 2)) if not inside.all() else typical
    # Outliers spoil the predictions of their neighbours too, so where they dominate the rest is judged leniently.
    dominate = np.sum(values[inside] ** 2 - 1) > np.sum(values[~inside] ** 2 - 1)
    is_narrow = large and min(rest, typical) > (CLEARLY_LARGE**2 if dominate else CLEARLY_LARGE)
    worst_row = int(output.pick(layout.row)[np.argmax(np.abs(values) * inside)])
    return Sizes("narrow" if is_narrow else "outliers", rest**0.5, outliers.tolist(), worst_row)


def _outlying_folds(output: Output, scale: float) -> np.ndarray:
    """List the folds that fail their test, from the worst, once the squared errors are divided by a scale."""
    statistic = to_numpy(output.evidence.fold_tests.statistic[output.member]).astype(float) / scale
    dof = to_numpy(output.evidence.fold_tests.dof)
    count = np.count_nonzero(dof)
    (beyond,) = np.nonzero((statistic > dof + 2 * np.sqrt(2 * dof)) & (dof > 0))
    tests = count if output.held.joint is not None else count * output.held.layout.sizes[beyond]
    found = beyond[scipy.special.chdtrc(dof[beyond], statistic[beyond]) * tests < WORST_FOLD]
    return found[np.argsort(-(statistic[found] - dof[found]) / np.sqrt(dof[found]), kind="stable")]
