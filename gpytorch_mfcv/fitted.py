"""``fit``, and what it returns."""

from __future__ import annotations

import pickle
from collections.abc import Callable
from copy import deepcopy
from dataclasses import replace
from typing import Any, NamedTuple, overload

import numpy as np
import torch
from gpytorch import Module, settings
from gpytorch.distributions import MultivariateNormal
from gpytorch.models import AbstractModelList
from torch import Tensor

from .aliases import ArrayLike, FoldsLike, InputsLike, LabelsLike, TrendLike
from .covariance.size import check_forward
from .covariance.terms import exactly
from .cross_validation import Fitting, assess, assess_variational, cross_validate
from .fitting.recipe import Recipe
from .fitting.report import hyperparameter_table
from .folds.checks import warn_of_mistakes
from .folds.folds import Folds, as_folds, freeze, read_groups, rows_of
from .indexing.layout import layout_of
from .models import forward_checks, transforms
from .models.inputs import tensor_inputs
from .models.keywords import refuse
from .models.observations import under_nan_policy
from .models.parameters import trainable
from .models.snapshot import Snapshot
from .models.support import FittedModel, check_fittable, is_variational, remembered, unwrap
from .models.working_copy import WorkingCopy, adopt
from .optimise.endings import Ending
from .optimise.minimiser import Failure, Tick
from .optimise.objective import Likelihood
from .prediction import predict
from .results import criteria
from .results.context import FITTED_REFIT
from .results.marginals import Marginals
from .results.result import Criterion, CVResult, amend, context_of
from .results.table import Table, paragraph
from .routes.neighbors.rule import Neighbors
from .routes.refit.jobs import check_jobs
from .routes.refit.refitting import Refit
from .routes.selection import Options
from .routes.variational.inputs import VariationalInputs
from .routes.variational.objective import ElboObjective
from .routes.variational.refitting import fit_elbo
from .runtime.advice import Finding, warn
from .runtime.precision import full_precision
from .runtime.progress import bar, showing
from .runtime.shadow import uncompiled
from .storage import formats

TOO_HOPEFUL = Finding(
    "flattered",
    "The model was fine-tuned on these same folds, so these figures are too hopeful.",
    f"Assess it on other folds, or call {FITTED_REFIT}.",
)
CHANGED = (
    "the model's parameters or data have changed since this fit, and it is used as it is now: call fit again, or "
    "keep a copy.deepcopy of a fit that you want to go back to"
)


