"""Choosing folds under which cross-validation is as hard as predicting at given inputs."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..indexing.fold_rows import FoldRows
from ..indexing.layout import layout_of
from ..models.reading import Reading
from ..models.trend import loses_rank
from ..routes.exact import exact
from ..routes.kriging import Kriging
from ..runtime.advice import warn
from ..runtime.host import to_numpy
from ..runtime.precision import full_precision
from ..structures.system import System
from . import designs

MOST_TARGETS = 2000
CHUNK = 2**24  # entries of the covariance between training rows and targets, held at a time
QUANTILES = np.linspace(0.01, 0.99, 50)


@full_precision
def matching_folds(model: Any, target_x: Any, trend: Any) -> FoldRows:
    with torch.no_grad():
        reading = Reading(model, {}, predicting=True)
        targets = reading.read_new(target_x, "target_x")
        system = System.of(reading.data, trend, reading.inputs)
        noise = reading.data.cells.arrange(reading.noise().diagonal(dim1=-2, dim2=-1))
        variance = _target_variance(Kriging(reading, system), targets, system)
        wanted = _profile(variance, torch.arange(variance.shape[-1], device=noise.device), system)

        slots = system.cells.select(torch.arange(system.cells.rows * system.cells.width, device=noise.device))
        found = []
        for folds in _candidates(_points(reading)):
            layout = layout_of(folds, system.cells, noise.device)
            if system.basis is None or not loses_rank(system.basis, layout.buckets).any():
                latent = (exact(system, folds).variance - noise).clamp_min(0)
                found.append((folds, _profile(latent, slots, system)))
    if not found:
        raise ValueError("the trend basis loses rank without some fold of every design: choose a smaller trend")
    # The Wasserstein distance between the distributions of the standard deviations.
    folds, profile = min(found, key=lambda pair: np.nanmean(np.abs(pair[1] - wanted)))
    if np.nanmean(wanted) > 1.5 * max(np.nanmean(other) for _, other in found):
        warn(
            "target_x is harder to predict than any folds of these data: the posterior standard deviation there is "
            f"{np.nanmean(wanted) / np.nanmean(profile):.2g} times the held-out one, so expect larger errors",
        )
    return folds


def _points(reading: Reading) -> np.ndarray:
    """The inputs in units of the lengthscales, where the model has one for each column."""
    x = reading.model_inputs[0]
    x = x.reshape(-1, *x.shape[-2:])
    if not (x == x[:1]).all():
        raise ValueError("the batch members have different inputs, which one set of folds cannot match")
    points = to_numpy(x[0]).astype(np.float64)
    if points.shape[0] < 2:
        raise ValueError("choosing folds needs at least 2 rows, got 1")
    for lengthscale in reading.lengthscales():
        if lengthscale.shape[-1] == points.shape[1]:
            return points / to_numpy(lengthscale.reshape(-1, points.shape[1]).log().mean(0).exp())
    return points


def _candidates(points: np.ndarray) -> list[FoldRows]:
    """From easy to hard: leave-one-out, random folds, and ever fewer clusters."""
    n, distinct = len(points), len(designs.distinct_rows(points)[0])
    shuffled = [FoldRows.from_codes(designs.random_codes(n, k, 0, True, 1)) for k in (min(10, n), 5, 3, 2) if k <= n]
    candidates = [shuffled[0], FoldRows.singletons(n), *(folds for folds in shuffled[1:] if len(folds) < n)]
    if distinct > 1:
        most = distinct if n <= designs.WARD_LIMIT else min(distinct, 1000)
        counts = np.unique(np.geomspace(2, most, 40 if n <= designs.WARD_LIMIT else 10).round().astype(int))
        candidates += map(FoldRows.from_codes, designs.cluster_codes(points, counts[::-1].tolist()))
    return candidates


def _target_variance(kriging: Kriging, targets: tuple[Tensor, ...], system: System) -> Tensor:
    count = targets[0].shape[-2]
    rows = torch.as_tensor(np.random.RandomState(0).permutation(count)[:MOST_TARGETS], device=targets[0].device)
    step = max(1, min(500, CHUNK // (system.cells.count * system.cells.width)))
    parts = [kriging.in_model_units(tuple(x[..., part, :] for x in targets)) for part in rows.split(step)]
    return torch.cat([part.lazy_covariance_matrix.diagonal(dim1=-2, dim2=-1) for part in parts], -1).clamp_min(0)


def _profile(variance: Tensor, slots: Tensor, system: System) -> np.ndarray:
    """Quantiles of the standard deviation of each task, ``(tasks, quantiles)``, averaged over the batch."""
    deviation, task = to_numpy(variance.sqrt().reshape(-1, len(slots))), to_numpy(slots % system.cells.width)
    profile = np.full((system.cells.width, len(QUANTILES)), np.nan)
    for t in np.unique(task):
        profile[t] = np.quantile(deviation[:, task == t], QUANTILES, axis=1).mean(1)
    return profile
