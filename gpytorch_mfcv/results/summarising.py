"""Working out a :class:`Summary` and its tables."""

from __future__ import annotations

from collections.abc import Sequence
from statistics import NormalDist
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..routes.base import Predictions
from . import criteria
from .chi_square import ChiSquare, chi_square
from .entries import shaped
from .spread import squared_error_means
from .summary import Summary
from .table import Table, member_name
from .verdict import Verdict, judge

MOST_MEMBERS = 8  # of a batch, in print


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
    if held.whitening_at_hand:
        whole = chi_square(held.whitening.quadratic(), held.whitening.rank)
    elif not held.limitation:
        notes.append("The χ² test of the whole model needs a dense matrix for these folds: call chi_square().")
    if held.dependence is None:
        notes.append(
            "This result does not say how much its folds err together, so its standard error may be too small."
        )
    test = chi_square(held.fold_quadratic, held.layout.sizes)
    # p-values that underflow to 0 are told apart by the statistic, and empty folds come last.
    order = (test.statistic.detach() / test.dof.clamp_min(1) - (test.dof == 0).double()).argsort(-1, descending=True)
    order = order.gather(-1, test.p_value.gather(-1, order).argsort(dim=-1, stable=True))
    order = order[..., : min(worst, int((test.dof > 0).sum()))]

    members = list(np.ndindex(*held.batch))
    if len(members) > MOST_MEMBERS:
        notes.append(f"Showing {MOST_MEMBERS} of {len(members)} batch members; the attributes hold all.")
        members = members[:MOST_MEMBERS]
    verdict = judge(held, test)
    tables = [_errors_table(held, figures, level, members), _verdict_table(held, verdict, members)]
    if whole is not None:
        tables.append(_whole_table(whole, members))
    if worst:
        tables += [_worst_table(held, test, order[member].tolist(), member) for member in members]
    words = verdict.words if held.batch else str(verdict.words)
    rest = {"chi_square": whole, "worst_folds": order, "notes": tuple(notes), "_tables": tuple(tables)}
    return Summary(**figures, level=level, verdict=words, **rest)  # type: ignore[arg-type]


def describe(held: Predictions) -> str:
    """One line."""
    figures = _figures(held, interval_width(0.95))
    rmse, coverage = (figures[name][~figures[name].isnan()] for name in ("rmse", "coverage"))
    if figures["rmse"].numel() == 1:
        text = f"RMSE {_with_error(figures, ...)}, {coverage.mean():.0%} inside their 95% intervals"
    else:
        text = f"RMSE {rmse.min():.4g} to {rmse.max():.4g}, {coverage.mean():.0%} inside their 95% intervals"
    parts = [_extent(held)]
    if held.batch:
        parts.append(f"batch {tuple(held.batch)}")
    if held.cells.tasks:
        parts.append(f"{held.cells.tasks} tasks")
    return f"{text}; {', '.join(parts)}"


def _figures(held: Predictions, width: float) -> dict[str, Tensor]:
    errors, variance, target = (shaped(held.layout, x.detach()) for x in (held.residuals, held.variance, held.target))
    dim = len(held.batch)
    spread = (target - target.nanmean(dim, keepdim=True)).square().nanmean(dim)
    mse = errors.square().nanmean(dim)
    mse_error = torch.stack([mean.error for mean in squared_error_means(held)], -1)
    mse_error = mse_error.view(mse.shape).to(mse.dtype)
    inside = torch.where(errors.isnan(), errors, (errors.abs() <= width * variance.sqrt()).to(errors.dtype))
    return {
        "rmse": mse.sqrt(),
        "rmse_standard_error": torch.where(mse > 0, mse_error / (2 * mse.sqrt()), mse_error),
        "mae": errors.abs().nanmean(dim),
        "q2": torch.where(spread > 0, 1 - mse / spread, torch.nan),
        "log_score": criteria.log_density(errors, variance).nanmean(dim),
        "crps": criteria.crps(errors, variance).nanmean(dim),
        "coverage": inside.nanmean(dim),
    }


def _with_error(figures: dict[str, Tensor], where: Any) -> str:
    rmse, error = (figures[name][where].item() for name in ("rmse", "rmse_standard_error"))
    return f"{rmse:.4g}" + ("" if np.isnan(error) else f" ± {float(f'{error:.2g}'):g}")


def _extent(held: Predictions) -> str:
    folds, rows = int(np.count_nonzero(held.layout.sizes)), held.layout.distinct_rows
    text = f"{held.layout.count:,} held-out values in {folds:,} fold{'s' * (folds > 1)}"
    return text if rows == held.cells.rows else f"{text}, from {rows:,} of {held.cells.rows:,} rows"


def _tasks(held: Predictions) -> list[tuple[int, ...]]:
    return [(t,) for t in range(held.cells.width)] if held.cells.tasks else [()]


def _errors_table(held: Predictions, figures: dict[str, Tensor], level: float, members: list[Any]) -> Table:
    header = ["", "RMSE ± s.e.", "MAE", "Q²", "log score", "CRPS", f"{100 * level:g}% coverage"]
    rows = [
        [
            member_name(member, *task),
            _with_error(figures, member + task),
            *(figures[name][member + task].item() for name in ("mae", "q2", "log_score", "crps")),
            f"{figures['coverage'][member + task]:.1%}",
        ]
        for member in members
        for task in _tasks(held)
    ]
    return Table(_extent(held), header, rows)


def _verdict_table(held: Predictions, verdict: Verdict, members: list[Any]) -> Table:
    rows = []
    for member in members:
        for t, task in enumerate(_tasks(held)):
            whole = ["", ""] if t else [verdict.worst_fold[member].item(), str(verdict.words[member])]
            own = [verdict.mean_square[member][t].item() ** 0.5, verdict.p_value[member][t].item()]
            rows.append([member_name(member, *task), *own, *whole])
    header = ["", "error / predicted", "p-value", "worst fold's p × folds", "verdict"]
    return Table("Are the held-out errors of the predicted size?", header, rows)


def _whole_table(test: ChiSquare, members: list[Any]) -> Table:
    rows = [[member_name(i), test.statistic[i].item(), test.dof.item(), test.p_value[i].item()] for i in members]
    return Table("χ² test of the whole model, which a fitted scale passes", ["", "χ²", "dof", "p-value"], rows)


def _worst_table(held: Predictions, test: ChiSquare, folds: list[int], member: tuple[int, ...]) -> Table:
    squares = held.layout.sum_by_fold(held.residuals[member].detach().square())
    labels, rows = held.folds.labels, []
    for j in folds:
        size = int(test.dof[j])
        figures = [(squares[j] / size).sqrt(), test.statistic[member][j], test.p_value[member][j]]
        rows.append([str(j if labels is None else labels[j]), size, *(x.item() for x in figures)])
    title = "Worst folds" + (f" of {member_name(member)}" if member else "")
    return Table(title, ["fold", "values", "RMSE", "χ²", "p-value"], rows)
