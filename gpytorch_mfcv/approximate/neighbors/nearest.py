"""The search, for each row that a fold scores, for the nearest rows among those that it may use."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np
import scipy
import torch

from ..._support.process import in_threads
from ...folds.ragged import Ragged, distinct_rows

T = TypeVar("T")

CHUNK = 2**21  # At most this many candidates are held at a time.
PIECE = 2**16  # One thread works on this many of them.
BRANCHES = 16
# It says which candidates, (queries, k), the queries may use.
Allowed = Callable[[np.ndarray, np.ndarray], np.ndarray]


class _Answer(NamedTuple):
    """Some queries, and a tree's k points for each, nearest first."""

    queries: np.ndarray
    found: np.ndarray
    distance: np.ndarray


class Nearest:
    """The m nearest points found so far for each query, nearest first.

    Attributes:
        index, distance: ``(queries, m)``. Where there are too few, they end in −1 and infinity.
    """

    def __init__(self, points: np.ndarray, queries: np.ndarray, m: int, admitted: np.ndarray | None = None) -> None:
        """Start with nothing found. ``admitted`` flags the points that may be found, which by default are all."""
        self._points = points
        self._queries = queries
        self._m = m
        self._admitted = np.ones(len(points), dtype=bool) if admitted is None else admitted
        self._site = _crowded_sites(points, m)
        self.index = np.full((len(queries), m), -1, dtype=np.int32)
        self.distance = np.full((len(queries), m), np.inf)

    @classmethod
    def among_all(cls, points: np.ndarray, queries: np.ndarray, m: int) -> Nearest:
        nearest = cls(points, queries, m)
        nearest._search(np.arange(len(points)), np.arange(len(queries)), m)
        return nearest

    @classmethod
    def in_training(
        cls, points: np.ndarray, scored: Ragged, buffers: Ragged, m: int, admitted: np.ndarray | None = None
    ) -> Nearest:
        """Search among the rows that each fold trains on. There is a query for each of ``scored.values``."""
        nearest = cls(points, points[scored.values], m, admitted)
        folds = np.flatnonzero(scored.sizes)
        nearest._divide(np.arange(len(points)), folds, scored, scored.beside(buffers).take(folds))
        return nearest

    @classmethod
    def found_before(cls, points: np.ndarray, scored: Ragged, index: np.ndarray) -> Nearest:
        """Rebuild what :meth:`in_training` gave, from its index alone."""
        nearest = cls(points, points[scored.values], index.shape[1])
        nearest.index = index
        columns = np.ascontiguousarray(points.T)
        step = max(1, CHUNK // 32 // index.shape[1])  # This much stays in the cache.
        for start in range(0, len(index), step):
            part = slice(start, start + step)
            found = index[part].astype(np.intp)
            squares = sum((x[found] - x[scored.values[part], None]) ** 2 for x in columns)
            np.sqrt(squares, out=nearest.distance[part], where=found >= 0)
        return nearest

    def add_earlier(self, scored: Ragged) -> None:
        """Also admit the rows of a query's own fold that come before it, in a fixed shuffled order.

        A further coordinate keeps the folds apart, so one tree serves them all. Each tree holds twice as many
        ranks as the last, so at least half of what it finds comes earlier.
        """
        owners = scored.owners
        m = self._m
        shuffled = np.random.RandomState(0).permutation(len(self._points))[scored.values]
        rank = np.empty(len(owners), dtype=np.int64)
        rank[np.argsort(owners * len(self._points) + shuffled)] = np.arange(len(owners)) - scored.starts[owners]
        reach = 2 * np.linalg.norm(np.ptp(self._points, axis=0)) + 1
        apart = np.column_stack([self._queries, 2 * reach * owners])
        offered = self._admitted[scored.values]
        if self._site is not None:  # Of a fold's rows at one site, the earliest m serve every query.
            by_rank = np.argsort(rank, kind="stable")
            by_rank = by_rank[offered[by_rank]]
            sites = owners[by_rank] * len(self._points) + self._site[scored.values[by_rank]]
            offered[by_rank] = _is_among_first(sites, m)
        low = 1
        high = 2 * m
        while low <= rank.max():
            in_round = (rank < high) & (scored.sizes[owners] > low)
            pool = np.flatnonzero(in_round & offered)
            tree = _tree(apart[pool])
            waiting = np.flatnonzero(in_round & (rank >= low)) if len(pool) else pool
            # Where the training rows are near, few rows of the fold can be nearer.
            k = 2 * m if np.isinf(self.distance[waiting, -1]).all() else max(4, m // 3)
            while len(waiting):
                k = min(k, high)
                settle = partial(self._settle, rank, scored.values, pool, k == high)
                waiting = np.sort(np.concatenate(self._query(tree, apart, waiting, k, settle, reach)))
                k = 3 * k
            low, high = high, 2 * high

    def _settle(
        self, rank: np.ndarray, rows: np.ndarray, pool: np.ndarray, is_all: bool, answer: _Answer
    ) -> np.ndarray:
        """Take the earlier rows for queries that need look no further, and give the other queries."""
        queries, found, distance = answer
        farthest = distance[:, -1].copy()
        found = pool[found]
        distance[rank[found] >= rank[queries, None]] = np.inf
        # It is settled if nothing beyond the k found could be among the m nearest.
        nearer = np.isfinite(distance).sum(1) + (self.distance[queries] <= farthest[:, None]).sum(1)
        settled = (nearer >= self._m) | np.isinf(farthest) | is_all
        self._offer(queries[settled], rows[found[settled]], distance[settled])
        return queries[~settled]

    def _divide(self, pool: np.ndarray, folds: np.ndarray, scored: Ragged, removed: Ragged) -> None:
        """Search a pool of rows, of which each of some folds must do without those in ``removed``.

        Folds that remove few share one tree, and drop their own rows from a longer list. The others go in groups:
        a tree serves the rows that a whole group may use, and the rest of the pool is divided again.
        """
        sizes = removed.sizes
        few = np.flatnonzero(sizes <= 2 * self._m)
        if len(few):
            fold = np.zeros(len(self._queries), dtype=np.int64)
            fold[scored.span(folds)] = np.repeat(np.arange(len(folds)), scored.sizes[folds])
            k = self._m + int(sizes[few].max())
            self._search(pool, scored.span(folds[few]), k, _outside(removed, fold, len(self._points)))
        many = np.flatnonzero(sizes > 2 * self._m)

        def search(group: np.ndarray) -> None:
            part = removed.take(group)
            rows, inverse, counts = np.unique(part.values, return_inverse=True, return_counts=True)
            contested = counts < len(group)
            if contested.any():
                self._divide(rows[contested], folds[group], scored, part.where(contested[inverse]))
            self._search(np.delete(pool, np.searchsorted(pool, rows)), scored.span(folds[group]), self._m)

        if len(many):
            is_long = scored.sizes[folds].sum() > PIECE // self._m
            groups = np.array_split(many, min(BRANCHES, len(many)))
            in_threads(search, groups, fewest=torch.get_num_threads() if is_long else BRANCHES + 1)

    def _search(self, pool: np.ndarray, queries: np.ndarray, k: int, allowed: Allowed | None = None) -> None:
        """Offer each query its k nearest rows of a pool, apart from those that it may not use."""
        pool = pool[self._admitted[pool]]
        # A tree cannot divide equal points, and no query needs more than k of them.
        if self._site is not None:
            pool = pool[_is_among_first(self._site[pool], k)]
        if not len(pool):
            return

        def take(answer: _Answer) -> None:
            part, found, distance = answer
            found = pool[found]
            if allowed is not None:
                distance[~allowed(part, found)] = np.inf
            if allowed is None and found.shape[1] == self._m and (self.index[part, 0] < 0).all():
                self.index[part] = np.where(np.isinf(distance), -1, found)
                self.distance[part] = distance
            else:
                self._offer(part, found, distance)

        self._query(_tree(self._points[pool]), self._queries, queries, min(k, len(pool)), take)

    def _query(
        self,
        tree: scipy.spatial.KDTree,
        points: np.ndarray,
        queries: np.ndarray,
        k: int,
        take: Callable[[_Answer], T],
        reach: float = np.inf,
    ) -> list[T]:
        """Hand the answers to ``take`` piece by piece, from several threads."""

        def ask(bound: float, piece: np.ndarray) -> T:
            distance, found = tree.query(points[piece], k, distance_upper_bound=bound)
            return take(_Answer(piece, np.minimum(found, tree.n - 1).reshape(-1, k), distance.reshape(-1, k)))

        taken = []
        for part in _split(queries, k, CHUNK):
            bound = min(reach, self.distance[part, -1].max())
            # In the order of a tree of their own, successive queries find their branches still in the cache.
            order = scipy.spatial.KDTree(points[part], leafsize=64, balanced_tree=False, compact_nodes=False).indices
            taken += in_threads(partial(ask, bound), _split(part[order], k, PIECE))
        return taken

    def _offer(self, queries: np.ndarray, index: np.ndarray, distance: np.ndarray) -> None:
        useful = distance.min(1) < self.distance[queries, -1]
        queries = queries[useful]
        index = np.hstack([self.index[queries], index[useful]])
        distance = np.hstack([self.distance[queries], distance[useful]])
        # The stable sort leaves the −1 of the old list ahead of any candidate that was struck out.
        order = np.argsort(distance, axis=1, kind="stable")[:, : self._m]
        order = order + distance.shape[1] * np.arange(len(order))[:, None]
        self.index[queries] = index.take(order)
        self.distance[queries] = distance.take(order)


def _crowded_sites(points: np.ndarray, m: int) -> np.ndarray | None:
    """Number the sites, which are the distinct points, if any of them has more than m rows."""
    first = np.sort(points[:, 0])
    if not (first[m:] == first[:-m]).any():
        return None
    sites = distinct_rows(points)[1]
    return sites if np.bincount(sites).max() > m else None


def _is_among_first(keys: np.ndarray, count: int) -> np.ndarray:
    """Flag each key that has fewer than ``count`` equal keys before it."""
    order = np.argsort(keys, kind="stable")
    ranked = keys[order]
    flags = np.ones(len(keys), dtype=bool)
    flags[order[count:]] = ranked[count:] != ranked[:-count]
    return flags


def _outside(removed: Ragged, fold: np.ndarray, n: int) -> Allowed:
    """Make the test that a candidate is outside the part of ``removed`` that ``fold`` gives for its query."""
    owner = np.full(n, -1)
    owner[removed.values] = removed.owners
    if (owner >= 0).sum() == len(removed.values):  # No row is in two parts.
        return lambda queries, found: owner[found] != fold[queries, None]
    keys = np.append(np.sort(removed.owners * n + removed.values), np.iinfo(np.int64).max)

    def allowed(queries: np.ndarray, found: np.ndarray) -> np.ndarray:
        asked = fold[queries, None] * n + found
        return keys[np.searchsorted(keys, asked)] != asked

    return allowed


def _tree(points: np.ndarray) -> scipy.spatial.KDTree:
    return scipy.spatial.KDTree(points, leafsize=24, balanced_tree=False)


def _split(queries: np.ndarray, k: int, most: int) -> list[np.ndarray]:
    """Split the queries into even pieces of about ``most`` candidates, or else into single queries."""
    return np.array_split(queries, min(len(queries), math.ceil(len(queries) * k / most)))
