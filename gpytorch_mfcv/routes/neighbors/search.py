"""The neighbours of every value, for each batch member, in the kernel's own coordinates."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from gpytorch.models import GP
from linear_operator.operators import LinearOperator

from ...covariance.geometry import common_points, terms_by_distance
from ...indexing.fold_rows import FoldRows
from ...indexing.layout import Layout
from ...indexing.ragged import Ragged
from ...runtime import memory
from ...runtime.host import to_numpy
from .anchors import anchored
from .informative import most_informative, thinned_pools
from .nearest import Nearest
from .neighborhoods import NO_CELL, Neighborhoods, with_own_cell, without_repeats
from .problem import LocalProblem
from .rule import Informative, Neighbors, count_of

MOST_TREES = 5  # The terms of least variance share the last tree.
LATTICE = 2.0**36  # The points are rounded to this many steps across their extent.
BYTES_IN_SEARCH, BYTES_IN_LIST = 12, 8  # Each neighbour takes this much memory.
CHUNK = 2**21  # At most this many candidates are sorted at a time.

# It takes points, and a mask of those that may be neighbours, and gives the m nearest for each query.
FindNearest = Callable[[np.ndarray, np.ndarray | None], np.ndarray]


def search_points(
    covariance: LinearOperator, model: GP, inputs: Sequence[Any], problem: LocalProblem
) -> list[np.ndarray]:
    """Give each term of the kernel points that are near where the term calls them near, ``(members, cells, any)``."""
    cells = problem.cells
    terms = terms_by_distance(covariance, model, inputs, cells.rows)
    by_term = [term.points() for term in terms[:MOST_TREES]]
    if len(terms) > MOST_TREES:
        by_term[-1] = common_points(terms[MOST_TREES - 1 :])
    arrays = []
    for points in by_term:
        points = cells.select(points, -2).expand(*problem.columns.shared, -1, -1)
        arrays.append(_on_lattice(to_numpy(points.reshape(-1, *points.shape[-2:]))))
    return arrays


def _on_lattice(points: np.ndarray) -> np.ndarray:
    """Round the points, so that errors that differ between units do not decide among rows at equal distances."""
    points = points - np.ascontiguousarray(points.swapaxes(1, 2)).min(-1)[:, None]
    extent = points.max((1, 2), keepdims=True)
    return np.round(points * (LATTICE / np.where(extent > 0, extent, 1)))


class Search:
    """A search for neighbours. Whoever keeps it keeps its neighbours fixed.

    Args:
        points: The points from :func:`search_points`.

    Attributes:
        found: The indices that have been searched for, by name.
    """

    def __init__(self, points: list[np.ndarray], neighbors: Neighbors) -> None:
        self.points = points
        self.neighbors = neighbors
        self.found: dict[str, np.ndarray] = {}
        self._uploaded: dict[tuple[str, torch.device], Neighborhoods] = {}
        self._members, self._cells = points[0].shape[:2]
        self._m = min(count_of(neighbors), self._cells)

    def training(self, problem: LocalProblem, layout: Layout, folds: FoldRows) -> Neighborhoods:
        """Find each value's neighbours among the cells that its fold trains on."""
        return self._kept("training", problem, lambda: self._of_folds(problem, layout, folds, chained=False))

    def chain(self, problem: LocalProblem, layout: Layout, folds: FoldRows) -> Neighborhoods:
        """Find each value's neighbours among its fold's training cells and the earlier cells of that fold."""
        if layout.largest == 1:
            return self.training(problem, layout, folds)
        return self._kept("chain", problem, lambda: self._of_folds(problem, layout, folds, chained=True))

    def vecchia(self, problem: LocalProblem) -> Neighborhoods:
        """Find each cell's neighbours among all earlier cells."""

        def search() -> np.ndarray:
            everything = Ragged(np.arange(self._cells), np.array([0, self._cells]))
            return self._by_trees(problem, everything, Ragged.empty(1), chained=True)

        return self._kept("vecchia", problem, search)

    def of_new(self, problem: LocalProblem, known: int) -> Neighborhoods:
        """Find the neighbours of the cells after the first ``known``, among those known ones."""
        self._check_trend(problem)
        new = Ragged(np.arange(known, self._cells), np.array([0, self._cells - known]))
        index = self._by_trees(problem, new, Ragged.empty(1), chained=False)
        index = anchored(index, problem.basis, np.zeros(len(index), dtype=np.int64), new, lambda _: "the new inputs")
        return Neighborhoods.of(index, problem.rhs.device)

    def of_few(self, problem: LocalProblem, cells: np.ndarray, removed: Ragged) -> np.ndarray:
        """Search by brute force, for so few cells that a tree would not pay. Each avoids its part of ``removed``."""

        def find(points: np.ndarray, pool: np.ndarray | None) -> np.ndarray:
            centred = points - points[cells[0]]
            norms = np.einsum("ij,ij->i", centred, centred)
            norms = norms if pool is None else np.where(pool, norms, np.inf)
            lines = []
            for i, cell in enumerate(cells):
                squares = norms - centred @ (2 * centred[cell])  # A constant is left out.
                squares[removed.part(i)] = np.inf
                nearest = np.argpartition(squares, self._m - 1)[: self._m]
                nearest = nearest[np.argsort(squares[nearest])]
                lines.append(np.where(np.isfinite(squares[nearest]), nearest, NO_CELL))
            return np.stack(lines)

        return self._choose(problem, cells, find)

    def _kept(self, name: str, problem: LocalProblem, search: Callable[[], np.ndarray]) -> Neighborhoods:
        if name not in self.found:
            self._check_trend(problem)
            self.found[name] = search()
        key = (name, problem.rhs.device)
        if key not in self._uploaded:
            self._uploaded[key] = Neighborhoods.of(self.found[name], problem.rhs.device)
        return self._uploaded[key]

    def _check_trend(self, problem: LocalProblem) -> None:
        coefficients = 0 if problem.basis is None else problem.basis.shape[-1]
        if count_of(self.neighbors) < coefficients:
            raise ValueError(
                f"neighbors={self.neighbors} is too few for the trend: each neighbourhood estimates its {coefficients} "
                f"coefficients, so give at least {coefficients}, and better several times that"
            )

    def _of_folds(self, problem: LocalProblem, layout: Layout, folds: FoldRows, chained: bool) -> np.ndarray:
        if chained and self._keeps_plain_nearest():
            by_fold = self._chain_from_training(layout)
        else:
            by_fold = self._by_trees(problem, layout.scored, layout.buffers, chained)
        if problem.basis is not None:
            removed = layout.scored.beside(layout.buffers)
            by_fold = anchored(by_fold, problem.basis, layout.scored.owners, removed, folds.name)
        index = np.empty_like(by_fold)
        index[layout.value_numbers] = by_fold
        return index

    def _keeps_plain_nearest(self) -> bool:
        """Say whether the training neighbours have been found, and are what one tree gave."""
        is_one_tree = len(self.points) == self._members == 1 and not isinstance(self.neighbors, Informative)
        return is_one_tree and "training" in self.found

    def _chain_from_training(self, layout: Layout) -> np.ndarray:
        # The plain neighbours stand between any anchors and the value's own cell.
        plain = self.found["training"][:, 0, -self._m - 1 : -1]
        nearest = Nearest.found_before(self.points[0][0], layout.scored, plain[layout.value_numbers])
        nearest.add_earlier(layout.scored)
        return with_own_cell(nearest.index[:, None], layout.scored.values)

    def _by_trees(self, problem: LocalProblem, scored: Ragged, buffers: Ragged, chained: bool) -> np.ndarray:
        def find(points: np.ndarray, pool: np.ndarray | None) -> np.ndarray:
            nearest = Nearest.in_training(points, scored, buffers, self._m, pool)
            if chained:
                nearest.add_earlier(scored)
            return nearest.index

        return self._choose(problem, scored.values, find)

    def _choose(self, problem: LocalProblem, cells: np.ndarray, find: FindNearest) -> np.ndarray:
        """Choose the neighbours of some cells, and return their index."""
        what = f"neighbors={self.neighbors} for {len(cells):,} rows"
        advice = "ask for fewer neighbours, such as 30"
        listed = BYTES_IN_SEARCH + BYTES_IN_LIST * self._members * len(self.points)
        memory.require_indices(len(cells) * self._m, what, advice, listed)
        memory.require(problem.rhs, self._members * self._m**2, what, advice)

        def nearest(pool: np.ndarray | None) -> np.ndarray:
            members = [_shared([find(term[i], pool) for term in self.points]) for i in range(self._members)]
            return np.stack(members, 1)

        index = with_own_cell(nearest(None), cells)
        if not isinstance(self.neighbors, Informative) or self._m >= self._cells - 1:
            return index
        farther = [nearest(pool) for pool in thinned_pools(self._cells)]
        return most_informative(problem, [index[..., :-1], *farther], cells)


def _shared(by_term: list[np.ndarray]) -> np.ndarray:
    """Let the terms take turns to name their next nearest cell, until there are m."""
    if len(by_term) == 1:
        return by_term[0]
    shared = np.empty_like(by_term[0])
    m = shared.shape[1]
    step = max(1, CHUNK // (m * len(by_term)))
    for start in range(0, len(shared), step):
        turns = np.stack([nearest[start : start + step] for nearest in by_term], -1)
        shared[start : start + step] = without_repeats(turns.reshape(len(turns), -1))[:, :m]
    return shared
