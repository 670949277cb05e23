"""Choosing among starts: pilots on a few hundred rows, and a race that drops the runs which cannot win.

A pilot is the same model on some of its rows. It cheaply finds the region of the optimum and the curvature there. The
benchmark suite "optima" judges the constants.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch

from ..._support.host import to_numpy
from ..._support.memory import tolerating
from .lbfgs import Run, Stop, solve
from .objective import FAILURES, Objective
from .space import Space, Start
from .starts import Starts
from .together import Evaluator

# A run gets this many evaluations before it is judged by its values, or more if outputs can end at different optima.
# The benchmark suite "optima" judges the constants here.
LEAST_EVALUATIONS = 6
LEAST_WITH_OUTPUTS = 20
RECENT = 4  # A run's pace is measured over this many evaluations.
HOPE = 3.0  # A run may yet gain this many times what it gained in those.
SAME = 0.5  # Two runs within this many units are heading for one optimum.
MOST_OUTPUTS = 32
MOST_DISTINCT = 3

MANY_ROWS = 600
ROWS = 400
PATCHES = 5
MARGIN = 0.05  # A run that is this far behind on the pilot may still be the best on all rows.
# Few rows may switch a term or an input off, where it has no gradient to come back by. So the pilot's lengthscales stay
# within LONGER units above the starts, and all else within FURTHER units on either side.
LONGER, FURTHER = 2.5, 6.0
MOST_SHAPED = 30  # The curvature costs an evaluation for each coordinate, so it is not measured for more.
LEAST_CURVATURE = 0.003


class Rules(NamedTuple):
    """The rules by which runs are dropped.

    Attributes:
        is_patient: Whether a run that loses on the whole may be the best for one output, and so gets longer.
        margin: How far a run may stay behind the leader. It is below 0 if a run that can only draw level is dropped.
    """

    is_patient: bool
    margin: float = -1e-3


def run_all(
    evaluator: Evaluator, starts: list[list[Start]], stop: Stop, rules: Rules | None, tick: Callable[[], object]
) -> list[list[Run]]:
    """Race the starts of each objective, and list its runs from the best down. Without rules, each goes to its end."""
    races = [list(map(Run, _without_repeats(own))) for own in starts]
    runs = [run for race in races for run in race]
    owners = [i for i, race in enumerate(races) for _ in race]

    def evaluate(going: list[int], vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        tick()
        return evaluator([owners[i] for i in going], vectors)

    def losers(going: list[int]) -> Iterator[int]:
        return (i for i in going if rules is not None and _has_lost(runs[i], races[owners[i]], rules))

    solve(runs, evaluate, stop, losers)
    return [sorted(race, key=lambda run: run.value) for race in races]


def _without_repeats(starts: list[Start]) -> list[Start]:
    """Drop the starts that are all but equal to an earlier one, as constraints and frozen parameters may make them."""
    kept: list[Start] = []
    for start in starts:
        if not any(_is_near(start, other) for other in kept):
            kept.append(start)
    return kept


def _has_lost(run: Run, runs: list[Run], rules: Rules) -> bool:
    """Say whether a run is heading for a better run's optimum, or is too slow to catch up with it."""
    better = [other for other in runs if other.value < run.value]
    if not better or len(run.history) < 3:
        return False
    if any(_is_near(run.point, other.point) for other in better):
        return True
    if run is runs[0]:  # The first is kept, so that the result is never worse than that of a single run.
        return False
    if len(run.history) < (LEAST_WITH_OUTPUTS if rules.is_patient else LEAST_EVALUATIONS):
        return False
    if run.value == np.inf:
        return True
    recent_gain = run.history[-1 - RECENT] - run.value
    hope = run.value - HOPE * recent_gain
    return hope > min(other.value for other in better) + rules.margin


def _is_near(first: Start, second: Start) -> bool:
    return bool((np.abs(first.vector - second.vector) < SAME * first.units).all())


def distinct(runs: Sequence[Run]) -> list[Run]:
    """Select a few runs that ended at different optima, from runs that are sorted from the best down."""
    found: list[Run] = []
    for run in runs:
        is_known = (_is_near(run.point, other.point) or run.value - other.value < 2e-3 for other in found)
        if run.value < np.inf and not any(is_known):
            found.append(run)
    return found[:MOST_DISTINCT]


def outputs_of(objective: Objective, space: Space) -> np.ndarray:
    """Give for each coordinate the batch member or the task that has it to itself, or else −1."""
    shape = objective.output_shape()
    count = shape.numel()
    owners = []
    for ref in space.refs:
        raw = ref.raw
        if 1 < count <= MOST_OUTPUTS and raw.shape[: len(shape)] == shape:
            owners.append(torch.arange(count, device="cpu").view(*shape, *[1] * (raw.ndim - len(shape))))
        else:
            owners.append(torch.tensor(-1, device="cpu"))
    return space.flatten(owners).astype(int)


def needs_patience(outputs: np.ndarray, space: Space) -> bool:
    """Say whether outputs can end at different optima. Those that only scale one shared kernel cannot."""
    only_scales = space.where(lambda ref: ref.name in ("raw_outputscale", "raw_noise", "raw_constant"))
    return bool((outputs[~only_scales] > 0).any())


def best_of(runs: list[Run], outputs: np.ndarray, values: Callable[[np.ndarray], np.ndarray]) -> Run:
    """Return the winner or, if other runs did better for some outputs, a fresh run that starts with their values."""
    winner = runs[0]
    vector = winner.point.vector
    value = winner.value
    for output in range(outputs.max() + 1 if len(runs) > 1 else 0):
        trials = np.stack([np.where(outputs == output, other.point.vector, vector) for other in runs[1:]])
        found = values(trials)
        if found.min() < value - 1e-4:
            vector = trials[found.argmin()]
            value = found.min()
    if vector is winner.point.vector:
        return winner
    mixed = Run(winner.point.at(vector))
    mixed.value = value
    return mixed


def pilot_of(objective: Objective, space: Space) -> Objective:
    """Make a pilot, or return the objective itself if that is cheap enough or cannot do with some of its rows."""
    if not objective.rows or (objective.rows <= MANY_ROWS and not objective.is_local and not space.has_features):
        return objective
    if space.where(lambda ref: ref.is_feature).all():
        return objective
    with torch.no_grad(), tolerating(*FAILURES, IndexError):
        space.assign(objective.model, space.present)
        pilot = objective.pilot(subset(objective.survey().x) if objective.rows > MANY_ROWS else None)
        evaluator = Evaluator([pilot], space)
        trial = Starts(pilot, space).further(1)[0]
        if np.isfinite(evaluator.values([0], trial.vector[None])[0]):
            return pilot
    return objective


def subset(x: torch.Tensor) -> np.ndarray:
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
