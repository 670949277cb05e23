"""Can the probabilities of a classifier be taken at their word?"""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes
from sklearn import metrics

from ..models.keywords import check_positive
from ..results.result import CVResult
from ..runtime.host import to_numpy
from .common import BLUE, ORANGE, axes, family_of


def reliability(result: CVResult, *, bins: int = 10, ax: Axes | None = None) -> Axes:
    """Plot how often class 1 occurs against its held-out probability. The points should follow the diagonal.

    The bars are 95% Wilson intervals. They take the rows as independent, so clustered rows may stray further.

    Args:
        result: The held-out predictions of a model with two classes.
        bins: The number of groups of rows, of about equal size. Equal probabilities stay together.
        ax: The axes to draw on. By default, those of a new figure.

    Returns:
        The axes.
    """
    check_positive(bins, "bins")
    labels, probability = _read(result)
    order = np.argsort(probability, kind="stable")
    edges = np.quantile(probability, np.linspace(0, 1, bins, endpoint=False), method="lower")
    starts = np.unique(np.searchsorted(probability[order], edges))
    counts = np.diff(starts, append=len(order))
    predicted, observed = (np.add.reduceat(values[order], starts) / counts for values in (probability, labels))
    rows = counts * len(np.unique(to_numpy(result.index))) / len(order)  # repeats add no evidence
    extra = 1.96**2 / rows
    centre = (observed + extra / 2) / (1 + extra)
    half = np.sqrt(extra * (observed * (1 - observed) + extra / 4)) / (1 + extra)
    ax = axes(ax)
    ax.plot([0, 1], [0, 1], color="0.4", linewidth=1)
    ax.vlines(predicted, centre - half, centre + half, color=BLUE, alpha=0.5)
    ax.plot(predicted, observed, "o-", color=BLUE)
    ax.set(xlabel="Predicted probability of class 1", ylabel="Share of class 1", title="Reliability")
    return ax


def roc_curve(result: CVResult, *, ax: Axes) -> Axes:
    labels, probability = _read(result)
    ax.plot([0, 1], [0, 1], color="0.4", linewidth=1)
    ax.set(
        xlabel="Share of class 0 called 1", ylabel="Share of class 1 called 1", title="ROC curve (needs both classes)"
    )
    if 0 < labels.mean() < 1:
        ax.plot(*metrics.roc_curve(labels, probability)[:2], color=BLUE)
        ax.set_title(f"ROC curve, AUC {metrics.roc_auc_score(labels, probability):.2f}")
    return ax


def probabilities(result: CVResult, *, ax: Axes) -> Axes:
    labels, probability = _read(result)
    for label, colour, style in ((0, BLUE, "-"), (1, ORANGE, "--")):
        own = probability[labels == label]
        ax.hist(
            own, 20, range=(0, 1), histtype="step", color=colour, linestyle=style, linewidth=2, label=f"class {label}"
        )
    ax.set(xlabel="Predicted probability of class 1", ylabel="Rows", title="Probabilities by true class")
    ax.margins(y=0.2)
    ax.legend(loc="upper center", ncols=2, frameon=False)
    return ax


def _read(result: CVResult) -> tuple[np.ndarray, np.ndarray]:
    if family_of(result) != "classes":
        raise ValueError("plots.reliability is for two classes, as under a BernoulliLikelihood: use plots.coverage")
    return to_numpy(result.target).astype(float), to_numpy(result.mean).astype(float)
