"""Working out a :class:`Summary` and its tables."""

from __future__ import annotations

from collections.abc import Sequence
from statistics import NormalDist
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..heldout.predictions import LOG_2PI, Predictions
from . import criteria
from .chi_square import ChiSquare, chi_square
from .entries import shaped
from .summary import Summary
from .table import Table, member_name

MOST_MEMBERS = 8  # of a batch, in print
MOST_DENSE = 5000  # residuals of buffered folds, above which their χ² test waits to be asked for


def interval_width(level: float) -> float:
    """The half-width of a central interval, in standard deviations."""
    if not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, such as 0.95; got {level}")
    return NormalDist().inv_cdf((1 + level) / 2)


def summarise(held: Predictions, remarks: Sequence[str], level: float, worst: int) -> Summary:
    if not isinstance(worst, int) or worst < 0:
        raise ValueError(f"worst is the number of folds to list, an int of at least 0; got {worst!r}")
    notes = list(remarks)
    figures = _figures(held, interval_width(level))
    whole = None
    if held.layout.buffered and held.layout.count > MOST_DENSE:
        notes.append("The χ² test of the whole model needs a dense matrix for these folds: call chi_square().")
    else:
        whole = chi_square(held.whitening.quadratic(), held.whitening.rank)
    test = chi_square(held.fold_quadratic, held.layout.sizes)
    # p-values that underflow to 0 are told apart by the statistic, and empty folds come last.
    order = (test.statistic.detach() / test.dof.clamp_min(1) - (test.dof == 0).double()).argsort(-1, descending=True)
    order = order.gather(-1, test.p_value.gather(-1, order).argsort(dim=-1, stable=True))
    order = order[..., : min(worst, int((test.dof > 0).sum()))]

    members = list(np.ndindex(*held.batch))
    if len(members) > MOST_MEMBERS:
        notes.append(f"Showing {MOST_MEMBERS} of {len(members)} batch members; the attributes hold all.")
        members = members[:MOST_MEMBERS]
    tables = [_errors_table(held, figures, level, members)]
    if whole is not None:
        tables.append(_whole_table(whole, members))
    if worst:
        tables += [_worst_table(held, test, order[member].tolist(), member) for member in members]
    return Summary(*figures, level, whole, order, tuple(notes), tuple(tables))  # type: ignore[call-arg, arg-type]


def _figures(held: Predictions, width: float) -> list[Tensor]:
    """In the order of the fields of :class:`Summary`."""
    errors, variance, target = (shaped(held.layout, x.detach()) for x in (held.residuals, held.variance, held.target))
    dim = len(held.batch)
    spread = (target - target.nanmean(dim, keepdim=True)).square().nanmean(dim)
    mse = errors.square().nanmean(dim)
    inside = torch.where(errors.isnan(), errors, (errors.abs() <= width * variance.sqrt()).to(errors.dtype))
    return [
        mse.sqrt(),
        errors.abs().nanmean(dim),
        torch.where(spread > 0, 1 - mse / spread, torch.nan),
        -0.5 * (errors.square() / variance + variance.log() + LOG_2PI).nanmean(dim),
        criteria.crps(errors, variance).nanmean(dim),
        inside.nanmean(dim),
    ]


def _errors_table(held: Predictions, figures: list[Tensor], level: float, members: list[Any]) -> Table:
    tasks = [(t,) for t in range(held.cells.width)] if held.cells.tasks else [()]
    header = ["", "RMSE", "MAE", "Q²", "log score", "CRPS", f"{100 * level:g}% coverage"]
    rows = [
        [
            member_name(member, *task),
            *(x[member + task].item() for x in figures[:-1]),
            f"{figures[-1][member + task]:.1%}",
        ]
        for member in members
        for task in tasks
    ]
    return Table(
        f"{held.layout.count:,} held-out values in {np.count_nonzero(held.layout.sizes):,} folds", header, rows
    )


def _whole_table(test: ChiSquare, members: list[Any]) -> Table:
    rows = []
    for member in members:
        p = test.p_value[member].item()
        verdict = "errors too large" if p < 0.025 else "errors too small" if p > 0.975 else "consistent"
        rows.append([member_name(member), test.statistic[member].item(), test.dof.item(), p, verdict])
    return Table("χ² test of the whole model", ["", "χ²", "dof", "p-value", "verdict"], rows)


def _worst_table(held: Predictions, test: ChiSquare, folds: list[int], member: tuple[int, ...]) -> Table:
    squares = held.layout.sum_by_fold(held.residuals[member].detach().square())
    labels, rows = held.folds.labels, []
    for j in folds:
        size = int(test.dof[j])
        figures = [(squares[j] / size).sqrt(), test.statistic[member][j], test.p_value[member][j]]
        rows.append([str(j if labels is None else labels[j]), size, *(x.item() for x in figures)])
    title = "Worst folds" + (f" of {member_name(member)}" if member else "")
    return Table(title, ["fold", "values", "RMSE", "χ²", "p-value"], rows)
