"""Whether a model tells two classes apart, and yet gives poor probabilities."""

from __future__ import annotations

import math

from ..runtime.advice import Finding
from ..scores.table import fixed
from .check import Check, Outcome, for_classes
from .evidence import Part
from .no_skill import has_skill, ranks_classes

AUC_GAP = 0.1


def miscalibrated(part: Part) -> Outcome:
    if not ranks_classes(part):
        return None
    pooled, within = part.figure("auc"), part.figure("auc_within_folds")
    if within > pooled + AUC_GAP:
        return Finding(
            "miscalibrated",
            f"The model orders the rows within a fold (AUC {fixed(within, 2)}), but misses how common the classes are "
            f"from one fold to the next (AUC {fixed(pooled, 2)} over all rows).",
            "Use it to order the rows of one group, or add inputs that tell the groups apart.",
        )
    if has_skill(part) or math.isnan(part.figure("skill")):
        return None
    found = "The model tells the classes apart, but its probabilities are no better than constant ones."
    return Finding("miscalibrated", found, "See with plots.reliability(result) whether they are too sure or shifted.")


MISCALIBRATED = Check(
    "miscalibrated",
    miscalibrated,
    when=f"two classes are told apart, but the probabilities have no skill, or the AUC is {AUC_GAP} higher within "
    "folds",
    then="look at `plots.reliability`",
    applies=for_classes,
)
