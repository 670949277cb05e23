"""The checks of why errors are not of the predicted size: a few outliers, a wrong width, or a wrong shape.

A verdict of "errors too large" may come from a few outlying folds, from a bias, or from intervals that are too narrow
on the whole. Each has another cure, so they are told apart here.

For the shape, the 50% intervals are tested, since heavy tails widen them most, and since their coverage is the best
known.
"""

from __future__ import annotations

import math
from typing import Literal, NamedTuple

import numpy as np
import scipy

from ..._support.host import to_numpy
from ..._support.problems import Finding
from ..scores.table import format_like, label_text, listed, share
from ..scores.verdict import WORST_FOLD
from .check import OTHER_LIKELIHOOD, Check, Outcome, calibrate, correct_intervals, for_a_gp, for_intervals
from .evidence import Output
from .means import is_biased

MEDIAN_SQUARE = 0.4549364  # This is the median of the square of a standard normal value.
# The errors that remain without the outlying folds, or without the bias, are too large if their mean square exceeds
# this.
CLEARLY_LARGE = 1.5
FEW = 0.2  # Outlying folds are few if they make up at most this share of the folds.
# A fold is named if it has this many of the targets outside their intervals, and this share of them.
FEWEST_MISSES, MANY_MISSES = 5, 1 / 3

Intervals = Literal["right", "narrow", "wide", "outliers", "shifted", "correlated"]

P_VALUE = 0.01
LEAST_GAP = 0.05  # A coverage closer to a half than this is not worth a finding.
QUARTILE = 0.6744898  # This is the upper quartile of the standard normal distribution.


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


def outlying_folds(output: Output) -> Outcome:
    sizes = output.once(sizes_of)
    if not sizes.outliers:
        return None
    names = [_fold_name(output, j) for j in sizes.outliers]
    index = output.provenance.caller.names.index
    row = sizes.worst_row if index is None else f"'{label_text(index[sizes.worst_row])}'"
    return Finding(
        "outlying_folds",
        f"The errors are far larger than predicted in the outlying fold{'s' if len(names) > 1 else ''} {listed(names)} "
        f"(the worst outlier is row {row}).",
        "Before you change the model, look at those rows for wrong values or a cause that the inputs lack.",
    )


OUTLYING_FOLDS = Check(
    "outlying_folds",
    outlying_folds,
    when="A few folds or rows have far larger errors than predicted, and the rest do not.",
    then="look at those rows",
    subject="each fold",
    applies=for_intervals,
    shows=("verdict", "worst folds"),
)


def too_narrow(output: Output) -> Outcome:
    if output.once(sizes_of).intervals != "narrow":
        return None
    finding = _wrong_width(output, "too_narrow", "too narrow on the whole")
    return finding._replace(found=f"{finding.found} {_on_misses(output)}".strip())


def _on_misses(output: Output) -> str:
    """Name a fold that has far more than its share of the targets that lie outside their intervals."""
    owner = output.pick(output.held.layout.owner)
    z = to_numpy(output.standardised).astype(float)
    misses = np.bincount(owner, np.abs(z) > output.evidence.width).astype(int)
    j = int(misses.argmax())
    own = owner == j
    if misses[j] < max(FEWEST_MISSES, MANY_MISSES * misses.sum(), 2 * own.mean() * misses.sum()):
        return ""
    ratio = np.sqrt(np.mean(z[own] ** 2))
    return (
        f"Fold {_fold_name(output, j)} alone has {misses[j]:,} of the {misses.sum():,} misses, with errors "
        f"{ratio:.2g} times as large."
    )


def _fold_name(output: Output, j: int) -> str:
    labels = output.held.folds.labels
    return str(j) if labels is None else f"'{label_text(labels[j])}'"


def too_wide(output: Output) -> Outcome:
    is_wide = output.once(sizes_of).intervals == "wide"
    return _wrong_width(output, "too_wide", "wider than they need be") if is_wide else None


def _wrong_width(output: Output, flag: str, words: str) -> Finding:
    ratio = output.once(sizes_of).ratio
    coverage = share(output.figure("coverage"))
    found = (
        f"The {100 * output.evidence.level:g}% intervals are {words}: they hold {coverage} of the "
        f"targets, and the errors are {ratio:.3g} times as large as predicted."
    )
    factor = format_like([ratio**2])(ratio**2).replace(",", "")
    by_hand = f"For predictions like these, multiply the predicted variances by {factor}."
    otherwise = by_hand if output.evidence.inner.predictive.is_normal else for_a_gp(output.provenance, OTHER_LIKELIHOOD)
    return Finding(flag, found, calibrate(output.provenance, otherwise))


TOO_NARROW = Check(
    "too_narrow",
    too_narrow,
    when="The errors are larger than predicted on the whole, and no few outliers explain that.",
    then="[calibrate](calibration.md)",
    subject="the size of the errors",
    applies=for_intervals,
    explains=("wrong_shape",),
    shows=("verdict",),
)
TOO_WIDE = Check(
    "too_wide",
    too_wide,
    when="The errors are smaller than predicted, and the result is not flattered.",
    if_flattered="dropped",
    then="[calibrate](calibration.md)",
    applies=for_intervals,
    explains=("wrong_shape",),
    shows=("verdict",),
)


def wrong_shape(output: Output) -> Outcome:
    sizes = abs(to_numpy(output.standardised).astype(float))
    count = min(len(sizes), output.independent_values or math.inf)
    margin = max(LEAST_GAP, -scipy.special.ndtri(P_VALUE / 2) * math.sqrt(0.25 / count))
    coverage = float((sizes <= QUARTILE).mean())
    opening = f"The intervals have the wrong shape: those of 50% hold {share(coverage)} of the targets"
    if coverage > 0.5 + margin:
        found = f"{opening}, so most errors are smaller than predicted, as they are when a few are far larger."
        return Finding("wrong_shape", found, correct_intervals(output.held))
    coverage_at_true_size = (sizes <= QUARTILE * math.sqrt(sizes @ sizes / len(sizes))).mean()
    if max(coverage, coverage_at_true_size) < 0.5 - margin:
        found = f"{opening}, so few errors are small, as when the rows are of two kinds or the noise has bounds."
        return Finding("wrong_shape", found, "See with plots.qq(result) whether an input is missing that splits them.")
    return None


WRONG_SHAPE = Check(
    "wrong_shape",
    wrong_shape,
    when=f"The errors do not have the predicted distribution, often because of heavy tails. The 50% intervals "
    f"hold over {0.5 + LEAST_GAP:.0%} of the targets, or under {0.5 - LEAST_GAP:.0%} (p < {P_VALUE}).",
    then="[calibrate](calibration.md) if they hold too many, and else look for a missing input",
    subject="the shape of the intervals",
    if_flattered="deferred",
    applies=lambda held: held.on_model_scale.predictive.can_be_warped,
)
