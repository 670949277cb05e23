"""The checks of a classifier: that its folds score several classes, and that its probabilities can be believed.

The test of the probabilities is the likelihood ratio of the correction that a calibration would make.
"""

from __future__ import annotations

import math

import numpy as np
import scipy

from ..._support.problems import Finding
from ..calibration.cases import Cases
from ..calibration.odds import Odds
from ..scores.table import fixed, label_text, share
from .check import Check, Outcome, Unchecked, calibrate, for_classes
from .evidence import Output
from .means import has_skill, ranks_classes

AUC_GAP = 0.1  # The AUC within folds may exceed that over all rows by this much.
P_VALUE = 0.01
LEAST_GAIN = 0.02  # A correction that removes less than this share of the log loss is not worth a finding.
LEAST_SHIFT = 1.25  # A class is named if its share of the rows and its mean probability differ by this factor.
SCIKIT_LEARNS = "Wrap the classifier in scikit-learn's CalibratedClassifierCV."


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


def miscalibrated(output: Output) -> Outcome:
    has_order = ranks_classes(output)
    pooled, within = output.figure("auc"), output.figure("auc_within_folds")
    if has_order and within > pooled + AUC_GAP:
        return Finding(
            "miscalibrated",
            f"The model orders the rows within a fold (AUC {fixed(within, 2)}), but misses how common the classes are "
            f"from one fold to the next (AUC {fixed(pooled, 2)} over all rows).",
            "Use it to order the rows of one group, or add inputs that tell the groups apart.",
        )
    cases = Cases.of(output.held)
    found = None if cases.are_few else _fault(cases, output)
    if not found and has_order and not has_skill(output) and not math.isnan(output.figure("skill")):
        found = "The model tells the classes apart, but its probabilities are no better than constant ones."
    if found:
        is_rival = output.provenance.caller.holds == "rival"
        otherwise = SCIKIT_LEARNS if is_rival else "See with plots.reliability(result) where they are wrong."
        return Finding("miscalibrated", found, calibrate(output.provenance, otherwise))
    return Unchecked("whether the probabilities are right, as the rows or folds are too few") if cases.are_few else None


def _fault(cases: Cases, output: Output) -> str | None:
    """Say what is wrong with the probabilities, if a correction makes the classes clearly likelier."""
    odds = Odds.learn(cases)
    before, after = np.exp(cases.covariates), odds.parameters(cases.covariates)
    is_true = cases.outcome[:, None] == np.arange(before.shape[1])
    loss, corrected_loss = (-np.log(table[is_true].clip(1e-300)).mean() for table in (before, after))
    gain = loss - corrected_loss
    freedom = before.shape[1]  # The correction has a power, and a shift for each class but one.
    if gain < LEAST_GAIN * loss or scipy.special.chdtrc(freedom, 2 * gain * cases.independent) > P_VALUE:
        return None
    figures = f"a correction would take the log loss from {fixed(loss)} to {fixed(corrected_loss)}"
    shares, means = is_true.mean(0), before.mean(0)
    worst = int(np.argmax((np.sqrt(shares) - np.sqrt(means)) ** 2))
    if 1 / LEAST_SHIFT < shares[worst] / means[worst] < LEAST_SHIFT:
        return f"The probabilities are {'too sure' if odds.power < 1 else 'not sure enough'}: {figures}."
    classes = output.provenance.caller.names.classes
    name = worst if classes is None else f"'{label_text(classes[worst])}'"
    return (
        f"The probabilities are wrong: class {name} has {share(shares[worst])} of the rows but a mean probability of "
        f"{share(means[worst])}, and {figures}."
    )


MISCALIBRATED = Check(
    "miscalibrated",
    miscalibrated,
    when=f"The probabilities are wrong: correcting them lowers the log loss by over {LEAST_GAIN:.0%} (p < {P_VALUE}). "
    "It is also raised if the model orders the rows of two classes well, but its probabilities are no better than "
    f"constant ones, or its AUC is {AUC_GAP} higher within folds than over all rows.",
    then="[calibrate](calibration.md), or add inputs that tell the folds apart",
    subject="the probabilities",
    if_flattered="deferred",
    applies=for_classes,
)
