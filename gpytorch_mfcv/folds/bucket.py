"""Folds that are solved as one batch, and the sorting of unequal ones into a few padded batches.

Every batch takes its own operations, and every fold costs what the largest of its batch does. The division of
least total cost is found by dynamic programming. Costs are rough, in microseconds of a training step on a CPU.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._support.lazy import cached

# These are the costs of a flop in a product, of an element in a pass over memory, and of the calls for one small
# matrix.
FLOP, PASS, MATRIX = 3e-5, 2e-3, 6.0
BATCH = 800.0  # This is the cost of the calls for one batch.
ON_GPU = 20  # A GPU computes so much faster that a batch is taken to cost this many times as much.
LEAST_SHARE = 0.04  # A further batch must save this share of the work without padding.
RATIO = 1.08  # Sizes within this ratio are taken as one.


@dataclass(frozen=True)
class Bucket:
    """Folds padded to one size. A solver treats padding as cells of their own, with precision 1 and no residual.

    Attributes:
        index: The removed cells, ``(folds, size)``: the scored ones, the buffer, and a cell repeated as padding.
        folds: The number of each fold, ``(folds,)``.
        entries: The positions of the first cells in the results, ``(folds, scored)``. Those that a fold does not score
            get the position one past the end.
        real: A mask of the entries of ``index`` that are not padding, or ``None`` if there is no padding.
    """

    index: Tensor
    folds: Tensor
    entries: Tensor
    real: Tensor | None = None

    @classmethod
    def single(cls, cells: Tensor) -> Bucket:
        return cls(cells[None], cells.new_zeros(1), torch.arange(len(cells), device=cells.device)[None])

    @property
    def scored(self) -> int:
        return self.entries.shape[-1]

    @property
    def size(self) -> int:
        return self.index.shape[-1]

    def __getitem__(self, which: Tensor | slice) -> Bucket:
        real = None if self.real is None else self.real[which]
        return Bucket(self.index[which], self.folds[which], self.entries[which], real)

    def masked(self, rows: Tensor, padding: float = 0.0) -> Tensor:
        """Fill the padding of ``(..., folds, size, any)`` with a value."""
        return rows if self.real is None else torch.where(self.real.unsqueeze(-1), rows, padding)

    def masked_blocks(self, blocks: Tensor) -> Tensor:
        """Fill the padding of ``(..., folds, size, size)`` with an identity."""
        return blocks if self.real is None else torch.where(self._real_pairs, blocks, self._identity)

    @cached
    def _identity(self) -> Tensor:
        """Flags, which take the type of any blocks."""
        with torch.inference_mode(False):
            return torch.eye(self.size, dtype=torch.bool, device=self.index.device)

    @cached
    def _real_pairs(self) -> Tensor:
        assert self.real is not None
        with torch.inference_mode(False):  # A bucket outlives the call that first used it.
            return pairs_of(self.real)


def gather(values: Tensor, buckets: list[Bucket]) -> list[Tensor]:
    """Gather rows of ``(..., n, any)`` as ``(..., folds, size, any)`` for each bucket.

    One gather serves all buckets, since the gradient of each gather is as large as ``values``.
    """
    if len(buckets) == 1:
        return [values.index_select(-2, buckets[0].index.flatten()).unflatten(-2, buckets[0].index.shape)]
    rows = values.index_select(-2, torch.cat([bucket.index.flatten() for bucket in buckets]))
    parts = rows.split([bucket.index.numel() for bucket in buckets], dim=-2)
    return [part.unflatten(-2, bucket.index.shape) for part, bucket in zip(parts, buckets, strict=True)]


def pairs_of(flags: Tensor) -> Tensor:
    return flags.unsqueeze(-1) & flags.unsqueeze(-2)


def with_identity(blocks: Tensor, real_pairs: Tensor) -> Tensor:
    return torch.where(real_pairs, blocks, torch.eye(blocks.shape[-1], dtype=blocks.dtype, device=blocks.device))


class FoldPosition(NamedTuple):
    """The position of a fold among some batches of folds."""

    batch: int
    line: int


def fold_positions(batches: Sequence[Tensor]) -> dict[int, FoldPosition]:
    """Find the position of each fold, given the numbers of the folds in each batch."""
    return {j: FoldPosition(i, line) for i, folds in enumerate(batches) for line, j in enumerate(folds.tolist())}


class Workload(NamedTuple):
    """What the cost of a fold depends on, beside its size.

    Attributes:
        members: The number of models in the batch.
        length: How many numbers are read for each of a fold's cells: a row of the precision, or the features.
        is_low_rank: Whether a fold never needs a matrix wider than ``length``.
        tasks: The number of cells in a row, if the tasks are solved apart.
    """

    members: int = 1
    length: int = 1
    is_low_rank: bool = False
    tasks: int = 1

    def cost(self, cells: np.ndarray) -> np.ndarray:
        size = cells / self.tasks
        side = np.minimum(size, self.length) if self.is_low_rank else size
        reading = size * self.length * (3 * PASS + FLOP * (6 * self.length if self.is_low_rank else 2 * size))
        return self.members * self.tasks * (reading + (size > 1) * MATRIX + 15 * PASS * side**2 + 8 * FLOP * side**3)


def batches(sizes: Sequence[np.ndarray], cost: Callable[..., np.ndarray], device: torch.device) -> list[np.ndarray]:
    """Divide the folds into batches, and list the positions of the folds in each.

    Args:
        sizes: For each dimension that is padded, the size of every fold.
        cost: Gives the cost of one fold from its padded sizes.
    """
    if all(own.min() == own.max() for own in sizes):
        return [np.arange(len(sizes[0]))]
    key = np.zeros(len(sizes[0]), dtype=np.int64)
    for own in sizes:
        key = 1024 * key + np.ceil(np.log1p(own) / np.log(RATIO)).astype(np.int64)
    _, kind, counts = np.unique(key, return_inverse=True, return_counts=True)
    largest = np.zeros((len(sizes), len(counts)))
    for line, own in zip(largest, sizes, strict=True):
        np.maximum.at(line, kind, own)
    order = np.argsort(cost(*largest), kind="stable")
    overhead = BATCH * (1 if device.type == "cpu" else ON_GPU)
    overhead = max(overhead, LEAST_SHARE * float(counts @ cost(*largest)))
    batch = np.empty_like(order)
    batch[order] = _cheapest_runs(largest[:, order], counts[order], cost, overhead)
    return [np.flatnonzero(batch[kind] == start) for start in np.unique(batch)]


def _cheapest_runs(
    largest: np.ndarray, counts: np.ndarray, cost: Callable[..., np.ndarray], overhead: float
) -> np.ndarray:
    """Cut the kinds of fold into the cheapest runs, and give each kind the start of its run."""
    best = np.zeros(len(counts) + 1)
    last_start = np.zeros(len(counts) + 1, dtype=np.int64)
    for stop in range(1, len(counts) + 1):
        backwards = slice(stop - 1, None, -1)
        widths = np.maximum.accumulate(largest[:, backwards], 1)
        totals = best[backwards] + overhead + np.cumsum(counts[backwards]) * cost(*widths)
        best[stop] = totals.min()
        last_start[stop] = stop - 1 - totals.argmin()
    starts = np.empty(len(counts), dtype=np.int64)
    stop = len(counts)
    while stop:
        starts[last_start[stop] : stop] = last_start[stop]
        stop = last_start[stop]
    return starts
