"""Folds described by the cells that they train on, for folds that remove most cells."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from torch import Tensor

from .layout import Layout


class Group(NamedTuple):
    """Folds that score equally many cells, padded to one width.

    Attributes:
        folds: Their numbers, ``(folds,)``.
        entries: Where their values stand in the results, ``(folds, scored)``.
        scored, window: Cells or positions, ``(folds, scored)`` and ``(folds, width)``.
        real: Which of ``window`` are not padding.
    """

    folds: Tensor
    entries: Tensor
    scored: Tensor
    window: Tensor
    real: Tensor


def training_sizes(layout: Layout) -> np.ndarray:
    return layout.cells.count - layout.sizes - layout.buffers.sizes


def used_cells(layout: Layout) -> Tensor:
    """Those that some fold trains on or scores: all but the cells that lie in every buffer."""
    live = layout.sizes > 0
    buffered = layout.buffers.values[np.repeat(live, layout.buffers.sizes)]
    return layout.tensor(np.flatnonzero(np.bincount(buffered, minlength=layout.cells.count) < live.sum()))


def padded(sizes: np.ndarray, most: int) -> np.ndarray:
    """Rounded up to a few widths, at most 30% larger."""
    return np.minimum(np.ceil(1.3 ** np.ceil(np.log(np.maximum(sizes, 1)) / np.log(1.3))).astype(np.int64), most)


class Nesting(NamedTuple):
    """An order of the cells in which every fold trains on a leading part.

    Attributes:
        order: The cells that some fold trains on or scores.
        position: Of each cell in that order.
        widths: For each fold, how far beyond its training cells the last that it scores stands.
    """

    order: np.ndarray
    position: np.ndarray
    widths: np.ndarray


def nesting_of(layout: Layout) -> Nesting | None:
    """If the training sets are nested, the more folds do without a cell, the later it comes."""
    if "nesting" not in layout.cache:
        layout.cache["nesting"] = _nesting(layout)
    return layout.cache["nesting"]


def _nesting(layout: Layout) -> Nesting | None:
    n, live, trained = layout.cells.count, layout.sizes > 0, training_sizes(layout)
    scored, buffers = layout.scored, layout.buffers if live.all() else layout.buffers.where(live[layout.buffers.owners])
    removals = np.bincount(scored.values, minlength=n) + np.bincount(buffers.values, minlength=n)
    first = np.full(n, n)  # among cells that join together, those that are scored sooner come first
    np.minimum.at(first, scored.values, trained[scored.owners])
    order = np.lexsort((first, removals))
    position = np.empty(n, dtype=np.int64)
    position[order] = np.arange(n)
    for part in (scored, buffers):
        filled = np.flatnonzero(part.sizes)
        if len(filled) and (np.minimum.reduceat(position[part.values], part.starts[filled]) < trained[filled]).any():
            return None
    ends = trained.copy()
    ends[live] = np.maximum.reduceat(position[scored.values], scored.starts[:-1][live]) + 1
    return Nesting(order[: ends[live].max()], position, ends - trained)


def nested_groups(layout: Layout, nesting: Nesting) -> list[Group]:
    """By position in the order. A window starts where the fold's training cells end."""
    groups, trained, count = [], training_sizes(layout), len(nesting.order)
    for folds in layout.alike(padded(nesting.widths, count)):
        places = layout.scored.positions(folds, layout.sizes[folds[0]])
        window = trained[folds, None] + np.arange(nesting.widths[folds].max())
        scored = nesting.position[layout.scored.values[places]]
        parts = (folds, layout.places[places], scored, np.minimum(window, count - 1), window < count)
        groups.append(Group(*map(layout.tensor, parts)))
    return groups


def direct_groups(layout: Layout) -> list[Group]:
    """By cell. A window holds the fold's training cells."""
    groups, trained, n = [], training_sizes(layout), layout.cells.count
    for folds in layout.alike(padded(trained, n)):
        places = layout.scored.positions(folds, layout.sizes[folds[0]])
        kept, buffers = np.ones((len(folds), n), dtype=bool), layout.buffers.take(folds)
        kept[buffers.owners, buffers.values] = False
        np.put_along_axis(kept, layout.scored.values[places], False, 1)
        real = np.arange(trained[folds].max()) < trained[folds, None]
        window = np.zeros(real.shape, dtype=np.int64)
        window[real] = np.flatnonzero(kept) % n
        groups.append(
            Group(*map(layout.tensor, (folds, layout.places[places], layout.scored.values[places], window, real)))
        )
    return groups
