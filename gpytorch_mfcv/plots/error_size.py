"""The plot that shows whether the noise is the same everywhere."""

from __future__ import annotations

from numbers import Integral

import numpy as np
from matplotlib.axes import Axes

from ..advice.evidence import Output
from ..advice.uneven_noise import PREDICTION, covariate_name, unevenness_of
from ..results.result import CVResult, evidence_of
from .common import BLUE, ORANGE, Batch, axes, by_task, dots, index_of, legend_below, literal, record_of, thinned

GROUPS = 10


def error_size(
    result: CVResult,
    against: int | str | None = None,
    *,
    batch: Batch = None,
    task: int | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot the size of the errors, over their predicted size, against the prediction or an input.

    The line is their root mean square in groups of rows. Where it leaves 1, the intervals are of the wrong width.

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
    ax.axhline(1, color="0.4", linewidth=1, label="as predicted")
    ax.plot(centres, np.sqrt(squares), "o-", color=ORANGE, linewidth=2, label="root mean square")
    title = "Size of the errors" + (f" of task {output.task}" if output.held.cells.tasks else "")
    name = covariate_name(output, column).strip("'").removeprefix("the ")
    name = f"rank of {name}" if output.provenance.has_ranks and column != PREDICTION else name
    ax.set(xlabel=literal(name), ylabel="Error / predicted standard deviation", title=title, ylim=(0, None))
    legend_below(ax, 2)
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
