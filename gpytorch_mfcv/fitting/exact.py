"""An exact GP, or a list of them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Literal

import torch
from gpytorch import settings
from gpytorch.distributions import MultivariateNormal
from gpytorch.likelihoods import DirichletClassificationLikelihood
from gpytorch.models import GP, AbstractModelList
from linear_operator.operators import SumLinearOperator
from torch import Tensor

from .._support import progress
from .._support.lazy import cached
from .._support.precision import full_precision
from .._support.problems import warn
from .._support.progress import showing
from .._support.shadow import shadow, uncompiled
from ..aliases import ArrayLike, InputsLike, Keywords
from ..approximate.neighbors import self_check
from ..approximate.neighbors.neighborhoods import check_neighbors
from ..approximate.neighbors.new_inputs import predict_locally
from ..approximate.neighbors.problem import LocalProblem
from ..exact.kriging import FeatureKriging, Kriging, kriging_of
from ..folds.cells import Cells
from ..folds.fold_rows import FoldRows
from ..folds.matching import matching_folds
from ..held_out.normal import Normal
from ..held_out.predictive import Predictive
from ..held_out.record import Caller, HeldOut, Provenance, Route
from ..models import support, transforms
from ..models.copies import copies_in
from ..models.inducing import describe_inducing
from ..models.inputs import read_inputs, tensor_inputs
from ..models.kernels.points import side_by_side
from ..models.kernels.size import check_forward
from ..models.kernels.terms import exactly
from ..models.keywords import check_keywords, refuse
from ..models.observations import under_nan_policy
from ..models.parameters import fitted_parameters, has_free_mean, trainable
from ..models.reading import Reading, check_readable, observation_noise_at, precisely
from ..models.support import check_fittable
from ..models.trend import name_of
from ..models.working_copy import WorkingCopy, adopt
from ..selection import Options, hold_out
from ..tables.copies import COUNTED_ONCE
from .fit import Fit, State
from .optimise.endings import Ending
from .optimise.objective import Likelihood
from .recipe import Recipe, Refit, notes_of, with_progress
from .refit.exact import refitted
from .refit.loop import check_jobs
from .subject import Designs, ReadFolds, Rows, Subject, input_columns


class Exact(Subject):
    """An exact GP or a list of them. Whatever is no model at all comes here too, and is refused when it is read."""

    @property
    def is_dirichlet(self) -> bool:
        is_batch = self.model.train_targets.ndim == 2
        return isinstance(self.model.likelihood, DirichletClassificationLikelihood) and is_batch

    def members(self) -> list[Subject] | None:
        if not isinstance(self.model, AbstractModelList):
            return None
        return [replace(self, model=uncompiled(member), keywords=self._unknown) for member in self.model.models]

    def refit_for(self, refit: bool | Callable[..., object] | None, n_jobs: int | None) -> Refit | None:
        is_wanted = refit is not None and refit is not False
        check_jobs(n_jobs, is_wanted)
        if not is_wanted:
            return None
        return Refit(Recipe(self.trend, self.neighbors), n_jobs, refit if callable(refit) else None)

    def without_copies(self) -> Subject:
        if self.copies is None:
            return self
        cells = Cells(self.model.train_targets.shape[-1])
        part = WorkingCopy.of(self.model, self.trend, self._unknown).take(self.copies.others(cells.rows), cells)
        return replace(self, model=part.model, trend=part.trend, keywords=part.keywords, copies=None)

    def rows(self) -> Rows:
        reading = self._reading
        x = reading.inputs[0] if reading.inputs else None
        return Rows(reading.data.cells, reading.data.target.device, reading.inputs, x, _strata(reading))

    def known_targets(self) -> Tensor:
        return self._reading.user_target()

    def hold_out(self, folds: FoldRows, refit: Refit | None, caller: Caller) -> HeldOut:
        options = Options(self.trend, self.neighbors)
        if refit is not None:
            return refitted(self._reading, folds, options, refit, self._provenance(self._reading, caller))

        def solved(reading: Reading) -> HeldOut:
            held = hold_out(reading, folds, options, provenance=self._provenance(reading, caller))
            _ = held.residuals  # Reading them does the work.
            return held

        is_one_step = self.neighbors is None
        with progress.bar(1, "Factorising", "matrix", wanted=is_one_step and progress.is_asked_for()) as steps:
            held = precisely(self._reading, solved)
            steps.update(1)
        if self.inducing is None:
            return held
        name = describe_inducing(self.inducing)
        return replace(held, route=Route(name, (f"This is an approximation: the rows are tied through {name}.",)))

    def check_fit(self, options: dict[str, object]) -> None:
        refuse(self._unknown, "fit of an exact model")

    def fit(self, recipe: Recipe, read_folds: ReadFolds) -> list[Fit]:
        models = _separate_models(self.model)
        with torch.enable_grad():
            prepared = [_prepare(model, recipe, read_folds) for model in models]
            fits = [_run(model, *job) for model, job in zip(models, prepared, strict=True)]
        for note in (note for fit in fits for note in fit.notes):
            warn(note)
        for model, (copy, _) in zip(models, prepared, strict=True):
            adopt(model, copy.model)
        return fits

    def predict(
        self, x: InputsLike, observation_noise: bool | float | ArrayLike, keywords: Keywords
    ) -> MultivariateNormal | Predictive:
        check_keywords(check_readable(self.model).likelihood, keywords, "predict")
        check_neighbors(self.neighbors)
        if self.neighbors is not None:
            return precisely(self._to_predict(keywords), lambda own: self._locally(own, x, observation_noise))
        kriging = self._kriging(x, keywords)
        new = kriging.reading.read_new(x, "x")
        return self._observed(kriging.reading, new, kriging.at(new), observation_noise)

    def predict_mean(self, x: Tensor) -> Tensor:
        return super().predict_mean(x) if self.neighbors is not None else self._kriging(x, {}).mean_at((x,))

    def _to_predict(self, keywords: Keywords) -> Reading:
        known = replace(self, keywords=keywords).without_copies()
        if known.model is not self.model:  # Gradients must reach the model's own parameters.
            for part, own in zip(known.model.modules(), shadow(self.model).modules(), strict=True):
                part._parameters.update(own._parameters)
        return Reading(known.model, known.keywords, predicting=True, kept=self.kept_factor)

    def _kriging(self, x: InputsLike, keywords: Keywords) -> Kriging | FeatureKriging:
        """Solve the training rows, unless the fit has kept that. A function of the user's may have changed unseen."""

        def solve() -> Kriging | FeatureKriging:
            reading = self._to_predict(keywords)
            reading.read_new(x, "x")  # A mistake there must cost no time.
            return precisely(reading, lambda own: kriging_of(own, self.trend, self.inducing))

        if self.kept is None or not (self.trend is None or name_of(self.trend)):
            return solve()
        return self.kept.kriging(State(self.model, [self.trend, self.inducing, *keywords.items()]), solve)

    def _locally(
        self, reading: Reading, x: InputsLike, observation_noise: bool | float | ArrayLike
    ) -> MultivariateNormal | Predictive:
        assert self.neighbors is not None
        new = reading.read_new(x, "x")
        problem = LocalProblem.of(reading.data, self.trend, reading.inputs)
        mean, variance, ratio = predict_locally(reading, problem, new, self.neighbors)
        self_check.report(ratio, self.neighbors)
        units = reading.units_at(mean, reading.transformed(new))
        latent = Normal(mean, variance) if units is None else Normal(mean, variance).affine(*units)
        return self._observed(reading, new, latent, observation_noise)

    @staticmethod
    def _observed(
        reading: Reading,
        new: tuple[Tensor, ...],
        latent: MultivariateNormal | Predictive,
        observation_noise: bool | float | ArrayLike,
    ) -> MultivariateNormal | Predictive:
        if observation_noise is False or observation_noise is None:
            return latent
        noise = observation_noise_at(reading, new, latent.mean, observation_noise)
        if isinstance(latent, Predictive):
            return Normal(latent.mean, latent.variance + noise.diagonal(dim1=-2, dim2=-1))
        return type(latent)(latent.mean, SumLinearOperator(latent.lazy_covariance_matrix, noise))

    def matching(self, target_x: InputsLike, designs: Designs) -> FoldRows:
        refuse(self._unknown, "Folds.matching of an exact model")
        return matching_folds(self.model, target_x, self.trend, self.neighbors, self.inducing, designs)

    def check_calibration(self) -> None:
        data = self._reading.data
        if (data.batch or data.cells.tasks) and not self.is_dirichlet:
            kind = f"{data.cells.tasks} tasks" if data.cells.tasks else f"a batch of shape {tuple(data.batch)}"
            raise ValueError(f"calibrate takes a model of one output, but this one has {kind}: fit a model to each")

    def input_columns(self, x: InputsLike) -> Tensor | None:
        own = tensor_inputs(transforms.raw_inputs(self.model), self.model.train_targets)
        if input_columns(own, self.model.train_targets.shape[-1], torch.Size()) is None:
            return None
        return side_by_side([new.to(old.dtype) for new, old in zip(read_inputs(x, own[0], "x"), own, strict=True)])

    @property
    def _unknown(self) -> Keywords:
        """The keywords that the model does not hold itself. Only its likelihood could have a use for them."""
        own = getattr(self.model, "likelihood", None)
        return {name: value for name, value in self.keywords.items() if not (name == "likelihood" and value is own)}

    @cached
    def _reading(self) -> Reading:
        Options(self.trend, self.neighbors)
        check_keywords(check_readable(self.model).likelihood, self._unknown, "cross_validate")
        kept = self.kept_factor if self.shares_factor else None
        return Reading(self.model, self._unknown, self.is_for_calibration, self.inducing, kept)

    def _provenance(self, reading: Reading, caller: Caller) -> Provenance:
        """Collect the facts about the model and its data that the checks of a summary need."""
        model = self.model
        batch = reading.data.batch
        is_dirichlet = self.is_dirichlet and len(batch) == 1
        members = 1 if is_dirichlet else batch.numel()  # Each class's regression has seen the same labels.
        is_free = not getattr(model, "_is_fully_bayesian", False)
        trend = repr(name_of(self.trend)) if name_of(self.trend) else "trend"
        arguments = [] if self.trend is None else [f"trend={trend}"]
        if self.neighbors is not None:
            arguments.append(f"neighbors={self.neighbors}")
        is_one_output = is_dirichlet or not (batch or reading.data.cells.tasks)
        learns_level = has_free_mean(model) or hasattr(model, "outcome_transform") or not is_free
        level: Literal["fitted", "fixed"] = "fitted" if learns_level else "fixed"
        free_numbers = round(fitted_parameters(model) / members) if is_free else 0
        return Provenance(
            caller,
            reading.user_target().clone(),
            input_columns(reading.inputs, reading.data.cells.rows, batch),
            free_numbers=free_numbers + caller.has_fitted_power,
            level=level if self.trend is None else "per fold",
            arguments=(*arguments, *(f"{name}={name}" for name in reading.kwargs)),
            can_calibrate=is_one_output and not reading.kwargs,
            is_ensemble=transforms.is_ensemble(model),
            is_dirichlet=is_dirichlet,
            notes=caller.notes,
            has_slopes=self.trend is not None and name_of(self.trend) != "constant",
        )


