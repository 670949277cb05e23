"""Putting a :class:`Summary` together."""

from __future__ import annotations

import dataclasses
import math
from typing import Any

import numpy as np
import scipy
from torch import Tensor

from ..advice.checks import Report, run_checks
from ..advice.evidence import MOST_CHECKED, Evidence, Part
from ..advice.flattered import on_optimism
from ..advice.no_skill import has_clear_gain
from ..held_out.record import HeldOut
from ..runtime.host import to_numpy
from ..scores.figures import FIGURES
from ..scores.spread import rmse_standard_error
from ..scores.table import fixed, format_like, listed, share, with_error
from ..scores.verdict import TOO_LARGE, ChiSquare, chi_square
from . import summary_tables
from .summary import Summary

MOST_MEMBERS = 8  # of a batch, in print


def summarise(held: HeldOut, level: float, worst: int) -> Summary:
    if not isinstance(worst, int) or worst < 0:
        raise ValueError(f"worst is the number of folds to list, an int of at least 0; got {worst!r}")
    evidence = Evidence(held, level)
    inner = evidence.inner
    members = list(np.ndindex(*held.batch))[:MOST_MEMBERS]
    # A figure that the predictions lack is NaN, unless the summary's field for it may be None.
    optional = {field.name for field in dataclasses.fields(Summary) if field.default is None}
    names = [figure.name for figure in FIGURES if figure.is_known(held) or figure.name not in optional]
    fields: dict[str, Any] = {name: evidence.figure(name) for name in names}
    others = {name: fields.pop(name) for name in names if name not in Summary.__dataclass_fields__}
    judged = evidence.verdict  # first, as it also finds what the standard error needs
    errors = rmse_standard_error(held).view(fields["rmse"].shape) + 0 * fields["rmse"]  # NaN where that is
    tables = [summary_tables.figures_table(evidence, errors, members)]
    verdict = whole = None
    if judged is not None:
        verdict = judged.words if held.batch else str(judged.words)
        tables.append(summary_tables.verdict_table(inner, judged, members))
    joint = held.joint
    if joint is not None and joint.whitening_at_hand:
        whole = chi_square(joint.whitening.quadratic(), joint.whitening.rank)
        tables.append(summary_tables.whole_table(whole, members))
    tests = evidence.fold_tests if inner.joint is not None else None
    order = _worst_folds(held, tests, worst)
    if worst:
        tables += summary_tables.worst_tables(held, tests, order, members)
    report = run_checks(evidence)
    return Summary(
        **fields,
        rmse_standard_error=errors,
        level=level,
        verdict=verdict,
        chi_square=whole,
        worst_folds=order,
        notes=(*held.notes, *_notes_on(evidence)),
        _tables=tuple(tables),
        advice=_advice(evidence, report, errors),
        flags=tuple(dict.fromkeys(finding.flag for finding in report.findings)),
        baseline=evidence.baseline.name,
        _other_figures=others,
    )


def _advice(evidence: Evidence, report: Report, errors: Tensor) -> str:
    """Write a line for each finding, and then the size of the errors. Only a clean result gets any praise."""
    lines = []
    remedies = set()
    for finding in report.findings:
        lines.append(finding.found if finding.remedy in remedies else finding.sentences())
        remedies.add(finding.remedy)
    sentences = [_on_size(evidence, errors)]
    if not report.findings and len(evidence.parts) == 1:
        sentences += [_on_skill(evidence.parts[0]), _on_intervals(evidence.parts[0])]
    lines.append(" ".join(filter(None, sentences)))
    closing = []
    if not report.findings:
        closing.append(f"These checks found nothing wrong: {listed(report.passed, 20)}.")
        closing.append("They hold only for predictions that these folds mimic.")
    unchecked = list(report.unchecked)
    if not evidence.held.predictive.has_spread:
        unchecked.append("intervals, as the model predicts no variance")
    if evidence.held.batch.numel() > MOST_CHECKED:
        unchecked.append(f"the batch members after the first {MOST_CHECKED}")
    closing += [f"Unchecked: {'; '.join(unchecked)}."] if unchecked else []
    return "\n".join(filter(None, [*lines, " ".join(closing)]))


def _on_size(evidence: Evidence, errors: Tensor) -> str:
    if evidence.held.has_classes:
        return f"The most probable class is right for {share(evidence.figure('accuracy').item())} of the held-out rows."
    size = f"A held-out prediction is typically off by {_rmse_text(evidence.figure('rmse'), errors)} (the RMSE)."
    return f"{size} {on_optimism(evidence)}".strip()


def _rmse_text(rmse: Tensor, errors: Tensor) -> str:
    known = rmse[~rmse.isnan()].tolist() or [math.nan]
    write = format_like([min(known), max(known)])
    return (
        with_error(write, known[0], errors.item())
        if rmse.numel() == 1
        else f"{write(min(known))} to {write(max(known))}"
    )


