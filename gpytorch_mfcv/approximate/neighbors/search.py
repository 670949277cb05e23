"""The neighbours of every value: the nearest by the kernel's measure or the most informative, and any anchors."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy
import torch
from gpytorch.models import GP
from linear_operator.operators import LinearOperator
from torch import Tensor

from ..._support import memory, progress
from ..._support.host import to_numpy
from ...folds.batches import Layout
from ...folds.fold_rows import FoldRows
from ...folds.ragged import Ragged
from ...models.kernels.geometry import common_points, terms_by_distance
from ...models.kernels.tiles import Tiled
from ...models.trend import RankError
from .nearest import Nearest
from .neighborhoods import NO_CELL, Informative, Neighborhoods, Neighbors, count_of, with_own_cell, without_repeats
from .problem import LocalProblem

THINNINGS = (8, 64, 512)
FEWEST_IN_POOL = 4
# The prior variance of a trend over that of the kernel: as good as flat, and still safe in float64.
VAGUE = 1e6
MOST_TREES = 5  # The terms of least variance share the last tree.
LATTICE = 2.0**36  # The points are rounded to this many steps across their extent.
BYTES_IN_SEARCH, BYTES_IN_LIST = 12, 8  # Each neighbour takes this much memory.
CHUNK = 2**21  # At most this many candidates are sorted at a time.


def anchored(
    index: np.ndarray, basis: Tensor | None, fold: np.ndarray, removed: Ragged, name: Callable[[int], str]
) -> np.ndarray:
    """Add anchors to the neighbourhoods that need them.

    Args:
        fold: The fold of each value.
        removed: The cells that each fold must do without.
    """
    if basis is None:
        return index
    bases = basis.detach().cpu().reshape(-1, *basis.shape[-2:])
    extra = np.full((*index.shape[:2], bases.shape[-1]), NO_CELL, dtype=np.int32)
    for member, own_basis in enumerate(bases):
        needy = np.flatnonzero(_undetermined(own_basis, index[:, member]))
        if not len(needy):
            continue
        cells = np.arange(len(own_basis))
        common = _anchors(own_basis.numpy(), cells)
        folds = np.unique(fold[needy])
        anchors = np.tile(common, (len(removed.sizes), 1))
        for j in np.intersect1d(folds, removed.owners[np.isin(removed.values, common)]):
            anchors[j] = _anchors(own_basis.numpy(), np.delete(cells, removed.part(j)))
        if len(lost := folds[anchors[folds, 0] < 0]):
            raise RankError.without(name(lost[0]), own_basis.shape[-1])
        own = anchors[fold[needy]]
        extra[needy, member] = np.where((own[:, :, None] == index[needy, member, None]).any(-1), NO_CELL, own)
    return np.concatenate([extra, index], -1) if (extra >= 0).any() else index


def _undetermined(basis: Tensor, index: np.ndarray) -> np.ndarray:
    """Flag where the basis loses rank on the neighbours, or so nearly that the query's leverage is absurd."""
    if basis.shape[-1] == 1 and basis.abs().min() > 1e-3 * basis.abs().max():  # A constant is such a basis.
        return index[:, :-1].max(1) < 0
    flags = []
    padded = torch.nn.functional.pad(basis, (0, 0, 0, 1))  # The index −1 finds a row of zeros.
    for part in torch.as_tensor(index, device="cpu").split(2**14):
        rows = padded[part.long()]
        upper = torch.linalg.qr(rows[:, :-1], mode="r").R
        leverage = torch.linalg.solve_triangular(upper.mT, rows[:, -1:].mT, upper=False).square().sum((1, 2))
        pivots = upper.diagonal(dim1=1, dim2=2).abs()
        flags.append(~((leverage < 1e8) & (pivots.amin(1) > 1e-10 * pivots.amax(1))))
    return torch.cat(flags).numpy()


