"""The neighbours of every value, for each batch member."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg
import torch
from linear_operator.utils.errors import NanError
from torch import Tensor

from ...covariance.lengthscales import inverse_lengthscales, kernels_in
from ...indexing.cells import Cells
from ...indexing.fold_rows import FoldRows
from ...indexing.layout import Layout
from ...indexing.ragged import Ragged
from ...models.trend import RankError
from ...runtime.host import to_numpy
from .nearest import Nearest

# The points, ``(members, cells, d)``, and each index once it has been searched for.
Found = dict[str, np.ndarray]


def _scaled_points(covariance: Any, model: Any, inputs: tuple[Tensor, ...], batch: torch.Size) -> np.ndarray:
    """What the kernels are given, in units of their lengthscales, ``(members, rows, d)``.

    A model that evaluates its kernels in ``forward`` hides that, and its own inputs serve.
    """
    pairs = [(lazy.kernel, lazy.x1) for lazy in kernels_in(covariance) if _has_rows(lazy.x1, covariance.shape[-1])]
    pairs = pairs or [(model, x) for x in inputs if _has_rows(x, covariance.shape[-1]) and x.is_floating_point()]
    if not pairs:
        raise TypeError("neighbors= needs a kernel of tensor inputs, a row for each value, among which to search")
    with torch.no_grad():
        weights = [inverse_lengthscales(kernel, x.double()) for kernel, x in pairs]
        scaled = [x.double() * w for (_, x), w in zip(pairs, weights, strict=True) if w.any()]
        points = torch.cat([x.expand(*batch, -1, -1) for x in scaled or [pairs[0][1].double()]], -1)
    if not points.isfinite().all():
        raise NanError("the kernel's inputs or lengthscales have NaN or infinite entries: check the parameters")
    return to_numpy(points.reshape(-1, *points.shape[-2:]))


def _has_rows(x: Any, n: int) -> bool:
    return isinstance(x, Tensor) and x.shape[-2] == n


def start_search(covariance: Any, model: Any, inputs: tuple[Tensor, ...], cells: Cells, batch: torch.Size) -> Found:
    points = _scaled_points(covariance, model, inputs, batch)
    return {"points": points if cells.observed is None else points[:, cells.observed]}


class Neighborhoods:
    """Each index is ``(values, members, m + 1)``: the neighbours, or −1, and last the value's own cell.

    Args:
        found: From :func:`start_search`. Whoever keeps it keeps the neighbours fixed.
    """

    def __init__(self, found: Found, m: int, basis: Tensor | None) -> None:
        self._found, self._points, self._basis = found, found["points"], basis
        coefficients = 0 if basis is None else basis.shape[-1]
        if m < coefficients:
            raise ValueError(
                f"neighbors={m} is too few for the trend: each neighbourhood estimates its {coefficients} "
                f"coefficients, so give at least {coefficients}, and better several times that"
            )
        self._m = max(min(m, self._points.shape[1]), coefficients)

    def training(self, layout: Layout, folds: FoldRows) -> np.ndarray:
        """Among the cells that the value's fold trains on."""
        return self._kept("training", lambda: self._of_folds(layout, folds, False))

    def chain(self, layout: Layout, folds: FoldRows) -> np.ndarray:
        """Among those, and the earlier cells of its own fold."""
        return self._kept("chain", lambda: self._of_folds(layout, folds, True))

    def vecchia(self) -> np.ndarray:
        """Among all earlier cells."""
        n = self._points.shape[1]
        everything = Ragged(np.arange(n), np.array([0, n]))
        return self._kept("vecchia", lambda: self._search(everything, Ragged.empty(1), everything.values, True))

    def of_new(self, known: int) -> np.ndarray:
        """For the cells after the first ``known``, among those."""
        n = self._points.shape[1]
        new, none = Ragged(np.arange(known, n), np.array([0, n - known])), Ragged.empty(1)
        index = self._search(new, none, np.arange(n - known), False)
        return self._anchored(index, np.zeros(n - known, dtype=np.int64), new, lambda _: "the new inputs")

    def _kept(self, name: str, search: Callable[[], np.ndarray]) -> np.ndarray:
        if name not in self._found:
            self._found[name] = search()
        return self._found[name]

    def _of_folds(self, layout: Layout, folds: FoldRows, chained: bool) -> np.ndarray:
        index, fold = self._search(layout.scored, layout.buffers, layout.places, chained), np.empty_like(layout.places)
        fold[layout.places] = layout.scored.owners
        return self._anchored(index, fold, layout.scored.beside(layout.buffers), folds.name)

    def _search(self, scored: Ragged, buffers: Ragged, places: np.ndarray, chained: bool) -> np.ndarray:
        index = np.empty((len(places), len(self._points), self._m + 1), dtype=np.int32)
        index[places, :, -1] = scored.values[:, None]
        for member, points in enumerate(self._points):
            nearest = Nearest.in_training(points, scored, buffers, self._m)
            if chained:
                nearest.add_earlier(scored)
            index[places, member, :-1] = nearest.index
        return index

    def _anchored(self, index: np.ndarray, fold: np.ndarray, removed: Ragged, name: Callable[[int], str]) -> np.ndarray:
        """A neighbourhood that cannot determine the trend is joined by p training cells that can, however far."""
        if self._basis is None:
            return index
        bases = self._basis.detach().cpu().reshape(-1, *self._basis.shape[-2:])
        extra = np.full((*index.shape[:2], bases.shape[-1]), -1, dtype=np.int32)
        for member, basis in enumerate(bases):
            needy = np.flatnonzero(_undetermined(basis, index[:, member]))
            if not len(needy):
                continue
            common, folds = _anchors(basis.numpy(), np.arange(len(basis))), np.unique(fold[needy])
            anchors = np.tile(common, (len(removed.sizes), 1))
            for j in np.intersect1d(folds, removed.owners[np.isin(removed.values, common)]):
                anchors[j] = _anchors(basis.numpy(), np.delete(np.arange(len(basis)), removed.part(j)))
            if len(lost := folds[anchors[folds, 0] < 0]):
                raise RankError.without(name(lost[0]), basis.shape[-1])
            own = anchors[fold[needy]]
            extra[needy, member] = np.where((own[:, :, None] == index[needy, member, None]).any(-1), -1, own)
        return np.concatenate([extra, index], -1) if (extra >= 0).any() else index


def _undetermined(basis: Tensor, index: np.ndarray) -> np.ndarray:
    """Whether the basis loses rank on the neighbours, or so nearly that the query's leverage is absurd."""
    flags, padded = [], torch.nn.functional.pad(basis, (0, 0, 0, 1))  # −1 finds a row of zeros
    for part in torch.as_tensor(index, device="cpu").split(2**14):
        rows = padded[part.long()]
        upper = torch.linalg.qr(rows[:, :-1], mode="r").R
        leverage = torch.linalg.solve_triangular(upper.mT, rows[:, -1:].mT, upper=False).square().sum((1, 2))
        pivots = upper.diagonal(dim1=1, dim2=2).abs()
        flags.append(~((leverage < 1e8) & (pivots.amin(1) > 1e-10 * pivots.amax(1))))
    return torch.cat(flags).numpy()


def _anchors(basis: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """The p of some cells on which an orthonormal basis is furthest from singular, or all −1 if it lacks rank."""
    rows, p = basis[cells], basis.shape[1]
    if np.linalg.eigvalsh(rows.T @ rows)[0] < 1e-11:
        return np.full(p, -1)
    return cells[scipy.linalg.qr(rows.T, mode="r", pivoting=True)[1][:p]]
