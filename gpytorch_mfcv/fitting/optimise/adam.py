"""Rounds of Adam on minibatches, each with a cosine decay, until the last gradients of a round average to nothing."""

from __future__ import annotations

import math

import numpy as np
import torch

from .lbfgs import Evaluate
from .objective import Objective
from .space import Start

STEPS = 150
RATE = 0.15
MOST_ROUNDS = 4


def descend(objective: Objective, evaluate: Evaluate, start: Start, level: float) -> tuple[Start | None, bool]:
    """Run Adam. Return the last point with a finite value, if any, and whether no slope there exceeds ``level``."""
    steps = torch.zeros(len(start.vector), dtype=torch.float64, device="cpu")
    bounds = [torch.from_numpy((bound - start.vector) / start.units) for bound in (start.lower, start.upper)]
    last_good = None
    for _ in range(MOST_ROUNDS):
        # It forgets sooner than is usual, since the first gradients of a fit dwarf the later ones.
        adam = torch.optim.Adam([steps], RATE, betas=(0.8, 0.95))
        gradients = []
        for step in range(STEPS):
            if objective.is_stale():
                objective.refresh()
            point = start.at(start.vector + start.units * steps.numpy())
            (value,), (gradient,) = evaluate([0], point.vector[None])
            if not (np.isfinite(value) and np.isfinite(gradient).all()):
                if last_good is None:
                    return None, False
                halfway_back = (point.vector + last_good.vector) / 2
                steps.copy_(torch.from_numpy((halfway_back - start.vector) / start.units))
                continue
            last_good = point
            gradients.append(gradient)
            steps.grad = torch.from_numpy(gradient * start.units)
            adam.param_groups[0]["lr"] = RATE * (1 + math.cos(math.pi * step / STEPS)) / 2
            adam.step()
            steps.clamp_(*bounds)
        if last_good is not None and slope_beyond_chance(last_good, gradients[STEPS * 3 // 4 :]) < level:
            return last_good, True
    return last_good, False


def slope_beyond_chance(point: Start, gradients: list[np.ndarray]) -> float:
    """Measure the slope of the mean gradient, after four of its standard errors are taken off."""
    if len(gradients) < 2:
        return np.inf
    mean = np.mean(gradients, 0)
    chance = 4 * np.std(gradients, 0) / math.sqrt(len(gradients))
    return point.slope(np.sign(mean) * np.maximum(np.abs(mean) - chance, 0))
