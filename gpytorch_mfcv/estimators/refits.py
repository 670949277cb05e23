"""Refits that repeat more than one model's fit: the fit of the power, and the choice among candidates."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import torch
from torch.distributions import Transform

from .._support.process import muted
from ..fitted import Fitted, calibrated, fit
from ..fitting.fit import Way, calibration_of, predict_by, problems_of, unfitted, way_of, went_on_by_sample
from ..fitting.optimise.minimiser import Tick
from ..fitting.recipe import Recipe, fit_to_sample
from ..fitting.refit.loop import FitError, FoldFit, Refits
from ..folds.fold_rows import FoldRows
from ..folds.folds import folds_of
from ..held_out.predictive import Predictive
from ..held_out.record import HeldOut, Names, Route
from ..held_out.warped import Warped, warn_of_runaway
from ..models.working_copy import WorkingCopy
from ..tables.frames import row_name
from .candidates import Candidate, Regression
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
    whole: Fitted, table: Regression, candidates: list[Candidate], fixed: HeldOut, n_jobs: int | None
) -> HeldOut:
    """Choose and fit a candidate again in each fold, with any fine-tuning and calibration.

    Args:
        fixed: The predictions without refits in the targets' units, which say how much the folds err together.
    """
    calibration = calibration_of(whole)
    inner_folds = None if calibration is None else calibration.folds.without_cache()
    steps = _Steps(unfitted(whole).recipe, way_of(whole), inner_folds, bool(calibration and calibration.is_refitted))
    work = partial(_fit_fold, table, candidates, steps, fixed.route, fixed.folds.without_cache())
    found = Refits(fixed.folds, fixed.layout).run(work, n_jobs)
    predictive = found.joined(fixed.layout, fixed.target)
    index = fixed.provenance.caller.names.index
    if any(candidate.transform for candidate in candidates):
        warn_of_runaway(predictive.mean, fixed.target, lambda value: row_name(int(fixed.layout.row[value]), index))
    return replace(
        fixed, predictive=predictive, joint=None, basis=None, measure=lambda: fixed.dependence, route=found.route
    )


def _fit_fold(
    table: Regression,
    candidates: list[Candidate],
    steps: _Steps,
    route: Route,
    folds: FoldRows,
    chunk: list[int],
    tick: Tick,
) -> list[FoldFit]:
    """Fit one fold. It takes only the sign of the least target from all rows, so that every target has a density."""
    (j,) = chunk
    rows = folds.training(j)
    recipe = steps.recipe
    fitted: Any
    with muted():
        try:
            (_, fitted, back), _ = table.among(rows).choose(candidates, progress=False)
            if recipe.folds is not None:
                tuning = folds_of(recipe.folds.among(rows))
                criterion = getattr(recipe.criterion, "function", recipe.criterion)
                fitted = fit(fitted, tuning, criterion, batch_size=recipe.batch_size, progress=False)
        except RuntimeError as error:
            raise FitError.of(folds.name(j), error) from error
        if recipe.exact_rows is not None:
            value = fit_to_sample(WorkingCopy(fitted.model, fitted.trend), recipe.exact_rows, tick)
            went_on_by_sample(fitted, recipe.exact_rows, value)
        predict_by(fitted, steps.way)
        if steps.calibration_folds is not None and len(inner := steps.calibration_folds.among(rows)):
            fitted = calibrated(fitted, folds_of(inner), None, Names(), "auto" if steps.is_nested else False)
        predictive = _predicted(fitted, back, table.x[folds.scored.part(j)])
    return [FoldFit({j: predictive}, problems_of(fitted), route)]


def _predicted(fitted: Fitted, back: Transform | None, x: Any) -> Predictive:
    known = fitted.model.train_targets
    predictive = observations_at(fitted, torch.as_tensor(x, device=known.device))
    return predictive if back is None else Warped.of(predictive, keeping_total(fitted, back), known)
