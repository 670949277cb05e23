"""Plots that show whether the probabilities of a classifier can be taken at their word."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter
from sklearn import metrics

from .._support.host import to_numpy
from ..models.keywords import check_positive
from ..results.result import CVResult
from .common import BLUE, axes, line_style, literal, record_of

MOST_NUMBERED = 15  # With more classes, the counts would not fit their cells.


def reliability(result: CVResult, *, bins: int = 10, ax: Axes | None = None) -> Axes:
    """Plot how often a class occurs against its held-out probability. The points should follow the diagonal.

    Of two classes the second is drawn, and of more, each. The bars are 95% Wilson intervals. They take the rows as
    independent, so clustered rows may stray further.

    Args:
        result: The held-out predictions of a classifier.
        bins: The number of groups of rows, of about equal size. Equal probabilities stay together.
        ax: The axes to draw on. By default, those of a new figure.

    Returns:
        The axes.
    """
    check_positive(bins, "bins")
    labels, table, names = _read(result)
    evidence = len(np.unique(to_numpy(result.index))) / len(labels)  # Repeats add no evidence.
    ax = axes(ax)
    ax.plot([0, 1], [0, 1], color="0.4", linewidth=1)
    drawn = [1] if len(names) == 2 else range(len(names))
    for i, kind in enumerate(drawn):
        predicted, observed, counts = _binned(table[:, kind], labels == kind, bins)
        extra = 1.96**2 / (counts * evidence)
        centre = (observed + extra / 2) / (1 + extra)
        half = np.sqrt(extra * (observed * (1 - observed) + extra / 4)) / (1 + extra)
        ax.vlines(predicted, centre - half, centre + half, color=line_style(i)["color"], alpha=0.5)
        ax.plot(predicted, observed, marker="o", label=names[kind], **line_style(i))
    which = names[1] if len(names) == 2 else "a class"
    ax.set(xlabel=f"Predicted probability of {which}", ylabel=f"Share of {which}", title="Reliability")
    if len(names) > 2:
        ax.legend(ax.lines[1:], names, loc="upper left", frameon=False, fontsize="small")
    return ax


def _binned(probability: np.ndarray, occurs: np.ndarray, bins: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Compute each bin's mean probability, its share of rows with the class, and its number of rows."""
    order = np.argsort(probability, kind="stable")
    edges = np.quantile(probability, np.linspace(0, 1, bins, endpoint=False), method="lower")
    starts = np.unique(np.searchsorted(probability[order], edges))
    counts = np.diff(starts, append=len(order))
    predicted, observed = (np.add.reduceat(values[order] * 1.0, starts) / counts for values in (probability, occurs))
    return predicted, observed, counts


def confusion(result: CVResult, *, ax: Axes | None = None) -> Axes:
    """Plot how many rows of each true class have each class as their most probable one.

    The colour is the share of the true class, so that a rare one shows as clearly as a common one.

    Args:
        result: The held-out predictions of a classifier.
        ax: The axes to draw on. By default, those of a new figure.

    Returns:
        The axes.
    """
    labels, table, names = _read(result)
    size = len(names)
    counts = np.bincount(labels * size + table.argmax(1), minlength=size**2).reshape(size, size)
    shares = counts / np.maximum(counts.sum(1, keepdims=True), 1)
    ax = axes(ax)
    image = ax.imshow(shares, cmap="Blues", vmin=0, vmax=1, aspect="auto")
    ax.figure.colorbar(image, ax=ax, label="Share of the true class", format=PercentFormatter(1))
    numbered = np.ndindex(*counts.shape) if size <= MOST_NUMBERED else ()
    for true, named in numbered:
        colour = "white" if shares[true, named] > 0.55 else "black"
        ax.text(named, true, f"{counts[true, named]:,}", color=colour, ha="center", va="center", fontsize="small")
    ax.set_xticks(range(size), names, rotation=0 if size * max(map(len, names)) < 36 else 90)
    ax.set_yticks(range(size), names)
    ax.set(xlabel="Most probable class", ylabel="True class", title="Confusion between classes")
    return ax


def roc_curve(result: CVResult, *, ax: Axes) -> Axes:
    labels, table, _ = _read(result)
    probability = table[:, 1]
    ax.plot([0, 1], [0, 1], color="0.4", linewidth=1)
    ax.set(
        xlabel="Share of class 0 called 1", ylabel="Share of class 1 called 1", title="ROC curve (needs both classes)"
    )
    if 0 < labels.mean() < 1:
        ax.plot(*metrics.roc_curve(labels, probability)[:2], color=BLUE)
        ax.set_title(f"ROC curve, AUC {metrics.roc_auc_score(labels, probability):.2f}")
    return ax


def probabilities(result: CVResult, *, ax: Axes) -> Axes:
    """Plot a histogram for each true class. With more than two classes, it is that of the true class's probability."""
    labels, table, names = _read(result)
    for kind in range(len(names)):
        own = table[labels == kind, 1 if len(names) == 2 else kind]
        ax.hist(own, 20, range=(0, 1), histtype="step", linewidth=2, **line_style(kind))
    which = names[1] if len(names) == 2 else "the true class"
    ax.set(xlabel=f"Predicted probability of {which}", ylabel="Rows", title="Probabilities by true class")
    ax.margins(y=0.2)
    ax.legend(ax.patches, names, loc="upper center", ncols=min(len(names), 3), frameon=False, fontsize="small")
    return ax


def _read(result: CVResult) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """Read the true classes, the probabilities, and the name of each class."""
    if not record_of(result).has_classes:
        raise ValueError("this plot is for classes, as under a BernoulliLikelihood: use plots.coverage")
    table = to_numpy(result.probabilities).astype(float)
    classes = record_of(result).provenance.caller.names.classes
    names = [f"class {kind}" for kind in range(table.shape[1])] if classes is None else list(map(literal, classes))
    return to_numpy(result.target).astype(int), table, names
