"""The check of how much larger the predicted error is from the neighbours than from many more rows.

For a sample of values, the variance is computed again from their neighbours, the rows that the kernel itself ties
most strongly to them, and rows drawn at random. That needs no knowledge of the kernel, and reads no target.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from linear_operator.utils.errors import NotPSDError
from torch import Tensor

from ..._support import memory, progress
from ..._support.host import to_numpy
from ..._support.problems import Problem, warn
from ..._support.process import muted
from ...folds.ragged import Ragged
from ...models.kernels.tiles import Tiled
from .local_kriging import krige
from .neighborhoods import (
    NO_CELL,
    Informative,
    Neighborhoods,
    Neighbors,
    count_of,
    describe,
    with_own_cell,
    without_repeats,
)
from .problem import LocalProblem

SAMPLE = 24
STRONGEST, AT_RANDOM = 160, 160  # This many rows of each kind join the neighbours.
MOST_EXCESS = 1.1  # A larger ratio gives a warning.


class Sample(NamedTuple):
    """Some values, each with a weight in proportion to the number of all values that it stands for."""

    values: np.ndarray
    weights: np.ndarray


def error_ratio(
    problem: LocalProblem,
    neighborhoods: Neighborhoods,
    variance: Tensor,
    removed_with: Callable[[np.ndarray], Ragged],
    noise: Tensor | float = 0.0,
) -> float | None:
    """Divide the root mean variance by that from many more rows, for the worst batch member.

    It is ``None`` if the covariance of those rows is singular.

    Args:
        variance: The variance of each value, ``(..., values)``, with the batch shape of the covariance.
        removed_with: Lists the cells that each of some values must do without.
        noise: What the variance of an observation has beyond ``variance``, ``(..., 1)``.
    """
    with torch.no_grad(), progress.showing(False), muted():
        sample = _sample(to_numpy((variance + noise).double()).reshape(-1, variance.shape[-1]).mean(0))
        matrix = problem.matrix.double()
        wider = _widened(matrix, neighborhoods.index_on_host[sample.values], removed_with(sample.values))
        zeros = torch.zeros_like(matrix.diagonal).unsqueeze(-1)
        step = memory.chunk_length(zeros, wider[0].size * wider.shape[-1], tiles=1, copies=8)
        parts = [Neighborhoods.of(wider[start : start + step], zeros.device) for start in range(0, len(wider), step)]
        try:
            best = torch.cat([krige(matrix, zeros, problem.basis, part, None).variance for part in parts], -1)
        except NotPSDError:
            return None
        own = variance[..., torch.as_tensor(sample.values, device=variance.device)].double()
        weights = own.new_tensor(sample.weights)
        ratios = ((own + noise) @ weights) / ((best.minimum(own) + noise) @ weights)
        return ratios.max().sqrt().item()


def report(ratio: float | None, neighbors: Neighbors) -> tuple[str, tuple[Problem, ...]]:
    """Word a note for the summary. A large ratio is also a problem, and gives a warning."""
    note = f"This is an approximation: each value is predicted from its {describe(neighbors)}."
    if ratio is None:
        warn(f"{note} Its error could not be checked, since the covariance of more rows is singular: raise the noise")
        return f"{note} Its error could not be checked.", ()
    note += f" In a sample of values, the predicted error is {ratio:.2f} times that from several hundred rows."
    if not ratio > MOST_EXCESS:
        return note, ()
    count = count_of(neighbors)
    kind = "few informative neighbours" if isinstance(neighbors, Informative) else "few neighbours"
    problem = Problem(kind, {"neighbors": describe(neighbors), "ratio": ratio, "count": count, "more": 3 * count})
    # Users' filters match the start of this warning, which is in lower case.
    warn("the" + problem.finding().sentences().removeprefix("The").removesuffix("."))
    return note, (problem,)


def _sample(variance: np.ndarray) -> Sample:
    """Sample at even steps along the sorted variances. Large ones make up most of a mean, and are taken more often."""
    if len(variance) <= SAMPLE:
        return Sample(np.arange(len(variance)), np.ones(len(variance)))
    order = np.argsort(variance)
    chance = 0.3 / len(order) + 0.7 * variance[order] / (variance.sum() or 1.0)
    reached = np.cumsum(chance)
    positions = np.searchsorted(reached, reached[-1] * (np.arange(SAMPLE) + 0.5) / SAMPLE)
    positions, counts = np.unique(positions, return_counts=True)
    return Sample(order[positions], counts / chance[positions])


def _widened(matrix: Tiled, index: np.ndarray, removed: Ragged) -> np.ndarray:
    """Extend some neighbourhoods by the cells that covary most with their own, and by some random ones."""
    n = matrix.diagonal.shape[-1]
    members = index.shape[1]
    cells = index[:, 0, -1]
    count = min(n, max(STRONGEST, 2 * index.shape[-1]))
    random = np.random.default_rng(0)
    step = min(SAMPLE // 3, memory.chunk_length(matrix.diagonal, members * n, tiles=3, copies=8))
    lines = []
    for start in range(0, len(cells), step):
        some = torch.as_tensor(cells[start : start + step], device=matrix.diagonal.device).long()
        entries = matrix.formula([x[..., some, :] for x in matrix.rows], matrix.rows, matrix.constants).abs()
        strengths = to_numpy(entries.expand(*matrix.diagonal.shape[:-1], -1, -1)).reshape(members, -1, n)
        for i, strength in enumerate(strengths.swapaxes(0, 1), start):
            allowed = np.ones(n, dtype=bool)
            allowed[removed.part(i)] = False
            pool = np.flatnonzero(allowed)
            line = np.full((members, count + AT_RANDOM), NO_CELL)
            if len(pool) <= line.shape[-1]:
                line[:, : len(pool)] = pool
            else:
                line[:, :count] = pool[np.argpartition(-strength.take(pool, -1), count)[:, :count]]
                line[:, count:] = random.choice(pool, AT_RANDOM, replace=False)
            lines.append(line)
    distinct = without_repeats(np.concatenate([index[..., :-1], np.stack(lines)], -1))
    return with_own_cell(distinct[..., : (distinct >= 0).sum(-1).max()], cells)
