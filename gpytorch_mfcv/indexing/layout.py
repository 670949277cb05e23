"""Folds as index tensors on a device, batched by size."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .cells import Cells
from .fold_rows import FoldRows


@dataclass(frozen=True)
class Bucket:
    """Folds that remove equally many cells and score equally many.

    Attributes:
        index: The removed cells, the scored ones first, ``(folds, size)``.
        folds: The number of each fold, ``(folds,)``.
        entries: Where each scored cell stands in the results, ``(folds, scored)``.
    """

    index: Tensor
    folds: Tensor
    entries: Tensor

    @classmethod
    def single(cls, cells: Tensor) -> Bucket:
        return cls(cells[None], cells.new_zeros(1), torch.arange(len(cells), device=cells.device)[None])

    @property
    def scored(self) -> int:
        return self.entries.shape[-1]

    @property
    def size(self) -> int:
        return self.index.shape[-1]

    def buffer(self) -> Bucket:
        """The same folds, removing their buffers alone and scoring nothing."""
        return Bucket(self.index[:, self.scored :], self.folds, self.entries[:, :0])

    def __getitem__(self, which: Tensor | slice) -> Bucket:
        return Bucket(self.index[which], self.folds[which], self.entries[which])


class PaddedFolds(NamedTuple):
    """Some folds, where their values stand in the results, and which of those are not padding, ``(folds, width)``."""

    folds: np.ndarray
    entries: Tensor
    real: Tensor


class Layout:
    """Where the cells of every fold stand, in the data and in the results.

    Results have one value for each scored (cell, fold), sorted by row, then fold, then task.

    Attributes:
        cell: The cell behind each value, ``(values,)``.
        owner: The fold of each value, ``(values,)``.
        index, fold: The row and the fold of each entry. An entry is the values of one (row, fold).
        slots: Where the values stand among entries × tasks, or ``None`` if they fill that.
        sizes: The number of values of each fold.
        scored, buffers: The cells of each fold.
        places: Where each cell of ``scored`` stands among the values.
        distinct_rows, distinct_cells: How many are scored.
        disjoint: No cell is scored twice.
        buffered: Some fold removes more than it scores.
        partition: Each cell is scored once, with no buffer.
        cache: For what is planned from a layout.
    """

    def __init__(self, folds: FoldRows, cells: Cells, device: torch.device) -> None:
        self.cells, self.device = cells, device
        self.cache: dict[str, Any] = {}
        self.scored, self.buffers = cells.of(folds.scored), cells.of(folds.buffers)
        scored = self.scored
        if not len(scored.values):
            raise ValueError("every target in the folds is missing (NaN), so there is nothing to score")
        flat = scored.values if cells.observed is None else np.flatnonzero(cells.observed)[scored.values]
        rows, tasks = np.divmod(flat, cells.width)
        order = np.argsort(rows, kind="stable")
        self.places = np.empty_like(order)
        self.places[order] = np.arange(len(order))
        rows, owners = rows[order], scored.owners[order]
        first = np.concatenate([[True], (rows[1:] != rows[:-1]) | (owners[1:] != owners[:-1])])
        self.cell, self.index, self.fold = map(self.tensor, (scored.values[order], rows[first], owners[first]))
        self.owner = self.fold if cells.width == 1 else self.tensor(owners)
        self.slots = None
        if first.sum() * cells.width > len(order):
            self.slots = self.tensor((np.cumsum(first) - 1) * cells.width + tasks[order])
        self.count, self.sizes = len(order), scored.sizes
        self.distinct_rows = 1 + int(np.count_nonzero(np.diff(rows)))
        self.distinct_cells = int(np.count_nonzero(np.bincount(scored.values)))
        self.disjoint = self.distinct_cells == self.count
        self.buffered = bool(self.buffers.sizes[self.sizes > 0].any())
        self.partition = self.disjoint and not self.buffered and self.count == cells.count

    def tensor(self, array: np.ndarray) -> Tensor:
        with torch.inference_mode(False):  # a layout outlives the call that built it
            return torch.tensor(array, device=self.device)

    @cached_property
    def buckets(self) -> list[Bucket]:
        """Every fold that has something to score."""
        scored, buffers, buckets = self.scored, self.buffers, []
        for members in self.alike(buffers.sizes):
            positions = scored.positions(members, self.sizes[members[0]])
            buffer = buffers.values[buffers.positions(members, len(buffers.part(members[0])))]
            index = np.hstack([scored.values[positions], buffer])
            buckets.append(Bucket(*map(self.tensor, (index, members, self.places[positions]))))
        return buckets

    def alike(self, key: np.ndarray) -> list[np.ndarray]:
        """The folds that score something, in sets that share their size and a key below the number of cells."""
        shapes, live = self.sizes * (self.cells.count + 1) + key, np.flatnonzero(self.sizes)
        live = live[np.argsort(shapes[live], kind="stable")]
        return np.split(live, np.flatnonzero(np.diff(shapes[live])) + 1)

    @cached_property
    def covered(self) -> Tensor:
        """The cells that some fold removes, sorted."""
        removed = np.zeros(self.cells.count, dtype=bool)
        removed[self.scored.values] = True
        removed[self.buffers.values[np.repeat(self.sizes > 0, self.buffers.sizes)]] = True
        return self.tensor(np.flatnonzero(removed))

    def padded(self, folds: np.ndarray, width: int) -> PaddedFolds:
        positions, real = self.scored.padded_positions(folds, width)
        return PaddedFolds(folds, self.tensor(self.places[positions]), self.tensor(real))

    def values_of(self, j: int) -> Tensor:
        """Where the values of a fold stand."""
        return self.tensor(self.places[self.scored.starts[j] : self.scored.starts[j + 1]])

    def sum_by_fold(self, values: Tensor) -> Tensor:
        """``(..., values)`` to ``(..., folds)``."""
        return values.new_zeros(*values.shape[:-1], len(self.sizes)).index_add_(-1, self.owner, values)

    def task_flags(self) -> list[Tensor]:
        """Which values belong to each task."""
        slots = torch.arange(self.count, device=self.device) if self.slots is None else self.slots
        return [slots % self.cells.width == task for task in range(self.cells.width)]


def layout_of(folds: FoldRows, cells: Cells, device: torch.device) -> Layout:
    """The layout, kept on the folds."""
    key, mask = (device, cells.tasks, cells.interleaved), None if cells.observed is None else cells.observed.tobytes()
    kept = folds.cache.get(key)
    if kept is None or kept[0] != mask:
        kept = folds.cache[key] = (mask, Layout(folds, cells, device))
    return kept[1]
