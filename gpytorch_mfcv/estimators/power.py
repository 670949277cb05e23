"""Fitting the power of the targets by likelihood, in turns with the model's own hyperparameters."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._support.problems import warn
from .._support.process import muted
from ..fitted import Fitted, calibrated, fit
from ..fitting.fit import Way, calibration_of, continues, predict_by, problems_of, unfitted, way_of, went_on_by_sample
from ..fitting.optimise.minimiser import Tick
from ..fitting.recipe import Recipe, fit_to_sample
from ..fitting.refit.loop import FitError, FoldFit, Refits
from ..folds.cells import Cells
from ..folds.fold_rows import FoldRows
from ..folds.folds import folds_of
from ..held_out.power import InversePower
from ..held_out.record import HeldOut, Names, Route
from ..held_out.warped import Warped, warn_of_runaway
from ..loss import MultiFoldCVLoss
from ..models.working_copy import WorkingCopy
from ..tables.frames import row_name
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

    def fit_to(transform: InversePower, starts: int | None) -> Fitted:
        model.set_train_data(targets=transform.inv(y))
        model.to_user_units = transform
        fitted: Any = fit(model, trend=recipe.trend, neighbors=recipe.neighbors, starts=starts, progress=progress)
        return fitted

    transform = InversePower.for_targets(y, FIRST_POWER, least)
    with muted():
        first = fitted = fit_to(transform, recipe.starts)
        for _ in range(MOST_TURNS):
            gains = _gains(fitted, y, transform)
            if not gains.max() > LEAST_GAIN:
                break
            transform = transform.with_power(float(POWERS[gains.argmax()]))
            fitted = fit_to(transform, 1)
    continues(fitted, first)
    for note in fitted.notes:
        warn(note)
    return PowerFit(fitted, transform)


def keeping_total(fitted: Fitted, transform: InversePower) -> InversePower:
    """Give the transform under which the means of a finished fit add up to its targets, if those have zeros."""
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


def refitted(whole: PowerFit, fixed: HeldOut, n_jobs: int | None) -> HeldOut:
    """Fit the power, the model and any calibration again in each fold.

    Args:
        fixed: The predictions without refits in the targets' units, which say how much the folds err together.
    """
    folds = fixed.folds
    model, _, recipe = unfitted(whole.fitted)
    calibration = calibration_of(whole.fitted)
    inner_folds = None if calibration is None else calibration.folds.without_cache()
    work = partial(
        _fit_fold,
        WorkingCopy.of(model),
        whole.transform,
        recipe,
        way_of(whole.fitted),
        fixed.route,
        folds.without_cache(),
        inner_folds,
        calibration is not None and calibration.is_refitted,
    )
    found = Refits(folds, fixed.layout).run(work, n_jobs)
    predictive = found.joined(fixed.layout, fixed.target)
    index = fixed.provenance.caller.names.index
    warn_of_runaway(predictive.mean, fixed.target, lambda value: row_name(int(fixed.layout.row[value]), index))
    return replace(
        fixed, predictive=predictive, joint=None, basis=None, measure=lambda: fixed.dependence, route=found.route
    )


def _fit_fold(
    whole: WorkingCopy,
    transform: InversePower,
    recipe: Recipe,
    way: Way,
    route: Route,
    folds: FoldRows,
    calibration_folds: FoldRows | None,
    is_nested: bool,
    chunk: list[int],
    tick: Tick,
) -> list[FoldFit]:
    """Fit one fold. It takes only the sign of the least target from all rows, so that every target has a density."""
    (j,) = chunk
    rows = folds.training(j)
    model = whole.take(rows, Cells(folds.n)).model
    least = -1.0 if transform.knee is not None else 0.0 if transform.shift else 1.0
    x = whole.model.train_inputs[0]
    with muted():
        try:
            fitted, own = fit_with_power(model, transform(model.train_targets), recipe, least, progress=False)
        except RuntimeError as error:
            raise FitError.of(folds.name(j), error) from error
        if recipe.exact_rows is not None:
            value = fit_to_sample(WorkingCopy(model, recipe.trend), recipe.exact_rows, tick)
            went_on_by_sample(fitted, recipe.exact_rows, value)
        predict_by(fitted, way)
        if calibration_folds is not None and len(inner := calibration_folds.among(rows)):
            fitted = calibrated(fitted, folds_of(inner), None, Names(), "auto" if is_nested else False)
        predictive = observations_at(fitted, x[torch.tensor(folds.scored.part(j), device=x.device)])
    warped = Warped.of(predictive, keeping_total(fitted, own), model.train_targets)
    return [FoldFit({j: warped}, problems_of(fitted), route)]
