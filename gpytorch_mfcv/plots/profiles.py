"""Plots that show which model, or which value of a hyperparameter, is best, and how clearly."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from matplotlib import pyplot
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator
from torch import nn

from .._support.host import to_numpy
from .._support.shadow import own_copy, shadow
from ..aliases import ArrayLike, FoldsLike, LabelsLike, TrendLike
from ..approximate.neighbors.neighborhoods import Neighbors
from ..cross_validation import cross_validate
from ..fitting.choice import subject_of, subject_to_train
from ..fitting.fit import Fit, FitHolder, fit_within
from ..folds.folds import as_folds, read_groups
from ..held_out.criteria import checked, direction_of
from ..models.reading import Reading
from ..results.ranking import Ranking, rows_in
from ..results.result import Criterion, CVResult, held_out_of
from .common import BLUE, ORANGE, Batch, axes, legend_below, line_style, literal, member

ALLOWANCE = "allowance for parameters that saw the held-out rows"


def criterion_profile(
    model: nn.Module | Fit | FitHolder,
    parameter: str,
    values: ArrayLike,
    folds: FoldsLike = None,
    criterion: Criterion = "pseudo",
    trend: TrendLike = None,
    *,
    groups: LabelsLike | None = None,
    neighbors: Neighbors | None = None,
    label: str | None = None,
    batch: Batch = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot the score at some values of one hyperparameter, and mark the best.

    Args:
        model: An exact GP, its :class:`~gpytorch_mfcv.Fitted` or a fitted estimator, which is left as it was.
        parameter: Its path in the model, such as ``"covar_module.base_kernel.lengthscale"``.
        values: The values to try. Every element of the parameter is set to each in turn.
        folds: Anything that :class:`~gpytorch_mfcv.Folds` takes.
        criterion: The score, as for :class:`~gpytorch_mfcv.MultiFoldCVLoss`.
        trend: As for :func:`~gpytorch_mfcv.cross_validate`.
        groups: One label per row, as for :func:`~gpytorch_mfcv.cross_validate`.
        neighbors: For many rows, as for :func:`~gpytorch_mfcv.cross_validate`.
        label: A name for the legend, when several profiles share the axes. By default it is the criterion.
        batch: The batch member to show, if the model has a batch.
        ax: The axes to draw on. By default, those of a new figure.

    Returns:
        The axes.
    """
    criterion = checked(criterion)
    subject = subject_to_train(model, trend, neighbors)
    gp, trend, neighbors = subject_of(fit_within(model)).model, subject.trend, subject.neighbors
    grid = np.sort(to_numpy(values).astype(float).ravel())
    if not len(grid) or not np.isfinite(grid).all():
        raise ValueError(f"values must be finite numbers, at least one; got {grid}")
    with torch.no_grad():
        reading = Reading(gp, {})
    x = reading.inputs[0] if reading.inputs else None
    folds = as_folds(folds, reading.data.cells.rows, x, read_groups(groups), reading.model.train_targets)
    path, _, name = parameter.rpartition(".")
    twin = shadow(gp, own_copy)
    try:
        owner = twin.get_submodule(path)
        present = getattr(owner, name).detach().clone()
    except AttributeError:
        known = [key.replace("raw_", "") for key, _ in gp.named_parameters()]
        raise ValueError(f"the model has no hyperparameter {parameter!r}; it has {known}") from None

    scores = []
    for value in grid:
        with torch.no_grad():
            if isinstance(getattr(owner, name), torch.nn.Parameter):
                getattr(owner, name).fill_(value)
            else:
                setattr(owner, name, torch.full_like(present, value))
        result = CVResult(held_out_of(cross_validate(twin, folds, trend, neighbors=neighbors)).on_model_scale, folds)
        scores.append(member(result, result.score(criterion), batch).item())

    ax = axes(ax)
    name_of_criterion = criterion if isinstance(criterion, str) else "criterion"
    style: dict[str, Any] = line_style(len(ax.get_lines())) | {"marker": "o", "markevery": [int(np.argmax(scores))]}
    ax.plot(grid, scores, label=literal(label or name_of_criterion), gid=name_of_criterion, **style)
    lines = [line for line in ax.get_lines() if line.get_gid()]
    is_one_criterion = all(line.get_gid() == name_of_criterion for line in lines)
    ax.set_ylabel(
        f"{name_of_criterion} ({direction_of(criterion)})" if is_one_criterion else "Score (larger is better)"
    )
    ax.set(xlabel=f"{name} (a dot marks the best)", xscale="log" if 0 < 10 * grid[0] <= grid[-1] else "linear")
    if ax.get_xscale() == "log" and grid[-1] < 1000 * grid[0]:  # The usual labels would overlap.
        ax.xaxis.set(major_locator=LogLocator(subs=(1, 2, 5)), major_formatter="{x:g}", minor_formatter="")
    # The lines are named one by one, since a legend would leave out a label that starts with an underscore.
    if label or len(lines) > 1:
        legend = ax.legend(lines, [""] * len(lines), frameon=False)
        for text, line in zip(legend.get_texts(), lines, strict=True):
            is_clear = is_one_criterion or line.get_label() == line.get_gid()
            text.set_text(str(line.get_label()) if is_clear else f"{line.get_label()} ({line.get_gid()})")
    return ax


def ranking(ranking: Ranking, *, ax: Axes | None = None) -> Axes:
    """Plot each model's difference from the best, with intervals that together hold with a probability of 95%.

    A dotted end is the allowance for the best model's extra parameters. A model whose line reaches 0 is a tie.

    Args:
        ranking: What :func:`~gpytorch_mfcv.compare` returns.
        ax: The axes to draw on. By default, those of a new figure.

    Returns:
        The axes.
    """
    if not isinstance(ranking, Ranking):
        raise TypeError(f"this plot takes what compare({{name: result}}) returns, got a {type(ranking).__name__}")
    rows = rows_in(ranking)
    if ax is None:
        ax = pyplot.subplots(figsize=(6, 1.7 + 0.4 * len(rows)), layout="constrained")[1]
    difference, low, high = ([row[name] for row in rows.values()] for name in ("difference", "low", "high"))
    heights = np.arange(len(rows))
    ax.axvline(0, color="0.4", linewidth=1)
    ax.hlines(heights, low, high, color=BLUE, linewidth=2)
    ax.hlines(
        heights,
        high,
        [row["high"] + row["allowance"] for row in rows.values()],
        color=BLUE,
        linestyle=":",
        label=ALLOWANCE,
    )
    if any(row["allowance"] > 0 for row in rows.values()):
        legend_below(ax, 1)
    ax.scatter(difference, heights, color=[ORANGE] + [BLUE] * (len(rows) - 1), zorder=3)
    ax.set_yticks(heights, [literal(name) for name in rows])
    ax.set(xlabel=f"{ranking.criterion!r} score less the best, with 95% intervals", ylim=(len(rows) - 0.5, -0.5))
    ax.set_title("Models, from the best")
    return ax
