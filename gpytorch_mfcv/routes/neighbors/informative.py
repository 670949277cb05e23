"""Choosing among candidates the cells that most reduce a variance: a pivoted Cholesky factorisation for each value."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from ...covariance.tiles import Tiled
from ...runtime import memory, progress
from ...runtime.host import to_numpy
from .neighborhoods import NO_CELL, with_own_cell, without_repeats
from .problem import LocalProblem

THINNINGS = (8, 64, 512)
FEWEST_IN_POOL = 4
# The prior variance of a trend over that of the kernel: as good as flat, and still safe in float64.
VAGUE = 1e6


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
