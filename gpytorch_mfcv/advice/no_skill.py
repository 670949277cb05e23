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
from .evidence import Output
from .remedies import estimate_level_per_fold, for_a_gp

LEAST_SKILL, LITTLE_SKILL = 0.01, 0.05  # Between these two, the folds must show that the skill is above 0.


class Skill(NamedTuple):
    """A skill, with the baseline against which it was measured."""

    value: float
    against: Baseline


def least_skill(output: Output) -> Skill:
    """Take the skill against the baseline or, if it is less, against a constant that has seen the held-out rows."""
    evidence = output.evidence
    skill = output.figure("skill")
    if skill > 0 and evidence.hindsight is not None:
        in_hindsight = output.read(evidence.skill_in_hindsight)
        if in_hindsight < skill:
            return Skill(in_hindsight, evidence.hindsight)
    return Skill(skill, evidence.baseline)


def has_clear_gain(output: Output) -> bool:
    """Say whether the folds show that the least skill is above 0."""
    theirs = output.once(least_skill).against.squared_errors[output.member]
    gains = theirs - output.held.predictive.squared_errors()[output.member]
    inflation = inflation_of_member(output.evidence.inner, "mse", output.member)
    return p_value_of_mean(output.held.layout, gains.nan_to_num(0.0), output.task, inflation) < 0.05


def has_skill(output: Output) -> bool:
    """Say whether skill is left after allowing for the fitted parameters, which have seen the held-out rows."""
    skill = output.once(least_skill).value
    if skill < 2 * LITTLE_SKILL:
        independent = output.held.cells.count * output.evidence.independent_share
        skill -= min(2 * (output.held.fitted_parameters or 0) / independent, LITTLE_SKILL)
    return skill >= LITTLE_SKILL or (skill >= LEAST_SKILL and has_clear_gain(output))


def ranks_classes(output: Output) -> bool:
    """Say whether the AUC, over all rows or within folds, is clearly and usefully above that of chance."""
    if math.isnan(output.figure("auc")):
        return False
    aucs = [auc_of(output.held, within_folds) for within_folds in (False, True)]
    return any(auc.value > 0.5 + max(0.08, 3 * auc.error) for auc in aucs)


def no_skill(output: Output) -> Outcome:
    baseline = output.evidence.baseline.name
    skill = output.figure("skill")
    if math.isnan(skill):
        reason = "the baseline makes no error" if baseline else "the result does not hold what a baseline needs"
        return Unchecked(f"the model's skill, as {reason}")
    if has_skill(output) or (output.held.has_classes and ranks_classes(output)):
        return None
    least, rival = output.once(least_skill)
    margin = ", or too little to tell" if least > 0 else ""
    if skill >= LITTLE_SKILL and least < skill / 2:
        found = (
            f"The model is no better than {rival.name}{margin}: its skill of {share(skill)} is little or no more than "
            "a constant gains by being fitted to the held-out rows too."
        )
        remedy = f"To see whether it has any skill of its own, {estimate_level_per_fold(output.provenance)}."
        return Finding("no_skill", found, remedy)
    margin = ", or too little to tell" if skill > 0 else ""
    found = f"The model is no better than a baseline that predicts {baseline}{margin}: its skill is {share(skill)}."
    if "beaten_by_line" in output.flags:  # The inputs are not at fault if a line of them does well.
        return Finding("no_skill", found, "")
    remedy = for_a_gp(output.provenance, "Check that it has been fitted, then try other inputs or another kernel.")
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
