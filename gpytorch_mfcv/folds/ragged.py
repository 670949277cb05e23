"""Arrays of row numbers: lists of them without a Python loop, and the rows that are equal."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np


class Ragged(NamedTuple):
    """A list of arrays, in which part j is ``values[starts[j]:starts[j + 1]]``."""

    values: np.ndarray
    starts: np.ndarray

    @classmethod
    def from_sizes(cls, values: np.ndarray, sizes: np.ndarray) -> Ragged:
        return cls(values.astype(np.int64, copy=False), np.concatenate([[0], np.cumsum(sizes, dtype=np.int64)]))

    @classmethod
    def from_parts(cls, parts: Sequence[np.ndarray]) -> Ragged:
        return cls.from_sizes(np.concatenate(parts), np.array([len(part) for part in parts]))

    @classmethod
    def from_codes(cls, codes: np.ndarray) -> Ragged:
        """Make part j hold the positions at which ``codes`` is j. The codes have a row for each repeat."""
        sizes = np.bincount(codes.ravel())
        # NumPy sorts 16-bit integers by radix, in linear time.
        keys = codes.astype(np.uint16) if len(sizes) <= 2**16 else codes
        return cls.from_sizes(np.argsort(keys, axis=None, kind="stable") % codes.shape[-1], sizes)

    @classmethod
    def empty(cls, parts: int) -> Ragged:
        return cls(np.empty(0, dtype=np.int64), np.zeros(parts + 1, dtype=np.int64))

    @property
    def sizes(self) -> np.ndarray:
        return self.starts[1:] - self.starts[:-1]

    @property
    def owners(self) -> np.ndarray:
        """The part to which each value belongs."""
        return np.repeat(np.arange(len(self.starts) - 1), self.sizes)

    def part(self, j: int) -> np.ndarray:
        return self.values[self.starts[j] : self.starts[j + 1]]

    def positions(self, parts: np.ndarray, size: int) -> np.ndarray:
        """List the positions of the values of some parts of one size, ``(parts, size)``."""
        return self.starts[parts, None] + np.arange(size)

    def padded_positions(self, parts: np.ndarray, width: int) -> tuple[np.ndarray, np.ndarray]:
        """List the positions for parts of any size, and flag the real ones. Padding repeats a part's last value."""
        positions = self.positions(parts, width)
        ends = self.starts[parts + 1, None]
        return np.minimum(positions, np.maximum(ends - 1, 0)), positions < ends

    def take(self, parts: np.ndarray) -> Ragged:
        """Select some of the parts."""
        return Ragged.from_sizes(self.values[self.span(parts)], self.starts[parts + 1] - self.starts[parts])

    def span(self, parts: np.ndarray) -> np.ndarray:
        """List the positions of the values of some parts, one part after another."""
        sizes = self.starts[parts + 1] - self.starts[parts]
        return np.repeat(self.starts[parts] - (np.cumsum(sizes) - sizes), sizes) + np.arange(sizes.sum())

    def beside(self, other: Ragged) -> Ragged:
        """Append to each part the same part of another list."""
        if not len(other.values):
            return self
        values = np.empty(len(self.values) + len(other.values), dtype=np.int64)
        values[np.arange(len(self.values)) + np.repeat(other.starts[:-1], self.sizes)] = self.values
        values[np.arange(len(other.values)) + np.repeat(self.starts[1:], other.sizes)] = other.values
        return Ragged(values, self.starts + other.starts)

    def where(self, keep: np.ndarray) -> Ragged:
        """Keep the same parts, with only the values that ``keep`` flags."""
        return Ragged(self.values[keep], np.concatenate([[0], np.cumsum(keep)])[self.starts])


def distinct_rows(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Do what ``np.unique(points, axis=0, return_inverse=True)`` does, several times faster."""
    codes = np.zeros(len(points), dtype=np.int64)
    for column in points.T:
        values, digits = np.unique(column, return_inverse=True)
        codes = np.unique(codes * len(values) + digits, return_inverse=True)[1] if codes.any() else digits
        if codes.max() + 1 == len(points):
            break
    distinct = np.empty((codes.max() + 1, points.shape[1]))
    distinct[codes] = points
    return distinct, codes
