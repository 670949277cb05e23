"""The tables of a summary."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np
from torch import Tensor

from ..advice.evidence import Evidence
from ..held_out.record import HeldOut
from ..runtime.host import to_numpy
from ..scores.figures import FIGURES, caption_for, hits, written
from ..scores.table import Table, fixed, format_like, label_text, member_name, probability, with_error
from ..scores.verdict import ChiSquare, Verdict

Member = tuple[int, ...]


def extent(held: HeldOut) -> str:
    folds = int(np.count_nonzero(held.layout.sizes))
    rows = held.layout.distinct_rows
    text = f"{held.layout.count:,} held-out values in {folds:,} {'folds' if folds > 1 else 'fold'}"
    return text if rows == held.cells.rows else f"{text}, from {rows:,} of {held.cells.rows:,} rows"


def tasks_of(held: HeldOut) -> list[tuple[int, ...]]:
    """The index of each task in a figure."""
    return [(t,) for t in range(held.cells.width)] if held.cells.tasks else [()]


def figures_table(evidence: Evidence, errors: Tensor, members: list[Member]) -> Table:
    """Tabulate the figures. ``errors`` are the standard errors of the RMSE."""
    held = evidence.held
    places = {member_name(member, *task): member + task for member in members for task in tasks_of(held)}
    shown = [figure for figure in FIGURES if figure.shown(held)]
    numbers = {name: to_numpy(evidence.figure(name)) for name in ("rmse", *(figure.name for figure in shown))}
    write = format_like(numbers["rmse"][place].item() for place in places.values())
    rows = []
    for name, place in places.items():
        values = {figure.name: numbers[figure.name][place].item() for figure in shown}
        cells = {figure.name: written(figure, values[figure.name], write) for figure in shown}
        if "rmse" in cells:
            cells["rmse"] = with_error(write, values["rmse"], errors[place].item())
        rows.append([name, *cells.values()])
    if (constant := evidence.baseline.probabilities) is not None:
        own = constant.gather(-1, held.target.long().unsqueeze(-1)).clamp_min(0.5 / held.cells.rows)
        figures = {"log_score": own.log().nanmean(), "brier": evidence.baseline.squared_errors.nanmean()}
        figures["accuracy"] = hits(constant, held.target).mean()
        rows[0][0] = "this model"
        rows.append(["the baseline", *(written(x, float(figures.get(x.name, np.nan)), write) for x in shown)])
    header = [f"{100 * evidence.level:g}% " * (figure.name == "coverage") + figure.heading for figure in shown]
    caption = caption_for(shown) + (" After +/- stands a standard error." if shown[0].name == "rmse" else "")
    caption += f" The baseline predicts {evidence.baseline.name}." if evidence.baseline.name else ""
    return Table(extent(held), ["", *header], rows, caption)


def verdict_table(held: HeldOut, verdict: Verdict, members: list[Member]) -> Table:
    rows = []
    for member in members:
        for t, task in enumerate(tasks_of(held)):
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


def worst_tables(held: HeldOut, test: ChiSquare | None, order: Tensor, members: list[Member]) -> list[Table]:
    """Tabulate the folds in each member's order. Without a test of each fold, any log score is shown."""
    layout = held.layout
    labels = held.folds.labels

    def listed(by_fold: Tensor) -> np.ndarray:
        return to_numpy(by_fold.gather(-1, order))

    numbers = to_numpy(order)
    sizes = layout.sizes[numbers]
    squares = listed(layout.sum_by_fold(held.predictive.squared_errors().detach())) / sizes
    scores: dict[str, tuple[np.ndarray, Callable[[float], str]]] = {}
    if test is None and held.predictive.has_spread:
        scores = {"log score": (listed(layout.sum_by_fold(held.predictive.log_density().detach())) / sizes, fixed)}
    elif test is not None:
        scores = {
            "chi-square": (listed(test.statistic), partial(fixed, decimals=1)),
            "p-value": (listed(test.p_value), probability),
        }
    tables = []
    for member in members:
        columns = {
            "fold": [str(j) if labels is None else label_text(labels[j]) for j in numbers[member].tolist()],
            "values": [f"{size:,}" for size in sizes[member].tolist()],
        }
        if held.has_classes:
            columns["Brier score"] = list(map(fixed, squares[member].tolist()))
        else:
            errors = np.sqrt(squares[member]).tolist()
            columns["RMSE"] = list(map(format_like(errors), errors))
        columns |= {name: list(map(write, values[member].tolist())) for name, (values, write) in scores.items()}
        title = "Worst folds" + (f" of {member_name(member)}" if member else "")
        tables.append(Table(title, list(columns), list(map(list, zip(*columns.values(), strict=True)))))
    return tables
