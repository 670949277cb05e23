"""Plots that show whether the residuals are as the model says they should be."""

from __future__ import annotations

import math
from contextlib import suppress
from numbers import Integral
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, PercentFormatter
from scipy import stats

from .._support.host import to_numpy
from ..held_out.predictive import Unavailable
from ..results.advice.evidence import Output
from ..results.advice.uneven_noise import PREDICTION, covariate_name, unevenness_of
from ..results.result import CVResult, evidence_of, held_out_of
from ..results.scores.figures import interval_width
from ..results.scores.spread import NORMAL_QUANTILE
from .common import (
    BLUE,
    COLOURS,
    DIVERGING,
    MOST_MARKS,
    ORANGE,
    RED,
    Batch,
    axes,
    by_task,
    chance_band,
    dots,
    ends_of,
    independent,
    index_of,
    legend_below,
    line_style,
    literal,
    member,
    present,
    record_of,
    thinned,
)
from .maps import RESIDUAL

MARKERS = "osD^vP"

GROUPS = 10
LEAST_TAILS = (1e-8, 1 - 1e-8)  # With few independent values, the ends of a band would lie at infinity.


def qq(result: CVResult, *, level: float = 0.95, batch: Batch = None, ax: Axes | None = None) -> Axes:
    """Plot the residuals against the quantiles of a normal distribution. They should follow the diagonal.

    Whitened residuals have their correlations taken out, and the band is for them. Standardised ones are correlated,
    and are all that a route without the covariance across folds has: the band is then widened for that. If the
    likelihood is not Gaussian, quantile residuals are drawn.

    Args:
        result: The held-out predictions.
        level: The probability with which the band holds each whitened value.
        batch: The batch member to show, if the result has a batch.
        ax: The axes to draw on. By default, those of a new figure.

    Returns:
        The axes.
    """
    interval_width(level)
    kind = "standardised" if record_of(result).predictive.is_normal else "quantile residuals"
    standard = np.sort(present(member(result, result.quantile_residuals(), batch)))
    white = None
    with suppress(Unavailable):
        white = np.sort(member(result, result.whitened(), batch))
    ax = axes(ax)
    count = len(standard if white is None else white)
    places = (_ranks(count) + 1) / (count + 1)
    size = 1 + (independent(result, count) if white is None else count)
    band = stats.norm.ppf(np.clip(stats.beta.interval(level, size * places, size * (1 - places)), *LEAST_TAILS))
    chance_band(ax, _quantiles(count), band[0], band[1], f"{100 * level:g}% pointwise band")
    ax.axline((0, 0), slope=1, color="0.4", linewidth=1)
    for values, colour, marker, label in ((standard, ORANGE, "^", kind), (white, BLUE, "o", "whitened")):
        if values is not None:
            shown = values[_ranks(len(values))]
            ax.scatter(_quantiles(len(values)), shown, color=colour, marker=marker, label=label, **dots(len(values)))
    ax.set(xlabel="Normal quantile", ylabel="Residual, in standard deviations", title="Q-Q plot")
    ax.legend(loc="upper left", frameon=False, markerscale=(36 / dots(len(standard))["s"]) ** 0.5)
    return ax


def _ranks(count: int) -> np.ndarray:
    """Choose the ranks to draw: all or, of very many, those that lie evenly along the axis, and so all in the tails."""
    if count <= MOST_MARKS:
        return np.arange(count)
    return np.unique((stats.norm.cdf(np.linspace(-6, 6, 3000)) * count).astype(int))


def _quantiles(count: int) -> np.ndarray:
    return stats.norm.ppf((_ranks(count) + 0.5) / count)


