"""The advice with which a summary opens: how large the error is, whether to trust the intervals, and what to do."""

from __future__ import annotations

import math

from ..indexing.fold_rows import FoldRows
from ..routes.base import Family
from .diagnosis import Diagnosis
from .digits import fixed, format_like, with_error
from .figures import ClassFigures, Figures
from .table import label_text, listed

FEW_ROWS = 20
USE = "If these folds mimic the predictions that you will make, the model is ready to use."
USE_WITH_CARE = "Read the notes below before you rely on these figures, and see that the folds mimic your task."
FEW_VALUES = "But the values are few for the hyperparameters, which flatters the model: assess it with refit=True."
CURES = {
    "skill": "Check that the model has been fitted, then try other inputs, another kernel or a trend.",
    "bias": "Give the model a constant or a trend that follows the level of the targets, and fit it again.",
    "outliers": "Before you change the model, look at those rows for wrong values or a cause that the inputs lack.",
    "scale": "Fine-tune on folds like these with fit(model, folds), or scale the variances with rescale.",
    "likelihood": "Try a likelihood whose spread suits the data, such as the negative binomial for dispersed counts.",
    "correlated": "Try a rougher kernel, or one with a term for each group.",
}
# What is said of one member or task among several.
FINDINGS = {
    "skill": "The model is no better than predicting the mean",
    "bias": "The predictions have a bias",
    "narrow": "The intervals are too narrow everywhere",
    "wide": "The intervals are wider than they need be",
    "outliers": "A few folds are outliers",
    "correlated": "The errors within folds do not go together as the model expects",
}


def advice_on_one(diagnosis: Diagnosis, figures: Figures, level: float, folds: FoldRows, family: Family) -> str:
    """The figures are those of one member and task."""
    rmse, error, bias, q2 = (x.item() for x in (figures.rmse, figures.rmse_standard_error, figures.bias, figures.q2))
    write = format_like([rmse])
    size = f"A held-out prediction is typically off by {with_error(write, rmse, error)} (the RMSE)"
    if not diagnosis.has_skill:
        size += ", which is no better than predicting the mean of the targets"
    elif not math.isnan(q2):
        size += f", and the model explains {_share(q2)} of the variance of the targets"
    sentences = [f"{size}."]
    if diagnosis.is_biased:
        side = "high" if bias > 0 else "low"
        sentences.append(f"The predictions have a bias: on average they are {write(abs(bias))} too {side}.")
    sentences.append(_on_intervals(diagnosis, f"{_share(figures.coverage.item())} of the targets", level, folds))
    return " ".join([*sentences, *_next_steps(_findings(diagnosis), family)])


def _on_intervals(diagnosis: Diagnosis, inside: str, level: float, folds: FoldRows) -> str:
    intervals = f"The {100 * level:g}% intervals"
    ratio = f"the errors are {diagnosis.ratio:.3g} times as large as predicted"
    if diagnosis.intervals == "right":
        caveat = ", though so few rows are weak evidence" if len(folds.scored.values) < FEW_ROWS else ""
        return f"{intervals} can be trusted{caveat}: they hold {inside}."
    if diagnosis.intervals == "wide":
        return f"{intervals} are wider than they need be: they hold {inside}, and {ratio}."
    if diagnosis.intervals == "shifted":
        return f"Because of that, {intervals.lower()} cannot be trusted: they hold {inside}."
    if diagnosis.intervals == "correlated":
        return f"{intervals} hold {inside}, but the errors within folds do not go together as the model expects."
    if diagnosis.intervals == "outliers":
        return f"{intervals} hold {inside}, and can be trusted except in {_outliers(diagnosis, folds)}."
    narrow = f"{intervals} are too narrow everywhere: they hold {inside}, and {ratio}."
    return f"{narrow} They miss most in {_outliers(diagnosis, folds)}." if diagnosis.outliers else narrow


def _outliers(diagnosis: Diagnosis, folds: FoldRows) -> str:
    return f"{_outlying_folds(diagnosis, folds)} (the worst outlier is row {diagnosis.worst_row})"


