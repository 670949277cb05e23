"""The checks of targets that are skewed or never negative, and their remedy: a model of a power of them."""

from __future__ import annotations

import math

import numpy as np
import scipy
import torch

from ..._support.problems import Finding
from ..scores.table import share
from .check import OUTSIDERS, Check, Outcome, Unchecked, for_the_whole_line
from .evidence import Output
from .uneven_noise import unevenness_of

FITTED_POWER = 'GPRegressor(transform="power")'
ROOTS = (2, 4)  # The square root and the fourth root are tried beside the logarithm.
MOST_VALUES = 5000  # The choice is made on about this many values at most.

LEAST_SHARE = 0.25  # More than this share of the 95% intervals must reach below 0.
P_VALUE = 0.01
# These are the least skewness of all targets, of those without the largest 2%, and of the errors.
SKEW, SKEW_OF_THE_BULK, SKEW_OF_ERRORS = 1.0, 0.5, 0.7
FEW_TARGETS = 20


def take_a_power(output: Output) -> str:
    """Word the remedy. An estimator fits its own power, and for other models one is chosen from the predictions."""
    holds = output.provenance.caller.holds
    if holds == "estimator":
        return f"Try {FITTED_POWER}, and rank its result beside this one with compare."
    if not output.targets.min() > 0:
        return f"Rank {FITTED_POWER} beside it, which takes zeros and predicts nothing negative."
    root = _likeliest_root(output)
    if root is None:
        targets, back = "numpy.log(y)" if holds in OUTSIDERS else "y.log()", "ExpTransform()"
    else:
        targets, back = f"y ** {1 / root}", f"PowerTransform({root:.1f})"
    return (
        f"Fit the model to {targets} instead, and rank result.transformed(torch.distributions.{back}) beside this one."
    )


def _likeliest_root(output: Output) -> int | None:
    """Choose the root under which the errors are likeliest to be normal and even, or ``None`` for the logarithm."""
    target, mean = (output.pick(values).astype(float) for values in (output.held.target, output.held.predictive.mean))
    stride = 1 + len(target) // MOST_VALUES
    target, mean = target[::stride], mean[::stride]
    # A prediction near or below 0 would be a huge error in logarithms alone, and a model of those would not make it.
    mean = mean.clip(np.quantile(target, 0.1))
    unit = np.exp(np.log(target).mean())  # In units of the geometric mean, every power has the same Jacobian.

    def squares(root: int | None) -> float:
        power = 0 if root is None else 1 / root
        return np.var(scipy.special.boxcox(target / unit, power) - scipy.special.boxcox(mean / unit, power))

    return min([None, *ROOTS], key=squares)


def below_zero(output: Output) -> Outcome:
    if output.targets.min() < 0:
        return None
    predictive = output.held.predictive
    chances = output.pick(torch.special.ndtr(predictive.quantile_residual(torch.zeros_like(predictive.mean))))
    reaching = float((chances > 0.025).mean())
    if reaching < LEAST_SHARE:
        return None
    # Under a right model, the chance that no target is negative is about exp(−expected).
    expected = chances.mean() * min(len(chances), output.independent_values or math.inf)
    if math.exp(-expected) > P_VALUE:
        return None
    found = f"No target is negative, but {share(reaching)} of the 95% intervals reach below zero."
    return Finding("below_zero", found, take_a_power(output))


BELOW_ZERO = Check(
    "below_zero",
    below_zero,
    when=f"Over {LEAST_SHARE:.0%} of the 95% intervals reach below 0, but no target is negative. Chance does not "
    f"explain that (p < {P_VALUE}).",
    then="model a power of the targets",
    applies=for_the_whole_line,
)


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
