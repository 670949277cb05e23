"""Folds as index tensors on a device, in batches of like size."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._support.lazy import cached, outside_inference
from .bucket import Bucket, Workload, batches
from .cells import Cells
from .fold_rows import FoldRows
from .ragged import Ragged


class Layout:
    """The positions of every fold's cells, in the data and in the results.

    Results have one value for each scored (cell, fold), sorted by row, then fold, then task.

    Attributes:
        cell: The cell behind each value, ``(values,)``.
        owner: The fold of each value, ``(values,)``.
        index, fold: The row and the fold of each entry. An entry is the values of one (row, fold).
        slots: The positions of the values in a table of entries × tasks, or ``None`` if they fill that table.
        sizes, largest: The number of values of each fold, and the most that any has.
        scored, buffers: The cells of each fold.
        value_numbers: The number of the value for each cell of ``scored``.
        distinct_rows, distinct_cells: The numbers of different rows and cells that are scored.
        disjoint: Whether no cell is scored twice.
        buffered: Whether some fold removes more than it scores.
        partition: Whether each cell is scored once, with no buffer.
        cache: Whatever has been planned from this layout, so that it is planned once.
    """

    def __init__(self, folds: FoldRows, cells: Cells, device: torch.device) -> None:
        self.cells = cells
        self.device = device
        self.cache: dict[Any, Any] = {}
        self.scored = cells.of(folds.scored)
        self.buffers = cells.of(folds.buffers)
        scored = self.scored
        if not len(scored.values):
            raise ValueError("every target in the folds is missing (NaN), so there is nothing to score")
        flat = scored.values if cells.observed is None else np.flatnonzero(cells.observed)[scored.values]
        rows, tasks = np.divmod(flat, cells.width)
        order = np.argsort(rows, kind="stable")
        self.value_numbers = np.empty_like(order)
        self.value_numbers[order] = np.arange(len(order))
        rows = rows[order]
        owners = scored.owners[order]
        first = np.concatenate([[True], (rows[1:] != rows[:-1]) | (owners[1:] != owners[:-1])])
        self.cell, self.index, self.fold = map(self.tensor, (scored.values[order], rows[first], owners[first]))
        self.owner = self.fold if cells.width == 1 else self.tensor(owners)
        self.slots = None
        if first.sum() * cells.width > len(order):
            self.slots = self.tensor((np.cumsum(first) - 1) * cells.width + tasks[order])
        self.count = len(order)
        self.sizes = scored.sizes
        self.largest = int(self.sizes.max())
        self.distinct_rows = 1 + int(np.count_nonzero(np.diff(rows)))
        self.distinct_cells = int(np.count_nonzero(np.bincount(scored.values)))
        self.disjoint = self.distinct_cells == self.count
        self.buffered = bool(self.buffers.sizes[self.sizes > 0].any())
        self.partition = self.disjoint and not self.buffered and self.count == cells.count

    def tensor(self, array: np.ndarray) -> Tensor:
        with outside_inference():  # A layout outlives the call that built it.
            return torch.from_numpy(np.array(array)).to(self.device)

    def buckets(self, workload: Workload | None = None) -> list[Bucket]:
        """Sort the folds that score something into buckets."""
        if (key := ("buckets", workload)) not in self.cache:
            self.cache[key] = self._buckets(self.scored.beside(self.buffers), workload or Workload(), scoring=True)
        return self.cache[key]

    def buffer_buckets(self, workload: Workload) -> list[Bucket]:
        """Sort the same folds into buckets that remove their buffers alone, and score nothing."""
        if (key := ("buffers", workload)) not in self.cache:
            self.cache[key] = self._buckets(self.buffers, workload, scoring=False) if self.buffered else []
        return self.cache[key]

    def _buckets(self, removed: Ragged, workload: Workload, scoring: bool) -> list[Bucket]:
        sizes = removed.sizes
        live = np.flatnonzero((self.sizes > 0) & (sizes > 0))
        buckets = []
        for members in batches([sizes[live]], workload.cost, self.device):
            folds = live[members]
            positions, real = removed.padded_positions(folds, sizes[folds].max())
            entries = self.entries_of(folds) if scoring else positions[:, :0]
            index = self.tensor(removed.values[positions])
            flags = None if real.all() else self.tensor(real)
            buckets.append(Bucket(index, self.tensor(folds), self.tensor(entries), flags))
        return buckets

    def entries_of(self, folds: np.ndarray) -> np.ndarray:
        """List the numbers of some folds' values, ``(folds, largest)``. Padding gets the number one past the end."""
        positions, real = self.scored.padded_positions(folds, self.sizes[folds].max())
        return np.where(real, self.value_numbers[positions], self.count)

    def collect(self, parts: Sequence[Tensor], entries: Sequence[Tensor]) -> Tensor:
        """Assemble ``(..., values, any)`` from tensors of ``(..., folds, scored, any)`` and their ``entries_of``."""
        values = join([part.flatten(-3, -2) for part in parts], -2)
        destinations = join([own.flatten() for own in entries], 0)
        is_padded = len(destinations) > self.count
        whole = values.new_empty(*values.shape[:-2], self.count + is_padded, values.shape[-1])
        whole.index_copy_(-2, destinations, values)
        return whole[..., :-1, :] if is_padded else whole

    def spread(self, values: Tensor, entries: Tensor) -> Tensor:
        """Undo :meth:`collect` for one tensor, with zeros as padding."""
        return torch.nn.functional.pad(values, (0, 0, 0, 1))[..., entries, :]

    @cached
    def covered(self) -> Tensor:
        """The cells that some fold removes, sorted."""
        removed = np.zeros(self.cells.count, dtype=bool)
        removed[self.scored.values] = True
        removed[self.buffers.values[np.repeat(self.sizes > 0, self.buffers.sizes)]] = True
        return self.tensor(np.flatnonzero(removed))

    def removed_with(self, values: np.ndarray) -> Ragged:
        """List, for each of a few values, the cells that its fold does not train on."""
        positions = np.empty_like(self.value_numbers)
        positions[self.value_numbers] = np.arange(self.count)
        folds = np.searchsorted(self.scored.starts, positions[values], side="right") - 1
        return Ragged.from_parts([np.concatenate([self.scored.part(j), self.buffers.part(j)]) for j in folds])

    def values_of(self, j: int) -> Tensor:
        """List the numbers of a fold's values."""
        return self.tensor(self.value_numbers[self.scored.starts[j] : self.scored.starts[j + 1]])

    def sum_by_fold(self, values: Tensor) -> Tensor:
        """Sum ``(..., values)`` to ``(..., folds)``."""
        return values.new_zeros(*values.shape[:-1], len(self.sizes)).index_add_(-1, self.owner, values)

    def sum_by_task(self, values: Tensor) -> Tensor:
        """Sum ``(..., values)`` to ``(..., tasks, folds)``."""
        shape = (self.cells.width, len(self.sizes))
        sums = values.new_zeros(*values.shape[:-1], shape[0] * shape[1])
        return sums.index_add_(-1, self.task_and_fold, values).unflatten(-1, shape)

    @cached
    def sizes_on_device(self) -> Tensor:
        """The number of values in each fold, uploaded once."""
        return self.tensor(self.sizes)

    @cached
    def task_sizes(self) -> np.ndarray:
        """The number of values, ``(tasks, folds)``."""
        if self.cells.width == 1:
            return self.sizes[None]
        return self.sum_by_task(torch.ones_like(self.owner)).cpu().numpy()

    @property
    def task_and_fold(self) -> Tensor:
        """The position of each value in a flattened table of ``(tasks, folds)``."""
        return self.owner if self.cells.width == 1 else self.task * len(self.sizes) + self.owner

    @cached
    def task(self) -> Tensor:
        """The task of each value."""
        with torch.inference_mode(False):
            slots = torch.arange(self.count, device=self.device) if self.slots is None else self.slots
            return slots % self.cells.width

    @property
    def row(self) -> Tensor:
        """The row of each value."""
        if self.cells.width == 1:
            return self.index
        rows = self.index.repeat_interleave(self.cells.width)
        return rows if self.slots is None else rows[self.slots]

    def task_flags(self) -> list[Tensor]:
        """Give each task a mask of its values."""
        if self.cells.width == 1:
            return [torch.ones_like(self.owner, dtype=torch.bool)]
        return [self.task == task for task in range(self.cells.width)]

    def shaped(self, values: Tensor) -> Tensor:
        """Shape ``(..., values)`` as ``(..., entries)`` or ``(..., entries, tasks)``, with NaN in any gaps."""
        if self.slots is not None:
            values = with_gaps(values, self.slots, self.cells.width * len(self.index), 1)
        return values.unflatten(-1, (-1, self.cells.width)) if self.cells.tasks else values


def layout_of(folds: FoldRows, cells: Cells, device: torch.device) -> Layout:
    """Return the layout, which is built once and then kept on the folds."""
    key = (device, cells.tasks, cells.interleaved)
    mask = None if cells.observed is None else cells.observed.tobytes()
    kept = folds.cache.get(key)
    if kept is None or kept[0] != mask:
        kept = folds.cache[key] = (mask, Layout(folds, cells, device))
    return kept[1]


def join(tensors: Sequence[Tensor], dim: int) -> Tensor:
    return tensors[0] if len(tensors) == 1 else torch.cat(list(tensors), dim)


def with_gaps(values: Tensor, slots: Tensor, size: int, dimensions: int) -> Tensor:
    """Put values at these slots of the last dimensions, and NaN at the others."""
    for dim in range(-dimensions, 0):
        shape = list(values.shape)
        shape[dim] = size
        values = values.new_full(shape, torch.nan).index_copy(dim, slots, values)
    return values
