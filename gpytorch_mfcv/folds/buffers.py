"""The rows near each fold."""

from __future__ import annotations

import math

import numpy as np
import scipy

from ..indexing.ragged import Ragged
from ..runtime.memory import require_indices

MOST_PAIRS = 2**22  # At most this many pairs of close rows are listed at a time.


def widen_buffers(points: np.ndarray, radius: float, scored: Ragged, buffers: Ragged) -> Ragged:
    """Add to each fold's buffer the other rows within ``radius`` of a row that it scores.

    Each pair of a fold and a row has the key fold × n + row. A fold either lists its close pairs, together with other
    folds, or tests every row in a ball around itself, whichever is less work.
    """
    n = len(points)
    sizes = scored.sizes
    tree = scipy.spatial.KDTree(points, balanced_tree=False)
    sample = points[:: math.ceil(n / 200)]
    close = tree.query_ball_point(sample, radius, return_length=True).mean()
    _check_room(tree, radius, scored)
    listed = np.ones(len(sizes), dtype=bool)
    keys = [buffers.owners * n + buffers.values]
    for j in np.flatnonzero(sizes * close > 1000).tolist():
        own = points[scored.part(j)]
        centre = own.mean(0)
        reach = (np.linalg.norm(own - centre, axis=1).max() + radius) * (1 + 1e-9)
        if 3 * tree.query_ball_point(centre, reach, return_length=True) < sizes[j] * close:
            rows = np.array(tree.query_ball_point(centre, reach), dtype=np.int64)
            listed[j] = False
            bound = radius * (1 + 1e-9) + 1e-150
            distance, _ = scipy.spatial.KDTree(own).query(points[rows], distance_upper_bound=bound)
            keys.append(j * n + rows[distance <= radius])
    owners = scored.owners
    step = max(1, int(MOST_PAIRS / close))
    rows = scored.values[listed[owners]]
    folds = owners[listed[owners]]
    for start in range(0, len(rows), step):
        some = scipy.spatial.KDTree(points[rows[start : start + step]], balanced_tree=False)
        pairs = some.sparse_distance_matrix(tree, radius, output_type="ndarray")
        keys.append(_distinct(folds[start + pairs["i"]] * n + pairs["j"]))
    near = _distinct(np.concatenate(keys))
    # Every row is near itself, but is not in its own buffer.
    near = np.delete(near, np.searchsorted(near, owners * n + scored.values))
    return Ragged.from_sizes(near % n, np.bincount(near // n, minlength=len(sizes)))


def _check_room(tree: scipy.spatial.KDTree, radius: float, scored: Ragged) -> None:
    """Refuse buffers that would not fit in memory, judging by the rows near one row in each of a sample of folds."""
    count = len(scored.sizes)
    some = np.arange(0, count, math.ceil(count / 100))
    near = tree.query_ball_point(tree.data[scored.values[scored.starts[some]]], radius, return_length=True)
    least = np.maximum(near - scored.sizes[some], 0).mean() * count
    require_indices(least, f"buffering {count:,} folds", "use a smaller radius, or fewer folds, such as Folds.blocks")


def _distinct(keys: np.ndarray) -> np.ndarray:
    """Do what ``np.unique`` does. Its hashing is several times slower on so many keys."""
    keys.sort()
    return keys[np.diff(keys, prepend=-1) > 0]
