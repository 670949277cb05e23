"""Folds as the library holds them, and the pools of them that share a fit."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np

from .._support.lazy import cached
from .ragged import Ragged

MOST_ALONE, POOLS = 20, 10  # More folds than the first number are pooled, into the second number if that can be done.
LEAST_KEPT = 0.8  # A pool's fit keeps at least this share of the training rows of each of its folds.


class FoldRows:
    """The rows that each fold scores, and the others that it does without. The arrays are made read-only.

    Attributes:
        labels: The user's name for each fold, or ``None``.
        times: For forecasts, a number for each row that rises with its date.
        horizons: For forecasts, how far each of ``scored.values`` lies beyond its fold's cutoff.
        holds_out: What a fold is made of, if that is known: random "rows", "groups", "sites" or "regions".
        cache: The index tensors that have been built from these folds, so that a training loop builds them once.
    """

    def __init__(
        self,
        n: int,
        scored: Ragged,
        buffers: Ragged | None = None,
        labels: np.ndarray | None = None,
        times: np.ndarray | None = None,
        horizons: np.ndarray | None = None,
        holds_out: str | None = None,
    ) -> None:
        self.n = int(n)
        self.scored = scored
        self.labels = labels
        self.times = times
        self.horizons = horizons
        self.holds_out = holds_out
        self.buffers = Ragged.empty(len(self)) if buffers is None else buffers
        self.cache: dict[Any, Any] = {}
        for array in (*scored, *self.buffers, labels, times, horizons):
            if array is not None:
                array.setflags(write=False)

    @classmethod
    def from_codes(cls, codes: np.ndarray, labels: np.ndarray | None = None, holds_out: str | None = None) -> FoldRows:
        """Make folds from the fold number of each row. The codes have a line for each repeat."""
        return cls(codes.shape[-1], Ragged.from_codes(codes), labels=labels, holds_out=holds_out)

    @classmethod
    def singletons(cls, n: int) -> FoldRows:
        return cls(n, Ragged(np.arange(n), np.arange(n + 1)))

    @classmethod
    def sampled(cls, n: int, count: int) -> FoldRows:
        """Leave out, one at a time, a fixed random sample of the rows."""
        rows = np.sort(np.random.RandomState(0).permutation(n)[:count])
        return cls(n, Ragged.from_sizes(rows, np.ones(len(rows), dtype=np.int64)))

    def __len__(self) -> int:
        return len(self.scored.starts) - 1

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, FoldRows):
            return NotImplemented
        pairs = zip((*self.scored, *self.buffers), (*other.scored, *other.buffers), strict=True)
        return self is other or (self.n == other.n and all(np.array_equal(*pair) for pair in pairs))

    def removed(self, j: int) -> np.ndarray:
        return np.union1d(self.scored.part(j), self.buffers.part(j))

    def training_of_all(self, numbers: Iterable[int]) -> np.ndarray:
        """List the rows on which every one of some folds trains."""
        kept = np.ones(self.n, dtype=bool)
        for j in numbers:
            kept[self.scored.part(j)] = False
            kept[self.buffers.part(j)] = False
        return np.flatnonzero(kept)

    def training(self, j: int) -> np.ndarray:
        return self.training_of_all([j])

    @property
    def training_counts(self) -> np.ndarray:
        return self.n - self.scored.sizes - self.buffers.sizes

    @property
    def dates(self) -> np.ndarray:
        """The number of each row's date, from 0. Without times, each row has its own."""
        return np.arange(self.n) if self.times is None else np.unique(self.times, return_inverse=True)[1]

    @cached
    def is_forecast(self) -> bool:
        """Whether every fold trains on rows that come before all that it scores."""
        counts = self.training_counts
        if not counts.all() or (self.times is None and counts[0] > self.scored.values[0]):
            return False  # Most other folds leave here, at little cost.
        dates = self.dates
        return all(dates[self.training(j)].max() < dates[self.scored.part(j)].min() for j in range(len(self)))

    @cached
    def marks(self) -> np.ndarray:
        """A number for each fold, which any fold that scores the same rows has too."""
        by_row = np.random.default_rng(0).integers(2**62, size=self.n, dtype=np.uint64)
        return np.add.reduceat(by_row[self.scored.values], self.scored.starts[:-1])

    def shares_folds(self, marks: np.ndarray) -> bool:
        """Say whether at least half of these folds, or of those with some marks, score the same rows in both."""
        return 2 * len(np.intersect1d(self.marks, marks)) >= min(len(self), len(marks))

    def training_sums(self, table: np.ndarray) -> np.ndarray:
        """Sum a table of ``(rows, columns)`` over each fold's training rows, giving ``(folds, columns)``."""
        sums = np.tile(table.sum(0), (len(self), 1))
        for part in (self.scored, self.buffers):
            if len(part.values):
                filled = np.flatnonzero(part.sizes)
                sums[filled] -= np.add.reduceat(table.take(part.values, axis=0), part.starts[filled])
        return sums

    def without_cache(self) -> FoldRows:
        """Make a copy for another process, or another thread."""
        return self.with_buffers(self.buffers)

    def with_buffers(self, buffers: Ragged) -> FoldRows:
        return FoldRows(self.n, self.scored, buffers, self.labels, self.times, self.horizons, self.holds_out)

    def only(self, numbers: np.ndarray) -> FoldRows:
        return FoldRows(self.n, self.scored.take(numbers), self.buffers.take(numbers))

    def among(self, rows: np.ndarray) -> FoldRows:
        """Restrict the folds to some sorted rows, numbered afresh. Drop those with nothing to score or to train on."""
        numbers = np.full(self.n, -1)
        numbers[rows] = np.arange(len(rows))
        parts = [Ragged(numbers[part.values], part.starts) for part in (self.scored, self.buffers)]
        scored, buffers = (part.where(part.values >= 0) for part in parts)
        live = np.flatnonzero((scored.sizes > 0) & (scored.sizes + buffers.sizes < len(rows)))
        times = None if self.times is None else self.times[rows]
        return FoldRows(len(rows), scored.take(live), buffers.take(live), times=times)

    def scoring(self, rows: np.ndarray) -> FoldRows:
        """Score only some rows. The others of each fold are still held out, and a fold with none of them is dropped."""
        is_taken = np.isin(self.scored.values, rows)
        scored, others = (self.scored.where(own) for own in (is_taken, ~is_taken))
        live = np.flatnonzero(scored.sizes)
        buffers = self.buffers.beside(others).take(live)
        buffers = Ragged(buffers.values[np.lexsort((buffers.values, buffers.owners))], buffers.starts)
        return FoldRows(self.n, scored.take(live), buffers, times=self.times)

    def splits(self, group: np.ndarray) -> bool:
        """Say whether any fold trains on a group that it scores, given the number of each row's group."""
        sizes = np.bincount(group)
        scored, buffers = (part.owners * len(sizes) + group[part.values] for part in (self.scored, self.buffers))
        pairs, removed = np.unique(np.concatenate([scored, buffers]), return_counts=True)
        return bool(np.any(np.isin(pairs, scored) & (removed < sizes[pairs % len(sizes)])))

    def position(self, j: int) -> int:
        if not -len(self) <= j < len(self):
            raise IndexError(f"there is no fold {j}: the {len(self)} folds are numbered from 0")
        return int(j) % len(self)

    def name(self, j: int) -> str:
        return f"fold {j}" if self.labels is None else f"fold {j} (label {self.labels[j]})"

    def names(self, numbers: list[int], most: int = 5) -> str:
        rest = f" and {len(numbers) - most:,} more" if len(numbers) > most else ""
        return ", ".join(map(self.name, numbers[:most])) + rest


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