def predictions(
    result: CVResult, *, level: float = 0.95, batch: Batch = None, task: int | None = None, ax: Axes | None = None
) -> Axes:
    """Plot the held-out predictions against the observations, with any intervals.

    Of very many, a sample is drawn. If the errors are not Gaussian, the observations outside their intervals are
    marked.

    Args:
        result: The held-out predictions.
        level: The probability of the central intervals.
        batch: The batch member to show, if the result has a batch.
        task: The task to show. By default, all are drawn together.
        ax: The axes to draw on. By default, those of a new figure.

    Returns:
        The axes.
    """
    is_gaussian = record_of(result).predictive.is_normal
    if record_of(result).has_classes:
        raise ValueError("this plot is for numbers: for classes, use plots.reliability")
    ends = ends_of(result, level)
    tables = [by_task(result, values, batch, task) for values in (result.target, result.mean, *(ends or ()))]
    target, mean, *bounds = (table[thinned(len(table))] for table in tables)
    ax = axes(ax)
    faint = float(np.clip(6 / target.size**0.6, 0.03, 0.6))
    has_tasks = target.shape[1] > 1
    for t in range(target.shape[1]):
        colour = COLOURS[t % len(COLOURS)]
        if bounds:
            low, high = (bound[:, t] for bound in bounds)
            ax.vlines(target[:, t], low, high, color=colour, alpha=faint, linewidth=1, rasterized=target.size > 1000)
        style: dict[str, Any] = dots(target.size) | {"marker": MARKERS[t % len(MARKERS)], "linewidths": 0, "zorder": 3}
        ax.scatter(target[:, t], mean[:, t], color=colour, label=f"task {t}" if has_tasks else None, **style)
    is_marked = bool(bounds) and not is_gaussian
    if is_marked:
        outside = (target < bounds[0]) | (target > bounds[1])
        style = dots(target.size) | {"marker": "D", "linewidths": 0, "zorder": 3}
        ax.scatter(target[outside], mean[outside], color=RED, label="outside its interval", **style)
    centre = float(np.nanmean(target))
    ax.axline((centre, centre), slope=1, color="0.2", linewidth=1, zorder=4)
    title = f"Held-out predictions, {100 * level:g}% intervals" if bounds else "Held-out predictions"
    ax.set(xlabel="Observed", ylabel="Predicted", title=title)
    if is_marked:
        legend_below(ax, 1)
    elif has_tasks:
        ax.legend(loc="upper left", frameon=False)
    return ax


def coverage(result: CVResult, *, batch: Batch = None, task: int | None = None, ax: Axes | None = None) -> Axes:
    """Plot the share of observations inside their central intervals. Below the diagonal, those are too narrow.

    A right model stays within the band at each level in 95% of cases. The band allows for errors that go together.

    Args:
        result: The held-out predictions.
        batch: The batch member to show, if the result has a batch.
        task: The task to show. By default, all are drawn together.
        ax: The axes to draw on. By default, those of a new figure.

    Returns:
        The axes.
    """
    table = np.abs(by_task(result, result.quantile_residuals(), batch, task))
    ax = axes(ax)
    levels = np.linspace(0, 1, 201)
    count = independent(result, max(len(present(column)) for column in table.T))
    margin = NORMAL_QUANTILE * np.sqrt(levels * (1 - levels) / count)
    chance_band(ax, levels, (levels - margin).clip(0), (levels + margin).clip(max=1))
    ax.plot([0, 1], [0, 1], color="0.4", linewidth=1)
    for t, column in enumerate(table.T):
        errors = np.sort(present(column))
        if len(errors):
            share = np.searchsorted(errors, stats.norm.ppf((1 + levels) / 2), side="right") / len(errors)
            ax.plot(levels, share, label=f"task {t}" if table.shape[1] > 1 else None, **line_style(t))
    ax.text(0.03, 0.97, "too wide", color="0.35", va="top", transform=ax.transAxes)
    ax.text(0.97, 0.03, "too narrow", color="0.35", ha="right", transform=ax.transAxes)
    ax.set(xlabel="Nominal level", ylabel="Observations inside", title="Coverage of intervals")
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_formatter(PercentFormatter(1))
    ax.legend(loc="upper left", bbox_to_anchor=(0, 0.92), frameon=False)
    return ax


