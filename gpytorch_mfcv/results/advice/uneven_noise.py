"""The check that the size of the errors does not change with the prediction or with an input.

The test is Spearman's correlation of the squared errors with each of those, and with its distance from its middle.
Errors within a fold go together, and would raise false alarms, so they are whitened first. Where a route cannot do
that, they count as fewer values.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy

from ..._support.host import to_numpy
from ..._support.problems import Finding
from ..scores.table import label_text
from .check import Check, Outcome, Unchecked, correct_intervals, for_intervals
from .evidence import Output
from .within_folds import group_effect_of

FALSE_ALARMS = 0.01  # This is the rate for all inputs together.
# The errors of two thirds of the rows must differ by this factor. Less is not worth a finding, however sure the test.
LEAST_RATIO = 1.3
LEAST_VALUES = 20
MOST_NUMBERS = 50_000  # If values times inputs exceed this, a sample of the values is tested.
PREDICTION = -1
# Predictions that vary by less than this share of the RMSE are not tested. Holding out a high target lowers its own
# prediction a little, so the largest errors would be found at their ends.
FLAT = 0.15
LEAST_FOLDS, LEAST_IN_FOLD = 30, 4
# The sizes of the folds' errors must vary this many times as much as chance would make them.
MOST_SPREAD = 2.0


class Unevenness(NamedTuple):
    """The strongest dependence of the size of the errors on the prediction or on an input.

    Attributes:
        column: The number of an input, or ``PREDICTION``.
        is_curved: Whether the errors differ between its middle and its ends, and not between its low and high values.
        ratio: The size of the errors at its high values, or at its ends, over that of the others. It is 1 if chance
            explains the difference.
    """

    column: int
    is_curved: bool
    ratio: float
    p_value: float
    grows_with_prediction: bool

    @property
    def is_found(self) -> bool:
        return not 1 / LEAST_RATIO < self.ratio < LEAST_RATIO


def _ratio_between_folds(chi_squares: np.ndarray, sizes: np.ndarray) -> float | None:
    """Divide the errors of the roughest tenth of the folds by those of the smoothest, if they clearly differ.

    It finds patches that follow no input. Quartiles decide, so a few outlying folds do not.
    """
    used = sizes >= LEAST_IN_FOLD
    if used.sum() < LEAST_FOLDS:
        return None
    squares = chi_squares[used] / sizes[used]
    low, middle, high = np.quantile(squares, [0.1, 0.5, 0.9])
    if not low > 0:
        return None
    # Wilson and Hilferty's transform makes a χ² nearly normal.
    scores = (np.cbrt(squares / middle) - 1) * np.sqrt(4.5 * sizes[used])
    spread = np.ptp(np.quantile(scores, [0.25, 0.75])) / 1.349
    ratio = float(np.sqrt(high / low))
    return ratio if spread > MOST_SPREAD and ratio > LEAST_RATIO else None


def unevenness_of(output: Output) -> Unevenness | None:
    """Find the strongest dependence, unless the values are too few or nothing says how independent they are."""
    if output.innovations is None:
        errors, count = to_numpy(output.standardised), output.independent_values
    else:
        errors = output.innovations
        effect = output.once(group_effect_of)
        redundancy = effect.redundancy if effect else 1
        count = len(errors) / output.evidence.across_folds[output.member] / redundancy
    if count is None or not count >= LEAST_VALUES:
        return None
    inputs = output.provenance.inputs
    columns = 0 if inputs is None else inputs.shape[-1]
    most = max(2000, MOST_NUMBERS // (1 + columns))
    if len(errors) > most:
        some = np.random.default_rng(0).choice(len(errors), most, replace=False)
        count = 1 / (1 / count + 1 / most - 1 / len(errors))
    else:
        some = np.arange(len(errors))
    squares = errors[some] ** 2
    table = np.vstack([squares, output.covariates(some)])
    if table[1].std() < FLAT * output.figure("rmse"):
        table[1] = 0
    ranks = _centred_ranks(table)
    distances = np.abs(ranks[1:])
    shapes = np.concatenate([ranks[1:], distances - distances.mean(1, keepdims=True)])
    norms = np.sqrt(np.square(shapes).sum(1) * (ranks[0] @ ranks[0]))
    scores = shapes @ ranks[0] / np.maximum(norms, 1e-9) * np.sqrt(count - 1)
    # A bend is reported only where it is clearly more than a slope.
    is_bend = np.arange(len(scores)) >= len(ranks) - 1
    best = int(np.argmax(np.abs(scores) - 0.5 * is_bend))
    tests = max(np.count_nonzero(norms > 1e-9), 1)
    p_value = 2 * scipy.special.ndtr(-abs(scores[best])) * tests
    is_curved, covariate = divmod(best, len(ranks) - 1)
    ratio = _ratio_of_thirds(squares, shapes[best]) if p_value < FALSE_ALARMS else 1.0
    return Unevenness(covariate + PREDICTION, bool(is_curved), ratio, float(p_value), bool(scores[0] > 2))


def _ratio_of_thirds(squares: np.ndarray, shape: np.ndarray) -> float:
    """Divide the typical error where the shape is highest by that where it is lowest."""
    low, high = np.quantile(shape, [1 / 3, 2 / 3])
    if low == high:  # Most rows have one value.
        low = high = 0.0
    thirds = [np.median(squares[own]) if own.any() else np.nan for own in (shape <= low, shape >= high)]
    least = 1e-12 * squares.mean()  # Most errors of a third may be exactly 0.
    return float(np.sqrt(max(thirds[1], least) / max(thirds[0], least)))


def _centred_ranks(table: np.ndarray) -> np.ndarray:
    """Rank each line about 0, with equal values sharing a rank."""
    return scipy.stats.rankdata(table, axis=1) - (table.shape[1] + 1) / 2


def uneven_noise(output: Output) -> Outcome:
    found = output.once(unevenness_of)
    if found is None:
        return Unchecked(
            "whether the noise is even, as the independent values are too few or their number is not known"
        )
    if not found.is_found:
        if patchy := _uneven_between_folds(output):
            return patchy
        no_inputs = Unchecked("whether the noise changes along the inputs, as the result does not hold them")
        return no_inputs if output.provenance.inputs is None else None
    name = covariate_name(output, found.column)
    if sides := _sides_of_flag(output, found.column):
        high, low = sides if found.ratio > 1 else sides[::-1]
    elif found.is_curved and found.ratio > 1:
        high, low = f"at the ends of {name}", "in its middle"
    elif found.is_curved:
        high, low = f"in the middle of {name}", "at its ends"
    elif found.ratio > 1:
        high, low = f"where {name} is high", "where it is low"
    else:
        high, low = f"where {name} is low", "where it is high"
    text = (
        f"The noise is uneven: for their intervals, the errors are {max(found.ratio, 1 / found.ratio):.1f} times as "
        f"large {high} as {low}, so intervals of the right width on average are wrong at both ends."
    )
    return Finding("uneven_noise", text, correct_intervals(output.held))


def _sides_of_flag(output: Output, column: int) -> tuple[str, str] | None:
    """Word the rows in which an input is 1 and those in which it is 0, if it is a flag or a level of a category."""
    inputs = output.provenance.inputs
    if column == PREDICTION or inputs is None or not np.isin(to_numpy(inputs[..., column]), (0, 1)).all():
        return None
    return f"in the rows with {covariate_name(output, column)}", "in the other rows"


def _uneven_between_folds(output: Output) -> Finding | None:
    """Report folds whose errors differ in size, unless an offset of each group explains that."""
    inner = output.evidence.inner
    if inner.joint is None or inner.cells.tasks or output.once(group_effect_of):
        return None
    ratio = _ratio_between_folds(to_numpy(output.evidence.fold_tests.statistic[output.member]), inner.layout.sizes)
    if ratio is None:
        return None
    return Finding(
        "uneven_noise",
        f"The noise or the roughness is uneven: for their intervals, the errors are {ratio:.1f} times as large in the "
        "roughest folds as in the smoothest, so one variance cannot serve them all.",
        "Fit a model of its own to each kind of fold, as result.fold_chi_square() tells them apart.",
    )


def covariate_name(output: Output, column: int) -> str:
    columns = output.provenance.caller.names.columns
    if column == PREDICTION:
        return "the prediction"
    return f"input {column}" if columns is None else f"'{label_text(columns[column])}'"


UNEVEN_NOISE = Check(
    "uneven_noise",
    uneven_noise,
    when=f"The errors are larger for some rows than for others, and the intervals do not follow. Their size changes "
    f"by a factor above {LEAST_RATIO} (p < {FALSE_ALARMS}) with the prediction, with an input or from fold to fold.",
    then="[calibrate](calibration.md), or fit the kinds of fold apart",
    subject="the evenness of the noise",
    applies=for_intervals,
    if_flattered="deferred",
    explains=("outlying_folds", "correlated", "wrong_shape"),
)
