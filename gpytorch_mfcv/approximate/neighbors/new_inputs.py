"""The latent mean and variance at new inputs, each from its nearest training rows."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...exact.system import Columns
from ...folds.cells import Cells
from ...folds.ragged import Ragged
from ...models.kernels.terms import expanded
from ...models.noise import read_noise
from ...models.reading import Reading
from . import self_check
from .local_kriging import krige
from .neighborhoods import Neighbors
from .problem import LocalProblem, local_terms, tiled
from .search import Search, search_points


class LocalPrediction(NamedTuple):
    """A prediction in the model's units, with the ratio of ``self_check`` for observations with the mean noise."""

    mean: Tensor
    variance: Tensor
    error_ratio: float | None


def predict_locally(
    reading: Reading, problem: LocalProblem, new: tuple[Tensor, ...], neighbors: Neighbors
) -> LocalPrediction:
    """Predict new rows. They join the data with a target of 0, so their residual is minus their mean."""
    joint = reading.prior_with(new)
    covariance = joint.lazy_covariance_matrix
    n = problem.cells.rows
    known = problem.cells.count
    count = joint.event_shape[0] - n
    observed = problem.cells.observed
    cells = Cells(n + count, observed=None if observed is None else np.append(observed, np.ones(count, dtype=bool)))
    by_kind = read_noise(reading.noise(), problem.cells)
    if by_kind.keys() != {"variance"}:
        raise ValueError("predict with neighbors= needs noise that is independent between rows: use the exact route")

    shared = torch.broadcast_shapes(covariance.batch_shape, problem.columns.shared)
    basis = problem.basis
    trend: Tensor | float = 0.0
    if problem.trend is not None and problem.offset is not None:
        reading.check_trend_at(new)
        own = problem.trend.at(new, count)
        basis = None if basis is None else torch.cat([expanded(basis, shared, 2), expanded(own, shared, 2)], -2)
        trend = own @ problem.offset
    rhs = torch.nn.functional.pad(expanded(problem.rhs, shared, 2), (0, 0, 0, count))
    matrix = tiled(local_terms(covariance, rhs), cells, rhs[..., 0])
    # A little noise on the new rows, taken off again, keeps a factorisation from failing where nothing is unknown.
    last = torch.arange(known, known + count, device=rhs.device).unsqueeze(-1)
    margin = 1e-3 * matrix.blocks(last)[..., 0, 0].detach() + 1e-30
    noise = expanded(by_kind["variance"], shared, 1).to(margin)
    matrix = matrix.rebuild([matrix.diagonal + torch.cat([noise, margin], -1), *matrix.tensors[1:]])

    joined = LocalProblem(cells, Columns(shared, len(shared)), matrix, rhs[..., 0], rhs, basis, problem.roughness)
    search = Search(search_points(covariance, reading.model, reading.joined(new), joined), neighbors)
    neighborhoods = search.of_new(joined, known)
    residuals, variance = krige(matrix, rhs, basis, neighborhoods, problem.roughness)
    mean = joint.mean[..., n:] + problem.columns.restore((trend - residuals).to(rhs.dtype))

    def all_new(values: np.ndarray) -> Ragged:
        return Ragged.from_parts([np.arange(known, known + count)] * len(values))

    beyond_margin = noise.detach().mean(-1, keepdim=True) - margin.amin(-1, keepdim=True)
    ratio = self_check.error_ratio(joined, neighborhoods, variance.detach(), all_new, beyond_margin)
    return LocalPrediction(mean, (variance - margin).clamp_min(0).expand_as(mean), ratio)
