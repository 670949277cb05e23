"""The plot of the folds at their inputs."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from ..aliases import CoordinatesLike, FoldsLike, LabelsLike
from ..folds.fold_rows import FoldRows
from ..folds.folds import as_folds, read_groups, rows_of
from ..folds.parsing import is_count
from ..results.result import CVResult
from .common import (
    BLUE,
    COLOURS,
    MOST_MARKS,
    ORANGE,
    axes,
    dots,
    literal,
    name_axes,
    raster,
    read_map,
    shown,
    thinned,
    visible,
)

# Each fold of a legend has its own colour. The numbers of colours and of markers share no factor, so all pairs occur.
PALETTE = [*COLOURS, "#882255", "#999933", "#44AA99", "#332288", "#8C510A"]
MARKERS = "osD^vPX"
MOST_IN_LEGEND = len(PALETTE)
MOST_WINDOWS = 100  # The training rows are drawn for at most this many folds of a series.
GREY = "0.8"
# Each role that a row can have in one fold has a name, a colour and a marker.
ROLES = [("training", BLUE, "o"), ("buffer (not used)", "0.7", "X"), ("test", ORANGE, "D")]


def fold_map(
    folds: FoldsLike | CVResult,
    x: CoordinatesLike,
    *,
    groups: LabelsLike | None = None,
    fold: int | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot the folds at their inputs. Rows that no fold scores are grey.

    Along one input, each fold has a line. If folds have buffers, as forecasts do, a band shows what each trains on.

    Args:
        folds: A result, or anything that :class:`~gpytorch_mfcv.Folds` takes.
        x: One or two columns of coordinates or dates, for all rows of the data.
        groups: One label per row, as for :func:`~gpytorch_mfcv.cross_validate`.
        fold: The number of one fold, from 0, whose training, buffer and test rows are shown instead.
        ax: The axes to draw on. By default, those of a new figure.

    Returns:
        The axes.
    """
    coordinates = read_map(x)
    points = shown(coordinates)
    given = rows_of(
        as_folds(folds.folds if isinstance(folds, CVResult) else folds, len(points), points, read_groups(groups))
    )
    if fold is not None and not is_count(fold):
        raise TypeError(f"fold= is the number of a fold, from 0, and not its label; got {fold!r}")
    chosen = None if fold is None else given.position(fold)
    ax = axes(ax)
    ax.set_title(f"{len(given):,} folds")
    if chosen is not None:
        _one_fold(ax, given, chosen, points)
    elif points.shape[1] == 1:
        _along_a_line(ax, given, points[:, 0])
    else:
        _on_a_plane(ax, given, points)
    name_axes(ax, coordinates)
    return ax


