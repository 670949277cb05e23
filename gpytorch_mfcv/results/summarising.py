"""Putting a :class:`Summary` together."""

from __future__ import annotations

import dataclasses
import math
from typing import Any

import numpy as np
import scipy
from torch import Tensor

from .._support.host import to_numpy
from ..folds.fold_rows import FoldRows
from ..held_out.record import HeldOut
from . import summary_tables
from .advice.checks import CHECKS, Report, run_checks
from .advice.evidence import MOST_CHECKED, Evidence, Output
from .advice.leaks import on_optimism
from .advice.means import has_clear_gain
from .scores.figures import FIGURES
from .scores.spread import rmse_standard_error
from .scores.table import fixed, format_like, share, with_error
from .scores.verdict import NEARLY_RIGHT, TOO_LARGE, ChiSquare, chi_square
from .summary import Summary

MOST_MEMBERS = 8  # At most this many members of a batch are printed.
PREDICTIONS = {
    "rows": "predictions for new rows among the known ones",
    "groups": "predictions for new groups",
    "sites": "predictions at new sites",
    "regions": "predictions in new regions or periods",
    "unknown": "predictions for a whole new fold of rows",
}


def summarise(held: HeldOut, level: float, worst: int, shows_worst: bool) -> Summary:
    """Run every check and test. ``shows_worst`` prints the worst folds even if no finding points at them."""
    if not isinstance(worst, int) or worst < 0:
        raise ValueError(f"worst is the number of folds to list, an int of at least 0; got {worst!r}")
    evidence = Evidence(held, level)
    # A figure that the predictions lack is NaN, unless the summary's field for it may be None.
    optional = {field.name for field in dataclasses.fields(Summary) if field.default is None}
    names = [figure.name for figure in FIGURES if figure.is_known(held) or figure.name not in optional]
    fields: dict[str, Any] = {name: evidence.figure(name) for name in names}
    others = {name: fields.pop(name) for name in names if name not in Summary.__dataclass_fields__}
    verdict = evidence.verdict  # This comes first, as it also computes what the standard error needs.
    errors = rmse_standard_error(held).view(fields["rmse"].shape)
    errors = errors + 0 * fields["rmse"]  # An RMSE that is NaN has no standard error either.
    whole = None
    if (joint := held.closed_form.joint) is not None and joint.whitening_at_hand:
        whole = chi_square(joint.whitening.quadratic(), joint.whitening.rank)
    tests = evidence.fold_tests if evidence.inner.joint is not None else None
    order = _worst_folds(held, tests, worst)
    report = run_checks(evidence)
    flags = tuple(dict.fromkeys(finding.flag for finding in report.findings))
    words: str | np.ndarray | None = None
    if verdict is not None:
        words = verdict.words if held.batch else str(verdict.words)

    members = list(np.ndindex(*held.batch))[:MOST_MEMBERS]
    pointed_at = {name for check in CHECKS if check.flag in flags for name in check.shows}
    tables = [summary_tables.figures_table(evidence, errors, members)]
    if verdict is not None:
        table = summary_tables.verdict_table(evidence.inner, verdict, members)
        tables.append(table._replace(is_detail="verdict" not in pointed_at))
    if worst:
        is_detail = not shows_worst and "worst folds" not in pointed_at
        of_members = summary_tables.worst_tables(held, tests, order, members)
        tables += [table._replace(is_detail=is_detail) for table in of_members]
    if whole is not None:
        tables.append(summary_tables.whole_table(whole, members)._replace(is_detail=True))
    if report.passed and not flags:
        tables.append(summary_tables.passed_table(report.passed)._replace(is_detail=True))

    return Summary(
        **fields,
        rmse_standard_error=errors,
        level=level,
        verdict=words,
        chi_square=whole,
        worst_folds=order,
        notes=(*held.notes, *_notes_on(evidence)),
        _tables=tuple(tables),
        advice=_advice(evidence, report, errors),
        flags=flags,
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
    on_errors = [_on_size(evidence, errors)]
    on_checks = [f"These folds mimic {prediction_of(evidence.held.folds)}."]
    if not report.findings:
        on_checks.append("The checks found nothing wrong.")
        if len(evidence.outputs) == 1:
            on_errors += [_on_skill(evidence.outputs[0]), _on_coverage(evidence.outputs[0])]
            on_checks.append(_on_sensitivity(evidence.outputs[0]))
    on_checks.append(_on_unchecked(evidence, report))
    lines += [" ".join(filter(None, sentences)) for sentences in (on_errors, on_checks)]
    return "\n".join(filter(None, lines))


def prediction_of(folds: FoldRows) -> str:
    """Say which prediction some folds mimic."""
    if folds.is_forecast:
        return "forecasts of later rows from earlier ones"
    if len(folds.buffers.values):
        return "predictions at a distance from the known rows"
    if folds.scored.sizes.max() == 1:
        return PREDICTIONS["rows"]
    kind = folds.holds_out or ("unknown" if folds.labels is None else "groups")
    return PREDICTIONS[kind]


def _on_unchecked(evidence: Evidence, report: Report) -> str:
    unchecked = list(report.unchecked)
    if not evidence.held.predictive.has_spread:
        unchecked.append("intervals, as the model predicts no variance")
    if evidence.held.batch.numel() > MOST_CHECKED:
        unchecked.append(f"the batch members after the first {MOST_CHECKED}")
    return f"Unchecked: {'; '.join(unchecked)}." if unchecked else ""


def _on_size(evidence: Evidence, errors: Tensor) -> str:
    if evidence.held.has_classes:
        return f"The most probable class is right for {share(evidence.figure('accuracy').item())} of the held-out rows."
    size = f"A held-out prediction is typically off by {_rmse_text(evidence.figure('rmse'), errors)} (the RMSE)."
    return f"{size} {on_optimism(evidence)}".strip()


def _rmse_text(rmse: Tensor, errors: Tensor) -> str:
    known = rmse[~rmse.isnan()].tolist() or [math.nan]
    write = format_like([min(known), max(known)])
    if rmse.numel() == 1:
        return with_error(write, known[0], errors.item())
    return f"{write(min(known))} to {write(max(known))}"


def _on_skill(output: Output) -> str:
    skill = output.figure("skill")
    if math.isnan(skill):
        return ""
    doubt = "" if has_clear_gain(output) else ", though these folds cannot show that this is more than chance"
    return f"The squared error is {share(skill)} less than that of predicting {output.evidence.baseline.name}{doubt}."


def _on_coverage(output: Output) -> str:
    if not output.held.has_intervals:
        return ""
    return f"The {100 * output.evidence.level:g}% intervals hold {share(output.figure('coverage'))} of the targets."


def _on_sensitivity(output: Output) -> str:
    """Say how large a fault in the size of the errors these folds would miss half the time."""
    count = output.independent_values if output.held.has_intervals else None
    if count is None:
        return ""
    threshold = scipy.special.gammainccinv(count / 2, TOO_LARGE) / (count / 2)
    unnoticed = math.sqrt(max(threshold, 1 / NEARLY_RIGHT))
    return f"Errors {unnoticed:.2f} times the predicted size would go unnoticed half the time."


def _notes_on(evidence: Evidence) -> list[str]:
    """Write the notes that stand below the tables."""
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
    order = np.lexsort((-mean_squares[..., few], p_values[..., few]))
    return layout.tensor(few[order[..., :count]])


def describe(held: HeldOut) -> str:
    """Describe the predictions in one line."""
    evidence = Evidence(held)
    sizes = [summary_tables.extent(held)]
    if held.has_classes:
        auc = evidence.figure("auc").item()
        second = f"accuracy {share(evidence.figure('accuracy').item())}" if math.isnan(auc) else f"AUC {fixed(auc)}"
        return f"log score {fixed(evidence.figure('log_score').item())}, {second}; {sizes[0]}"
    if held.batch:
        sizes.append(f"batch {tuple(held.batch)}")
    if held.cells.tasks:
        sizes.append(f"{held.cells.tasks} tasks")
    size = _rmse_text(evidence.figure("rmse"), rmse_standard_error(held))
    inside = f", {evidence.figure('coverage').nanmean():.0%} inside their 95% intervals" if held.has_intervals else ""
    return f"RMSE {size}{inside}; {', '.join(sizes)}"
