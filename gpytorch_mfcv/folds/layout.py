"""Folds as index tensors on a device, batched by size.

Folds index rows; solvers index cells. A cell is one observed value: cells are numbered by row and
then by task, and missing values get no number.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from .folds import Folds
from .ragged import Ragged


@dataclass(frozen=True)
class Cells:
    """The shape of the data.

    Attributes:
        tasks: ``None`` for a single output.
        interleaved: Whether the model's covariance runs by row and then task, as cells do.
        observed: One flag for each (row, task), flat, or ``None`` if nothing is missing.
    """

    rows: int
    tasks: int | None = None
    interleaved: bool = True
    observed: np.ndarray | None = None

    @property
    def width(self) -> int:
        return self.tasks or 1

    @cached_property
    def count(self) -> int:
        return self.rows * self.width if self.observed is None else int(self.observed.sum())

    def select(self, values: Tensor, dim: int = -1) -> Tensor:
        """The observed part of values that run by row and then task."""
        if self.observed is None:
            return values
        return values.index_select(dim, torch.as_tensor(np.flatnonzero(self.observed), device=values.device))

    def arrange(self, values: Tensor, dim: int = -1) -> Tensor:
        """The observed part, in the order of cells, of values that run as the model's covariance does."""
        if not self.interleaved:
            values = values.unflatten(dim, (self.width, self.rows)).transpose(dim - 1, dim).flatten(dim - 1, dim)
        return self.select(values, dim)

    def arrange_matrix(self, matrix: Tensor) -> Tensor:
        """As :meth:`arrange`, for the rows and the columns of a covariance."""
        return self.arrange(self.arrange(matrix, -2), -1)

    def of(self, rows: Ragged) -> Ragged:
        """The cells in each part's rows."""
        if self.width > 1:
            cells = rows.values[:, None] * self.width + np.arange(self.width)
            rows = Ragged(cells.ravel(), rows.starts * self.width)
        if self.observed is None:
            return rows
        kept = rows.where(self.observed[rows.values])
        return Ragged((np.cumsum(self.observed) - 1)[kept.values], kept.starts)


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


class Layout:
    """Where the cells of every fold stand, in the data and in the results.

    Results have one value for each scored (cell, fold), sorted by row, then fold, then task.

    Attributes:
        buckets: Every fold that has something to score.
        cell: The cell behind each value, ``(values,)``.
        index, fold: The row and the fold of each entry. An entry is the values of one (row, fold).
        slots: Where the values stand among entries × tasks, or ``None`` if they fill that.
        sizes: The number of values of each fold.
        covered: The cells that some fold removes, sorted.
        disjoint: No cell is scored twice.
        buffered: Some fold removes more than it scores.
        partition: Each cell is scored once, with no buffer.
    """

    def __init__(self, folds: Folds, cells: Cells, device: torch.device) -> None:
        def tensor(array: np.ndarray) -> Tensor:
            return torch.tensor(array, device=device)

        scored, buffers = cells.of(folds._scored), cells.of(folds._buffers)
        if not len(scored.values):
            raise ValueError("every target in the folds is missing (NaN), so there is nothing to score")
        flat = scored.values if cells.observed is None else np.flatnonzero(cells.observed)[scored.values]
        rows, tasks = np.divmod(flat, cells.width)
        order = np.argsort(rows, kind="stable")
        entries = np.empty_like(order)
        entries[order] = np.arange(len(order))
        rows, owners = rows[order], scored.owners[order]
        first = np.concatenate([[True], (rows[1:] != rows[:-1]) | (owners[1:] != owners[:-1])])
        self.cell, self.index, self.fold = (
            tensor(scored.values[order]),
            tensor(rows[first]),
            tensor(owners[first]),
        )
        self.slots = None
        if first.sum() * cells.width > len(order):
            self.slots = tensor((np.cumsum(first) - 1) * cells.width + tasks[order])

        self.sizes, self.buckets = scored.sizes, []
        shapes = scored.sizes * (cells.count + 1) + buffers.sizes
        live = np.flatnonzero(self.sizes)
        live = live[np.argsort(shapes[live], kind="stable")]
        removed = np.zeros(cells.count, dtype=bool)
        for members in np.split(live, np.flatnonzero(np.diff(shapes[live])) + 1):
            size, buffer_size = divmod(shapes[members[0]], cells.count + 1)
            positions = scored.positions(members, size)
            index = np.hstack([scored.values[positions], buffers.values[buffers.positions(members, buffer_size)]])
            removed[index] = True
            self.buckets.append(Bucket(tensor(index), tensor(members), tensor(entries[positions])))

        self.covered = tensor(np.flatnonzero(removed))
        self.disjoint = bool(np.bincount(scored.values).max() == 1)
        self.buffered = any(bucket.size > bucket.scored for bucket in self.buckets)
        self.partition = self.disjoint and not self.buffered and len(order) == cells.count


def layout_of(folds: Folds, cells: Cells, device: torch.device) -> Layout:
    """The layout, kept on the folds so that a training loop builds it once."""
    key = (device, cells.width, torch.is_inference_mode_enabled())
    mask = None if cells.observed is None else cells.observed.tobytes()
    kept = folds._layouts.get(key)
    if kept is None or kept[0] != mask:
        kept = folds._layouts[key] = (mask, Layout(folds, cells, device))
    return kept[1]
