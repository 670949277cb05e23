"""The one minimiser. It races several starts, continues the best, and leaves the model at the end.

With many rows, the race is run on a pilot (see ``race``).
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial

import numpy as np
import torch
from linear_operator.utils.warnings import NumericalWarning

from ..._support.process import muted
from . import adam, race
from . import race as pilots
from .endings import FLAT, Bound, Ending, binding_bounds, ends_flat
from .lbfgs import Evaluate, Run, Stop, solve
from .objective import FAILURES, Objective
from .space import Space, Start
from .starts import FURTHER, Starts
from .together import CROWD, Evaluator

Tick = Callable[[], object]  # It is called after each evaluation, to move a progress bar.

STARTS = 1 + len(FURTHER)
# A fit has converged if no parameter (or its logarithm) moves the objective per observation faster than this.
CONVERGED = 1e-2
NEARLY_CONVERGED = 2e-2  # A user's own loop leaves a model about this level.
PRECISE = Stop(gain=3e-9, slope=3e-5, patience=3)
THRIFTY = Stop(gain=2e-5, slope=1e-4, patience=2)
ON_PILOT = Stop(gain=1e-4, slope=1e-3, iterations=100)
# Networks and inducing points creep on for thousands of iterations, in gains of uneven size.
WITH_FEATURES = Stop(gain=5e-5, slope=1e-4, patience=10)
# The first run is short, since the neighbours that it starts with may not suit the parameters that it reaches.
FIRST_ITERATIONS = 12
MOST_RUNS = 3
MOST_REFRESHES = 5
# Held-out scores often keep rising a little along a ridge of ever longer lengthscales and larger variances, until the
# covariance is singular. So fine-tuning moves no positive parameter by more than this factor.
MOST_FACTOR = 1e4
MOST_FACTOR_IN_FLOAT32 = 30.0


class Failure(Exception):
    """The error that the objective with this number could not be minimised. Its cause says why."""

    def __init__(self, number: int) -> None:
        self.number = number


class _Misread(Exception):
    """The faster code that stood in for a model does not agree with it where a run has ended."""


def minimise(objectives: Sequence[Objective], starts: int | None, tick: Tick, is_warm: bool = False) -> list[Ending]:
    """Minimise the objectives of some copies of one model. No objective's result depends on another's data.

    Args:
        starts: How many starts are each run to their end. By default there are ``STARTS``, and losers are dropped.
        is_warm: Whether the one objective's present values are those of a fit to like data, so that no race is needed.
    """
    space = Space(objectives[0].model)
    with suppress(_Misread):
        return _minimise(objectives, space, starts, tick, is_warm)
    for objective in objectives:
        objective.may_be_imitated = False
        space.assign(objective.model, space.present)
    return _minimise(objectives, space, starts, tick, is_warm)


def _minimise(
    objectives: Sequence[Objective], space: Space, starts: int | None, tick: Tick, is_warm: bool
) -> list[Ending]:
    with muted(NumericalWarning):  # Only the last point matters, and whoever uses it will get its warning.
        proposers = [Starts(objective, space) for objective in objectives]
        for proposer in proposers:
            proposer.lower_stock_floors()
        stand_ins = [objective if starts == 1 else pilots.pilot_of(objective, space) for objective in objectives]
        is_piloted = [stand_in is not objective for stand_in, objective in zip(stand_ins, objectives, strict=True)]
        if any(is_piloted) and len(objectives) > 1:
            return [_one_of_several(i, objective, space, starts, tick) for i, objective in enumerate(objectives)]
        if is_warm and is_piloted[0]:
            run = _warm_run(objectives[0], stand_ins[0], proposers[0], space)
            return [_on_all_rows(objectives[0], stand_ins[0], run, proposers[0], space, tick)]
        evaluator, candidates = _candidates(stand_ins, proposers, space, starts)
        if is_piloted[0] or objectives[0].is_local:
            run = _after_pilot(objectives[0], stand_ins[0], evaluator, candidates[0], space, tick)
            return [_on_all_rows(objectives[0], stand_ins[0], run, proposers[0], space, tick)]
        outputs = race.outputs_of(objectives[0], space)
        stop = _stop_for(objectives[0], space, _precision_for(objectives[0]))
        rules = None if starts else race.Rules(race.needs_patience(outputs, space))
        best = []
        for i, runs in enumerate(race.run_all(evaluator, candidates, stop, rules, tick)):
            winner = race.best_of(runs, outputs, partial(_values, evaluator, i))
            best.append(_level(_alone(evaluator, i, tick), winner, stop))
        # This quick look spares most objectives the slower one of ends_flat.
        sloped = evaluator.changes_from_stretching(np.stack([run.point.vector for run in best])) > 10 * FLAT
        endings = []
        for i, (objective, run) in enumerate(zip(objectives, best, strict=True)):
            point = run.point if np.isfinite(run.value) else None
            if point is not None and not evaluator.is_right_at(i, point.vector):
                raise _Misread
            ending = _end(i, objective, space, point, run.slope < CONVERGED)
            is_flat = not sloped[i] and ends_flat(objective)
            endings.append(ending._replace(is_flat=is_flat, bounds=_bounds(objective, proposers[i])))
        return endings


def fine_tune(objective: Objective, tick: Tick) -> Ending:
    """Make one run from the present values, which stays near them."""
    space = Space(objective.model)
    with muted(NumericalWarning):
        start = Starts(objective, space).first()[0]
        is_double = objective.model.train_targets.dtype == torch.float64
        reach = math.log(MOST_FACTOR if is_double else MOST_FACTOR_IN_FLOAT32) * start.units
        start = start.within(start.vector - reach, start.vector + reach)
        evaluate = _alone(Evaluator([objective], space), 0, tick)
        if not objective.is_log_density:
            values, gradients = evaluate([0], start.vector[None])
            unit = max(abs(values[0]), np.abs(gradients[0] * start.units).max())
            objective.unit = float(unit) if 0 < unit < np.inf else 1.0
        return _end(0, objective, space, *_descend(objective, evaluate, Run(start), PRECISE))


def is_at_optimum(objective: Objective) -> bool:
    """Say whether a fit would stay at the present values, and not because they lie on a plateau."""
    space = Space(objective.model)
    if space.is_default:  # Beside a huge known noise, GPyTorch's defaults have no gradient either.
        return False
    with muted():
        start = Starts(objective, space).first()[0]
        values, gradients = Evaluator([objective], space)([0], start.vector[None])
        is_level = np.isfinite(values[0]) and start.slope(gradients[0]) < NEARLY_CONVERGED
        return bool(is_level) and not ends_flat(objective)


def is_batched(objective: Objective) -> bool:
    """Say whether many objectives like this one are evaluated as one batch."""
    space = Space(objective.model)
    return Evaluator([objective] * CROWD, space, Starts(objective, space).further(1) * CROWD).batch is not None


def _precision_for(objective: Objective) -> Stop:
    """Give up the last digits where an evaluation costs more than one of ``MANY_ROWS``, as a batch's may with fewer."""
    is_costly = objective.output_shape().numel() * objective.rows**3 > pilots.MANY_ROWS**3
    return THRIFTY if is_costly else PRECISE


