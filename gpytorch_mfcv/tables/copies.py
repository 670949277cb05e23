"""Rows that are exact copies of others, inputs and target alike, and too many to be so by chance.

A copy looks like a second reading without any noise, so a fit shrinks the noise to nothing. But counts or classes at
repeated sites are often equal by chance, as are the rows of a table of a few categories. So copies are named only if
neither would explain them.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..folds.ragged import distinct_rows

LEAST_SHARE, FEWEST = 0.02, 2  # Copies cost little below this share of the rows, or this number.
BEYOND_CHANCE = 5  # There must be this many times as many equal pairs as chance would give.
NEARLY_ALL = 0.9
COMMON = 0.02  # A target that this share of the rows have may be a class, a count or a limit of detection.
DROP_THEM = (
    "Unless they are separate readings, drop them and fit again: keep the rows that "
    "numpy.unique(numpy.column_stack([x, y]), axis=0, return_index=True)[1] lists or, of a frame, those where "
    "X.assign(target=y).duplicated() is false."
)
COUNTED_ONCE = "The fit counts each once, and keeps them in one fold unless you list the folds yourself."


class Copies(NamedTuple):
    """The rows that repeat an earlier one, and that one for each."""

    rows: np.ndarray
    originals: np.ndarray

    def groups(self, count: int) -> np.ndarray:
        """Number ``count`` rows from 0, so that a copy has the number of its original."""
        numbers = np.arange(count)
        numbers[self.rows] = self.originals
        return np.unique(numbers, return_inverse=True)[1]

    def others(self, count: int) -> np.ndarray:
        """List those of ``count`` rows that repeat no earlier one."""
        return np.delete(np.arange(count), self.rows)

    def describe(self, count: int) -> str:
        """Say what was found among ``count`` rows."""
        return (
            f"{len(self.rows):,} of the {count:,} rows are exact copies of others, in their inputs and their target "
            f"(row {self.rows[0]} repeats row {self.originals[0]})."
        )


def find_copies(inputs: Callable[[], np.ndarray], y: np.ndarray) -> Copies | None:
    """Find the copies, if chance cannot explain them.

    Args:
        inputs: Gives the inputs as ``(rows, columns)``. It is called only if targets repeat, which they seldom do.
        y: The targets, ``(rows,)``, with NaN for masked ones.
    """
    y = y.astype(float, copy=False)
    least = max(FEWEST, LEAST_SHARE * len(y))
    if np.isnan(y).any():  # A masked row gets a target of its own, and so repeats no other.
        y = np.where(np.isnan(y), np.nanmax(y, initial=0) + 1 + np.arange(len(y)), y)
    if np.count_nonzero(np.diff(np.sort(y)) == 0) < least:
        return None
    x = inputs()
    site = distinct_rows(x)[1]
    if len(y) - site.max() - 1 < least:
        return None
    values, level = np.unique(y, return_inverse=True)
    keys, first, group, sizes = np.unique(
        site * len(values) + level, return_index=True, return_inverse=True, return_counts=True
    )
    is_suspect = _suspects(keys, sizes, values)
    rows = np.flatnonzero(is_suspect[group] & (first[group] != np.arange(len(y))))
    if len(rows) < least:
        return None
    shares = [_share_of_equal_pairs(column) for column in (*x[first].T, y[first])]
    by_chance = _pairs(len(y)) * np.prod(shares)
    equal_pairs = _pairs(sizes[is_suspect]).sum()
    return Copies(rows, first[group[rows]]) if equal_pairs > BEYOND_CHANCE * by_chance else None


def _suspects(keys: np.ndarray, sizes: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Say which groups of equal rows are not explained as readings at one site that happen to agree.

    Args:
        keys, sizes: For each group in sorted order, a number made of its site and its target, and its count of rows.
        values: The different targets, sorted.
    """
    site, level = np.divmod(keys, len(values))
    agreeing = _pairs(sizes)
    disagreeing = _pairs(np.bincount(site, sizes)).sum() - agreeing.sum()
    groups_by_level = np.bincount(level)
    is_usual = (level == groups_by_level.argmax()) & (groups_by_level.max() > 1)
    if agreeing[~is_usual].sum() > NEARLY_ALL * (agreeing[~is_usual].sum() + disagreeing):
        return sizes > 1
    # The sites have real replicates. If rounding made some agree, then twice as many would differ by one step.
    is_rare = groups_by_level[level] <= max(1, COMMON * len(keys))
    step = np.diff(values).min(initial=np.inf)
    is_next = (np.diff(site) == 0) & (np.diff(values[level]) < 1.5 * step) & is_rare[1:]
    by_rounding = (sizes[1:] * sizes[:-1])[is_next].sum() / 2
    return (sizes > 1) & is_rare & (agreeing[is_rare].sum() > BEYOND_CHANCE * by_rounding)


def _pairs(count: np.ndarray | int) -> np.ndarray:
    return np.multiply(count, np.subtract(count, 1.0)) / 2


def _share_of_equal_pairs(column: np.ndarray) -> float:
    return float(_pairs(np.unique(column, return_counts=True)[1]).sum() / max(_pairs(len(column)), 1))
