"""Ways to divide rows into groups. Each gives a group number for every row."""

from __future__ import annotations

import heapq

import numpy as np
import scipy.sparse  # now, since its import adds a warning filter; SciPy loads its other parts when they are used

from ..indexing.distinct import distinct_rows
from ..indexing.fold_rows import FoldRows
from .parsing import check_count

# Ward's method holds every pairwise distance, so more points than this go to k-means.
WARD_LIMIT = 5000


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
