"""Minimising a :class:`Objective`: by L-BFGS-B on all rows, or by Adam on minibatches. The model ends at the best."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
import torch

from ..routes.neighbors.cache import STALE
from ..routes.refit.lockstep import Evaluate, Outcome, minimise
from ..routes.refit.optimiser import CONVERGED, SHARES, Ending, alone, candidate_starts, settle
from ..routes.refit.scales import ends_flat
from ..routes.refit.space import Space, Start
from ..runtime.seeding import private_seed
from .objective import Objective

Tick = Callable[[int], object]  # told of each evaluation

TOLERANCES = {"ftol": 1e-9, "gtol": 1e-4}
SHARES_FOR_NEIGHBORS = (*SHARES, 0.04)  # many rows resolve short lengthscales
FIRST_ITERATIONS = 12  # on the first neighbours, which may not suit the kernel that comes of them
MOST_RUNS = 3
MOST_SEARCHES = 5
# Held-out scores often keep rising a little along a ridge of ever longer lengthscales and larger variances, until the
# covariance is singular. So fine-tuning moves no positive parameter by more than this factor.
MOST_FACTOR = 1e4
MOST_FACTOR_IN_FLOAT32 = 30.0
STEPS = 150
RATE = 0.15
MOST_ROUNDS = 4
STEPS_BETWEEN_CHECKS = 30  # of the neighbours


def optimise(objective: Objective, from_scales: bool, tick: Tick) -> Ending:
    """
    Args:
        from_scales: Whether the scales of the data are tried as starts, beside the present values.
    """
    space = Space(objective.model)
    evaluate = _counted(alone(objective, space), tick)
    shares = SHARES if objective.options.neighbors is None else SHARES_FOR_NEIGHBORS
    starts = candidate_starts(objective, space, shares if from_scales else ())
    if from_scales:
        starts = _ranked(evaluate, starts)
    else:
        is_double = objective.model.train_targets.dtype == torch.float64
        space.confine(starts[0], math.log(MOST_FACTOR if is_double else MOST_FACTOR_IN_FLOAT32))
        if not objective.is_log_density:
            objective.unit = _natural_unit(evaluate, starts[0])

    if objective.options.batch_size is not None:
        with private_seed(1):
            converged = _by_minibatches(objective, space, evaluate, starts[0])
        with torch.no_grad():
            return Ending(converged, from_scales and ends_flat(objective.model, objective.log_likelihood))

    outcome = _on_all_rows(objective, space, evaluate, starts[0])
    if from_scales:
        return settle(objective, space, outcome, starts[1:])
    _require_finite(objective, space, outcome.vector, outcome.value)
    return Ending(outcome.slope < CONVERGED, False)


def _counted(evaluate: Evaluate, tick: Tick) -> Evaluate:
    def counted(runs: list[int], vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        tick(1)
        return evaluate(runs, vectors)

    return counted


def _ranked(evaluate: Evaluate, starts: list[Start]) -> list[Start]:
    """From the best. The last is evaluated first, so that any neighbours are found on the scales of the data."""
    values = []
    for start in starts[::-1]:
        with torch.no_grad(), private_seed(0):
            values.append(evaluate([0], start.vector[None])[0][0])
    return [starts[i] for i in np.argsort(values[::-1], kind="stable")]


def _natural_unit(evaluate: Evaluate, start: Start) -> float:
    with private_seed(0):
        values, gradients = evaluate([0], start.vector[None])
    unit = max(abs(values[0]), np.abs(gradients[0] * start.units).max())
    return float(unit) if 0 < unit < np.inf else 1.0


def _on_all_rows(objective: Objective, space: Space, evaluate: Evaluate, start: Start) -> Outcome:
    """A line search needs fixed neighbours, so they are searched for again between runs, until that changes nothing."""

    def run(vector: np.ndarray, **options: float) -> Outcome:
        """L-BFGS-B may stop early on a poor model of the curvature, which a fresh run does not inherit."""
        for _ in range(1 if options else MOST_RUNS):
            (outcome,) = minimise(evaluate, [Start(vector, start.units)], space, lambda _: None, TOLERANCES | options)
            if not outcome.slope >= CONVERGED or not outcome.stopped_early:
                break
            vector = outcome.vector
        return outcome

    if objective.options.neighbors is None:
        return run(start.vector)
    outcome = run(start.vector, maxiter=FIRST_ITERATIONS)
    for search in range(MOST_SEARCHES):
        objective.cache.clear()
        before = evaluate([0], outcome.vector[None])[0][0]
        if search and abs(before - outcome.value) < 1e-6:  # the same neighbours
            break
        outcome = run(outcome.vector)
        if not before - outcome.value > 1e-3:
            break
    return outcome


def _by_minibatches(objective: Objective, space: Space, evaluate: Evaluate, start: Start) -> bool:
    """Rounds of Adam, each with a cosine decay, until the last gradients of a round average to nothing."""
    cache = objective.cache
    cache.least_calls = STEPS_BETWEEN_CHECKS
    point = torch.tensor(start.vector / start.units, device="cpu")
    bounds = [torch.tensor(bound / start.units, device="cpu") for bound in (space.lower, space.upper)]
    last_good = start.vector
    converged = False
    for _ in range(MOST_ROUNDS):
        # It forgets sooner than is usual, since the first gradients of a fit dwarf the later ones.
        adam = torch.optim.Adam([point], RATE, betas=(0.8, 0.95))
        gradients = []
        for step in range(STEPS):
            if cache.staleness > STALE:
                cache.clear()
            vector = point.numpy() * start.units
            (value,), (gradient,) = evaluate([0], vector[None])
            if not (np.isfinite(value) and np.isfinite(gradient).all()):
                if last_good is start.vector:
                    _require_finite(objective, space, vector, np.nan)
                point.copy_(torch.from_numpy((vector + last_good) / (2 * start.units)))
                continue
            last_good = vector
            gradients.append(gradient)
            point.grad = torch.from_numpy(gradient * start.units)
            adam.param_groups[0]["lr"] = RATE * (1 + math.cos(math.pi * step / STEPS)) / 2
            adam.step()
            point.clamp_(*bounds)
        converged = _is_level(space, last_good, gradients[STEPS * 3 // 4 :], start.units)
        if converged:
            break
    space.assign(objective.model, last_good[None])
    return converged


def _is_level(space: Space, vector: np.ndarray, gradients: list[np.ndarray], units: np.ndarray) -> bool:
    """Whether the mean gradient is small, once what chance explains is taken off."""
    if len(gradients) < 2:
        return False
    mean = np.mean(gradients, 0)
    chance = 4 * np.std(gradients, 0) / math.sqrt(len(gradients))
    return space.slope(vector, np.sign(mean) * np.maximum(np.abs(mean) - chance, 0), units) < CONVERGED


def _require_finite(objective: Objective, space: Space, vector: np.ndarray, value: float) -> None:
    space.assign(objective.model, vector[None])
    if not np.isfinite(value):
        with torch.no_grad():
            objective.values()  # which may give the reason
        raise ValueError("the criterion, a prior or a gradient is not finite at the starting values")
