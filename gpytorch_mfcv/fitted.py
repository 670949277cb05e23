"""``fit``, and what it returns."""

from __future__ import annotations

import pickle
from collections.abc import Callable
from dataclasses import replace
from typing import Any, overload

import numpy as np
import torch
from gpytorch import Module
from gpytorch.distributions import MultivariateNormal
from gpytorch.models import AbstractModelList
from torch import Tensor

from .aliases import ArrayLike, FoldsLike, InputsLike, LabelsLike, TrendLike
from .cross_validation import Fitting, assess, assess_variational
from .fitting.recipe import Recipe
from .fitting.report import hyperparameter_table
from .fitting.steps import apart, check_tuning, fit_exact, fit_variational, together
from .folds.folds import freeze
from .held_out.provenance import Caller
from .models.keywords import refuse
from .models.snapshot import Snapshot
from .models.support import FittedModel, is_variational, remembered, unwrap
from .prediction import predict
from .results.marginals import Marginals
from .results.result import Criterion, CVResult
from .routes.neighbors.rule import Neighbors
from .routes.refit.jobs import check_jobs
from .routes.refit.refitting import Refit
from .routes.selection import Options
from .runtime.advice import warn
from .runtime.precision import full_precision
from .runtime.progress import showing
from .runtime.shadow import uncompiled
from .scores.table import Table, paragraph
from .storage import formats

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
        return self._assess(folds, groups, refit, n_jobs, progress, Caller("fit"))

    def _assess(
        self, folds: FoldsLike, groups: Any, refit: Any, n_jobs: int | None, progress: bool | None, caller: Caller
    ) -> CVResult:
        if not isinstance(refit, bool | np.bool_):
            raise TypeError(f"refit must be True or False, got {refit!r}: a function goes to cross_validate(model)")
        check_jobs(n_jobs, bool(refit))
        self._warn_if_changed()
        keywords = dict(self._variational)
        model, recipe = self._unfitted() if refit else (uncompiled(self.model), None)
        options = Options(self.trend, self.neighbors)
        if not keywords:
            how = None if recipe is None else Refit(recipe, n_jobs)
            return assess(model, folds, groups, options, how, progress, {}, caller, None if refit else self.folds)
        data, likelihood = keywords.pop("data"), keywords.pop("likelihood")
        if recipe is not None:
            model, likelihood = apart(model, self.model, likelihood)
        fitting = None if recipe is None else Fitting(recipe.starts, n_jobs)
        return assess_variational(model, folds, groups, fitting, progress, data, likelihood, keywords, caller)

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
        return together(self.model, self._variational.get("likelihood"))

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
            return Fitted(*fit_variational(model, Recipe(starts=starts), given))
    if given.get("likelihood", given) is getattr(model, "likelihood", None):
        del given["likelihood"]
    refuse(given, "fit of an exact model")
    tunes = check_tuning(folds is not None or groups is not None, criterion)
    recipe = Recipe(trend, neighbors, starts, batch_size, (criterion or "log") if tunes else "marginal")
    with torch.inference_mode(False), torch.enable_grad(), showing(progress):
        fits = [Fitted(*outcome) for outcome in fit_exact(model, recipe, freeze(folds), groups)]
    return fits if isinstance(model, AbstractModelList) else fits[0]


def _can_pickle(value: object) -> bool:
    try:
        pickle.dumps(value)
    except (pickle.PicklingError, AttributeError, TypeError):
        return False
    return True
