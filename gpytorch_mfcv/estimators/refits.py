"""Refits that repeat more than one model's fit: the fit of the power, and the choice among candidates."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch

from .._support.process import muted
from ..fitted import Fitted, calibrated, fit
from ..fitting.choice import subject_of
from ..fitting.fit import Way, calibration_of, predict_by, problems_of, unfitted, way_of, went_on_by_sample
from ..fitting.optimise.minimiser import Tick
from ..fitting.recipe import Recipe, fit_to_sample
from ..fitting.refit.loop import FitError, FoldFit, Refits
from ..folds.fold_rows import FoldRows
from ..folds.folds import folds_of
from ..held_out.normal import Normal
from ..held_out.predictive import Predictive
from ..held_out.record import Caller, HeldOut, Names, Route
from ..held_out.warped import Warped, warn_of_runaway
from ..models.working_copy import WorkingCopy
from ..tables.frames import row_name
from .candidates import Candidate, Fitting, Regression
from .power import keeping_total
from .ways import observations_at


class _Steps(NamedTuple):
    """What followed the choice of the model, and is repeated in each fold.

    Attributes:
        is_nested: Whether the calibration learnt from refits of its own.
    """

    recipe: Recipe
    way: Way
    calibration_folds: FoldRows | None
    is_nested: bool


def refitted(
    whole: Fitted, table: Regression, candidates: list[Candidate], fixed: HeldOut, may_share: bool, n_jobs: int | None
) -> HeldOut:
    """Choose and fit a candidate again in each fold, with any fine-tuning and calibration.

    Args:
        fixed: The predictions without refits in the targets' units, which say how much the folds err together.
        may_share: Whether many folds may share their fits.
    """
    calibration = calibration_of(whole)
    inner_folds = None if calibration is None else calibration.folds.without_cache()
    steps = _Steps(unfitted(whole).recipe, way_of(whole), inner_folds, bool(calibration and calibration.is_refitted))
    refits = Refits(fixed.folds, fixed.layout, may_share)
    work = partial(_fit_pool, table, candidates, steps, fixed.route, fixed.folds.without_cache(), refits.pools)
    found = refits.run(work, n_jobs)
    predictive = found.joined(fixed.layout, fixed.target)
    index = fixed.provenance.caller.names.index
    if any(candidate.transform for candidate in candidates):
        warn_of_runaway(predictive.mean, fixed.target, lambda value: row_name(int(fixed.layout.row[value]), index))
    return replace(
        fixed, predictive=predictive, joint=None, basis=None, measure=lambda: fixed.dependence, route=found.route
    )


def _fit_pool(
    table: Regression,
    candidates: list[Candidate],
    steps: _Steps,
    route: Route,
    folds: FoldRows,
    pools: dict[int, np.ndarray],
    chunk: list[int],
    tick: Tick,
) -> list[FoldFit]:
    """Fit one pool of folds. Of their targets it knows only the sign of the least, so that each has a density."""
    (j,) = chunk
    pool = pools[j]
    rows = folds.training_of_all(pool)
    recipe = steps.recipe
    fitted: Any
    with muted():
        try:
            (candidate, fitted, back), _ = table.among(rows).choose(candidates, progress=False)
            # The earliest forecast may have no folds in its past, and then nothing to be tuned or calibrated on.
            if recipe.folds is not None and len(tuning := recipe.folds.among(rows)):
                criterion: Any = getattr(recipe.criterion, "function", recipe.criterion)
                fitted = fit(fitted, folds_of(tuning), criterion, batch_size=recipe.batch_size, progress=False)
        except RuntimeError as error:
            raise FitError.of(folds.name(j), error) from error
        if recipe.exact_rows is not None:
            value = fit_to_sample(WorkingCopy(fitted.model, fitted.trend), recipe.exact_rows, tick)
            went_on_by_sample(fitted, recipe.exact_rows, value)
        predict_by(fitted, steps.way)
        if steps.calibration_folds is not None and len(inner := steps.calibration_folds.among(rows)):
            fitted = calibrated(fitted, folds_of(inner), None, Names(), "auto" if steps.is_nested else False)
        known = fitted.model.train_targets
        if len(pool) == 1 and table.variances is None:
            parts = [observations_at(fitted, known.new_tensor(table.x[folds.scored.part(j)]))]
        else:
            parts = _in_closed_form(Fitting(candidate, fitted, back), table, folds.only(pool))
        if back is not None:
            back = keeping_total(fitted, back)
            parts = [Warped.of(part, back, known) for part in parts]
    return [FoldFit(dict(zip(pool.tolist(), parts, strict=True)), problems_of(fitted), route)]


@torch.no_grad()
def _in_closed_form(fitting: Fitting, table: Regression, folds: FoldRows) -> list[Predictive]:
    """Predict each of some folds from all its training rows, with what a fit to fewer rows has learnt."""
    model = table.model(fitting.candidate).eval()
    model.covar_module = fitting.fitted.model.covar_module  # It may have got a rough part.
    model.load_state_dict(fitting.fitted.model.state_dict())
    if fitting.back is not None:
        model.set_train_data(targets=fitting.back.inv(model.train_targets.new_tensor(table.y)))
    subject = replace(subject_of(fitting.fitted), model=model, copies=None)
    held = subject.hold_out(folds, None, Caller())
    moments = (held.predictive.mean, held.predictive.variance, held.predictive.latent_variance())
    parts: list[Predictive] = []
    for values in map(held.layout.values_of, range(len(folds))):
        mean, variance, latent = (own[values] for own in moments)
        normal = Normal(mean, variance, latent_variance=latent)
        inputs = subject.input_columns(model.train_inputs[0][held.layout.row[values]])
        parts.append(normal if subject.calibration is None else subject.calibration.applied(normal, inputs))
    return parts
