"""Rows that are equal."""

from __future__ import annotations

import numpy as np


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