def _stop_for(objective: Objective, space: Space, stop: Stop) -> Stop:
    if space.has_features:
        return WITH_FEATURES
    return stop._replace(gain=max(stop.gain, objective.least_gain))


def _one_of_several(number: int, objective: Objective, space: Space, starts: int | None, tick: Tick) -> Ending:
    space.assign(objective.model, space.present)
    try:
        return minimise([objective], starts, tick)[0]
    except Failure as failure:
        raise Failure(number) from failure.__cause__


def _candidates(
    objectives: Sequence[Objective], proposers: list[Starts], space: Space, count: int | None
) -> tuple[Evaluator, list[list[Start]]]:
    """Propose each objective's starts. The first is the best of a few, as it would be for a single run."""
    more = None if count is None else count - 1
    further = [proposer.further(more) for proposer in proposers]
    near = []
    if len(objectives) > 1 or further[0]:
        near = [(own or proposer.further(1))[-1] for own, proposer in zip(further, proposers, strict=True)]
    evaluator = Evaluator(objectives, space, near)
    candidates = []
    for i, proposer in enumerate(proposers):
        if proposer.choose_periods(partial(_values, evaluator, i)):
            further[i] = proposer.further(more)
        # The present values go last, so that neighbours are chosen on the scales of the data.
        candidates.append(proposer.first()[::-1])
    owners = [i for i, own in enumerate(candidates) for _ in own]
    vectors = np.stack([start.vector for own in candidates for start in own])
    values = np.split(evaluator.values(owners, vectors), np.cumsum(list(map(len, candidates)))[:-1])
    # Reversed again, a tie goes to the present values.
    firsts = [own[::-1][row[::-1].argmin()] for own, row in zip(candidates, values, strict=True)]
    return evaluator, [[first, *others] for first, others in zip(firsts, further, strict=True)]


def _warm_run(objective: Objective, pilot: Objective, proposer: Starts, space: Space) -> Run:
    """Prepare a run from the present values. Any term that an earlier fit has switched off gets a gradient again."""
    present, *designs = proposer.first()
    limits = pilots.confined([*designs, *proposer.further(None)], space)[0]
    start = present.at(np.maximum(present.vector, limits.lower))
    return Run(
        start, None if objective.is_sampled else pilots.shape_at(start, Evaluator([pilot], space, [start]), space)
    )


