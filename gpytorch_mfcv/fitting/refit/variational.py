"""Fitting a variational model: to all rows, and again to the training rows of each fold."""

from __future__ import annotations

from functools import partial

import numpy as np
import torch

from ..._support import progress
from ..._support.process import muted
from ...approximate.variational.assessing import assess, dependence_of_pseudo_data, distance_between, record_of
from ...approximate.variational.inputs import VariationalInputs
from ...approximate.variational.latent import Normals
from ...approximate.variational.likelihood import RowLikelihood, unvalidated
from ...approximate.variational.objective import ElboObjective
from ...approximate.variational.predictive import predictive_of
from ...folds.batches import layout_of
from ...folds.cells import Cells
from ...folds.fold_rows import FoldRows
from ...held_out.predictive import Predictive
from ...held_out.record import HeldOut, Provenance, Route
from ...models.parameters import trainable
from ...models.working_copy import adopt
from ...results.calibration.calibration import Calibration, Correction, by_fold
from ..optimise.endings import Ending
from ..optimise.minimiser import Failure, Tick, minimise
from ..recipe import Refit
from .loop import FROZEN, FitError, FoldFit, Refits

# A model counts as trained if its variational distribution is more than this many standard deviations from the prior.
TRAINED = 0.05


def is_trained(inputs: VariationalInputs) -> bool:
    features, own, family = inputs.features
    prior = Normals(features.prior_mean, features.unexplained + features.root.square().sum(-1))
    return distance_between(own, prior, with_spread=family.is_full) > TRAINED


def fit_elbo(objective: ElboObjective, starts: int | None, tick: Tick) -> Ending:
    """Fit the trainable hyperparameters, if there are any. The objective optimises the variational distribution."""
    if not trainable(objective.model):
        return Ending(is_level=True)
    with torch.enable_grad():
        return minimise([objective], starts, tick)[0]


def refitted(inputs: VariationalInputs, folds: FoldRows, refit: Refit, provenance: Provenance) -> HeldOut:
    """Fit a copy to each fold's training rows, and predict with the model's own family of distributions."""
    layout = layout_of(folds, Cells(folds.n), inputs.target.device)
    refits = Refits(folds, layout, refit.is_unasked)
    work = partial(_fit_pool, inputs, inputs.row_likelihood, folds.without_cache(), refit, refits.pools)
    found = refits.run(work, refit.n_jobs)
    dependence = found.dependence
    held = record_of(inputs, folds, found.joined(layout), found.route, provenance, lambda: dependence)
    return held if refit.calibration_folds is None else by_fold(held, found.corrections)


def _fit_pool(
    inputs: VariationalInputs,
    likelihood: RowLikelihood,
    folds: FoldRows,
    refit: Refit,
    pools: dict[int, np.ndarray],
    chunk: list[int],
    tick: Tick,
) -> list[FoldFit]:
    """Fit a copy of the model to the training rows of one fold or pool, and predict each of its folds."""
    (j,) = chunk
    rows = folds.training_of_all(pools[j])
    objective = ElboObjective(inputs, likelihood, rows)
    try:
        found = [FROZEN]
        if trainable(objective.model):
            found = fit_elbo(objective, refit.recipe.starts, tick).problems()
    except Failure as failure:
        raise FitError.of(folds.name(j), failure.__cause__) from failure.__cause__
    everything = torch.arange(folds.n, device=inputs.target.device)

    def predicted(k: int) -> Predictive:
        own = objective
        if len(pools[j]) > 1:  # The fold takes the pool's hyperparameters, and a distribution of its own.
            own = ElboObjective(inputs, likelihood, folds.training(k))
            adopt(own.model, objective.model)
            own.log_likelihood()
        scored = torch.tensor(np.array(folds.scored.part(k)), device=everything.device)
        return predictive_of(fitted, own.latent_at(scored)[0], scored, inputs.dtype)

    with torch.no_grad(), unvalidated():
        objective.log_likelihood()
        fitted = likelihood.with_module(objective.model["likelihood"], everything)
        predictions = {k: predicted(k) for k in pools[j].tolist()}
        dependence = None
        # The dependence between folds is measured once, with the hyperparameters of the largest training set.
        if j == next(iter(pools)):
            precision = objective.mean_precision() if fitted.noise is None else 1 / fitted.noise
            dependence = dependence_of_pseudo_data(
                objective.latent_at(everything)[1], precision, fitted.noise is not None, folds
            )
    return [FoldFit(predictions, found, Route(notes=likelihood.notes), dependence, _correction(objective, rows, refit))]


@torch.no_grad()
def _correction(objective: ElboObjective, rows: np.ndarray, refit: Refit) -> Correction | None:
    """Calibrate a fitted copy on its training rows. Return ``None`` without calibration folds among those rows."""
    wanted = refit.calibration_folds
    if wanted is None or not len(folds := wanted.among(rows)):
        return None
    objective.write_q()
    index = torch.as_tensor(rows, device=objective.inputs.target.device)
    data = (tuple(x[index] for x in objective.inputs.model_inputs), objective.likelihood.target)
    conditional = objective.likelihood.conditional
    conditional.keep_rows(slice(None))
    with progress.showing(False), muted():
        own = VariationalInputs(objective.model["model"], data, conditional.likelihood, conditional.keywords)
        return Calibration.of(assess(own, folds, Provenance())).correction
