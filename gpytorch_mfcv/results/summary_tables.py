"""The tables of a summary."""

from __future__ import annotations

import numpy as np
from torch import Tensor

from ..routes.base import Predictions
from .evidence import Evidence
from .figures import FIGURES, accuracy_of, caption_for, written
from .table import Table, fixed, format_like, label_text, member_name, probability, with_error
from .verdict import ChiSquare, Verdict

Member = tuple[int, ...]


def extent(predictions: Predictions) -> str:
    folds = int(np.count_nonzero(predictions.layout.sizes))
    rows = predictions.layout.distinct_rows
    text = f"{predictions.layout.count:,} held-out values in {folds:,} {'folds' if folds > 1 else 'fold'}"
    return text if rows == predictions.cells.rows else f"{text}, from {rows:,} of {predictions.cells.rows:,} rows"


def tasks_of(predictions: Predictions) -> list[tuple[int, ...]]:
    """The index of each task in a figure."""
    return [(t,) for t in range(predictions.cells.width)] if predictions.cells.tasks else [()]


def figures_table(evidence: Evidence, errors: Tensor, members: list[Member]) -> Table:
    """``errors`` are the standard errors of the RMSE."""
    predictions = evidence.predictions
    places = {member_name(member, *task): member + task for member in members for task in tasks_of(predictions)}
    shown = [figure for figure in FIGURES if figure.shown(predictions)]
    write = format_like(evidence.figure("rmse")[place].item() for place in places.values())
    rows = []
    for name, place in places.items():
        values = {figure.name: evidence.figure(figure.name)[place].item() for figure in shown}
        cells = {figure.name: written(figure, values[figure.name], write) for figure in shown}
        if "rmse" in cells:
            cells["rmse"] = with_error(write, values["rmse"], errors[place].item())
        rows.append([name, *cells.values()])
    if (constant := evidence.baseline.probabilities) is not None:
        own = constant.gather(-1, predictions.target.long().unsqueeze(-1)).clamp_min(0.5 / predictions.cells.rows)
        figures = {"log_score": own.log().nanmean(), "brier": evidence.baseline.squared_errors.nanmean()}
        figures["accuracy"] = accuracy_of(constant, predictions.target)
        rows[0][0] = "this model"
        rows.append(["the baseline", *(written(x, float(figures.get(x.name, np.nan)), write) for x in shown)])
    header = [f"{100 * evidence.level:g}% " * (figure.name == "coverage") + figure.heading for figure in shown]
    caption = caption_for(shown) + (" After +/- stands a standard error." if shown[0].name == "rmse" else "")
    caption += f" The baseline predicts {evidence.baseline.name}." if evidence.baseline.name else ""
    return Table(extent(predictions), ["", *header], rows, caption)


def verdict_table(predictions: Predictions, verdict: Verdict, members: list[Member]) -> Table:
    rows = []
    for member in members:
        for t, task in enumerate(tasks_of(predictions)):
            own = [fixed(verdict.mean_square[member][t].item() ** 0.5), probability(verdict.p_value[member][t].item())]
            whole = ["", ""] if t else [probability(verdict.worst_fold[member].item()), str(verdict.words[member])]
            rows.append([member_name(member, *task), *own, *whole])
    header = ["", "actual / predicted", "p-value", "p-value of the worst fold", "verdict"]
    caption = "A p-value is the chance of errors this large under the model. The worst fold's allows for their number."
    return Table("Are the held-out errors of the predicted size?", header, rows, caption)


def whole_table(test: ChiSquare, members: list[Member]) -> Table:
    rows = [
        [
            member_name(i),
            fixed(test.statistic[i].item(), 1),
            f"{test.dof.item():,}",
            probability(test.p_value[i].item()),
        ]
        for i in members
    ]
    title = "Overall chi-square test (uninformative after a maximum likelihood fit)"
    return Table(title, ["", "chi-square", "degrees of freedom", "p-value"], rows)


def worst_table(predictions: Predictions, test: ChiSquare | None, folds: Tensor, member: Member) -> Table:
    """Without a test of each fold, its log score is shown."""
    layout = predictions.layout
    numbers = folds.tolist()
    sizes = layout.sizes[numbers]

    def means(values: Tensor) -> np.ndarray:
        return np.array(layout.sum_by_fold(values[member].detach())[folds].tolist()) / sizes

    labels = predictions.folds.labels
    columns = {
        "fold": [str(j) if labels is None else label_text(labels[j]) for j in numbers],
        "values": [f"{size:,}" for size in sizes],
    }
    squares = means(predictions.squared_errors())
    if predictions.family == "classes":
        columns["Brier score"] = list(map(fixed, squares))
    else:
        columns["RMSE"] = list(map(format_like(np.sqrt(squares)), np.sqrt(squares)))
    if test is None:
        columns["log score"] = list(map(fixed, means(predictions.log_scores())))
    else:
        columns["chi-square"] = [fixed(value, 1) for value in test.statistic[member][folds].tolist()]
        columns["p-value"] = list(map(probability, test.p_value[member][folds].tolist()))
    title = "Worst folds" + (f" of {member_name(member)}" if member else "")
    return Table(title, list(columns), list(map(list, zip(*columns.values(), strict=True))))