def correlation(result: CVResult, *, batch: Batch = None, task: int | None = None, ax: Axes | None = None) -> Axes:
    """Plot the correlation of the residuals, fold after fold.

    Above 400 residuals, each pixel shows the strongest correlation in its tile, which averaging would hide.

    Args:
        result: The held-out predictions.
        batch: The batch member to show, if the result has a batch.
        task: The task to show. By default, all are drawn together.
        ax: The axes to draw on. By default, those of a new figure.

    Returns:
        The axes.
    """
    chosen = by_task(result, result.residuals, batch, task)
    width = by_task(result, result.residuals, batch, None).shape[1]
    cells = np.arange(len(chosen) * width).reshape(-1, width)[:, slice(None) if task is None else [task]]
    order = np.argsort(to_numpy(result.fold), kind="stable")
    cells = cells[order][~np.isnan(chosen[order])]
    matrix = member(result, result.correlation(), batch)[np.ix_(cells, cells)]
    edges = np.arange(0, len(cells), math.ceil(len(cells) / 400))
    for axis in (0, 1):
        high = np.maximum.reduceat(matrix, edges, axis)
        low = np.minimum.reduceat(matrix, edges, axis)
        matrix = np.where(high >= -low, high, low)
    ax = axes(ax)
    end = len(cells) - 0.5
    image = ax.imshow(matrix, cmap=DIVERGING, vmin=-1, vmax=1, extent=(-0.5, end, end, -0.5), aspect="auto")
    ax.figure.colorbar(
        image, ax=ax, label="Correlation" if len(edges) == len(cells) else "Strongest correlation in tile"
    )
    ax.set(xlabel="Residual, sorted by fold", ylabel="Residual, sorted by fold", title="Correlation of residuals")
    for ruler in (ax.xaxis, ax.yaxis):
        ruler.set_major_locator(MaxNLocator(6, integer=True))
    return ax


def fold_tests(result: CVResult, *, batch: Batch, ax: Axes) -> Axes:
    """Plot the p-values of the folds, which are uniform under the model."""
    test = result.fold_chi_square()
    p_values = member(result, test.p_value, batch)[to_numpy(test.dof) > 0]
    ax.hist(p_values, 10, range=(0, 1), color=BLUE)
    ax.axhline(len(p_values) / 10, color="0.4", linewidth=1)
    ax.set(xlabel="p-value (near 0: errors too large)", ylabel="Folds", title="χ² test of each fold")
    ax.yaxis.set_major_locator(MaxNLocator(integer=True))
    return ax


def fold_scores(result: CVResult, *, ax: Axes) -> Axes:
    """Plot the mean log score of each fold, for a result with no batch that has no test of its folds."""
    layout = held_out_of(result).layout
    scores = to_numpy(layout.sum_by_fold(held_out_of(result).predictive.log_density())) / layout.sizes
    some = thinned(len(scores))
    ax.scatter(some, scores[some], color=BLUE, linewidths=0, **dots(len(scores)))
    ax.axhline(result.score("log").item(), color="0.4", linewidth=1)
    ax.set(xlabel="Fold", ylabel="Log score (larger is better)", title="Score of each fold")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    return ax


def residuals_by_prediction(result: CVResult, *, ax: Axes) -> Axes:
    some = thinned(len(result.index))
    ax.axhline(0, color="0.4", linewidth=1)
    ax.scatter(
        to_numpy(result.mean)[some], to_numpy(result.residuals)[some], color=BLUE, linewidths=0, **dots(len(some))
    )
    ax.set(xlabel="Predicted", ylabel=RESIDUAL, title="Residuals by prediction")
    return ax


def residual_histogram(result: CVResult, *, ax: Axes) -> Axes:
    ax.hist(to_numpy(result.residuals), 25, color=BLUE)
    ax.axvline(0, color="0.4", linewidth=1)
    ax.set(xlabel=RESIDUAL, ylabel="Predictions", title="Residuals")
    return ax