def _one_fold(ax: Axes, folds: FoldRows, j: int, points: np.ndarray) -> None:
    """Mark each row by its role in one fold."""
    role = np.zeros(folds.n, dtype=int)
    role[folds.buffers.part(j)] = 1
    role[folds.scored.part(j)] = 2
    if points.shape[1] == 1:
        points = np.column_stack([points[:, 0], role])
        ax.set_yticks(range(len(ROLES)), [name for name, _, _ in ROLES])
        ax.set(ylim=(-0.5, len(ROLES) - 0.5), ylabel="Role")
    parts = [points[role == i] for i in range(len(ROLES))]
    parts = [part[visible(part)] for part in parts]
    size = dots(sum(map(len, parts)) // 2 + 1)
    for part, (name, colour, marker) in zip(parts, ROLES, strict=True):
        if len(part):
            ax.scatter(*part[thinned(len(part))].T, color=colour, marker=marker, label=name, linewidths=0, **size)
    ax.set_title(f"Fold {j}" if folds.labels is None else f"Fold {j}: {literal(folds.labels[j])}")
    _legend(ax, *ax.get_legend_handles_labels(), size["s"])


def _along_a_line(ax: Axes, folds: FoldRows, column: np.ndarray) -> None:
    """Draw a line for each fold along one input, with its scored rows and any training windows."""
    rows = folds.scored.values
    size = dots(folds.n // 2 + 1)
    handles = {}
    if len(folds.buffers.values):
        handles["training"] = _training_windows(ax, folds, column)
    unscored = np.delete(column, rows)
    if len(unscored):
        unscored = unscored[thinned(len(unscored))]
        handles["never scored"] = ax.scatter(unscored, np.full(len(unscored), -1), color="0.6", linewidths=0, **size)
    some = thinned(len(rows))
    owners = folds.scored.owners[some]
    handles["scored"] = ax.scatter(column[rows[some]], owners, color=BLUE, linewidths=0, **size)
    ax.set_ylabel("Fold")
    ax.yaxis.set_major_locator(MaxNLocator(integer=True))
    if len(folds) <= MOST_IN_LEGEND:
        ax.set_yticks(range(len(folds)), _names(folds))
    if len(handles) > 1:
        _legend(ax, list(handles.values()), list(handles), size["s"])


def _training_windows(ax: Axes, folds: FoldRows, column: np.ndarray) -> Artist:
    """Draw a band for each run of positions at which a fold trains."""
    positions, codes = np.unique(column, return_inverse=True)
    chosen = np.unique(np.linspace(0, len(folds) - 1, MOST_WINDOWS).round().astype(int))
    bands = []
    for j in chosen.tolist():
        trains = np.bincount(codes[folds.training(j)], minlength=len(positions)) > 0
        edges = np.flatnonzero(np.diff(trains, prepend=False, append=False))
        bands.append(np.column_stack([np.full(len(edges) // 2, j), positions[edges[::2]], positions[edges[1::2] - 1]]))
    width = float(np.clip(60 / len(chosen), 1, 6))
    return ax.hlines(*np.concatenate(bands).T, color=GREY, linewidth=width, capstyle="projecting", zorder=0)


def _on_a_plane(ax: Axes, folds: FoldRows, points: np.ndarray) -> None:
    """Colour the rows on a map by the fold that scores them."""
    some = visible(points[folds.scored.values])
    scored = points[folds.scored.values[some]]
    owners = folds.scored.owners[some]
    unscored = np.delete(points, folds.scored.values, axis=0)
    unscored = unscored[visible(unscored)]
    size = dots((len(scored) + len(unscored)) // 2 + 1)
    handles: list[Artist]
    others: dict[str, Artist] = {}
    if len(scored) > MOST_MARKS:
        # Shuffling the colours keeps regular blocks from making stripes.
        shade = np.arange(len(folds)) if len(folds) <= 12 else np.random.RandomState(0).randint(12, size=len(folds))
        raster(ax, scored, shade[owners], cmap=ListedColormap(PALETTE), vmin=-0.5, vmax=11.5)
        handles = [Patch(color=colour) for colour in PALETTE[: len(folds)]]
    else:
        if len(unscored):
            others["never scored"] = ax.scatter(*unscored[thinned(len(unscored))].T, color=GREY, linewidths=0, **size)
        handles = _marks(ax, scored, owners, len(folds), size)
    handles, names = (handles, _names(folds)) if len(folds) <= MOST_IN_LEGEND else ([], [])
    if names or others:
        _legend(ax, [*handles, *others.values()], [*names, *others], size["s"])


def _marks(ax: Axes, points: np.ndarray, owners: np.ndarray, count: int, size: dict[str, Any]) -> list[Artist]:
    styles = len(PALETTE) * len(MARKERS)
    handles: list[Artist] = []
    for j in range(min(count, styles)):
        style: dict[str, Any] = size | {
            "color": PALETTE[j % len(PALETTE)],
            "marker": MARKERS[j % len(MARKERS)],
            "linewidths": 0,
        }
        handles.append(ax.scatter(*points[owners % styles == j].T, **style))
    return handles


def _names(folds: FoldRows) -> list[str]:
    return [literal(label) for label in (range(len(folds)) if folds.labels is None else folds.labels)]


def _legend(ax: Axes, handles: Sequence[Artist], names: list[str], size: float) -> None:
    """Add a legend. Its names are set afterwards, since matplotlib before 3.10 drops any that begin with "_"."""
    style: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1, 1), "frameon": False}
    legend = ax.legend(handles, [" "] * len(names), markerscale=(36 / size) ** 0.5, **style)
    for text, name in zip(legend.get_texts(), names, strict=True):
        text.set_text(name)
