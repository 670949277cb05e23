"""Choosing folds under which cross-validation is as hard as predicting at given inputs."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress

import numpy as np
import torch
from gpytorch.models import GP
from torch import Tensor

from .._support.host import to_numpy
from .._support.precision import full_precision
from .._support.problems import warn
from ..aliases import InputsLike, TrendLike
from ..approximate.neighbors import self_check
from ..approximate.neighbors.cache import fresh_search
from ..approximate.neighbors.from_neighbors import FromNeighbors
from ..approximate.neighbors.neighborhoods import Neighbors, check_neighbors
from ..approximate.neighbors.new_inputs import predict_locally
from ..approximate.neighbors.problem import LocalProblem
from ..approximate.neighbors.search import Search
from ..exact.kriging import FeatureKriging, Kriging
from ..exact.methods import exact
from ..exact.system import System
from ..models.kernels.geometry import common_points, terms_by_distance
from ..models.reading import Reading
from ..models.trend import RankError, loses_rank
from .batches import layout_of
from .fold_rows import FoldRows

MOST_NEW = 2000  # A random sample of this many inputs stands for all of target_x.
FAR_HARDER = 1.5  # New inputs whose standard deviation is this many times that of any folds get a warning.
MOST_MEMBERS = 8  # The kernels of at most this many batch members together say which rows are near.
CHUNK = 2**24  # At most this many covariances between training rows and new inputs are held at a time.
QUANTILES = np.linspace(0.01, 0.99, 50)


# A judge gives the profile of some folds (see ``_profile``), or None if the trend loses rank without one of them.
Judge = Callable[[FoldRows], np.ndarray | None]


@full_precision
def matching_folds(
    model: GP,
    target_x: InputsLike,
    trend: TrendLike,
    neighbors: Neighbors | None,
    inducing: int | None,
    designs: Callable[[np.ndarray], list[FoldRows]],
) -> FoldRows:
    """Choose among folds for an exact model. ``designs`` makes the candidates from the rows as points."""
    check_neighbors(neighbors)
    with torch.inference_mode(False), torch.no_grad():
        reading = Reading(model, {}, predicting=True, inducing=inducing)
        new = reading.read_new(target_x, "target_x")
        some = np.random.RandomState(0).permutation(new[0].shape[-2])[:MOST_NEW]
        new = tuple(x[..., torch.as_tensor(some, device=x.device), :] for x in new)
        noise = reading.data.cells.arrange(reading.noise().diagonal(dim1=-2, dim2=-1))
        if neighbors is None:
            wanted, judge = _exactly(reading, trend, new, noise)
        else:
            wanted, judge = _locally(reading, trend, new, noise, neighbors)
        found = [(folds, own) for folds in designs(_points(reading)) if (own := judge(folds)) is not None]
    if not found:
        raise ValueError("the trend basis loses rank without some fold of every design: choose a smaller trend")
    # This is the Wasserstein distance between the distributions of the standard deviations.
    folds, profile = min(found, key=lambda pair: np.nanmean(np.abs(pair[1] - wanted)))
    if np.nanmean(wanted) > FAR_HARDER * max(np.nanmean(other) for _, other in found):
        warn(
            "target_x is harder to predict than any folds of these data: the posterior standard deviation there is "
            f"{np.nanmean(wanted) / np.nanmean(profile):.2g} times the held-out one, so expect larger errors",
        )
    return folds


def _points(reading: Reading) -> np.ndarray:
    """Turn the rows into points that are near where the kernel calls them near."""
    x = reading.model_inputs[0]
    x = x.reshape(-1, *x.shape[-2:])
    if not (x == x[:1]).all():
        raise ValueError("the batch members have different inputs, which one set of folds cannot match")
    rows = reading.data.cells.rows
    if rows < 2:
        raise ValueError("choosing folds needs at least 2 rows, got 1")
    prior = reading.prior if reading.inducing is None else reading.model.forward(*reading.model_inputs)
    terms = terms_by_distance(prior.lazy_covariance_matrix, reading.model, reading.model_inputs, rows)
    members = to_numpy(common_points(terms))
    members = members.reshape(-1, *members.shape[-2:])
    stride = math.ceil(len(members) / MOST_MEMBERS)
    points = np.hstack(list(members[::stride]))
    # Rounding, which differs between two spellings of one kernel, must not decide among equal distances.
    points = points - points.min(0)
    return np.round(points * (2**24 / (points.max() or 1.0)))


def _exactly(reading: Reading, trend: TrendLike, new: tuple[Tensor, ...], noise: Tensor) -> tuple[np.ndarray, Judge]:
    """Compute the exact profile of the new inputs, and make the judge of folds."""
    system = System.of(reading.data, trend, reading.inputs)
    cells = reading.data.cells
    if reading.inducing is None:
        predict = Kriging(reading, system).in_model_units
    else:
        predict = FeatureKriging(reading, trend, reading.inducing).at
    step = max(1, min(500, CHUNK // (cells.count * cells.width)))
    parts = [predict(part) for part in zip(*(x.split(step, -2) for x in new), strict=True)]
    variance = torch.cat([part.lazy_covariance_matrix.diagonal(dim1=-2, dim2=-1) for part in parts], -1)
    slots = to_numpy(cells.select(torch.arange(cells.rows * cells.width, device=noise.device)))

    def judge(folds: FoldRows) -> np.ndarray | None:
        if system.basis is not None:
            buckets = layout_of(folds, cells, noise.device).buckets(system.workload)
            if loses_rank(system.basis, buckets).any():
                return None
        return _profile(exact(system, folds).variance - noise, cells.width, slots)

    return _profile(variance, cells.width), judge


def _locally(
    reading: Reading, trend: TrendLike, new: tuple[Tensor, ...], noise: Tensor, neighbors: Neighbors
) -> tuple[np.ndarray, Judge]:
    """Do what :func:`_exactly` does, by neighbours.

    A design is judged by a sample of rows, with the rest as buffers.
    """
    cells = reading.data.cells
    problem = LocalProblem.of(reading.data, trend, reading.inputs)
    points = fresh_search(reading, problem, neighbors).points
    at_new = predict_locally(reading, problem, new, neighbors)
    self_check.report(at_new.error_ratio, neighbors)
    sampled = np.random.RandomState(0).permutation(cells.rows) < MOST_NEW

    def judge(folds: FoldRows) -> np.ndarray | None:
        chosen = sampled[folds.scored.values]
        some = FoldRows(folds.n, folds.scored.where(chosen), folds.scored.where(~chosen))
        local = FromNeighbors(problem, some, Search(points, neighbors))
        with suppress(RankError):
            return _profile(local.variance - noise[..., local.layout.cell], 1)
        return None

    return _profile(at_new.variance, 1), judge


def _profile(variance: Tensor, tasks: int, slots: np.ndarray | None = None) -> np.ndarray:
    """Compute a profile: the quantiles of each task's standard deviation, ``(tasks, quantiles)``, over the batch."""
    deviation = to_numpy(variance.clamp_min(0).sqrt().reshape(-1, variance.shape[-1]))
    task = (np.arange(variance.shape[-1]) if slots is None else slots) % tasks
    profile = np.full((tasks, len(QUANTILES)), np.nan)
    for t in np.unique(task):
        profile[t] = np.quantile(deviation[:, task == t], QUANTILES, axis=1).mean(1)
    return profile