def _anchors(basis: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """Choose the p cells on which an orthonormal basis is furthest from singular, or all −1 if it lacks rank."""
    rows = basis[cells]
    p = basis.shape[1]
    if np.linalg.eigvalsh(rows.T @ rows)[0] < 1e-11:
        return np.full(p, -1)
    return cells[scipy.linalg.qr(rows.T, mode="r", pivoting=True)[1][:p]]


def thinned_pools(cells: int) -> list[np.ndarray]:
    """Flag fixed random subsets of the cells, whose nearest members lie ever further away."""
    turn = np.random.RandomState(1).permutation(cells)
    return [turn < cells // thinning for thinning in THINNINGS if cells // thinning >= FEWEST_IN_POOL]


def most_informative(problem: LocalProblem, candidates: list[np.ndarray], cells: np.ndarray) -> np.ndarray:
    """Choose m cells for each value, from several lists of candidates, each ``(values, members, m)``."""
    values, members, m = candidates[0].shape
    index = np.empty((values, members, m + 1), dtype=np.int32)
    with torch.no_grad(), progress.bar(values, "Choosing neighbours", "row") as bar:
        covariance = _Covariance(problem.matrix, problem.basis)
        step = memory.chunk_length(covariance.variances, members * len(candidates) * m * m, tiles=8, copies=3)
        for start in range(0, values, step):
            part = slice(start, start + step)
            distinct = without_repeats(np.concatenate([own[part] for own in candidates], -1))
            distinct = distinct[..., : max(m, (distinct >= 0).sum(-1).max())]
            offered = torch.as_tensor(with_own_cell(distinct, cells[part]), device=covariance.variances.device)
            chosen = _choose(covariance, offered.long().view(len(offered), *problem.columns.shared, -1), m)
            index[part] = with_own_cell(to_numpy(chosen).reshape(-1, members, m), cells[part])
            bar.update(len(offered))
    return index


class _Covariance:
    """The kernel and the noise, with any trend as a linear kernel of huge variance."""

    def __init__(self, matrix: Tiled, basis: Tensor | None) -> None:
        self.matrix = matrix.double()
        self.variances = self.matrix.variances().double()
        self.features = self.variances.new_empty(*self.variances.shape, 0)
        if basis is not None:
            self.features = basis * (VAGUE * self.variances.sum(-1)).sqrt()[..., None, None]
            self.variances = self.variances + self.features.square().sum(-1)


def _choose(covariance: _Covariance, offered: Tensor, m: int) -> Tensor:
    """Choose ``(values, ..., m)`` from ``(values, ..., candidates + 1)``, which end in the value's own cell."""
    matrix = covariance.matrix
    cells = offered.clamp_min(0)
    rows = [_rows_at(x, cells) for x in matrix.rows]
    features = _rows_at(covariance.features, cells)
    variance = _rows_at(covariance.variances.unsqueeze(-1), cells).squeeze(-1)
    least = 1e-15 * variance

    def column(position: Tensor) -> Tensor:
        """Compute the covariance of all candidates with one of them, whose own entry lacks the noise."""
        entries = matrix.formula([_rows_at(x, position) for x in rows], rows, matrix.constants)
        if features.shape[-1]:
            entries = entries + _rows_at(features, position) @ features.mT
        return entries.double()

    cross = column(torch.full_like(cells[..., :1], cells.shape[-1] - 1)).squeeze(-2)
    taken = offered < 0
    taken[..., -1] = True
    factor = variance.new_empty(*variance.shape[:-1], m, variance.shape[-1])
    chosen = []
    for step in range(m):
        variance = variance.maximum(least)
        gain, position = (cross.square() / variance).nan_to_num_(0).masked_fill_(taken, -1).max(-1, keepdim=True)
        chosen.append(offered.gather(-1, position).masked_fill_(gain < 0, NO_CELL))
        taken.scatter_(-1, position, True)
        earlier = factor[..., :step, :]
        new = (column(position) - _rows_at(earlier.mT, position) @ earlier).squeeze(-2)
        new *= variance.gather(-1, position).rsqrt()
        factor[..., step, :] = new
        variance = variance.addcmul(new, new, value=-1)
        cross = cross.addcmul(new, new[..., -1:], value=-1)
    return torch.cat(chosen, -1)


def _rows_at(x: Tensor, positions: Tensor) -> Tensor:
    index = positions.unsqueeze(-1).expand(*positions.shape, x.shape[-1])
    return x.expand(*positions.shape[:-1], -1, -1).gather(-2, index)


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
