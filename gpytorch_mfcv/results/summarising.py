"""Putting a :class:`Summary` together."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..routes.base import Predictions
from . import summary_tables, wording
from .chi_square import ChiSquare, chi_square
from .diagnosis import Doctor
from .digits import fixed, format_like, with_error
from .figures import Figures, class_figures, figures_of, interval_width
from .summary import Summary
from .summary_tables import Member
from .table import member_name
from .verdict import Verdict, fold_tests, judge

MOST_MEMBERS = 8  # of a batch, in print


def summarise(
    predictions: Predictions, remarks: Sequence[str], hints: dict[str, str], level: float, worst: int
) -> Summary:
    if not isinstance(worst, int) or worst < 0:
        raise ValueError(f"worst is the number of folds to list, an int of at least 0; got {worst!r}")
    figures = figures_of(predictions, level)
    members = list(np.ndindex(*predictions.batch))[:MOST_MEMBERS]
    notes = [*remarks, *(text for name, text in hints.items() if name != "training"), *_notes_on(predictions)]
    fields: dict[str, Any] = figures._asdict() | {"level": level, "verdict": None, "chi_square": None}
    tests = None
    if predictions.family == "classes":
        model, constant = class_figures(predictions)
        fields |= {name: figures.rmse.new_tensor(getattr(model, name)) for name in ("brier", "auc", "accuracy")}
        advice = wording.advice_on_classes(model, constant)
        if level != 0.95:
            notes.append(f"level={level} has no effect, since classes have no intervals.")
        tables = [summary_tables.classes_table(predictions, model, constant)]
    else:
        tests = fold_tests(predictions)
        verdict = judge(predictions, tests) if predictions.family == "gaussian" else None
        advice = _advice(predictions, figures, tests, verdict, level, members)
        tables = [summary_tables.errors_table(predictions, figures, level, members)]
        if verdict is not None:
            fields["verdict"] = verdict.words if predictions.batch else str(verdict.words)
            tables.append(summary_tables.verdict_table(predictions, verdict, members))
    if predictions.whitening_at_hand:
        fields["chi_square"] = chi_square(predictions.whitening.quadratic(), predictions.whitening.rank)
        tables.append(summary_tables.whole_table(fields["chi_square"], members))
    shown = tests if predictions.has_fold_density else None
    order = _worst_folds(predictions, shown, worst)
    if worst:
        tables += [summary_tables.worst_table(predictions, shown, order[member], member) for member in members]
    advice = wording.with_caveats(advice, hints, bool(remarks))
    return Summary(**fields, advice=advice, worst_folds=order, notes=tuple(notes), _tables=tuple(tables))


def _notes_on(predictions: Predictions) -> list[str]:
    notes = []
    if not predictions.whitening_at_hand and not predictions.limitation:
        notes.append("The χ² test of the whole model needs a dense matrix for these folds: call chi_square().")
    if predictions.dependence is None:
        notes.append(
            "This result does not say how much its folds err together, so its standard error may be too small."
        )
    if (count := predictions.batch.numel()) > MOST_MEMBERS:
        notes.append(f"Showing {MOST_MEMBERS} of {count} batch members; the attributes hold all.")
    return notes


def _advice(
    predictions: Predictions,
    figures: Figures,
    tests: ChiSquare,
    verdict: Verdict | None,
    level: float,
    members: list[Member],
) -> str:
    doctor = Doctor(predictions, tests, verdict, interval_width(level))
    diagnoses = {}
    for member in members:
        for t, task in enumerate(summary_tables.tasks_of(predictions)):
            own = Figures(*(x[member + task] for x in figures))
            if not own.rmse.isnan():  # a task may have no scored value
                share = (own.bias / own.rmse).item()
                diagnoses[member_name(member, *task)] = doctor.diagnose(member, t, own.q2.item(), share)
    if figures.rmse.numel() == 1:
        (diagnosis,) = diagnoses.values()
        return wording.advice_on_one(diagnosis, figures, level, predictions.folds, predictions.family)
    return wording.advice_on_several(diagnoses, figures, predictions.folds, len(members) == predictions.batch.numel())


def _worst_folds(predictions: Predictions, tests: ChiSquare | None, count: int) -> Tensor:
    """Empty folds come last."""
    layout = predictions.layout
    sizes = layout.tensor(layout.sizes)
    count = min(count, int(np.count_nonzero(layout.sizes)))
    if tests is None:
        scores = layout.sum_by_fold(predictions.log_scores()) / sizes
        return torch.where(sizes > 0, scores, torch.inf).argsort(stable=True)[:count]
    # p-values that underflow to 0 are told apart by the statistic.
    order = (tests.statistic.detach() / sizes.clamp_min(1) - (sizes == 0).double()).argsort(-1, descending=True)
    return order.gather(-1, tests.p_value.gather(-1, order).argsort(dim=-1, stable=True))[..., :count]


def describe(predictions: Predictions) -> str:
    """One line."""
    parts = [summary_tables.extent(predictions)]
    if predictions.family == "classes":
        model = class_figures(predictions)[0]
        return f"log score {fixed(model.log_score)}, AUC {fixed(model.auc)}; {parts[0]}"
    if predictions.batch:
        parts.append(f"batch {tuple(predictions.batch)}")
    if predictions.cells.tasks:
        parts.append(f"{predictions.cells.tasks} tasks")
    figures = figures_of(predictions, 0.95)
    rmse = figures.rmse[~figures.rmse.isnan()]
    low, high = rmse.min().item(), rmse.max().item()
    write = format_like([low, high])
    if figures.rmse.numel() == 1:
        size = with_error(write, low, figures.rmse_standard_error.item())
    else:
        size = f"{write(low)} to {write(high)}"
    return f"RMSE {size}, {figures.coverage.nanmean():.0%} inside their 95% intervals; {', '.join(parts)}"
