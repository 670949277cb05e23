"""The tables of a summary."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial

import numpy as np
from torch import Tensor

from .._support.host import to_numpy
from ..held_out.record import HeldOut
from .advice.evidence import Evidence
from .scores.figures import FIGURES, Figure, hits, written
from .scores.table import UNKNOWN, Table, fixed, format_like, label_text, member_name, percent, probability, with_error
from .scores.verdict import NEARLY_RIGHT, TOO_LARGE, TOO_SMALL, WORST_FOLD, ChiSquare, Verdict

Member = tuple[int, ...]
WHITENED = "Whitened errors are freed of their correlations, so an error that a whole fold shares counts once."


def extent(held: HeldOut) -> str:
    folds = int(np.count_nonzero(held.layout.sizes))
    rows = held.layout.distinct_rows
    text = f"{held.layout.count:,} held-out values in {folds:,} {'folds' if folds > 1 else 'fold'}"
    return text if rows == held.cells.rows else f"{text}, from {rows:,} of {held.cells.rows:,} rows"


def tasks_of(held: HeldOut) -> list[tuple[int, ...]]:
    """List the index of each task in a figure. A model with one output has one empty index."""
    return [(t,) for t in range(held.cells.width)] if held.cells.tasks else [()]


def figures_table(evidence: Evidence, errors: Tensor, members: list[Member]) -> Table:
    """Tabulate the figures. ``errors`` are the standard errors of the RMSE."""
    held = evidence.held
    indices = {member_name(member, *task): member + task for member in members for task in tasks_of(held)}
    shown = [figure for figure in FIGURES if figure.shown(held)]
    numbers = {figure.name: to_numpy(evidence.figure(figure.name)) for figure in shown}
    rmse = to_numpy(evidence.figure("rmse"))
    write = format_like(rmse[index].item() for index in indices.values())
    rows = []
    for name, index in indices.items():
        cells = {figure.name: written(figure, numbers[figure.name][index].item(), write) for figure in shown}
        if "rmse" in cells:
            cells["rmse"] = with_error(write, rmse[index].item(), errors[index].item())
        rows.append([name, *cells.values()])
    if evidence.baseline.probabilities is not None:
        theirs = _figures_of_baseline(evidence, evidence.baseline.probabilities)
        rows[0][0] = "this model"
        rows.append(["the baseline", *(written(figure, theirs.get(figure.name, math.nan), write) for figure in shown)])
    header = [figure.heading_at(evidence.level) for figure in shown]
    meanings = [_definition(figure, evidence) for figure in shown]
    return Table(extent(held), ["", *header], rows, meanings=["", *meanings])


def _figures_of_baseline(evidence: Evidence, probabilities: Tensor) -> dict[str, float]:
    """Score the baseline of a classifier. A class that it never saw counts as half a row, to keep its log finite."""
    held = evidence.held
    of_targets = probabilities.gather(-1, held.target.long().unsqueeze(-1)).clamp_min(0.5 / held.cells.rows)
    return {
        "log_score": of_targets.log().nanmean().item(),
        "brier": evidence.baseline.squared_errors.nanmean().item(),
        "accuracy": hits(probabilities, held.target).mean().item(),
    }


def _definition(figure: Figure, evidence: Evidence) -> str:
    """Define a figure, and add what a reader needs to judge it on these folds."""
    remark = ""
    if figure.name == "rmse":
        remark = "It is followed by its standard error."
    elif figure.name == "skill" and evidence.baseline.name:
        remark = f"The baseline predicts {evidence.baseline.name}."
    elif figure.name == "coverage" and len(evidence.outputs) == 1 and (count := evidence.outputs[0].independent_values):
        level = evidence.level
        margin = 2 * math.sqrt(level * (1 - level) / count)
        low, high = percent(max(level - margin, 0)), percent(min(level + margin, 1))
        expected = f"very nearly {low}" if low == high else f"about {low} to {high}"
        remark = f"On folds like these, a right model would give {expected}."
    return f"{figure.definition} {remark}".strip()


def passed_table(subjects: list[str]) -> Table:
    return Table("These checks found nothing wrong", [""], [[subject] for subject in subjects])


def verdict_table(held: HeldOut, verdict: Verdict, members: list[Member]) -> Table:
    """Give each test a row with its own outcome, so that no figure stands beside the outcome of another test."""
    tasks = tasks_of(held)
    has_groups = held.layout.largest > 1
    is_whitened = has_groups and held.joint is not None
    worst = "the worst value" if held.joint is None else "the worst fold"  # as in fold_tests
    worst = "worst fold, whitened" if is_whitened else worst
    rows = []

    def add(name: str, test: str, ratio: float, p_value: float, outcome: str) -> None:
        rows.append([f"{name}: {test}" if name else test, fixed(ratio), probability(p_value), outcome])

    for member in members:
        for number, task in enumerate(tasks):
            index = (*member, number)
            ratio, p_value = math.sqrt(verdict.mean_square[index]), float(verdict.p_value[index])
            is_chance = TOO_LARGE / len(tasks) <= p_value <= 1 - TOO_SMALL / len(tasks)
            fails = bool(verdict.large[index] or verdict.small[index])
            add(member_name(member, *task), "all values", ratio, p_value, _outcome(ratio, fails, is_chance))
        ratio, p_value = float(verdict.worst_ratio[member]), float(verdict.worst_fold[member])
        outcome = _outcome(ratio, bool(verdict.outlying[member]), p_value >= WORST_FOLD)
        if has_groups and np.count_nonzero(held.layout.sizes) > 1:
            rows.append(_range_over_folds(held, member))
        add(member_name(member), worst, ratio, p_value, outcome)
    columns = {
        "": "",
        "actual / predicted": "Actual / predicted is the root mean square of the errors, in standard deviations.",
        "p-value": "A p-value is the chance of errors this large under the model. "
        "That of the worst fold allows for the number of folds.",
        "outcome": "" if held.batch else f"These tests together give the verdict '{verdict.words}'.",
    }
    title = "Are the held-out errors of the predicted size?"
    return Table(title, list(columns), rows, WHITENED * is_whitened, meanings=list(columns.values()))


def _range_over_folds(held: HeldOut, member: Member) -> list[str]:
    """Give the row that shows how much the folds differ, in errors that are not whitened."""
    sizes = held.layout.sizes
    squares = (held.residuals.square() / held.predictive.variance).detach()[member]
    ratios = np.sqrt(to_numpy(held.layout.sum_by_fold(squares))[sizes > 0] / sizes[sizes > 0])
    name = f"{member_name(member)}: each fold" if member else "each fold"
    return [
        name,
        f"{ratios.min():.2f} to {ratios.max():.2f}",
        UNKNOWN,
        f"{(ratios > 1).sum():,} of {len(ratios):,} are above 1",
    ]


def _outcome(ratio: float, fails: bool, is_chance: bool) -> str:
    """Word the outcome of one test. A ratio that passes although it is not 1 comes with the reason."""
    if fails:
        return f"errors too {'large' if ratio > 1 else 'small'}, by {abs(ratio - 1):,.0%}"
    if math.isnan(ratio):
        return UNKNOWN
    if is_chance:
        return "within chance"
    if NEARLY_RIGHT <= ratio**2 <= 1 / NEARLY_RIGHT:
        return "near enough"
    return "small, but so is the coverage" if ratio < 1 else "within chance"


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
    caption = "A maximum likelihood fit makes this test pass, so it informs only where the scale was set otherwise."
    return Table("Overall chi-square test", ["", "chi-square", "degrees of freedom", "p-value"], rows, caption)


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
        rows = [list(cells) for cells in zip(*columns.values(), strict=True)]
        tables.append(Table(title, list(columns), rows))
    return tables