class Fitted(FittedModel):
    """A fitted model, with all that its fit was given. :func:`fit` makes it, and it prints as text or HTML.

    Attributes:
        model: The model that was given to :func:`fit`, and not a copy.
        converged: Whether every stage of the fit reached an optimum.
        notes: The warnings that the fit gave.
        trend: That of the fit.
        neighbors: Those of the fit.
        folds: Those that the model was fine-tuned on, or ``None``.
    """

    __module__ = "gpytorch_mfcv"  # the name under which it is pickled

    def __init__(
        self,
        model: Module,
        recipe: Recipe,
        converged: bool,
        value: Tensor | Callable[[], Tensor],
        notes: tuple[str, ...],
        before: Snapshot,
        variational: dict[str, Any],
    ) -> None:
        self.model = model
        self._variational = variational
        self.converged = converged
        self.notes = notes
        self.trend = recipe.trend
        self.neighbors = recipe.neighbors
        self.folds = recipe.folds
        self._value = value
        self._recipe: Recipe | None = recipe
        self._before: Snapshot | None = before
        self._after: Snapshot | None = Snapshot.of(self._modules())

    @property
    def value(self) -> Tensor:
        """What the last stage maximised, as :class:`MultiFoldCVLoss` gave it at the moment of the fit, on all rows.

        After a fit by minibatches it is computed when first read, which takes one pass over the data.
        """
        if not isinstance(self._value, Tensor):
            self._value = self._value()
        return self._value

    def cross_validate(
        self,
        folds: FoldsLike = None,
        *,
        groups: LabelsLike | None = None,
        refit: bool = False,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> CVResult:
        """Assess the model, with the trend, the neighbours or the data of the fit.

        Args:
            folds: Anything that :class:`Folds` takes. By default, ten random folds.
            groups: One label per row, as for :func:`~gpytorch_mfcv.cross_validate`.
            refit: Repeat the whole fit, fine-tuning included, on each fold's training rows, from the values that the
                model had before :func:`fit`. Then nothing that is fitted has seen the held-out rows.
            n_jobs: With ``refit``, as for :func:`~gpytorch_mfcv.cross_validate`.
            progress: Whether to show a progress bar. By default, one appears in a long run.

        Returns:
            The held-out predictions. Without ``refit`` they are those of the model as it is now, and a warning says
            if it has changed since the fit, other than by :func:`rescale`.
        """
        if not isinstance(refit, bool | np.bool_):
            raise TypeError(f"refit must be True or False, got {refit!r}: a function goes to cross_validate(model)")
        check_jobs(n_jobs, bool(refit))
        self._warn_if_changed()
        keywords = dict(self._variational)
        if refit:
            model, recipe = self._unfitted()
            if not keywords:
                options = Options(self.trend, self.neighbors)
                return assess(model, folds, groups, options, Refit(recipe, n_jobs), progress, {})
            data = keywords.pop("data")
            model, likelihood = _apart(model, self.model, keywords.pop("likelihood"))
            how = Fitting(recipe.starts, n_jobs)
            return assess_variational(model, folds, groups, how, progress, data, likelihood, keywords)
        keywords |= {"groups": groups, "neighbors": self.neighbors, "progress": progress}
        result = cross_validate(self.model, folds, self.trend, **keywords)
        if self.folds is not None and _share_most(result.folds, self.folds):
            result.notes = (*result.notes, TOO_HOPEFUL.found)
            amend(result, findings=(*context_of(result).findings, TOO_HOPEFUL))
        return amend(result, refit_call=FITTED_REFIT)

    def predict(
        self, x: InputsLike, *, observation_noise: bool | float | ArrayLike = False, **per_row: object
    ) -> MultivariateNormal | Marginals:
        """Predict at new inputs, with the trend and the neighbours of the fit.

        Args:
            x: The new inputs, with the columns of the training inputs.
            observation_noise: By default the function is predicted. ``True`` predicts new observations, and so for a
                classifier gives probabilities. An exact model also takes variances in the units of the targets.
            **per_row: For a variational model, the likelihood's values for the new rows, such as an exposure. They
                imply ``observation_noise=True``.

        Returns:
            The posterior or, with neighbours and for a variational model's observations, the mean and the variance of
            each point. It is that of the model as it is now, and a warning says if that has changed since the fit,
            other than by :func:`rescale`.
        """
        if not self._variational:
            refuse(per_row, "predict of an exact model's fit")
        options: dict[str, Any] = per_row
        return predict(self, x, observation_noise=observation_noise, **options)

    def _modules(self) -> Any:
        return _together(self.model, self._variational.get("likelihood"))

    def _warn_if_changed(self) -> None:
        if self._after is not None and self._after.differs_from(self._modules()):
            warn(CHANGED)

    def _unfitted(self) -> tuple[Any, Recipe]:
        if self._before is None or self._recipe is None:
            raise ValueError(
                "refit=True cannot repeat this fit, which was stored without its starting values or with a criterion "
                "that cannot be pickled: call fit on a fresh model"
            )
        if not self._before.fits(self._modules()):
            raise ValueError("refit=True cannot repeat this fit, as the model has other parameters now: call fit again")
        return self._before.restored(self._modules()), replace(self._recipe, trend=self.trend, neighbors=self.neighbors)

    def __repr__(self) -> str:
        return "\n\n".join([*self._opening(), *(table.text() for table in self._tables())])

    def _repr_html_(self) -> str:
        return "".join([*map(paragraph, self._opening()), *(table.html() for table in self._tables())])

    def _opening(self) -> list[str]:
        parts = [type(self.model).__name__, "converged" if self.converged else "not converged"]
        if self.trend is not None:
            parts.append(f"trend={self.trend!r}" if isinstance(self.trend, str) else "with a trend")
        if self.neighbors is not None:
            parts.append(f"neighbors={self.neighbors}")
        if self.folds is not None:
            parts.append(f"fine-tuned on {len(self.folds)} folds")
        title = f"Fitted({', '.join(parts)})"
        if self._after is None:
            return [title]
        what = (
            "ELBO" if self._variational else "log likelihood" if self.folds is None else "criterion of the fine-tuning"
        )
        values = ", ".join(f"{x:.4g}" for x in self.value.flatten().tolist())
        return [title, *self.notes, f"The value (the {what} for each row, with any priors) is {values}."]

    def _tables(self) -> list[Table]:
        if self._after is None or not self._after.fits(self._modules()) or not self._after.parameters:
            return []
        return [hyperparameter_table(self._after.restored(self._modules()))]

    def __getstate__(self) -> dict[str, Any]:
        state = {
            name: getattr(self, name)
            for name in ("model", "converged", "notes", "trend", "neighbors", "folds", "_variational")
        }
        snapshots = [None if snapshot is None else tuple(snapshot) for snapshot in (self._before, self._after)]
        recipe = self._recipe
        plain = None
        if recipe is not None and _can_pickle(recipe.criterion):
            plain = {"starts": recipe.starts, "batch_size": recipe.batch_size, "criterion": recipe.criterion}
        return formats.stamped(state | {"_value": self.value, "recipe": plain, "snapshots": snapshots})

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = formats.opened(state, "fit")
        plain = state.pop("recipe")
        self._before, self._after = (None if fields is None else Snapshot(*fields) for fields in state.pop("snapshots"))
        vars(self).update(state)
        self._recipe = None if plain is None else Recipe(self.trend, self.neighbors, folds=self.folds, **plain)


@overload
def fit(
    model: AbstractModelList,
    folds: FoldsLike = ...,
    criterion: Criterion | None = ...,
    trend: TrendLike = ...,
    **options: object,
) -> list[Fitted]: ...


@overload
def fit(  # type: ignore[overload-cannot-match]  # to mypy, all of GPyTorch's classes are alike
    model: Module, folds: FoldsLike = ..., criterion: Criterion | None = ..., trend: TrendLike = ..., **options: object
) -> Fitted: ...


@full_precision  # type: ignore[misc]
def fit(
    model: Module | Fitted,
    folds: FoldsLike = None,
    criterion: Criterion | None = None,
    trend: TrendLike = None,
    *,
    groups: LabelsLike | None = None,
    neighbors: Neighbors | None = None,
    batch_size: int | None = None,
    starts: int | None = None,
    progress: bool | None = None,
    data: tuple[InputsLike, ArrayLike] | None = None,
    likelihood: Module | None = None,
    **unknown: object,
) -> Fitted | list[Fitted]:
    """Fit a model's hyperparameters in place: by likelihood and then, if folds are given, by cross-validation.

    The fit tries the present values and several starting points on the scales of the data, so inputs and targets may
    be in any units. It gives the same result on every call, honours priors, constraints and frozen parameters, and
    leaves the model's mode and the global random state alone. If it fails or is interrupted, the model is as it was.
    It warns if it does not converge, or if a bound holds it back.

    Args:
        model: An ``ExactGP`` with its training data, a list of them, or one of BoTorch's. A variational GP is fitted
            by its ELBO, q included, and takes no folds, trend or neighbours. A :class:`Fitted` is fitted again.
        folds: Folds that mimic the prediction you will make, to fine-tune on: anything that :class:`Folds` takes.
            By default there is no fine-tuning.
        criterion: What fine-tuning maximises, as for :class:`MultiFoldCVLoss`. By default ``"log"``.
        trend: A linear model whose coefficients are estimated, as for :class:`MultiFoldCVLoss`. The likelihood is
            then the restricted one (REML).
        groups: One label per row, as in scikit-learn: alone, with a number of folds, or with a splitter.
        neighbors: Predict each value from so many nearest rows, or from :class:`Informative` ones. They are searched
            for again as the kernel changes.
        batch_size: With ``neighbors``, the rows that each step of Adam scores. By default, more than 10,000 rows are
            fitted by minibatches of 512, and fewer all at once by L-BFGS-B. Minibatches have a private seed.
        starts: How many starting points to run from; 1 is a single run. By default five are tried, and those that
            fall behind are dropped.
        progress: Whether to show a progress bar. By default, one appears in a long run.
        data: The training inputs and targets of a variational model, which does not keep them.
        likelihood: The likelihood of a variational model, unless the model holds it as ``model.likelihood``.
        **unknown: The keywords of that likelihood, such as an exposure for each row. Any other keyword is an error
            that says what to write instead.

    Returns:
        The fit, whose ``cross_validate`` and ``predict`` use the same trend and neighbours. A list of models gives a
        list of them.

    Example:
        >>> import torch
        >>> import gpytorch
        >>> from gpytorch_mfcv import fit
        >>> x = torch.rand(100, 2, dtype=torch.float64)
        >>> class GP(gpytorch.models.ExactGP):
        ...     def __init__(self, x, y):
        ...         super().__init__(x, y, gpytorch.likelihoods.GaussianLikelihood())
        ...         self.kernel = gpytorch.kernels.ScaleKernel(gpytorch.kernels.MaternKernel())
        ...
        ...     def forward(self, x):
        ...         return gpytorch.distributions.MultivariateNormal(0 * x[:, 0], self.kernel(x))
        >>> model = GP(x, x.sum(-1).sin() + 0.1 * torch.randn(100)).double()
        >>> site = torch.arange(100) // 5
        >>> fitted = fit(model)
        >>> fitted.converged
        True
        >>> fitted.cross_validate(site).residuals.shape
        torch.Size([100])
    """
    given = {name: value for name, value in (("data", data), ("likelihood", likelihood)) if value is not None}
    given = remembered(model) | given | unknown
    model, trend, neighbors = unwrap(model, trend, neighbors)
    if is_variational(model):
        Options(trend, neighbors).check_variational()
        for name, value in {"folds": folds, "groups": groups, "criterion": criterion, "batch_size": batch_size}.items():
            if value is not None:
                raise ValueError(
                    f"{name}= does not go with a variational model, which is fitted by its ELBO on all rows"
                )
        with torch.inference_mode(False), showing(progress):
            return _fit_variational(model, Recipe(starts=starts), given)
    if given.get("likelihood", given) is getattr(model, "likelihood", None):
        del given["likelihood"]
    refuse(given, "fit of an exact model")
    members = _members_of(model)
    tunes = _check_tuning(folds is not None or groups is not None, criterion)
    recipe = Recipe(trend, neighbors, starts, batch_size, (criterion or "log") if tunes else "marginal")
    folds = freeze(folds)
    with torch.inference_mode(False), torch.enable_grad(), showing(progress):
        prepared = [_prepare(member, recipe, folds, groups) for member in members]
        done = [_run(*job) for job in prepared]
    for note in (note for one in done for note in one.notes):
        warn(note)
    fits = []
    for member, (copy, own), one in zip(members, prepared, done, strict=True):
        before = Snapshot.of(member)
        adopt(member, copy.model)
        fits.append(Fitted(member, own, one.converged, one.value, one.notes, before, {}))
    return fits if isinstance(model, AbstractModelList) else fits[0]


def _fit_variational(model: Any, recipe: Recipe, given: dict[str, Any]) -> Fitted:
    keywords = {name: value for name, value in given.items() if name not in ("data", "likelihood")}
    with torch.no_grad():
        inputs = VariationalInputs(model, given.get("data"), given.get("likelihood"), keywords)
        inputs.check_fittable()
        likelihood = inputs.row_likelihood(inputs.features()[1])
        objective = ElboObjective(inputs, likelihood)
        ending = _with_progress(lambda tick: fit_elbo(objective, recipe.starts, tick))
        ending = ending._replace(is_level=objective.write_q() and ending.is_level)
        value = objective.by_member().to(inputs.dtype)
    if not value.isfinite():
        raise ValueError("the ELBO is not finite at the end of the fit: check the likelihood and its keywords")
    notes = _notes_of(ending)
    for note in notes:
        warn(note)
    before = Snapshot.of(_together(model, inputs.likelihood))
    adopt(inputs.model, objective.model["model"])
    adopt(inputs.likelihood, objective.model["likelihood"])
    remembers = _detached(given) | {"likelihood": inputs.likelihood}
    return Fitted(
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


def _together(model: Any, likelihood: Any) -> Any:
    """One module that holds all parameters."""
    if likelihood is None or likelihood in model.modules():
        return model
    return torch.nn.ModuleDict({"model": model, "likelihood": likelihood})


def _apart(copy: Any, model: Any, likelihood: Any) -> tuple[Any, Any]:
    """The model and the likelihood in a copy of what :func:`_together` made of them."""
    paths = {module: path for path, module in _together(model, likelihood).named_modules()}
    return copy.get_submodule(paths[model]), copy.get_submodule(paths[likelihood])


def _with_progress(work: Callable[[Tick], Ending]) -> Ending:
    try:
        with bar(None, "Fitting", " steps") as steps:
            return work(lambda: steps.update(1))
    except Failure as failure:
        raise failure.__cause__ or failure from None


def _notes_of(ending: Ending) -> tuple[str, ...]:
    return tuple(problem.placed("").sentences() for problem in ending.problems())


class _Done(NamedTuple):
    converged: bool
    value: Tensor | Callable[[], Tensor]
    notes: tuple[str, ...]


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


def _check_tuning(has_folds: bool, criterion: Any) -> bool:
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


def _run(copy: WorkingCopy, recipe: Recipe) -> _Done:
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

    return _Done(ending.converged, value if recipe.is_sampled(copy) else value(), notes)


def _can_pickle(value: object) -> bool:
    try:
        pickle.dumps(value)
    except (pickle.PicklingError, AttributeError, TypeError):
        return False
    return True


def _share_most(assessed: Folds, tuned: Folds) -> bool:
    """Whether at least half of the folds of either score the same rows as a fold of the other, in any order."""
    if assessed.n != tuned.n:
        return False
    marks = np.random.default_rng(0).integers(2**62, size=assessed.n, dtype=np.uint64)
    scored = [rows_of(folds).scored for folds in (assessed, tuned)]
    sums = [np.add.reduceat(marks[rows.values], rows.starts[:-1]) for rows in scored]
    return 2 * len(np.intersect1d(sums[0], sums[1])) >= min(len(assessed), len(tuned))
