"""The check that the folds score more than one class."""

from __future__ import annotations

import numpy as np

from ..runtime.advice import Finding
from .check import Check, Outcome, for_classes
from .evidence import Output


def one_class(output: Output) -> Outcome:
    if np.ptp(output.pick(output.held.target)):
        return None
    return Finding("one_class", "These folds score one class alone.", "Assess on folds that hold the others too.")


ONE_CLASS = Check(
    "one_class",
    one_class,
    when="All held-out rows belong to one class.",
    then="choose other folds",
    applies=for_classes,
)
