"""A variational GP of one latent function, with its data and its likelihood, and its fits."""

from __future__ import annotations

from collections.abc import Callable
from copy import deepcopy
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from gpytorch.distributions import MultivariateNormal
from torch import Tensor

from .._support import progress
from .._support.lazy import cached
from .._support.problems import warn
from .._support.process import muted
from .._support.shadow import own_copy, shadow
from ..aliases import ArrayLike, InputsLike, Keywords
from ..approximate.variational.assessing import assess, dependence_of_pseudo_data, distance_between, record_of
from ..approximate.variational.inputs import VariationalInputs
from ..approximate.variational.latent import Normals
from ..approximate.variational.likelihood import RowLikelihood, unvalidated
from ..approximate.variational.objective import ElboObjective
from ..approximate.variational.predictive import StandIn, latent_at, observed_at, predictive_of
from ..folds.batches import layout_of
from ..folds.cells import Cells
from ..folds.fold_rows import FoldRows
from ..folds.matching import matching_folds
from ..held_out.predictive import Predictive
from ..held_out.record import Caller, HeldOut, Provenance, Route
from ..models.history import counterpart, set_parameters, together, untrained_values
from ..models.parameters import fitted_parameters, has_free_mean, trainable
from ..models.reading import check_readable
from ..models.working_copy import adopt
from ..results.calibration.calibration import Calibration, Correction, by_fold
from .fit import Fit
from .optimise.endings import Ending
from .optimise.minimiser import Failure, Tick, minimise
from .recipe import Recipe, Refit, notes_of, with_progress
from .refit.afresh import reset_unknown
from .refit.loop import FROZEN, FitError, FoldFit, Refits, check_jobs
from .subject import Designs, ReadFolds, Rows, Subject, input_columns

# A model counts as trained if its variational distribution is more than this many standard deviations from the prior.
TRAINED = 0.05
# To match folds, an exact GP stands in for the model. Beyond this many rows it uses neighbours.
MOST_DENSE, STAND_IN_NEIGHBORS = 4000, 30
MOST_LOSS = 0.2  # This much less log density for each row is what errors about a fifth larger would cost.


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


