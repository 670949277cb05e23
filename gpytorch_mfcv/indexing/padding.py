"""Sorting folds of unequal shapes into a few batches, each padded to its largest fold.

Every batch takes its own operations, and every fold costs what the largest of its batch does. The division of
least total cost is found by dynamic programming. Costs are rough, in microseconds of a training step on a CPU.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch

# These are the costs of a flop in a product, of an element in a pass over memory, and of the calls for one small
# matrix.
FLOP, PASS, MATRIX = 3e-5, 2e-3, 6.0
BATCH = 800.0  # This is the cost of the calls for one batch.
ON_GPU = 20  # A GPU computes so much faster that a batch is taken to cost this many times as much.
LEAST_SHARE = 0.04  # A further batch must save this share of the work without padding.
RATIO = 1.08  # Sizes within this ratio are taken as one.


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
