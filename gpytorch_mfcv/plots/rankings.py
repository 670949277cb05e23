"""Which model is best, and how clearly?"""

from __future__ import annotations

import numpy as np
from matplotlib import pyplot
from matplotlib.axes import Axes

from ..results.ranking import Ranking, rows_in
from .common import BLUE, ORANGE, literal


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
        ax = pyplot.subplots(figsize=(6, 1.4 + 0.4 * len(rows)), layout="constrained")[1]
    difference, low, high = ([row[name] for row in rows.values()] for name in ("difference", "low", "high"))
    places = np.arange(len(rows))
    ax.axvline(0, color="0.4", linewidth=1)
    ax.hlines(places, low, high, color=BLUE, linewidth=2)
    ax.hlines(places, high, [row["high"] + row["allowance"] for row in rows.values()], color=BLUE, linestyle=":")
    ax.scatter(difference, places, color=[ORANGE] + [BLUE] * (len(rows) - 1), zorder=3)
    ax.set_yticks(places, [literal(name) for name in rows])
    ax.set(xlabel=f"{ranking.criterion!r} score less the best, with 95% intervals", ylim=(len(rows) - 0.5, -0.5))
    ax.set_title("Models, from the best")
    return ax
