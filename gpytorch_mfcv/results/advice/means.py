"""The checks of the predicted means: their bias, their skill, and whether a straight line does better.

A line may do better because a kernel can take an input that is constant within groups for the name of the group, and
then fail on new groups. It also returns to its mean where a line would go on.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import scipy

from ..._support.host import to_numpy
from ..._support.problems import Finding
from ...folds.training import coefficients_without
from ...held_out.record import HeldOut
from ..scores.baseline import Baseline
from ..scores.figures import auc_of
from ..scores.spread import inflation_of_member, p_value_of_mean
from ..scores.table import format_like, share
from .check import OUTSIDERS, Check, Outcome, Unchecked, estimate_level_per_fold, for_a_gp, for_numbers
from .evidence import Output

# A bias is reported if its p-value is below P_VALUE and it exceeds SHARE of the RMSE. One of more than GROSS predicted
# standard deviations needs no test.
P_VALUE = 0.01
SHARE = 0.3
GROSS = 2.0

LEAST_SKILL, LITTLE_SKILL = 0.01, 0.05  # Between these two, the folds must show that the skill is above 0.
# The line's RMSE must be below this share of the model's. A smaller gain is not worth a finding, however sure it is.
MOST_RATIO = 0.92
# The p-value is lenient, since a few groups seldom give a small one. A healthy model rarely loses by that ratio, and
# the remedy is harmless.
P_VALUE_OF_LINE = 0.2
# A line needs several training rows for each column to be a fair rival, and its cost grows with the columns squared.
ROWS_PER_COLUMN, MOST_COLUMNS = 4, 100
SCREENED = 2000  # The first, quick comparison uses about this many values.


def is_biased(output: Output) -> bool:
    inner = output.evidence.inner
    errors = output.pick(inner.residuals).astype(float)
    if not abs(errors.mean()) > SHARE * (errors @ errors / len(errors)) ** 0.5:
        return False
    if inner.has_intervals:
        z = output.standardised
        if z.mean().abs() > GROSS and z.median().abs() > GROSS:
            return True
    inflation = inflation_of_member(inner, "log", output.member)
    p_value = p_value_of_mean(inner.layout, inner.residuals[output.member], output.task, inflation)
    return 2 * min(p_value, 1 - p_value) < P_VALUE


def bias(output: Output) -> Outcome:
    if not output.once(is_biased):
        return None
    mean = -output.pick(output.evidence.inner.residuals).mean()
    scale = "" if output.evidence.inner is output.held else " on the model's own scale"
    amount = format_like([abs(mean)])(abs(mean))
    found = f"The predictions have a bias: on average they are {amount} too {'high' if mean > 0 else 'low'}{scale}."
    remedy = "Give the model a constant or a trend that follows the targets' level, and fit again."
    return Finding("bias", found, for_a_gp(output.provenance, remedy))


BIAS = Check(
    "bias",
    bias,
    when=f"The predictions are too high or too low on average, by over {SHARE:.0%} of the RMSE (p < {P_VALUE}) or "
    f"by over {GROSS:g} predicted standard deviations.",
    then="add a constant or a trend",
    subject="the level of the predictions",
    applies=for_numbers,
    explains=("group_effect", "wrong_shape"),
)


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
    when="The model is no better than the [baseline](glossary.md#the-baseline). Its skill is under "
    f"{LEAST_SKILL:.0%}, or it is under {LITTLE_SKILL:.0%} and might be chance.",
    then="change the inputs or the kernel",
    subject="the skill",
    ranked="best",
)


def _line_is_fair(held: HeldOut) -> bool:
    """Say whether a line is a fair rival. It cannot follow an exposure, and other libraries' models take no trend."""
    provenance = held.provenance
    is_known = provenance.inputs is not None and provenance.series is not None and held.cells.observed is None
    return is_known and not held.predictive.is_discrete and provenance.caller.holds not in OUTSIDERS


def _orthonormal_columns(x: np.ndarray) -> np.ndarray:
    """Give an orthonormal basis of a constant and the columns, which may be collinear and in any units."""
    centred = x - x[0]
    scaled = centred / np.maximum(np.abs(centred).max(0), 1e-300)
    return scipy.linalg.orth(np.column_stack([np.ones(len(x)), scaled]), 1e-9)


def _errors_of_line(output: Output) -> np.ndarray | None:
    """Give the held-out errors of least squares, unless it is no better even where it has seen the scored rows."""
    held = output.held
    inputs = output.provenance.inputs
    assert inputs is not None
    if inputs.shape[-1] > min(MOST_COLUMNS, held.folds.training_counts.min() / ROWS_PER_COLUMN):
        return None
    x = inputs.expand(*held.batch, -1, -1)[output.member]
    y = output.targets - output.targets.mean()
    row = output.pick(held.layout.row)
    some = row[:: math.ceil(len(row) / SCREENED)]
    seen = _orthonormal_columns(to_numpy(x[held.layout.tensor(some)].double()))
    if not np.std(y[some] - seen @ (seen.T @ y[some])) < output.figure("rmse") * (1 + MOST_RATIO) / 2:
        return None
    basis = _orthonormal_columns(to_numpy(x.double()))
    coefficients = coefficients_without(held.folds.scored, held.folds.buffers, basis, y[:, None])[..., 0]
    return y[row] - np.einsum("ij,ij->i", basis[row], coefficients[output.pick(held.layout.owner)])


def beaten_by_line(output: Output) -> Outcome:
    errors = _errors_of_line(output)
    if errors is None:
        return None
    held = output.held
    own, line = output.figure("rmse"), math.sqrt(np.mean(errors**2))
    baseline = np.sqrt(np.mean(output.pick(output.evidence.baseline.squared_errors)))
    # A line that does not beat the baseline has no slope, so no trend would help.
    if not line < MOST_RATIO * own or line > MOST_RATIO * baseline:
        return None
    gains = held.predictive.squared_errors()[output.member].detach().double().clone()
    gains[slice(None) if output.own is None else output.own] -= gains.new_tensor(errors**2)
    inflation = inflation_of_member(output.evidence.inner, "mse", output.member)
    if not p_value_of_mean(held.layout, gains, output.task, inflation) < P_VALUE_OF_LINE:
        return None
    write = format_like([own, line])
    found = (
        f"A linear model of the inputs, fitted by least squares under the same folds, predicts better: its RMSE is "
        f"{write(line)}, against {write(own)}."
    )
    return Finding("beaten_by_line", found, _remedy_by_line(output))


def _remedy_by_line(output: Output) -> str:
    if output.provenance.has_slopes:
        return "The kernel does harm beside the trend: keep the linear model, or give the kernel fewer inputs."
    if output.provenance.caller.holds == "estimator":
        return 'Give the estimator trend="linear", and fit it again.'
    if output.provenance.is_variational:  # It takes no trend.
        return "Give the model a LinearMean, and fit it again."
    return 'Give trend="linear" to fit and to cross_validate.'


BEATEN_BY_LINE = Check(
    "beaten_by_line",
    beaten_by_line,
    when=f"A linear model of the inputs predicts better under the same folds: its RMSE is at least "
    f"{1 - MOST_RATIO:.0%} smaller (p < {P_VALUE_OF_LINE}).",
    then="add a linear trend",
    applies=_line_is_fair,
)