def _after_pilot(
    objective: Objective, pilot: Objective, on_pilot: Evaluator, candidates: list[Start], space: Space, tick: Tick
) -> Run:
    """Race the starts on the pilot's few rows, and prepare the run on all rows from the best of them."""
    if pilot is objective:
        return Run(candidates[0])
    evaluator = Evaluator([objective], space)
    outputs = race.outputs_of(objective, space)
    rules = race.Rules(race.needs_patience(outputs, space), pilots.MARGIN)
    (runs,) = race.run_all(on_pilot, [pilots.confined(candidates, space)], ON_PILOT, rules, tick)
    winner = race.best_of(runs, outputs, partial(_values, on_pilot, 0))
    finalists = [own.point._replace(lower=space.lower, upper=space.upper) for own in race.distinct([winner, *runs])]
    if not space.is_default:
        finalists.append(candidates[0].at(space.present))
    values = _values(evaluator, 0, np.stack([start.vector for start in finalists])) if finalists[1:] else [0]
    start = finalists[int(np.argmin(values))] if finalists else candidates[0]
    if space.has_network and not objective.is_local:
        # A network that is still random may leave the pilot with no signal, and so itself with no gradient.
        (both,) = race.run_all(evaluator, [[start, candidates[0]]], WITH_FEATURES, race.Rules(rules.is_patient), tick)
        return Run(both[0].point)
    return Run(start, None if objective.is_sampled else pilots.shape_at(start, on_pilot, space))


def _on_all_rows(
    objective: Objective, pilot: Objective, run: Run, proposer: Starts, space: Space, tick: Tick
) -> Ending:
    evaluator = Evaluator([objective], space)
    is_sloped = False
    stop = _stop_for(objective, space, _precision_for(objective))
    point, is_level = _descend(objective, _alone(evaluator, 0, tick), run, stop)
    if point is not None and not evaluator.is_right_at(0, point.vector):
        raise _Misread
    ending = _end(0, objective, space, point, is_level)
    if pilot is not objective:
        space.assign(pilot.model, space.read(objective.model))
        is_sloped = not ends_flat(pilot)
    return ending._replace(is_flat=not is_sloped and ends_flat(objective), bounds=_bounds(objective, proposer))


def _bounds(objective: Objective, proposer: Starts) -> tuple[Bound, ...]:
    bounds = binding_bounds(objective, proposer.variance)
    proposer.check_floors(bounds)
    return bounds


def _descend(objective: Objective, evaluate: Evaluate, run: Run, stop: Stop) -> tuple[Start | None, bool]:
    """Run on all rows. Return the end, unless no value was finite, and whether the objective is level there."""
    if objective.is_sampled:
        return adam.descend(objective, evaluate, run.point, CONVERGED)
    solve([run], evaluate, stop._replace(iterations=FIRST_ITERATIONS) if objective.is_local else stop)
    # A line search needs fixed choices, so they are made again between runs, until that changes nothing.
    for refresh in range(MOST_REFRESHES if objective.is_local else 0):
        objective.refresh()
        before = run
        run = Run(before.point, before.shape)
        solve([run], evaluate, stop)
        is_same = refresh and abs(run.history[0] - before.value) < 1e-6
        if is_same or not run.history[0] - run.value > 1e-3:
            break
    run = _level(evaluate, run, stop)
    return (run.point if np.isfinite(run.value) else None), run.slope < CONVERGED


def _level(evaluate: Evaluate, run: Run, stop: Stop) -> Run:
    """Restart a run that stopped on a slope.

    L-BFGS-B does so on a poor model of the curvature, which a restart drops.
    """
    for _ in range(MOST_RUNS - 1):
        if run.history and not (CONVERGED <= run.slope < np.inf and run.stopped_early):
            break
        run = Run(run.point)
        solve([run], evaluate, stop._replace(patience=max(stop.patience, 3)))
    return run


def _end(number: int, objective: Objective, space: Space, point: Start | None, is_level: bool) -> Ending:
    """Leave the model at the point. If there is none, say why."""
    space.assign(objective.model, space.present if point is None else point.vector)
    if point is not None:
        objective.settle()
        return Ending(is_level)
    try:
        with torch.no_grad():
            objective.values()  # This may raise the reason.
        raise ValueError("the criterion, a prior or a gradient is not finite at the starting values")
    except FAILURES as error:
        raise Failure(number) from error


def _alone(evaluator: Evaluator, owner: int, tick: Tick) -> Evaluate:
    def evaluate(_: list[int], vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        tick()
        return evaluator([owner], vectors)

    return evaluate


def _values(evaluator: Evaluator, owner: int, vectors: np.ndarray) -> np.ndarray:
    return evaluator.values([owner] * len(vectors), vectors)