def _outlying_folds(diagnosis: Diagnosis, folds: FoldRows) -> str:
    names = [str(j) if folds.labels is None else f"'{label_text(folds.labels[j])}'" for j in diagnosis.outliers]
    return f"the outlying fold{'s' if len(names) > 1 else ''} {listed(names)}"


def advice_on_several(diagnoses: dict[str, Diagnosis], figures: Figures, folds: FoldRows, is_all: bool) -> str:
    """
    Args:
        diagnoses: By the name of a member or task.
        is_all: Whether there is one for each.
    """
    rmse = figures.rmse[~figures.rmse.isnan()]
    write = format_like([rmse.min().item(), rmse.max().item()])
    sentences = [f"Held-out predictions are typically off by {write(rmse.min().item())} to {write(rmse.max().item())}"]
    sentences[0] += " (the RMSE)."
    found = []
    for finding, words in FINDINGS.items():
        names = [name for name, diagnosis in diagnoses.items() if finding in _findings(diagnosis)]
        if finding == "outliers":
            names = [f"{name}: {_outlying_folds(diagnoses[name], folds)}" for name in names]
        if names:
            sentences.append(f"{words} in {listed([f'[{name}]' for name in names])}.")
            found.append(finding)
    if all(diagnosis.intervals == "right" for diagnosis in diagnoses.values()):
        sentences.append("The intervals can be trusted." if is_all else "The intervals of those shown can be trusted.")
    return " ".join(sentences + (_next_steps(found, "gaussian") if found or is_all else []))


def _findings(diagnosis: Diagnosis) -> list[str]:
    findings = []
    if not diagnosis.has_skill:
        findings.append("skill")
    if diagnosis.is_biased:
        findings.append("bias")
    if diagnosis.outliers:
        findings.append("outliers")
    if diagnosis.intervals in ("narrow", "wide", "correlated"):
        findings.append(diagnosis.intervals)
    return findings


def _next_steps(findings: list[str], family: Family) -> list[str]:
    """A bias or an outlier may be why a model has no skill, so those come first."""
    scale = "scale" if family == "gaussian" else "likelihood"
    cures = [scale if finding in ("narrow", "wide") else finding for finding in findings]
    order = ["bias", "outliers", "skill", scale, "correlated"]
    return [CURES[cure] for cure in order if cure in cures][:2] or [USE]


def advice_on_classes(model: ClassFigures, constant: ClassFigures) -> str:
    sentences = [
        f"The more probable class is right for {_share(model.accuracy)} of the held-out rows, against "
        f"{_share(constant.accuracy)} for always naming the commoner class."
    ]
    if math.isnan(model.auc):
        return f"{sentences[0]} These folds score one class alone: assess on folds that hold both."
    sentences.append(
        f"The AUC is {fixed(model.auc, 2)}: that is how often a row of class 1 gets a higher probability than a row "
        "of class 0."
    )
    if model.log_score > 0.98 * constant.log_score and model.brier < constant.brier:
        sentences.append("The probabilities are better than a constant prediction.")
        sentences.append("Check with plots.reliability that they can be taken at their word.")
    elif model.auc > 0.6:
        sentences.append("But the probabilities are no better than a constant prediction, so do not trust them.")
        sentences.append("See with plots.reliability whether they are too sure or shifted.")
    else:
        sentences.append("The model is no better than a constant prediction.")
        sentences.append("Check that it has been trained, then try other inputs or another kernel.")
    return " ".join(sentences)


def with_caveats(advice: str, hints: dict[str, str], has_notes: bool) -> str:
    """A model is not called ready while there is a doubt about the figures themselves."""
    if "training" in hints or "refit" in hints:
        return f"{advice.removesuffix(USE).strip()} {hints.get('training', FEW_VALUES)}"
    return advice.replace(USE, USE_WITH_CARE) if has_notes else advice


def _share(share: float) -> str:
    """Never rounded up to the whole."""
    return f"{share:.0%}" if share < 0.99 or share == 1 else f"{math.floor(share * 1000) / 1000:.1%}"
