"""A race: runs from several starts go side by side, and those that cannot win are dropped on the way."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch

from .lbfgs import Run, Stop, solve
from .objective import Objective
from .space import Space, Start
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
