"""The check that the targets would not be better modelled by a root or by their logarithms."""

from __future__ import annotations

import numpy as np

from ..runtime.advice import Finding
from .check import Check, Outcome, Unchecked, for_the_whole_line
from .evidence import Output
from .powers import take_a_power
from .uneven_noise import unevenness_of

# These are the least skewness of all targets, of those without the largest 2%, and of the errors.
SKEW, SKEW_OF_THE_BULK, SKEW_OF_ERRORS = 1.0, 0.5, 0.7
FEW_TARGETS = 20


def skewed(output: Output) -> Outcome:
    targets = output.targets
    if not targets.min() > 0 or _skewness(targets) < SKEW:
        return None
    if len(targets) < FEW_TARGETS:
        return Unchecked("whether the targets are skewed, as they are too few")
    # A few wild rows are outliers, and a tall peak with even noise needs no logarithm.
    bulk = targets[targets <= np.quantile(targets, 0.98, method="lower")]
    unevenness = output.once(unevenness_of)
    grows = unevenness is not None and unevenness.grows_with_prediction
    errors_show_it = grows or _skewness(output.pick(output.held.residuals)) > SKEW_OF_ERRORS
    before, after = _skewness(targets), _skewness(np.log(targets))
    if not (abs(after) < before / 2 and _skewness(bulk) > SKEW_OF_THE_BULK and errors_show_it):
        return None
    found = (
        f"The targets are positive with a long upper tail, which their logarithms lack (the skewness falls from "
        f"{before:.1f} to {after:.1f})."
    )
    return Finding("skewed", found, take_a_power(output))


def _skewness(values: np.ndarray) -> float:
    centred = values - values.mean()
    squares = centred * centred
    return float(squares @ centred / len(values) / max(squares.mean() ** 1.5, 1e-300))


SKEWED = Check(
    "skewed",
    skewed,
    when=f"The targets are positive with a long upper tail (a skewness above {SKEW:g}), which their logarithms "
    "lack. The errors are skewed too, or grow with the prediction.",
    then="model a power of them",
    subject="the skew of the targets",
    applies=for_the_whole_line,
    explains=("below_zero", "group_effect", "outlying_folds", "correlated", "too_narrow", "too_wide", "wrong_shape"),
)