class Variational(Subject):
    """A variational GP. Its likelihood is differentiated, so the work leaves torch's inference mode."""

    objective = "ELBO"
    takes_values_of_new_rows = True

    def refit_for(self, refit: bool | Callable[..., object] | None, n_jobs: int | None) -> Refit | None:
        if callable(refit):
            raise TypeError("for a variational model refit= is True or False, and no function: it fits as fit does")
        check_jobs(n_jobs, bool(refit))
        return Refit(Recipe(), n_jobs) if refit else None

    def rows(self) -> Rows:
        inputs = self._inputs
        return Rows(Cells(len(inputs.target)), inputs.target.device, (), inputs.inputs[0], inputs.target)

    def hold_out(self, folds: FoldRows, refit: Refit | None, caller: Caller) -> HeldOut:
        inputs = self._inputs
        with torch.inference_mode(False), torch.no_grad():
            if refit is None:
                held = assess(inputs, folds, self._provenance(caller))
                _refuse_half_trained(held, inputs)
                return held
            inputs.check_fittable()
            return refitted(self._afresh(), folds, refit, self._provenance(caller))

    def check_fit(self, options: dict[str, object]) -> None:
        self._check_options()
        for name, value in options.items():
            if value is not None:
                raise ValueError(
                    f"{name}= does not go with a variational model, which is fitted by its ELBO on all rows"
                )

    def fit(self, recipe: Recipe, read_folds: ReadFolds) -> list[Fit]:
        inputs = self._inputs
        with torch.no_grad():
            inputs.check_fittable()
            objective = ElboObjective(inputs, inputs.row_likelihood)
            ending = with_progress(lambda tick: fit_elbo(objective, recipe.starts, tick))
            ending = ending._replace(is_level=objective.write_q() and ending.is_level)
            value = objective.by_member().to(inputs.dtype)
        if not value.isfinite():
            raise ValueError("the ELBO is not finite at the end of the fit: check the likelihood and its keywords")
        notes = notes_of(ending)
        for note in notes:
            warn(note)
        keywords = {"data": None} | _detached(self.keywords) | {"likelihood": inputs.likelihood}
        fit = Fit(self.model, recipe, ending, value, notes + inputs.row_likelihood.notes, keywords)
        adopt(inputs.model, objective.model["model"])
        adopt(inputs.likelihood, objective.model["likelihood"])
        return [fit]

    @torch.no_grad()
    def predict(
        self, x: InputsLike, observation_noise: bool | float | ArrayLike, keywords: Keywords
    ) -> MultivariateNormal | Predictive:
        """Predict the function or, if the keywords give values for the new rows, their observations."""
        if "data" not in self.keywords:  # Only a fit brings it.
            check_readable(self.model)
        inputs = self._inputs
        if observation_noise is not None and not isinstance(observation_noise, bool):
            raise TypeError("for a variational model observation_noise is True or False: give variances as noise=")
        new = inputs.read_new(x, "x")
        latent = latent_at(inputs, new)
        units = inputs.units_at(new[0])
        if observation_noise or keywords:
            observed = observed_at(inputs, latent, keywords)
            return observed if units is None else observed.affine(*units)
        if units is None:
            return latent
        covariance = latent.lazy_covariance_matrix * units.scale[0].square()
        return MultivariateNormal(units.of(latent.mean), covariance)

    def matching(self, target_x: InputsLike, designs: Designs) -> FoldRows:
        inputs = self._inputs
        with torch.inference_mode(False), torch.no_grad():
            stand_in, targets = StandIn(inputs), inputs.read_new(target_x, "target_x")
        neighbors = STAND_IN_NEIGHBORS if len(inputs.target) > MOST_DENSE else None
        return matching_folds(stand_in, targets, None, neighbors, None, designs)

    def check_calibration(self) -> None:
        with torch.inference_mode(False), torch.no_grad():
            likelihood = self._inputs.row_likelihood
        if not likelihood.has_classes:
            raise ValueError(
                f"calibrate takes an exact GP or a classifier, but this is a variational model with a {likelihood.name}"
                ": use an ExactGP, with neighbors= or an InducingPointKernel if there are many rows"
            )

    @cached
    def _inputs(self) -> VariationalInputs:
        self._check_options()
        keywords = dict(self.keywords)
        with torch.inference_mode(False), torch.no_grad():
            return VariationalInputs(self.model, keywords.pop("data", None), keywords.pop("likelihood", None), keywords)

    def _afresh(self) -> VariationalInputs:
        """Give the inputs of a refit, whose model has not been trained on the held-out rows."""
        if not is_trained(self._inputs):
            return self._inputs
        likelihood = self._inputs.likelihood
        modules = together(self.model, likelihood)
        twin = shadow(modules, own_copy)

        def inputs_of_twin() -> VariationalInputs:
            keywords = self.keywords | {"likelihood": counterpart(likelihood, modules, twin)}
            return replace(self, model=counterpart(self.model, modules, twin), keywords=keywords)._inputs

        start = untrained_values(self.model, likelihood)
        set_parameters(twin, start)
        reset = reset_unknown(twin, {} if is_trained(inputs_of_twin()) else start)
        if reset.lost:
            raise reset.refusal()
        return inputs_of_twin()

    def _check_options(self) -> None:
        if self.neighbors is not None:
            raise ValueError("neighbors= does not go with a variational model, whose inducing points do that job")
        if self.trend is not None:
            raise ValueError("trend= does not go with a variational model: put the terms in its mean or its kernel")

    def _provenance(self, caller: Caller) -> Provenance:
        inputs = self._inputs
        return Provenance(
            caller._replace(names=caller.names._replace(columns=inputs.columns)),
            inputs.row_likelihood.target.to(inputs.dtype, copy=True),
            input_columns(inputs.inputs, len(inputs.target), torch.Size()),
            free_numbers=fitted_parameters(self.model, inputs.likelihood),
            level="fitted" if has_free_mean(self.model) else "fixed",
            arguments=inputs.arguments,
            is_variational=True,
            can_calibrate=inputs.row_likelihood.has_classes,
        )


def _refuse_half_trained(held: HeldOut, inputs: VariationalInputs) -> None:
    """Refuse a model whose training stopped so early that the optimal q says little of how it predicts."""
    losses = [float(problem.facts["loss"]) for problem in held.route.problems if problem.kind == "untrained q"]
    if losses and losses[0] > MOST_LOSS and is_trained(inputs):
        raise ValueError(
            "the variational distribution of this model is far from the one that maximises its ELBO: the log density "
            f"of a training row is {losses[0]:.2f} lower. Cross-validation assesses that optimum, and would promise "
            f"too small an error. Train the model for longer, or call fit(model, {', '.join(inputs.arguments)})"
        )


def _detached(value: Any) -> Any:
    """Copy any data in it, which the user may go on to change."""
    if isinstance(value, dict):
        return {name: _detached(item) for name, item in value.items()}
    if type(value) is tuple:
        return tuple(map(_detached, value))
    if isinstance(value, Tensor):
        return value.detach().clone()
    return value if isinstance(value, torch.nn.Module) else deepcopy(value)
