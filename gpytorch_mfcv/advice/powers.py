"""The remedy for targets that are skewed or never negative: a model of a power of them."""

from __future__ import annotations

import numpy as np
import scipy

from .evidence import Output
from .remedies import OUTSIDERS

FITTED_POWER = 'GPRegressor(transform="power")'
ROOTS = (2, 4)  # The square root and the fourth root are tried beside the logarithm.
MOST_VALUES = 5000  # The choice is made on about this many values at most.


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
