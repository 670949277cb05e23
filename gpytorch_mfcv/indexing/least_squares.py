"""Ordinary least squares on each fold's training rows, from the sums over all rows less those that it removes."""

from __future__ import annotations

import numpy as np

from .ragged import Ragged

RIDGE = 1e-11  # It sets a coefficient to 0 if the training rows say nothing of it.
MOST_NUMBERS = 2**21  # At most this many numbers are held at a time.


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
