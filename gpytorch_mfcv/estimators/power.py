"""Fitting the power of the targets by likelihood, in turns with the model's own hyperparameters."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Transform

from .._support.problems import warn
from .._support.process import muted
from ..fitted import Fitted, fit_by
from ..fitting.fit import continues
from ..fitting.recipe import Recipe
from ..held_out.power import InversePower
from ..held_out.warped import Warped
from ..loss import MultiFoldCVLoss
from .model import TableGP
from .ways import PREDICTED_AT_ONCE, observations_at

FIRST_POWER = 0.6
POWERS = np.arange(31) / 20  # The powers run from 0 to 1.5.
MOST_TURNS = 6
LEAST_GAIN = 0.5  # The model is fitted to another power only if its total log likelihood would gain this much.


class PowerFit(NamedTuple):
    """A fit to transformed targets, with the transform that leads back to the user's units."""

    fitted: Fitted
    transform: InversePower


def fit_with_power(model: TableGP, y: Tensor, recipe: Recipe, least: float, progress: bool | None = None) -> PowerFit:
    """Fit a model in train mode to the most likely power of its targets ``y``.

    Args:
        least: A number with the sign of the least target that must have a density.
    """

    def fit_to(transform: InversePower, own: Recipe) -> Fitted:
        model.set_train_data(targets=transform.inv(y))
        model.to_user_units = transform
        return fit_by(model, own, progress)

    transform = InversePower.for_targets(y, FIRST_POWER, least)
    with muted():
        first = fitted = fit_to(transform, recipe)
        for _ in range(MOST_TURNS):
            gains = _gains(fitted, y, transform)
            if not gains.max() > LEAST_GAIN:
                break
            transform = transform.with_power(float(POWERS[gains.argmax()]))
            fitted = fit_to(transform, replace(recipe, starts=1, tries_rough_part=False))
    continues(fitted, first)
    for note in fitted.notes:
        warn(note)
    return PowerFit(fitted, transform)


def keeping_total(fitted: Fitted, transform: Transform) -> Transform:
    """Give the power under which the means of a finished fit add up to its targets, if those have zeros."""
    if not isinstance(transform, InversePower):
        return transform
    transform = transform.with_power(transform.power)
    known = fitted.model.train_targets
    if not transform.is_zero(known).any():
        return transform
    some = torch.tensor(np.random.RandomState(0).permutation(len(known))[:PREDICTED_AT_ONCE], device=known.device)
    with muted():
        predicted = Warped.of(observations_at(fitted, fitted.model.train_inputs[0][some]), transform, known).mean.sum()
    total = transform(known[some]).sum()
    if predicted > 0 and total > 0:
        transform.mean_factor = (total / predicted).item()
    return transform


@torch.no_grad()
def _gains(fitted: Fitted, y: Tensor, transform: InversePower) -> np.ndarray:
    """Say how much likelier the targets are under each power, each at its best scale, from one factorisation."""
    model = fitted.model
    candidates = [transform.with_power(float(power)).inv(y) for power in POWERS]
    targets = torch.stack([torch.zeros_like(y), model.train_targets, *candidates])
    likelihood = MultiFoldCVLoss(model.likelihood, model, None, "marginal", fitted.trend, neighbors=fitted.neighbors)
    values = likelihood(model(*model.train_inputs), targets).cpu().numpy()
    squares = np.maximum(values[0] - values[1:], 1e-300)  # These are in proportion to the quadratic forms.
    return len(y) / 2 * np.log(squares[0] / squares[1:])
