"""The latent mean and variance at new inputs, each from its nearest training rows."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...covariance.terms import expanded
from ...indexing.cells import Cells
from ...models.noise import read_noise
from ...models.reading import Reading
from .local_kriging import krige
from .problem import LocalProblem, local_terms, tiled
from .search import Neighborhoods, start_search


def predict_locally(reading: Reading, problem: LocalProblem, new: tuple[Tensor, ...], m: int) -> tuple[Tensor, Tensor]:
    """In the model's units. New rows join the data with a target of 0, so their residual is minus their mean."""
    joint, n, known = reading.prior_with(new), problem.cells.rows, problem.cells.count
    count, covariance = joint.event_shape[0] - n, joint.lazy_covariance_matrix
    observed = problem.cells.observed
    cells = Cells(n + count, observed=None if observed is None else np.append(observed, np.ones(count, dtype=bool)))
    noise = read_noise(reading.noise(), problem.cells)
    if noise.keys() != {"variance"}:
        raise ValueError("predict with neighbors= needs noise that is independent between rows: use the exact route")

    basis = problem.basis
    trend: Any = 0.0
    shared = torch.broadcast_shapes(covariance.batch_shape, problem.columns.shared)
    if problem.trend is not None and basis is not None:
        reading.check_trend_at(new)
        own = problem.trend.at(new, count)
        basis = torch.cat([expanded(basis, shared, 2), expanded(own, shared, 2)], -2)
        trend = own @ problem.offset
    rhs = torch.nn.functional.pad(expanded(problem.rhs, shared, 2), (0, 0, 0, count))
    matrix = tiled(local_terms(covariance, rhs), cells, rhs[..., 0])
    # A little noise on the new rows, taken off again, keeps a factorisation from failing where nothing is unknown.
    last = torch.arange(known, known + count, device=rhs.device).unsqueeze(-1)
    margin = 1e-3 * matrix.blocks(last)[..., 0, 0].detach() + 1e-30
    diagonal = matrix.diagonal + torch.cat([expanded(noise["variance"], shared, 1).to(margin), margin], -1)
    matrix = matrix.rebuild([diagonal, *matrix.tensors[1:]])

    found = start_search(covariance, reading.model, reading.joined(new), cells, shared)
    residuals, variance = krige(matrix, rhs, basis, Neighborhoods(found, m, basis).of_new(known), problem.roughness)
    mean = joint.mean[..., n:] + problem.columns.restore((trend - residuals).to(rhs.dtype))
    return mean, (variance - margin).clamp_min(0).expand_as(mean)