def _strata(reading: Reading) -> Tensor:
    """Give what a stratified splitter is shown."""
    targets = reading.model.train_targets
    if isinstance(reading.model.likelihood, DirichletClassificationLikelihood):
        return targets.argmax(0)
    return targets if reading.units is None or reading.data.cells.observed is not None else reading.user_target()


def _separate_models(model: GP) -> list[GP]:
    if not isinstance(model, AbstractModelList):
        return [model]
    members = list(map(uncompiled, model.models))
    if sum(len(trainable(member)) for member in members) > len(trainable(model)):
        raise ValueError(
            "the models of this list share a parameter, so they cannot be fitted one at a time: give each its own "
            "modules, or train them together by SumMarginalLogLikelihood"
        )
    return members


@torch.no_grad()
def _prepare(model: GP, recipe: Recipe, read_folds: ReadFolds) -> tuple[WorkingCopy, Recipe]:
    """Make the copy that is fitted. What is wrong with the model, its data or the folds is said before the work."""
    check_fittable(model)
    transforms.check_transformed(model)
    copy = WorkingCopy.of(model, recipe.trend)
    objective = Likelihood(copy)
    if not transforms.is_botorch(model):
        support.check_call(copy.model)
    with exactly():
        check_forward(copy.model.forward, objective.inputs())
    cells = objective.cells
    targets = copy.model.train_targets
    inputs = tensor_inputs(copy.model.train_inputs, targets)
    if recipe.criterion == "marginal":
        return copy, recipe
    folds = read_folds(Rows(cells, targets.device, inputs, inputs[0] if inputs else None, targets))
    return copy, replace(recipe, folds=folds)


def _run(model: GP, copy: WorkingCopy, recipe: Recipe) -> Fit:
    """Fit a working copy, and describe how the fit ended."""
    ending = Ending(is_level=True)
    notes: tuple[str, ...] = ("There is nothing to fit, since no parameter of the model requires a gradient.",)
    if trainable(copy.model):
        ending = with_progress(lambda tick: recipe.fit([copy], [None], tick)[0])
        notes = notes_of(ending)
    copies = copies_in(copy.model)
    if copies is not None:
        notes = (f"{copies.describe(copy.model.train_targets.shape[-1])} {COUNTED_ONCE}", *notes)
    policy = settings.observation_nan_policy.value()

    @full_precision
    def value() -> Tensor:
        with torch.no_grad(), showing(False), under_nan_policy(policy):
            return recipe.last_objective(copy).by_member()

    reached = value if recipe.is_sampled(copy) else value()
    recipe.give_kernel(model, copy.model)
    return Fit(model, recipe, ending, reached, notes, {}, copies)