def _on_skill(part: Part) -> str:
    skill = part.figure("skill")
    if math.isnan(skill):
        return ""
    doubt = "" if has_clear_gain(part) else ", though these folds cannot show that this is more than chance"
    return f"The squared error is {share(skill)} less than that of predicting {part.evidence.baseline.name}{doubt}."


def _on_intervals(part: Part) -> str:
    """Say how many targets the intervals hold, and how small a fault these folds could have found."""
    if not part.held.has_intervals:
        return ""
    level = part.evidence.level
    opening = f"The {100 * level:g}% intervals hold {share(part.figure('coverage'))} of the targets"
    count = part.independent_values
    if count is None:
        return f"{opening}."
    margin = 2 * math.sqrt(level * (1 - level) / count)
    unnoticed = math.sqrt(scipy.special.gammainccinv(count / 2, TOO_LARGE) / (count / 2))
    folds = np.count_nonzero(part.held.layout.sizes)
    return (
        f"{opening}. With {folds:,} fold{'s' if folds > 1 else ''} like these, a right model would give about "
        f"{max(level - margin, 0):.0%} to {min(level + margin, 1):.0%}, and errors {max(unnoticed, 1.03):.2f} times "
        "the predicted size would go unnoticed half the time."
    )


def _notes_on(evidence: Evidence) -> list[str]:
    held = evidence.held
    notes = []
    if evidence.provenance.is_ensemble:
        notes.append("The batch holds the members of an ensemble: result.mixture() gives its own predictions.")
    if held.joint is not None and held.joint.approach == "exact" and not held.joint.whitening_at_hand:
        notes.append("The chi-square test of the whole model needs a dense matrix for these folds: call chi_square().")
    if held.dependence is None:
        notes.append(
            "This result does not say how much its folds err together, so its standard error may be too small."
        )
    if (count := held.batch.numel()) > MOST_MEMBERS:
        notes.append(f"Showing {MOST_MEMBERS} of {count} batch members; the attributes hold all.")
    if not held.has_intervals and evidence.level != 0.95:
        kind = "classes" if held.has_classes else "point predictions"
        notes.append(f"level={evidence.level} has no effect, since {kind} have no intervals.")
    return notes + note_on_mask(held)


def note_on_mask(held: HeldOut) -> list[str]:
    observed = held.cells.observed
    if observed is None:
        return []
    return [
        "Some targets are missing, and the scores here are means over the observed ones. The loss and result.score "
        f"count masked targets in their divisor, as GPyTorch does, so theirs are {observed.mean():.3g} times these."
    ]


def _worst_folds(held: HeldOut, tests: ChiSquare | None, count: int) -> Tensor:
    """Number the worst folds of each batch member, from the worst. Empty folds come last."""
    layout = held.layout
    sizes = layout.sizes
    count = min(count, int(np.count_nonzero(sizes)))
    if not count:
        return layout.tensor(np.empty((*held.batch, 0), dtype=np.int64))
    if tests is None:
        terms = held.predictive.log_density() if held.predictive.has_spread else -held.predictive.squared_errors()
        scores = to_numpy(layout.sum_by_fold(terms)) / np.maximum(sizes, 1)
        return layout.tensor(np.where(sizes > 0, scores, np.inf).argsort(kind="stable")[:count])
    p_values = to_numpy(tests.p_value)
    mean_squares = np.where(sizes > 0, to_numpy(tests.statistic) / np.maximum(sizes, 1), -1)
    # Only the folds that some member may list are sorted, as there may be a million.
    last_listed = np.partition(p_values, count - 1)[..., count - 1, None]
    few = np.flatnonzero(~(p_values > last_listed).reshape(-1, len(sizes)).all(0))
    # p-values that underflow to 0 are told apart by the statistic.
    return layout.tensor(few[np.lexsort((-mean_squares[..., few], p_values[..., few]))[..., :count]])


def describe(held: HeldOut) -> str:
    """Describe the predictions in one line."""
    evidence = Evidence(held)
    parts = [summary_tables.extent(held)]
    if held.has_classes:
        auc = evidence.figure("auc").item()
        second = f"accuracy {share(evidence.figure('accuracy').item())}" if math.isnan(auc) else f"AUC {fixed(auc)}"
        return f"log score {fixed(evidence.figure('log_score').item())}, {second}; {parts[0]}"
    if held.batch:
        parts.append(f"batch {tuple(held.batch)}")
    if held.cells.tasks:
        parts.append(f"{held.cells.tasks} tasks")
    size = _rmse_text(evidence.figure("rmse"), rmse_standard_error(held))
    inside = f", {evidence.figure('coverage').nanmean():.0%} inside their 95% intervals" if held.has_intervals else ""
    return f"RMSE {size}{inside}; {', '.join(parts)}"
