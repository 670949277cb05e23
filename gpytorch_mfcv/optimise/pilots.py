"""Pilots. A pilot is the same model on a few hundred of its rows, which stands in for it early in a fit.

It cheaply finds the region of the optimum and the curvature there. The benchmark suite "optima" judges the constants.
"""

from __future__ import annotations

import numpy as np
import torch

from ..runtime.host import to_numpy
from ..runtime.memory import tolerating
from .objective import FAILURES, Objective
from .space import Space, Start
from .starts import Starts
from .together import Evaluator

MANY_ROWS = 600
ROWS = 400
PATCHES = 5
MARGIN = 0.05  # A run that is this far behind on the pilot may still be the best on all rows.
# Few rows may switch a term or an input off, where it has no gradient to come back by. So the pilot's lengthscales stay
# within LONGER units above the starts, and all else within FURTHER units on either side.
LONGER, FURTHER = 2.5, 6.0
MOST_SHAPED = 30  # The curvature costs an evaluation for each coordinate, so it is not measured for more.
LEAST_CURVATURE = 0.003


def pilot_of(objective: Objective, space: Space) -> Objective:
    """Make a pilot, or return the objective itself if that is cheap enough or cannot do with some of its rows."""
    if not objective.rows or (objective.rows <= MANY_ROWS and not objective.is_local and not space.has_features):
        return objective
    if space.where(lambda ref: ref.is_feature).all():
        return objective
    with torch.no_grad(), tolerating(*FAILURES, IndexError):
        space.assign(objective.model, space.present)
        pilot = objective.pilot(_subset(objective.survey().x) if objective.rows > MANY_ROWS else None)
        evaluator = Evaluator([pilot], space)
        trial = Starts(pilot, space).further(1)[0]
        if np.isfinite(evaluator.values([0], trial.vector[None])[0]):
            return pilot
    return objective


def _subset(x: torch.Tensor) -> np.ndarray:
    """Choose rows: half at random, and half in compact patches, without which short-range structure would be lost."""
    points = to_numpy(x.double()).reshape(-1, *x.shape[-2:])[0]
    points = (points - points.mean(0)) / np.maximum(points.std(0), 1e-300)
    order = np.random.RandomState(0).permutation(len(points))
    size = ROWS // (2 * PATCHES)
    patches = [np.argpartition(np.square(points - points[centre]).sum(1), size)[:size] for centre in order[:PATCHES]]
    compact = np.unique(np.concatenate(patches))
    return np.union1d(compact, order[~np.isin(order, compact)][: ROWS - len(compact)])


def confined(starts: list[Start], space: Space) -> list[Start]:
    """Bound the starts for the pilot. Networks and inducing points, which few rows would mislead, are held fixed."""
    vectors = np.stack([start.vector for start in starts])
    units = np.max([start.units for start in starts], 0)
    is_length = space.where(lambda ref: ref.name == "raw_lengthscale")
    is_feature = space.where(lambda ref: ref.is_feature)
    lower = vectors.min(0) - FURTHER * units
    upper = vectors.max(0) + np.where(is_length, LONGER, FURTHER) * units
    return [
        start.within(np.where(is_feature, start.vector, lower), np.where(is_feature, start.vector, upper))
        for start in starts
    ]


def shape_at(start: Start, on_pilot: Evaluator, space: Space) -> np.ndarray | None:
    """Find the steps along which the pilot's curvature is 1, so that a run on all rows need not learn it."""
    count = len(start.vector)
    if count > MOST_SHAPED:
        return None
    nudge = np.where(start.vector + 0.02 * start.units < space.upper, 0.02, -0.02)
    points = start.vector + np.vstack([np.zeros(count), np.diag(nudge * start.units)])
    values, gradients = on_pilot([0] * len(points), points)
    hessian = (gradients[1:] - gradients[0]) * start.units / nudge[:, None]
    if not (np.isfinite(values).all() and np.isfinite(hessian).all()):
        return None
    is_free = np.isinf(space.lower) & np.isinf(space.upper)
    shape = np.diag(np.maximum(np.abs(hessian.diagonal()), LEAST_CURVATURE) ** -0.5)
    block = np.ix_(is_free, is_free)
    curvatures, directions = np.linalg.eigh((hessian[block] + hessian[block].T) / 2)
    shape[block] = directions / np.sqrt(np.maximum(np.abs(curvatures), LEAST_CURVATURE))
    return shape
