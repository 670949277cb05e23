"""Are the residuals as the model says they should be?"""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, PercentFormatter
from scipy import stats

from ..results.result import CVResult
from ..results.summarising import interval_width
from ..runtime.host import to_numpy
from .common import BLUE, COLOURS, DIVERGING, ORANGE, Batch, axes, by_task, dots, line_style, member, present

MARKERS = "osD^vP"


def qq(result: CVResult, *, level: float = 0.95, batch: Batch = None, ax: Axes | None = None) -> Axes:
    """Whitened and merely standardised residuals against normal quantiles.

    The band holds each whitened value with probability ``level``. It does not apply to the
    standardised ones, which are correlated.
    """
    interval_width(level)
    white = np.sort(member(result, result.whitened(), batch))
    standard = np.sort(present(member(result, result.standardized(), batch)))
    ax, ranks = axes(ax), np.arange(1, len(white) + 1)
    band = stats.norm.ppf(stats.beta.interval(level, ranks, ranks[::-1]))
    ax.fill_between(_quantiles(len(white)), *band, color="0.87", label=f"{100 * level:g}% pointwise band")
    ax.axline((0, 0), slope=1, color="0.4", linewidth=1)
    ax.scatter(
        _quantiles(len(standard)), standard, color=ORANGE, marker="^", label="standardised", **dots(len(standard))
    )
    ax.scatter(_quantiles(len(white)), white, color=BLUE, label="whitened", **dots(len(white)))
    ax.set(xlabel="Normal quantile", ylabel="Residual, in standard deviations", title="Q-Q plot")
    ax.legend(loc="upper left", frameon=False, markerscale=(36 / dots(len(white))["s"]) ** 0.5)
    return ax


def _quantiles(count: int) -> np.ndarray:
    return stats.norm.ppf((np.arange(count) + 0.5) / count)


def predictions(
    result: CVResult, *, level: float = 0.95, batch: Batch = None, task: int | None = None, ax: Axes | None = None
) -> Axes:
    """Held-out predictions against the observations, with central intervals."""
    width = interval_width(level)
    target, mean, variance = (by_task(result, x, batch, task) for x in (result.target, result.mean, result.variance))
    ax, half = axes(ax), width * np.sqrt(variance)
    faint = float(np.clip(6 / target.size**0.6, 0.03, 0.6))
    for t, (y, m, h) in enumerate(zip(target.T, mean.T, half.T, strict=True)):
        colour, marker = COLOURS[t % len(COLOURS)], MARKERS[t % len(MARKERS)]
        ax.vlines(y, m - h, m + h, color=colour, alpha=faint, linewidth=1, rasterized=target.size > 1000)
        ax.scatter(y, m, color=colour, marker=marker, linewidths=0, label=f"task {t}", zorder=3, **dots(target.size))
    centre = float(np.nanmean(target))
    ax.axline((centre, centre), slope=1, color="0.2", linewidth=1, zorder=4)
    ax.set(xlabel="Observed", ylabel="Predicted", title=f"Held-out predictions, {100 * level:g}% intervals")
    if target.shape[1] > 1:
        ax.legend(loc="upper left", frameon=False)
    return ax


def coverage(result: CVResult, *, batch: Batch = None, task: int | None = None, ax: Axes | None = None) -> Axes:
    """The share of observations inside their central intervals. Below the diagonal, intervals are too narrow."""
    table = np.abs(by_task(result, result.standardized(), batch, task))
    ax, levels = axes(ax), np.linspace(0, 1, 201)
    ax.plot([0, 1], [0, 1], color="0.4", linewidth=1)
    for t, column in enumerate(table.T):
        errors = np.sort(present(column))
        if len(errors):
            share = np.searchsorted(errors, stats.norm.ppf((1 + levels) / 2), side="right") / len(errors)
            ax.plot(levels, share, label=f"task {t}", **line_style(t))
    ax.text(0.03, 0.97, "too wide", color="0.35", va="top", transform=ax.transAxes)
    ax.text(0.97, 0.03, "too narrow", color="0.35", ha="right", transform=ax.transAxes)
    ax.set(xlabel="Nominal level", ylabel="Observations inside", title="Coverage of intervals")
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_formatter(PercentFormatter(1))
    if table.shape[1] > 1:
        ax.legend(loc="upper left", bbox_to_anchor=(0, 0.92), frameon=False)
    return ax


def correlation(result: CVResult, *, batch: Batch = None, task: int | None = None, ax: Axes | None = None) -> Axes:
    """The correlation of the residuals, fold after fold.

    Above 400 residuals, each pixel shows the strongest correlation in its tile, which averaging would hide.
    """
    chosen = by_task(result, result.residuals, batch, task)
    width = by_task(result, result.residuals, batch, None).shape[1]
    cells = np.arange(len(chosen) * width).reshape(-1, width)[:, slice(None) if task is None else [task]]
    order = np.argsort(to_numpy(result.fold), kind="stable")
    cells = cells[order][~np.isnan(chosen[order])]
    matrix = member(result, result.correlation(), batch)[np.ix_(cells, cells)]
    edges = np.arange(0, len(cells), -(-len(cells) // 400))
    for axis in (0, 1):
        high, low = np.maximum.reduceat(matrix, edges, axis), np.minimum.reduceat(matrix, edges, axis)
        matrix = np.where(high >= -low, high, low)
    ax, end = axes(ax), len(cells) - 0.5
    image = ax.imshow(matrix, cmap=DIVERGING, vmin=-1, vmax=1, extent=(-0.5, end, end, -0.5), aspect="auto")
    ax.figure.colorbar(
        image, ax=ax, label="Correlation" if len(edges) == len(cells) else "Strongest correlation in tile"
    )
    ax.set(xlabel="Residual, sorted by fold", ylabel="Residual, sorted by fold", title="Correlation of residuals")
    for ruler in (ax.xaxis, ax.yaxis):
        ruler.set_major_locator(MaxNLocator(6, integer=True))
    return ax
