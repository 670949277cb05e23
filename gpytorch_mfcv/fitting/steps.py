"""The steps of ``fit``: check everything, fit a copy, and only then write its values into the user's model."""

from __future__ import annotations

from collections.abc import Callable
from copy import deepcopy
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from gpytorch import settings
from gpytorch.models import AbstractModelList
from torch import Tensor

from ..aliases import FoldsLike, LabelsLike
from ..covariance.size import check_forward
from ..covariance.terms import exactly
from ..folds.checks import warn_of_mistakes
from ..folds.folds import as_folds, read_groups, rows_of
from ..indexing.layout import layout_of
from ..models import forward_checks, transforms
from ..models.inputs import tensor_inputs
from ..models.observations import under_nan_policy
from ..models.parameters import trainable
from ..models.snapshot import Snapshot
from ..models.support import check_fittable
from ..models.working_copy import WorkingCopy, adopt
from ..optimise.endings import Ending
from ..optimise.minimiser import Failure, Tick
from ..optimise.objective import Likelihood
from ..routes.variational.inputs import VariationalInputs
from ..routes.variational.objective import ElboObjective
from ..routes.variational.refitting import fit_elbo
from ..runtime.advice import warn
from ..runtime.precision import full_precision
from ..runtime.progress import bar, showing
from ..runtime.shadow import uncompiled
from ..scores import criteria
from .recipe import Recipe


class Outcome(NamedTuple):
    """The arguments of a ``Fitted``."""

    model: Any
    recipe: Recipe
    converged: bool
    value: Tensor | Callable[[], Tensor]
    notes: tuple[str, ...]
    before: Snapshot
    variational: dict[str, Any]


def fit_exact(model: Any, recipe: Recipe, folds: FoldsLike, groups: LabelsLike | None) -> list[Outcome]:
    """For each member of a list, or for the one model. None is changed until all are fitted."""
    members = _members_of(model)
    prepared = [_prepare(member, recipe, folds, groups) for member in members]
    outcomes = [_run(member, *job) for member, job in zip(members, prepared, strict=True)]
    for note in (note for outcome in outcomes for note in outcome.notes):
        warn(note)
    for member, (copy, _) in zip(members, prepared, strict=True):
        adopt(member, copy.model)
    return outcomes


def fit_variational(model: Any, recipe: Recipe, given: dict[str, Any]) -> Outcome:
    keywords = {name: value for name, value in given.items() if name not in ("data", "likelihood")}
    with torch.no_grad():
        inputs = VariationalInputs(model, given.get("data"), given.get("likelihood"), keywords)
        inputs.check_fittable()
        likelihood = inputs.row_likelihood
        objective = ElboObjective(inputs, likelihood)
        ending = _with_progress(lambda tick: fit_elbo(objective, recipe.starts, tick))
        ending = ending._replace(is_level=objective.write_q() and ending.is_level)
        value = objective.by_member().to(inputs.dtype)
    if not value.isfinite():
        raise ValueError("the ELBO is not finite at the end of the fit: check the likelihood and its keywords")
    notes = _notes_of(ending)
    for note in notes:
        warn(note)
    before = Snapshot.of(together(model, inputs.likelihood))
    adopt(inputs.model, objective.model["model"])
    adopt(inputs.likelihood, objective.model["likelihood"])
    remembers = _detached(given) | {"likelihood": inputs.likelihood}
    return Outcome(
        model, recipe, ending.converged, value, (*notes, *likelihood.notes), before, {"data": None} | remembers
    )


def _detached(value: Any) -> Any:
    """A copy of any data in it, which the user may go on to change."""
    if isinstance(value, dict):
        return {name: _detached(item) for name, item in value.items()}
    if type(value) is tuple:
        return tuple(map(_detached, value))
    if isinstance(value, Tensor):
        return value.detach().clone()
    return value if isinstance(value, torch.nn.Module) else deepcopy(value)


def together(model: Any, likelihood: Any) -> Any:
    """One module that holds all parameters."""
    if likelihood is None or likelihood in model.modules():
        return model
    return torch.nn.ModuleDict({"model": model, "likelihood": likelihood})


def apart(copy: Any, model: Any, likelihood: Any) -> tuple[Any, Any]:
    """The model and the likelihood in a copy of what :func:`together` made of them."""
    paths = {module: path for path, module in together(model, likelihood).named_modules()}
    return copy.get_submodule(paths[model]), copy.get_submodule(paths[likelihood])


def _with_progress(work: Callable[[Tick], Ending]) -> Ending:
    try:
        with bar(None, "Fitting", " steps") as steps:
            return work(lambda: steps.update(1))
    except Failure as failure:
        raise failure.__cause__ or failure from None


def _notes_of(ending: Ending) -> tuple[str, ...]:
    return tuple(problem.finding().sentences() for problem in ending.problems())


def _members_of(model: Any) -> list[Any]:
    if not isinstance(model, AbstractModelList):
        return [model]
    members = list(map(uncompiled, model.models))
    if sum(len(trainable(member)) for member in members) > len(trainable(model)):
        raise ValueError(
            "the models of this list share a parameter, so they cannot be fitted one at a time: give each its own "
            "modules, or train them together by SumMarginalLogLikelihood"
        )
    return members


def check_tuning(has_folds: bool, criterion: Any) -> bool:
    """Returns whether there is a second stage."""
    if criterion is not None:
        criteria.check_criterion(criterion)
    if criterion not in (None, "marginal") and not has_folds:
        raise ValueError("criterion= says how to fine-tune on folds, but none are given: add folds= or groups=")
    if criterion == "marginal" and has_folds:
        warn("the criterion 'marginal' is the likelihood, which ignores the folds, so there is no fine-tuning")
    if criterion == "joint":
        warn("the criterion 'joint' is unbounded, and drifts to long lengthscales and huge variances: use 'log'")
    return has_folds and criterion != "marginal"


@torch.no_grad()
def _prepare(model: Any, recipe: Recipe, folds: Any, groups: LabelsLike | None) -> tuple[WorkingCopy, Recipe]:
    """What is wrong with the model, its data or the folds is said before the work starts."""
    check_fittable(model)
    transforms.check_transformed(model)
    copy = WorkingCopy.of(model, recipe.trend)
    objective = Likelihood(copy)
    if not transforms.is_botorch(model):
        forward_checks.check_call(copy.model)
    with exactly():
        check_forward(copy.model.forward, objective.inputs())
    cells = objective.cells
    inputs = tensor_inputs(copy.model.train_inputs, copy.model.train_targets)
    if recipe.criterion == "marginal":
        return copy, recipe
    chosen = as_folds(folds, cells.rows, inputs[0] if inputs else None, read_groups(groups), copy.model.train_targets)
    warn_of_mistakes(rows_of(chosen), layout_of(rows_of(chosen), cells, copy.model.train_targets.device), inputs)
    return copy, replace(recipe, folds=chosen)


def _run(model: Any, copy: WorkingCopy, recipe: Recipe) -> Outcome:
    ending = Ending(is_level=True)
    notes: tuple[str, ...] = ("There is nothing to fit, since no parameter of the model requires a gradient.",)
    if trainable(copy.model):
        ending = _with_progress(lambda tick: recipe.fit([copy], [None], tick)[0])
        notes = _notes_of(ending)
    policy = settings.observation_nan_policy.value()

    @full_precision
    def value() -> Tensor:
        with torch.no_grad(), showing(False), under_nan_policy(policy):
            return recipe.last_objective(copy).by_member()

    reached = value if recipe.is_sampled(copy) else value()
    return Outcome(model, recipe, ending.converged, reached, notes, Snapshot.of(model), {})