def fold_errors(result: CVResult, *, ax: Axes) -> Axes:
    fold = to_numpy(result.fold)
    squares = to_numpy(result.residuals) ** 2
    errors = np.sqrt(np.bincount(fold, squares) / np.bincount(fold))
    some = thinned(len(errors))
    ax.scatter(some, errors[some], color=BLUE, linewidths=0, **dots(len(errors)))
    ax.axhline(squares.mean() ** 0.5, color="0.4", linewidth=1)
    ax.set(xlabel="Fold", ylabel="RMSE", title="Error of each fold", ylim=(0, 1.1 * errors.max() or 1))
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    return ax


def error_size(
    result: CVResult,
    against: int | str | None = None,
    *,
    batch: Batch = None,
    task: int | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot the size of the errors, over their predicted size, against the prediction or an input.

    The line is their root mean square in groups of rows. Where it leaves the band, the intervals have the wrong width.

    Args:
        result: The held-out predictions.
        against: ``"prediction"``, or the number or the name of an input column. By default, the one of those along
            which the size changes most clearly.
        batch: The batch member to show, if the result has a batch.
        task: The task to show. By default, the one in which the size changes most clearly.
        ax: The axes to draw on. By default, those of a new figure.

    Returns:
        The axes.
    """
    output = most_uneven(result, batch, task)
    column = _column(output, against)
    sizes = np.abs(output.pick(output.held.predictive.quantile_residual()))
    some = thinned(len(sizes))
    sizes = sizes[some]
    values = output.covariates(some)[column - PREDICTION]
    edges = np.unique(
        np.quantile(values, np.linspace(0, 1, min(GROUPS, len(some) // 10 + 1), endpoint=False), method="lower")
    )
    groups = np.searchsorted(edges, values, side="right") - 1
    centres, squares = (np.bincount(groups, x) / np.bincount(groups) for x in (values, sizes**2))
    ax = axes(ax)
    ax.scatter(values, sizes, color=BLUE, alpha=0.45, linewidths=0, **dots(len(some)))
    freedom = independent(result, np.bincount(groups))
    chance_band(ax, centres, *np.sqrt(np.array(stats.chi2.interval(0.95, freedom)) / freedom))
    ax.axhline(1, color="0.4", linewidth=1, label="as predicted")
    ax.plot(centres, np.sqrt(squares), "o-", color=ORANGE, linewidth=2, label="root mean square")
    title = "Size of the errors" + (f" of task {output.task}" if output.held.cells.tasks else "")
    name = covariate_name(output, column).strip("'").removeprefix("the ")
    name = f"rank of {name}" if output.provenance.has_ranks and column != PREDICTION else name
    ax.set(xlabel=literal(name), ylabel="Error / predicted standard deviation", title=title, ylim=(0, None))
    legend_below(ax, 3)
    return ax


def most_uneven(result: CVResult, batch: Batch, task: int | None) -> Output:
    """Find the task, among those asked for, in which the size of the errors changes most clearly."""
    record_of(result)
    by_task(result, result.quantile_residuals(), batch, task)  # This checks all three arguments.
    index = index_of(batch)
    evidence = evidence_of(result)
    tasks = sorted({output.task for output in evidence.outputs}) if task is None else [task]
    outputs = [Output(evidence, index, own) for own in tasks]
    return min(outputs, key=_p_value)


def _p_value(output: Output) -> float:
    found = output.once(unevenness_of)
    return np.inf if found is None else found.p_value


def _column(output: Output, against: object) -> int:
    """Find the column to plot against. By default it is the one along which the errors change most."""
    if against is None:
        found = output.once(unevenness_of)
        return PREDICTION if found is None else found.column
    names = list(output.provenance.caller.names.columns or ())
    count = 0 if output.provenance.inputs is None else output.provenance.inputs.shape[-1]
    if isinstance(against, str) and against in ("prediction", *names):
        return names.index(against) if against in names else PREDICTION
    if isinstance(against, Integral) and 0 <= int(against) < count:
        return int(against)
    raise ValueError(
        f"against must be 'prediction', or one of the {count} input columns that the result holds, numbered from 0"
        f"{f' or named as in {names}' if names else ''}; got {against!r}"
    )
