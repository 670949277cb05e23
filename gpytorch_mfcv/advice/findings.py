"""Each function checks one thing, and words what it finds and what to do. ``checks`` lists them."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..indexing.training import training_sizes
from ..runtime.advice import Finding
from ..runtime.host import to_numpy
from ..scores.figures import auc_of
from ..scores.table import fixed, format_like, label_text, listed, share
from .evidence import Part
from .remedies import change_to_model, refit_call, take_logarithms
from .uneven_noise import PREDICTION, ratio_between_folds

# With fewer training values than this for each fitted number, errors at fixed hyperparameters were clearly too
# hopeful in the benchmark suite "optimism".
FEW_VALUES = 15
# Rows that err together count as fewer. A mean, a scale, a lengthscale and a noise can follow little of what is one
# site's own, but each further number needs so many independent values.
PLAIN_NUMBERS, FEW_INDEPENDENT = 4, 10
NO_SKILL, LITTLE_SKILL = 0.01, 0.05  # between the two, the folds must show that the skill is above 0
SKEW, SKEW_OF_THE_BULK, SKEW_OF_ERRORS = 1.0, 0.5, 0.7
FEW_TARGETS = 20
AUC_GAP = 0.1
OTHER_LIKELIHOOD = "Try a likelihood whose spread suits the data, such as the negative binomial for dispersed counts."


class Unchecked(NamedTuple):
    """What could not be checked, and why."""

    text: str


Outcome = Finding | Unchecked | None


def flattered(part: Part) -> Outcome:
    numbers = part.held.fitted_numbers
    if numbers is None:
        return Unchecked("whether its hyperparameters flatter the model, as the result does not know their number")
    layout = part.held.layout
    known = training_sizes(layout)[layout.sizes > 0]
    # Small training sets count most, as the hyperparameters bring those most of what they know.
    typical = layout.count / (layout.sizes[layout.sizes > 0] / np.maximum(known, 1)).sum()
    worth = ""
    if typical >= FEW_VALUES * numbers:
        if numbers <= PLAIN_NUMBERS:
            return None
        independent = typical * part.evidence.independent_share
        if independent >= FEW_INDEPENDENT * (numbers - PLAIN_NUMBERS):
            return None
        worth = f", which go together so closely that they count as about {independent:,.0f}"
    values = f"{known.min():,}" + (f" to {known.max():,}" if known.max() > known.min() else "")
    return Finding(
        "flattered",
        f"These figures may be too hopeful: any of the model's {numbers:,} parameters that were fitted to these data "
        f"have seen the held-out rows, and a fold trains on only {values} values{worth}.",
        f"For honest figures, call {refit_call(part.provenance)}.",
    )


def skewed(part: Part) -> Outcome:
    if not part.held.predictive.is_normal:
        return None
    targets = part.targets
    if not targets.min() > 0 or _skewness(targets) < SKEW:
        return None
    if len(targets) < FEW_TARGETS:
        return Unchecked("whether the targets are skewed, as they are too few")
    # A few wild rows are outliers, and a tall peak with even noise needs no logarithm.
    bulk = targets[targets <= np.quantile(targets, 0.98, method="lower")]
    grows = part.unevenness is not None and part.unevenness.grows_with_prediction
    errors_show_it = grows or _skewness(part.pick(part.held.residuals)) > SKEW_OF_ERRORS
    before, after = _skewness(targets), _skewness(np.log(targets))
    if not (abs(after) < before / 2 and _skewness(bulk) > SKEW_OF_THE_BULK and errors_show_it):
        return None
    found = (
        f"The targets are positive with a long upper tail, which their logarithms lack (the skewness falls from "
        f"{before:.1f} to {after:.1f})."
    )
    return Finding("skewed", found, take_logarithms(part.provenance))


def group_effect(part: Part) -> Outcome:
    if part.has_groups and part.innovations is None:
        return Unchecked("whether the rows of a fold share an offset, as that needs the covariance within each fold")
    if part.group_effect is None:
        return None
    found = (
        "The rows of a fold share an offset that the model does not expect, so they tell less than it believes. It "
        f"makes about {share(part.group_effect.correlation)} of the squared error."
    )
    remedy = (
        "If the folds are groups, add their number as an input, and to the kernel a ScaleKernel of an RBFKernel on "
        "that input alone, frozen at a lengthscale of 0.2. If they are regions, add a kernel of shorter range."
    )
    return Finding("group_effect", found, change_to_model(part.provenance, remedy))


def uneven_noise(part: Part) -> Outcome:
    found = part.unevenness
    if found is None:
        return Unchecked(
            "whether the noise is even, as the independent values are too few or their number is not known"
        )
    if not found.is_found:
        if patchy := _uneven_between_folds(part):
            return patchy
        no_inputs = Unchecked("whether the noise changes along the inputs, as the result does not hold them")
        return no_inputs if part.provenance.inputs is None else None
    name = covariate_name(part, found.column)
    high, low = (
        (f"at the ends of {name}", "in its middle") if found.is_curved else (f"where {name} is high", "where it is low")
    )
    if found.ratio < 1:
        high, low = (
            (f"in the middle of {name}", "at its ends")
            if found.is_curved
            else (f"where {name} is low", "where it is high")
        )
    text = (
        f"The noise is uneven: for their intervals, the errors are {max(found.ratio, 1 / found.ratio):.1f} times as "
        f"large {high} as {low}, so intervals of the right width on average are wrong in both places."
    )
    if not part.evidence.inner.predictive.is_normal:
        return Finding("uneven_noise", text, OTHER_LIKELIHOOD)
    is_raw = part.held.predictive.is_normal
    grows = found.column == PREDICTION and found.grows_with_prediction
    if (grows and is_raw and part.targets.min() > 0) or isinstance(skewed(part), Finding):
        return Finding("uneven_noise", text, take_logarithms(part.provenance))
    remedy = (
        "Give each row its own noise with a FixedNoiseGaussianLikelihood, such as the mean squared residual of the "
        f"rows that are nearest to it in {'their predictions' if found.column == PREDICTION else name}, and fit again."
    )
    return Finding("uneven_noise", text, change_to_model(part.provenance, remedy))


def _uneven_between_folds(part: Part) -> Finding | None:
    inner = part.evidence.inner
    if inner.joint is None or inner.cells.tasks or part.group_effect:
        return None
    ratio = ratio_between_folds(to_numpy(part.evidence.fold_tests.statistic[part.member]), inner.layout.sizes)
    if ratio is None:
        return None
    return Finding(
        "uneven_noise",
        f"The noise or the roughness is uneven: for their intervals, the errors are {ratio:.1f} times as large in the "
        "roughest folds as in the smoothest, so one variance cannot serve them all.",
        "Fit a model of its own to each kind of fold, as result.fold_chi_square() tells them apart.",
    )


def covariate_name(part: Part, column: int) -> str:
    columns = part.provenance.caller.names.columns
    if column == PREDICTION:
        return "the prediction"
    return f"input {column}" if columns is None else f"'{label_text(columns[column])}'"


def bias(part: Part) -> Outcome:
    if not part.sizes.is_biased:
        return None
    mean = -part.pick(part.evidence.inner.residuals).mean()
    scale = "" if part.evidence.inner is part.held else " on the model's own scale"
    amount = format_like([abs(mean)])(abs(mean))
    found = f"The predictions have a bias: on average they are {amount} too {'high' if mean > 0 else 'low'}{scale}."
    return Finding(
        "bias", found, "Give the model a constant or a trend that follows the targets' level, and fit again."
    )


def outlying_folds(part: Part) -> Outcome:
    sizes = part.sizes
    if not sizes.outliers:
        return None
    labels = part.held.folds.labels
    names = [str(j) if labels is None else f"'{label_text(labels[j])}'" for j in sizes.outliers]
    index = part.provenance.caller.names.index
    row = sizes.worst_row if index is None else f"'{label_text(index[sizes.worst_row])}'"
    return Finding(
        "outlying_folds",
        f"The errors are far larger than predicted in the outlying fold{'s' if len(names) > 1 else ''} {listed(names)} "
        f"(the worst outlier is row {row}).",
        "Before you change the model, look at those rows for wrong values or a cause that the inputs lack.",
    )


def no_skill(part: Part) -> Outcome:
    baseline = part.evidence.baseline.name
    skill = part.figure("skill")
    if math.isnan(skill):
        reason = "the baseline makes no error" if baseline else "the result does not hold what a baseline needs"
        return Unchecked(f"the model's skill, as {reason}")
    if _has_skill(part) or (part.held.has_classes and _ranks_classes(part)):
        return None
    least, rival = part.least_skill
    margin = ", or too little to tell" if least > 0 else ""
    if skill >= LITTLE_SKILL and least < skill / 2:
        found = (
            f"The model is no better than {rival.name}{margin}: its skill of {share(skill)} is little or no more than "
            "a constant gains by being fitted to the held-out rows too."
        )
        return Finding(
            "no_skill", found, f"To see whether it has any skill of its own, call {refit_call(part.provenance)}."
        )
    margin = ", or too little to tell" if skill > 0 else ""
    return Finding(
        "no_skill",
        f"The model is no better than a baseline that predicts {baseline}{margin}: its skill is {share(skill)}.",
        "Check that it has been fitted, then try other inputs or another kernel.",
    )


def too_narrow(part: Part) -> Outcome:
    return _wrong_width(part, "too_narrow", "too narrow everywhere") if part.sizes.intervals == "narrow" else None


def too_wide(part: Part) -> Outcome:
    return _wrong_width(part, "too_wide", "wider than they need be") if part.sizes.intervals == "wide" else None


def correlated(part: Part) -> Outcome:
    if part.sizes.intervals != "correlated":
        return None
    found = "The errors within folds do not go together as the model expects."
    return Finding("correlated", found, "Try a rougher kernel, or one with a term for each group.")


def one_class(part: Part) -> Outcome:
    if np.ptp(part.pick(part.held.target)):
        return None
    return Finding("one_class", "These folds score one class alone.", "Assess on folds that hold the others too.")


def miscalibrated(part: Part) -> Outcome:
    if not _ranks_classes(part):
        return None
    pooled, within = part.figure("auc"), part.figure("auc_within_folds")
    if within > pooled + AUC_GAP:
        return Finding(
            "miscalibrated",
            f"The model orders the rows within a fold (AUC {fixed(within, 2)}), but misses how common the classes are "
            f"from one fold to the next (AUC {fixed(pooled, 2)} over all rows).",
            "Use it to order the rows of one group, or add inputs that tell the groups apart.",
        )
    if _has_skill(part) or math.isnan(part.figure("skill")):
        return None
    found = "The model tells the classes apart, but its probabilities are no better than constant ones."
    return Finding("miscalibrated", found, "See with plots.reliability(result) whether they are too sure or shifted.")


def _wrong_width(part: Part, flag: str, words: str) -> Finding:
    ratio = part.sizes.ratio
    found = (
        f"The {100 * part.evidence.level:g}% intervals are {words}: they hold {share(part.figure('coverage'))} of the "
        f"targets, and the errors are {ratio:.3g} times as large as predicted."
    )
    if not part.evidence.inner.predictive.is_normal:
        return Finding(flag, found, OTHER_LIKELIHOOD)
    factor = format_like([ratio**2])(ratio**2).replace(",", "")
    least, most = part.provenance.factors or (1.0, 1.0)
    if least < ratio**2 < most and not part.name:
        return Finding(flag, found, f"For predictions like these, rescale(model, {factor}) corrects the fitted model.")
    return Finding(flag, found, f"For predictions like these, multiply the predicted variances by {factor}.")


def _has_skill(part: Part) -> bool:
    """Each fitted number has seen the held-out rows, and so gains a little."""
    skill, _ = part.least_skill
    if skill < 2 * LITTLE_SKILL:
        independent = part.held.cells.count * part.evidence.independent_share
        skill -= min(2 * (part.held.fitted_numbers or 0) / independent, LITTLE_SKILL)
    return skill >= LITTLE_SKILL or (skill >= NO_SKILL and part.has_clear_gain)


def _ranks_classes(part: Part) -> bool:
    """Whether the AUC, over all rows or within folds, is clearly and usefully above that of chance."""
    if math.isnan(part.figure("auc")):
        return False
    aucs = [auc_of(part.held, within_folds) for within_folds in (False, True)]
    return any(auc.value > 0.5 + max(0.08, 3 * auc.error) for auc in aucs)


def _skewness(values: np.ndarray) -> float:
    centred = values - values.mean()
    squares = centred * centred
    return float(squares @ centred / len(values) / max(squares.mean() ** 1.5, 1e-300))
