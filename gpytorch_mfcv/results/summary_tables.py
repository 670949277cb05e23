"""The tables of a summary."""

from __future__ import annotations

import numpy as np
from torch import Tensor

from ..routes.base import Predictions
from .chi_square import ChiSquare
from .digits import fixed, format_like, percent, probability, with_error
from .figures import ClassFigures, Figures
from .table import Table, label_text, member_name
from .verdict import Verdict

Member = tuple[int, ...]


def extent(predictions: Predictions) -> str:
    folds = int(np.count_nonzero(predictions.layout.sizes))
    rows = predictions.layout.distinct_rows
    text = f"{predictions.layout.count:,} held-out values in {folds:,} {'folds' if folds > 1 else 'fold'}"
    return text if rows == predictions.cells.rows else f"{text}, from {rows:,} of {predictions.cells.rows:,} rows"


def tasks_of(predictions: Predictions) -> list[tuple[int, ...]]:
    """The index of each task in a figure."""
    return [(t,) for t in range(predictions.cells.width)] if predictions.cells.tasks else [()]


def errors_table(predictions: Predictions, figures: Figures, level: float, members: list[Member]) -> Table:
    places = {member_name(member, *task): member + task for member in members for task in tasks_of(predictions)}
    write = format_like(figures.rmse[place].item() for place in places.values())
    rows = []
    for name, place in places.items():
        own = Figures(*(x[place] for x in figures))
        row = {
            "": name,
            "RMSE": with_error(write, own.rmse.item(), own.rmse_standard_error.item()),
            "absolute error": write(own.mae.item()),
            "bias": write(own.bias.item()),
            "variance explained": percent(own.q2.item()),
            "log score": fixed(own.log_score.item()),
        }
        if predictions.family == "gaussian":
            row["CRPS"] = write(own.crps.item())
        rows.append(row | {f"inside {100 * level:g}% intervals": percent(own.coverage.item())})
    caption = (
        "RMSE is the root mean square error, ± its standard error. Bias is prediction − target. The log score is the "
        "mean log density of a target: larger is better."
    )
    if predictions.family == "gaussian":
        caption += " CRPS is an absolute error for whole distributions: smaller is better."
    return Table(extent(predictions), list(rows[0]), [list(row.values()) for row in rows], caption)


def classes_table(predictions: Predictions, model: ClassFigures, constant: ClassFigures) -> Table:
    rows = [
        [name, fixed(own.log_score), fixed(own.brier), fixed(own.auc), percent(own.accuracy)]
        for name, own in (("this model", model), ("a constant prediction", constant))
    ]
    caption = (
        "The log score is the mean log probability of the true class: larger is better. The Brier score is the mean "
        "squared error of the probabilities: smaller is better. AUC is the area under the ROC curve."
    )
    return Table(extent(predictions), ["", "log score", "Brier score", "AUC", "accuracy"], rows, caption)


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
    title = "Overall χ² test (uninformative after a maximum likelihood fit)"
    return Table(title, ["", "χ²", "degrees of freedom", "p-value"], rows)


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
    squares = means(predictions.residuals.square())
    if predictions.family == "classes":
        columns["Brier score"] = list(map(fixed, squares))
    else:
        columns["RMSE"] = list(map(format_like(np.sqrt(squares)), np.sqrt(squares)))
    if test is None:
        columns["log score"] = list(map(fixed, means(predictions.log_scores())))
    else:
        columns["χ²"] = [fixed(value, 1) for value in test.statistic[member][folds].tolist()]
        columns["p-value"] = list(map(probability, test.p_value[member][folds].tolist()))
    title = "Worst folds" + (f" of {member_name(member)}" if member else "")
    return Table(title, list(columns), list(map(list, zip(*columns.values(), strict=True))))
