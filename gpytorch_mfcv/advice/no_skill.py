"""The check that the model predicts better than a baseline that knows no input."""

from __future__ import annotations

import math
from typing import NamedTuple

from ..runtime.advice import Finding
from ..scores.baseline import Baseline
from ..scores.figures import auc_of
from ..scores.spread import inflation_of_member, p_value_of_mean
from ..scores.table import share
from .check import Check, Outcome, Unchecked
from .evidence import Part
from .remedies import estimate_level_per_fold, for_a_gp

LEAST_SKILL, LITTLE_SKILL = 0.01, 0.05  # Between these two, the folds must show that the skill is above 0.


class Skill(NamedTuple):
    value: float
    against: Baseline


def least_skill(part: Part) -> Skill:
    """Take the skill against the baseline or, if it is less, against a constant that has seen the held-out rows."""
    evidence = part.evidence
    skill = part.figure("skill")
    if skill > 0 and evidence.hindsight is not None:
        in_hindsight = part.read(evidence.skill_in_hindsight)
        if in_hindsight < skill:
            return Skill(in_hindsight, evidence.hindsight)
    return Skill(skill, evidence.baseline)


def has_clear_gain(part: Part) -> bool:
    """Say whether the folds show that the least skill is above 0."""
    theirs = part.once(least_skill).against.squared_errors[part.member]
    gains = theirs - part.held.predictive.squared_errors()[part.member]
    inflation = inflation_of_member(part.evidence.inner, "mse", part.member)
    return p_value_of_mean(part.held.layout, gains.nan_to_num(0.0), part.task, inflation) < 0.05


def has_skill(part: Part) -> bool:
    """Say whether skill is left after allowing for the fitted parameters, which have seen the held-out rows."""
    skill = part.once(least_skill).value
    if skill < 2 * LITTLE_SKILL:
        independent = part.held.cells.count * part.evidence.independent_share
        skill -= min(2 * (part.held.fitted_numbers or 0) / independent, LITTLE_SKILL)
    return skill >= LITTLE_SKILL or (skill >= LEAST_SKILL and has_clear_gain(part))


def ranks_classes(part: Part) -> bool:
    """Say whether the AUC, over all rows or within folds, is clearly and usefully above that of chance."""
    if math.isnan(part.figure("auc")):
        return False
    aucs = [auc_of(part.held, within_folds) for within_folds in (False, True)]
    return any(auc.value > 0.5 + max(0.08, 3 * auc.error) for auc in aucs)


def no_skill(part: Part) -> Outcome:
    baseline = part.evidence.baseline.name
    skill = part.figure("skill")
    if math.isnan(skill):
        reason = "the baseline makes no error" if baseline else "the result does not hold what a baseline needs"
        return Unchecked(f"the model's skill, as {reason}")
    if has_skill(part) or (part.held.has_classes and ranks_classes(part)):
        return None
    least, rival = part.once(least_skill)
    margin = ", or too little to tell" if least > 0 else ""
    if skill >= LITTLE_SKILL and least < skill / 2:
        found = (
            f"The model is no better than {rival.name}{margin}: its skill of {share(skill)} is little or no more than "
            "a constant gains by being fitted to the held-out rows too."
        )
        remedy = f"To see whether it has any skill of its own, {estimate_level_per_fold(part.provenance)}."
        return Finding("no_skill", found, remedy)
    margin = ", or too little to tell" if skill > 0 else ""
    found = f"The model is no better than a baseline that predicts {baseline}{margin}: its skill is {share(skill)}."
    if "beaten_by_line" in part.flags:  # The inputs are not at fault if a line of them does well.
        return Finding("no_skill", found, "")
    remedy = for_a_gp(part.provenance, "Check that it has been fitted, then try other inputs or another kernel.")
    return Finding("no_skill", found, remedy or "Try other inputs or another model.")


NO_SKILL = Check(
    "no_skill",
    no_skill,
    when=f"The model is no better than the [baseline](#the-figures). Its skill is under {LEAST_SKILL:.0%}, or it "
    f"is under {LITTLE_SKILL:.0%} and might be chance.",
    then="change the inputs or the kernel",
    subject="the skill",
    ranked="best",
)
