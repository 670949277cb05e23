"""The check that the errors have the predicted shape, without which intervals are right at one level alone.

The 50% intervals are tested, since heavy tails widen them most, and since their coverage is the best known.
"""

from __future__ import annotations

import math

import scipy

from ..runtime.advice import Finding
from ..runtime.host import to_numpy
from ..scores.table import share
from .check import Check, Outcome
from .evidence import Output
from .remedies import correct_intervals

P_VALUE = 0.01
LEAST_GAP = 0.05  # A coverage closer to a half than this is not worth a finding.
QUARTILE = 0.6744898  # This is the upper quartile of the standard normal distribution.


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
