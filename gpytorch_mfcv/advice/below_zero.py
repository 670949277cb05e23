"""The check that the intervals do not often reach below 0 when no target does."""

from __future__ import annotations

import math

import torch

from ..runtime.advice import Finding
from ..scores.table import share
from .check import Check, Outcome, for_the_whole_line
from .evidence import Output
from .powers import take_a_power

LEAST_SHARE = 0.25  # More than this share of the 95% intervals must reach below 0.
P_VALUE = 0.01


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
