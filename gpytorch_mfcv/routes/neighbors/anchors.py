"""Anchors: p training cells, however far, that join a neighbourhood which cannot determine the trend."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import scipy
import torch
from torch import Tensor

from ...indexing.ragged import Ragged
from ...models.trend import RankError
from .neighborhoods import NO_CELL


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
