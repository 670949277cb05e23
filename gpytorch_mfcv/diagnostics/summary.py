"""A result in a few numbers."""

from __future__ import annotations

from dataclasses import dataclass
from html import escape
from statistics import NormalDist
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from .. import criteria
from .chi_square import ChiSquare
from .table import Table, member_name

if TYPE_CHECKING:
    from ..result import CVResult

MOST_MEMBERS = 8  # of a batch, in print
MOST_DENSE = 5000  # residuals of buffered folds, above which their χ² test waits to be asked for


def interval_width(level: float) -> float:
    """The half-width of a central interval, in standard deviations."""
    if not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, such as 0.95; got {level}")
    return NormalDist().inv_cdf((1 + level) / 2)


@dataclass(frozen=True, repr=False)
class Summary:
    """Prints as a table. Figures are ``(...)``, or ``(..., tasks)`` for a multitask model.

    Attributes:
        q2: One less the squared error over the variance of the scored targets; NaN if they are all equal.
        log_score: The mean log density of a held-out value, each on its own. Larger is better.
        crps: The mean continuous ranked probability score. Smaller is better.
        coverage: The share of targets inside their central ``level`` intervals.
        chi_square: The test of the whole model, or ``None`` if it would take too long.
        worst_folds: The numbers of the folds with the smallest p-values, ``(..., worst)``.
    """

    rmse: Tensor
    mae: Tensor
    q2: Tensor
    log_score: Tensor
    crps: Tensor
    coverage: Tensor
    level: float
    chi_square: ChiSquare | None
    worst_folds: Tensor
    notes: tuple[str, ...]
    _tables: tuple[Table, ...]

    def __repr__(self) -> str:
        return "\n\n".join([*(table.text() for table in self._tables), *self.notes])

    def _repr_html_(self) -> str:
        return "".join([*(table.html() for table in self._tables), *(f"<p>{escape(x)}</p>" for x in self.notes)])


def summarise(result: CVResult, level: float, worst: int) -> Summary:
    if not isinstance(worst, int) or worst < 0:
        raise ValueError(f"worst is the number of folds to list, an int of at least 0; got {worst!r}")
    cv, notes = result._cv, list(result.notes)
    figures = _figures(result, interval_width(level))
    whole = None
    if cv.layout.buffered and cv.count > MOST_DENSE:
        notes.append("The χ² test of the whole model needs a dense matrix for these folds: call chi_square().")
    else:
        whole = result.chi_square()
    test = result.fold_chi_square()
    # p-values that underflow to 0 are told apart by the statistic, and empty folds come last.
    order = (test.statistic.detach() / test.dof.clamp_min(1) - (test.dof == 0).double()).argsort(-1, descending=True)
    order = order.gather(-1, test.p_value.gather(-1, order).argsort(dim=-1, stable=True))
    order = order[..., : min(worst, int((test.dof > 0).sum()))]

    members = list(np.ndindex(*cv.system.batch))
    if len(members) > MOST_MEMBERS:
        notes.append(f"Showing {MOST_MEMBERS} of {len(members)} batch members; the attributes hold all.")
        members = members[:MOST_MEMBERS]
    tables = [_errors_table(result, figures, level, members)]
    if whole is not None:
        tables.append(_whole_table(whole, members))
    if worst:
        tables += [_worst_table(result, test, order[member].tolist(), member) for member in members]
    return Summary(*figures, level, whole, order, tuple(notes), tuple(tables))  # type: ignore[call-arg, arg-type]


def _figures(result: CVResult, width: float) -> list[Tensor]:
    """In the order of the fields of :class:`Summary`."""
    errors, variance, target = (x.detach() for x in (result.residuals, result.variance, result.target))
    dim = len(result._cv.system.batch)
    spread = (target - target.nanmean(dim, keepdim=True)).square().nanmean(dim)
    mse = errors.square().nanmean(dim)
    inside = torch.where(errors.isnan(), errors, (errors.abs() <= width * variance.sqrt()).to(errors.dtype))
    return [
        mse.sqrt(),
        errors.abs().nanmean(dim),
        torch.where(spread > 0, 1 - mse / spread, torch.nan),
        -0.5 * (errors.square() / variance + variance.log() + criteria.LOG_2PI).nanmean(dim),
        criteria.crps(errors, variance).nanmean(dim),
        inside.nanmean(dim),
    ]


def _errors_table(result: CVResult, figures: list[Tensor], level: float, members: list[Any]) -> Table:
    cv = result._cv
    tasks = [(t,) for t in range(cv.system.cells.width)] if cv.system.cells.tasks else [()]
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
    return Table(f"{cv.count:,} held-out values in {np.count_nonzero(cv.layout.sizes):,} folds", header, rows)


def _whole_table(test: ChiSquare, members: list[Any]) -> Table:
    rows = []
    for member in members:
        p = test.p_value[member].item()
        verdict = "errors too large" if p < 0.025 else "errors too small" if p > 0.975 else "consistent"
        rows.append([member_name(member), test.statistic[member].item(), test.dof.item(), p, verdict])
    return Table("χ² test of the whole model", ["", "χ²", "dof", "p-value", "verdict"], rows)


def _worst_table(result: CVResult, test: ChiSquare, folds: list[int], member: tuple[int, ...]) -> Table:
    squares = result._cv.sum_by_fold(result._cv.residuals[member].detach().square())
    labels, rows = result.folds.labels, []
    for j in folds:
        size = int(test.dof[j])
        figures = [(squares[j] / size).sqrt(), test.statistic[member][j], test.p_value[member][j]]
        rows.append([str(labels[j]), size, *(x.item() for x in figures)])
    title = "Worst folds" + (f" of {member_name(member)}" if member else "")
    return Table(title, ["fold", "values", "RMSE", "χ²", "p-value"], rows)
