"""Ways to divide rows into groups, and to find the rows near each group."""

from __future__ import annotations

import heapq
import math

import numpy as np
import scipy
import scipy.sparse  # now, since its import adds a warning filter; SciPy loads its other parts when they are used

from .._support.memory import require_indices
from .fold_rows import FoldRows
from .parsing import check_count
from .ragged import Ragged, distinct_rows

# Ward's method holds every pairwise distance, so more points than this go to k-means.
WARD_LIMIT = 5000

MOST_PAIRS = 2**22  # At most this many pairs of close rows are listed at a time.


def random_codes(n: int, k: int, seed: int | None, shuffle: bool, repeats: int) -> np.ndarray:
    """Deal the rows into k folds, ``(repeats, n)``. Repeat i uses the numbers from i·k up."""
    runs = np.repeat(np.arange(k), n // k + (np.arange(k) < n % k))
    # Unlike Generator, RandomState promises the same stream in every NumPy release.
    random = np.random.RandomState(seed)
    return np.stack([(random.permutation(runs) if shuffle else runs) + i * k for i in range(repeats)])


def merge_groups(codes: np.ndarray, k: int) -> np.ndarray:
    """Deal whole groups, largest first, to whichever of k folds has fewest rows."""
    sizes = np.bincount(codes)
    check_count(k, len(sizes), "groups")
    loads = [(0, fold) for fold in range(k)]
    destination = np.empty(len(sizes), dtype=np.int64)
    # Ties are shuffled, or sorted labels would be dealt in a regular pattern.
    order = np.random.RandomState(0).permutation(len(sizes))
    order = order[np.argsort(-sizes[order], kind="stable")]
    for group, size in zip(order.tolist(), sizes[order].tolist(), strict=True):
        load, fold = loads[0]
        destination[group] = fold
        heapq.heapreplace(loads, (load + size, fold))
    return destination[codes]


def cluster_codes(points: np.ndarray, counts: list[int]) -> list[np.ndarray]:
    """Cluster nearby points, once for each number of clusters."""
    if len(points) > WARD_LIMIT:
        from sklearn.cluster import MiniBatchKMeans

        found = [MiniBatchKMeans(k, n_init=1, random_state=0).fit_predict(points) for k in counts]
    else:
        from scipy.cluster.hierarchy import ward

        # Merge i joins two nodes into node n + i. SciPy's cut_tree does the same in quadratic time.
        n = len(points)
        merged = ward(points)[:, :2].astype(np.int64).ravel()
        links = np.column_stack([merged, n + np.arange(len(merged)) // 2])
        found = [_components(links[: 2 * (n - k)], 2 * n)[:n] for k in counts]
    return [np.unique(codes, return_inverse=True)[1] for codes in found]


def duplicate_codes(points: np.ndarray, tolerance: float) -> np.ndarray:
    """Group the points that are joined by a chain of steps no longer than ``tolerance``."""
    distinct, codes = distinct_rows(points)
    if not tolerance:
        return codes
    links = scipy.spatial.KDTree(distinct).query_pairs(tolerance, output_type="ndarray")
    return _components(links, len(distinct))[codes]


def _components(links: np.ndarray, nodes: int) -> np.ndarray:
    graph = scipy.sparse.coo_matrix((np.ones(len(links)), links.T), shape=(nodes, nodes))
    return scipy.sparse.csgraph.connected_components(graph, directed=False)[1]


def block_codes(points: np.ndarray, sides: np.ndarray, slack: np.ndarray) -> np.ndarray:
    """Number the occupied cells of a grid that starts at the smallest coordinates. ``slack`` allows for rounding."""
    columns = zip((points - points.min(axis=0)).T, sides, slack, strict=True)
    return distinct_rows(np.column_stack([_blocks_along(*column) for column in columns]))[1]


def _blocks_along(offsets: np.ndarray, side: float, slack: float) -> np.ndarray:
    slack += 4 * np.finfo(float).eps * offsets.max()
    blocks = np.floor((offsets + slack) / side)
    last = blocks.max()
    # The end of a continuous range, if it falls on an edge, joins the last block rather than making one of no width.
    if last > 0 and offsets.max() <= last * side + slack and not _is_discrete(offsets, side, slack):
        return np.minimum(blocks, last - 1)
    return blocks


def _is_discrete(offsets: np.ndarray, side: float, slack: float) -> bool:
    """Say whether values come in levels, such as years: the last stands a block apart, or all are whole steps apart."""
    gaps = np.diff(np.unique(offsets))
    gaps = gaps[gaps > slack]
    if not len(gaps) or gaps[-1] >= side - slack:
        return True
    # A step finer than any gap is believed only if the last value recurs: any rounded numbers have such a step.
    recurs = np.count_nonzero(offsets >= offsets.max() - slack) > 1
    for step in gaps.min() / np.arange(1, 5 if recurs else 2):
        counts = np.round(gaps / step)
        allowed = slack * (1 + counts)
        if allowed.max() < 0.1 * step and (np.abs(gaps - counts * step) <= allowed).all():
            return True
    return False


def check_distance(name: str, value: float) -> None:
    if not 0 <= value < np.inf:
        raise ValueError(f"{name} must be a finite distance of at least 0, got {value}")


def easy_to_hard(points: np.ndarray) -> list[FoldRows]:
    """List the designs among which ``Folds.matching`` chooses: leave-one-out, random folds and ever fewer clusters."""
    n = len(points)
    distinct = len(distinct_rows(points)[0])
    shuffled = [FoldRows.from_codes(random_codes(n, k, 0, True, 1)) for k in (min(10, n), 5, 3, 2) if k <= n]
    candidates = [shuffled[0], FoldRows.singletons(n), *(folds for folds in shuffled[1:] if len(folds) < n)]
    if distinct > 1:
        most = distinct if n <= WARD_LIMIT else min(distinct, 1000)
        counts = np.unique(np.geomspace(2, most, 40 if n <= WARD_LIMIT else 10).round().astype(int))
        candidates += map(FoldRows.from_codes, cluster_codes(points, counts[::-1].tolist()))
    return candidates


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
