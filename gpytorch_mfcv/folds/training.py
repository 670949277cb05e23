"""Folds described by the cells that they train on, and least squares on those."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from torch import Tensor

from .batches import Layout
from .bucket import FLOP, MATRIX, PASS, batches
from .ragged import Ragged

RIDGE = 1e-11  # It sets a coefficient to 0 if the training rows say nothing of it.
MOST_NUMBERS = 2**21  # At most this many numbers are held at a time.


class Group(NamedTuple):
    """Folds padded to score equally many cells, with windows of one width.

    Attributes:
        folds: The numbers of the folds, ``(folds,)``.
        entries: The numbers of their values, from ``Layout.entries_of``, ``(folds, scored)``.
        scored, window: Cells or positions, ``(folds, scored)`` and ``(folds, width)``.
        real, counted: Masks of the entries of ``window``, and of ``scored``, that are not padding.
    """

    folds: Tensor
    entries: Tensor
    scored: Tensor
    window: Tensor
    real: Tensor
    counted: Tensor


def training_sizes(layout: Layout) -> np.ndarray:
    return layout.cells.count - layout.sizes - layout.buffers.sizes


def used_cells(layout: Layout) -> Tensor:
    """List the cells that some fold trains on or scores, which are all but those that lie in every buffer."""
    live = layout.sizes > 0
    buffered = layout.buffers.values[np.repeat(live, layout.buffers.sizes)]
    return layout.tensor(np.flatnonzero(np.bincount(buffered, minlength=layout.cells.count) < live.sum()))


class Nesting(NamedTuple):
    """An order of the cells in which every fold trains on a leading part.

    Attributes:
        order: The cells that some fold trains on or scores.
        position: The position of each cell in that order.
        widths: The distance in that order from each fold's last training cell to its last scored one.
    """

    order: np.ndarray
    position: np.ndarray
    widths: np.ndarray


def nesting_of(layout: Layout) -> Nesting | None:
    """Order the cells by how many folds leave them out, or return ``None`` if the training sets are not nested."""
    if "nesting" not in layout.cache:
        layout.cache["nesting"] = _nesting(layout)
    return layout.cache["nesting"]


def _nesting(layout: Layout) -> Nesting | None:
    """Find an order of the cells in which every fold trains on a leading run, if there is one."""
    n = layout.cells.count
    live = layout.sizes > 0
    trained = training_sizes(layout)
    scored = layout.scored
    buffers = layout.buffers if live.all() else layout.buffers.where(live[layout.buffers.owners])
    removals = np.bincount(scored.values, minlength=n) + np.bincount(buffers.values, minlength=n)
    # Among cells that join the training set together, those that are scored sooner come first.
    first = np.full(n, n)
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
    """Group nested folds, by positions in their order. A window starts where the fold's training cells end."""

    def cost(scored: np.ndarray, width: np.ndarray) -> np.ndarray:
        return MATRIX + scored * width * (20 * PASS + 6 * FLOP * scored) + 15 * PASS * scored**2 + 8 * FLOP * scored**3

    trained = training_sizes(layout)
    count = len(nesting.order)
    groups = []
    for folds in _batches(layout, nesting.widths, cost):
        window = trained[folds, None] + np.arange(nesting.widths[folds].max())
        groups.append(_group(layout, folds, np.minimum(window, count - 1), window < count, nesting.position))
    return groups


def direct_groups(layout: Layout) -> list[Group]:
    """Group any folds, by cells. A window holds the fold's training cells."""

    def cost(scored: np.ndarray, width: np.ndarray) -> np.ndarray:
        return MATRIX + 40 * PASS * (scored + width) ** 2 + 10 * FLOP * (scored + width) ** 3

    trained = training_sizes(layout)
    n = layout.cells.count
    groups = []
    for folds in _batches(layout, trained, cost):
        kept = np.ones((len(folds), n), dtype=bool)
        for removed in (layout.buffers.take(folds), layout.scored.take(folds)):
            kept[removed.owners, removed.values] = False
        real = np.arange(trained[folds].max()) < trained[folds, None]
        window = np.zeros(real.shape, dtype=np.int64)
        window[real] = np.flatnonzero(kept) % n
        groups.append(_group(layout, folds, window, real))
    return groups


def _batches(layout: Layout, widths: np.ndarray, cost: Callable[..., np.ndarray]) -> list[np.ndarray]:
    live = np.flatnonzero(layout.sizes)
    return [live[members] for members in batches([layout.sizes[live], widths[live]], cost, layout.device)]


def _group(
    layout: Layout, folds: np.ndarray, window: np.ndarray, real: np.ndarray, position: np.ndarray | None = None
) -> Group:
    indices, counted = layout.scored.padded_positions(folds, layout.sizes[folds].max())
    scored = layout.scored.values[indices]
    scored = scored if position is None else position[scored]
    return Group(*map(layout.tensor, (folds, layout.entries_of(folds), scored, window, real, counted)))


def coefficients_without(scored: Ragged, buffers: Ragged, basis: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """Fit ``(rows, columns)`` targets to an orthonormal ``(rows, p)`` basis in each fold, ``(folds, p, columns)``."""
    p = basis.shape[1]
    table = np.hstack([basis, targets])
    whole = basis.T @ table + RIDGE * np.eye(p, table.shape[1])
    count = len(scored.sizes)
    coefficients = np.empty((count, p, targets.shape[1]))
    step = max(1, MOST_NUMBERS // whole.size)
    for start in range(0, count, step):
        some = np.arange(start, min(start + step, count))
        left = whole - _moments(scored.take(some), table, p) - _moments(buffers.take(some), table, p)
        coefficients[some] = np.linalg.solve(left[..., :p], left[..., p:])
    return coefficients


def _moments(parts: Ragged, table: np.ndarray, p: int) -> np.ndarray:
    """Sum the products of a table's first p columns with all of them, over the rows of each part."""
    moments = np.zeros((len(parts.sizes), p, table.shape[1]))
    for size in np.unique(parts.sizes[parts.sizes > 0]):
        alike = np.flatnonzero(parts.sizes == size)
        step = max(1, MOST_NUMBERS // (size * table.shape[1]))
        for some in np.split(alike, range(step, len(alike), step)):
            rows = table[parts.take(some).values].reshape(len(some), size, -1)
            moments[some] = rows[..., :p].mT @ rows
    return moments
