"""Pools of folds, which share one fit to the rows that all of them train on."""

from __future__ import annotations

import numpy as np

from .fold_rows import FoldRows

MOST_ALONE, POOLS = 20, 10  # More folds than the first number are pooled, into the second number if that can be done.
LEAST_KEPT = 0.8  # A pool's fit keeps at least this share of the training rows of each of its folds.


def pools_of(folds: FoldRows, numbers: np.ndarray) -> list[np.ndarray]:
    """Divide the sorted numbers of some folds into pools. Few folds, or those that share few rows, stay alone."""
    count = POOLS if len(numbers) > MOST_ALONE else len(numbers)
    while count < len(numbers):
        # Folds that follow each other share most of their buffers. Others are dealt out, so that none lose a region.
        dealt = [numbers[first::count] for first in range(count)]
        pools = np.array_split(numbers, count) if len(folds.buffers.values) else dealt
        if all(len(folds.training_of_all(own)) >= LEAST_KEPT * folds.training_counts[own].max() for own in pools):
            return pools
        count *= 2
    return list(numbers[:, None])
