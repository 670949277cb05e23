"""Cross-validation of a model, or of any Gaussian distribution."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, overload

import numpy as np
import torch
from gpytorch.distributions import MultivariateNormal
from gpytorch.likelihoods import DirichletClassificationLikelihood, Likelihood
from gpytorch.models import AbstractModelList, ApproximateGP, ExactGP
from torch import Tensor, nn

from .aliases import ArrayLike, FoldsLike, InputsLike, LabelsLike, TrendLike
from .covariance.points import side_by_side
from .fitting.recipe import Recipe
from .folds.checks import warn_of_mistakes
from .folds.folds import Folds, as_folds, freeze, read_groups, rows_of
from .held_out.provenance import Caller, Provenance, Route
from .held_out.record import HeldOut
from .models.inputs import read_inputs
from .models.keywords import check_keywords, plain_flag, refuse
from .models.observations import Observations
from .models.parameters import fitted_numbers, has_free_mean
from .models.reading import Reading, check_readable
from .models.rescaling import factor_range
from .models.support import FittedModel, broadcasts, check_normal, is_variational, remembered
from .models.transforms import is_ensemble
from .results.result import CVResult
from .routes.exact.methods import exact
from .routes.neighbors.rule import Informative, Neighbors
from .routes.refit.jobs import check_jobs
from .routes.refit.refitting import Refit, refitted
from .routes.selection import Options, hold_out
from .routes.variational import assessing
from .routes.variational import refitting as variational_refitting
from .routes.variational.inputs import VariationalInputs
from .runtime.precision import full_precision
from .runtime.progress import bar, showing
from .runtime.shadow import uncompiled
from .structures.system import System


@overload
def cross_validate(
    model: ExactGP | ApproximateGP,
    folds: FoldsLike = ...,
    trend: TrendLike = ...,
    *,
    groups: LabelsLike | None = ...,
    neighbors: Neighbors | None = ...,
    refit: bool | Callable[..., object] = ...,
    n_jobs: int | None = ...,
    progress: bool | None = ...,
    data: tuple[InputsLike, ArrayLike] | None = ...,
    likelihood: Likelihood | None = ...,
    **kwargs: object,
) -> CVResult: ...


@overload
def cross_validate(  # type: ignore[overload-cannot-match]  # to mypy, all of GPyTorch's classes are alike
    model: AbstractModelList,
    folds: FoldsLike = ...,
    trend: TrendLike = ...,
    *,
    groups: LabelsLike | None = ...,
    neighbors: Neighbors | None = ...,
    refit: bool | Callable[..., object] = ...,
    n_jobs: int | None = ...,
    progress: bool | None = ...,
    data: None = ...,
    likelihood: None = ...,
    **kwargs: object,
) -> list[CVResult]: ...


@overload
def cross_validate(  # type: ignore[overload-cannot-match]
    model: nn.Module | FittedModel,
    folds: FoldsLike = ...,
    trend: TrendLike = ...,
    *,
    groups: LabelsLike | None = ...,
    neighbors: Neighbors | None = ...,
    refit: bool | Callable[..., object] = ...,
    n_jobs: int | None = ...,
    progress: bool | None = ...,
    data: tuple[InputsLike, ArrayLike] | None = ...,
    likelihood: Likelihood | None = ...,
    **kwargs: object,
) -> CVResult: ...


@full_precision
def cross_validate(
    model: nn.Module | FittedModel,
    folds: FoldsLike = None,
    trend: TrendLike = None,
    *,
    groups: LabelsLike | None = None,
    neighbors: Neighbors | None = None,
    refit: bool | Callable[..., object] = False,
    n_jobs: int | None = None,
    progress: bool | None = None,
    data: tuple[InputsLike, ArrayLike] | None = None,
    likelihood: Likelihood | None = None,
    **kwargs: object,
) -> CVResult | list[CVResult]:
    """Predict each fold of a model's training data from the other rows.

    The model may be in either mode, and is left as it was. Without ``refit``, its hyperparameters and transforms
    are taken as they are, although they have seen the held-out rows.

    Args:
        model: An ``ExactGP``, a list of them, a variational GP of one latent function, or one of BoTorch's models.
            A :class:`Fitted` brings its own trend, neighbours and data, and ``refit=True`` then repeats its fit.
        folds: Which rows are held out together: anything that :class:`Folds` takes. By default, ten random folds.
        trend: A linear model whose coefficients are estimated without each fold, as for :class:`MultiFoldCVLoss`.
        groups: One label per row, as in scikit-learn: alone, with a number of folds, or with a splitter.
        neighbors: Predict each value from so many nearest training rows, or from :class:`Informative` ones, in time
            and memory linear in the rows.
        refit: Fit a copy of the model to each fold's training rows as :func:`fit` would, from its present values:
            so **pass a model that is not yet fitted**. Or a function that fits the copy it is given; if it
            has an argument ``rows``, that gets the indices of the training rows.
        n_jobs: With ``refit``, how many folds joblib fits at once; -1 for every core. Results do not depend on it.
        progress: Whether to show a progress bar. By default, one appears in a long run.
        data: The training inputs and targets of a variational model, which does not keep them.
        likelihood: The likelihood of a variational model, unless the model holds it as ``model.likelihood``.
        **kwargs: Passed to the likelihood, such as ``noise=`` or an exposure, with one value for each row.

    Returns:
        The held-out predictions, without gradients. A list of models gives a list of them.

    Example:
        >>> import torch
        >>> from gpytorch_mfcv import cross_validate
        >>> from gpytorch_mfcv.estimators import GPRegressor
        >>> x = torch.rand(100, 2, dtype=torch.float64)
        >>> y = (3 * x).sum(-1).sin() + 0.1 * torch.randn(100)
        >>> model = GPRegressor(trend=None).fit(x, y).model_  # or any ExactGP
        >>> site = torch.arange(100) // 5
        >>> result = cross_validate(model, folds=site)
        >>> result.residuals.shape
        torch.Size([100])
        >>> bool(result.summary().rmse < y.std())
        True
    """
    refit = plain_flag(refit)
    if isinstance(model, FittedModel):
        others = {"trend": trend, "neighbors": neighbors, "data": data, "likelihood": likelihood} | kwargs
        _refuse_beside_fit(model, others)
        assess_fit: Any = model
        return assess_fit.cross_validate(folds, groups=groups, refit=refit, n_jobs=n_jobs, progress=progress)
    module = uncompiled(model)
    if not (isinstance(refit, bool) or callable(refit)):
        raise TypeError(f"refit must be True, False or a function that fits a model, got {refit!r}")
    check_jobs(n_jobs, refit is not False)
    caller = Caller("model")
    options = Options(trend, neighbors)
    how = Refit(Recipe(trend, neighbors), n_jobs, refit if callable(refit) else None) if refit is not False else None
    if is_variational(module):
        options.check_variational()
        if callable(refit):
            raise TypeError("for a variational model refit= is True or False, and no function: it fits as fit does")
        return assess_variational(
            module, folds, groups, Fitting(None, n_jobs) if refit else None, progress, data, likelihood, kwargs, caller
        )
    # An exact model keeps both itself, so they count among the keywords that its likelihood may not know.
    if data is not None:
        kwargs["data"] = data
    if likelihood is not None and likelihood is not getattr(module, "likelihood", None):
        kwargs["likelihood"] = likelihood
    if isinstance(module, AbstractModelList):
        folds = freeze(folds)
        return [assess(member, folds, groups, options, how, progress, kwargs, caller) for member in module.models]
    return assess(module, folds, groups, options, how, progress, kwargs, caller)


@full_precision
@torch.no_grad()
def assess(
    model: Any,
    folds: FoldsLike,
    groups: LabelsLike | None,
    options: Options,
    refit: Refit | None,
    progress: bool | None,
    keywords: dict[str, Any],
    caller: Caller,
    tuned_on: Folds | None = None,
) -> CVResult:
    """Of one exact model."""
    folds = freeze(folds)
    check_keywords(check_readable(model).likelihood, keywords, "cross_validate")
    reading = Reading(model, keywords)
    data = reading.data
    folds = as_folds(folds, data.cells.rows, _first(reading.inputs), read_groups(groups), _strata(reading))
    is_one_step = refit is None and options.neighbors is None
    with showing(progress), bar(1, "Factorising", "matrix", wanted=is_one_step and bool(progress)) as steps:
        caller = caller._replace(is_tuned=tuned_on is not None and _share_most(folds, tuned_on))
        provenance = _provenance(reading, options, caller)
        if refit is None:
            held = hold_out(reading, rows_of(folds), options, provenance=provenance)
        else:
            held = refitted(reading, rows_of(folds), options, refit, provenance)
        result = CVResult(held, folds)
        steps.update(1)
    warn_of_mistakes(rows_of(folds), held.layout, reading.inputs)
    return result


def _refuse_beside_fit(fitted: FittedModel, arguments: dict[str, Any]) -> None:
    for name, value in arguments.items():
        own = getattr(fitted, name, remembered(fitted).get(name))
        if value is not None and value is not own and not (isinstance(value, str | int | Informative) and value == own):
            raise TypeError(f"a Fitted brings the arguments of its fit, so drop {name}=, or pass fitted.model instead")


def _provenance(reading: Reading, options: Options, caller: Caller) -> Provenance:
    model = reading.original
    batch = reading.data.batch
    is_dirichlet = isinstance(model.likelihood, DirichletClassificationLikelihood) and len(batch) == 1
    members = 1 if is_dirichlet else batch.numel()  # each class's regression has seen the same labels
    is_free = not getattr(model, "_is_fully_bayesian", False)
    trend = repr(options.trend) if isinstance(options.trend, str) else "trend"
    arguments = [f"trend={trend}"] * (options.trend is not None)
    arguments += [f"neighbors={options.neighbors}"] * (options.neighbors is not None)
    series = reading.user_target().clone()
    has_seen_level = options.trend is None and ((is_free and has_free_mean(model)) or _is_centred(series))
    return Provenance(
        caller,
        series,
        _columns(reading.inputs, reading.data.cells.rows, batch),
        free_numbers=is_free * round(fitted_numbers(model) / members),
        level="fitted" if has_seen_level else "per fold",
        arguments=(*arguments, *(f"{name}={name}" for name in reading.kwargs)),
        factors=None if reading.kwargs or caller.holds == "estimator" else factor_range(model),
        is_ensemble=is_ensemble(model),
        is_dirichlet=is_dirichlet,
        notes=(*reading.notes, *caller.notes),
    )


def _is_centred(targets: Tensor) -> bool:
    """As they are once the mean of all rows has been taken from them."""
    values = targets.nan_to_num(0.0)
    return bool(values.mean().abs() < 1e-5 * values.abs().mean())


def _strata(reading: Reading) -> Tensor:
    """What a stratified splitter is shown."""
    targets = reading.model.train_targets
    if isinstance(reading.model.likelihood, DirichletClassificationLikelihood):
        return targets.argmax(0)
    return targets if reading.units is None or reading.data.cells.observed is not None else reading.user_target()


def _columns(inputs: Sequence[Tensor], rows: int, batch: torch.Size) -> Tensor | None:
    """The inputs side by side, if they have a row for each row and a batch that the result has too."""
    if not inputs or any(x.ndim < 2 or x.shape[-2] != rows for x in inputs):
        return None
    columns = side_by_side([x.detach() for x in inputs])
    is_in_batch = columns.ndim - 2 <= len(batch) and broadcasts(columns.shape[:-2], batch)
    return columns if is_in_batch else None


class Fitting(NamedTuple):
    """How a variational model is fitted in each fold."""

    starts: int | None
    n_jobs: int | None


@full_precision
def assess_variational(
    model: Any,
    folds: FoldsLike,
    groups: LabelsLike | None,
    refit: Fitting | None,
    progress: bool | None,
    data: Any,
    likelihood: Any,
    keywords: dict[str, Any],
    caller: Caller,
) -> CVResult:
    with torch.inference_mode(False), torch.no_grad(), showing(progress):  # the likelihood is differentiated
        inputs = VariationalInputs(model, data, likelihood, keywords)
        chosen = as_folds(folds, len(inputs.target), inputs.inputs[0], read_groups(groups), inputs.target)
        provenance = Provenance(
            caller._replace(names=caller.names._replace(columns=inputs.columns)),
            inputs.row_likelihood.target.to(inputs.dtype, copy=True),
            _columns(inputs.inputs, len(inputs.target), torch.Size()),
            free_numbers=fitted_numbers(model, inputs.likelihood),
            level="fitted" if has_free_mean(model) else "per fold",
            arguments=inputs.arguments,
            notes=tuple(inputs.notes),
        )
        if refit is None:
            held = assessing.assess(inputs, rows_of(chosen), provenance)
        else:
            inputs.check_fittable()
            held = variational_refitting.refitted(inputs, rows_of(chosen), *refit, provenance)
        warn_of_mistakes(rows_of(chosen), held.layout, ())
        return CVResult(held, chosen)


@full_precision
def fold_residuals(
    normal: MultivariateNormal,
    y: Tensor,
    folds: FoldsLike = None,
    trend: TrendLike = None,
    *,
    inputs: InputsLike | None = None,
    groups: LabelsLike | None = None,
    **unknown: object,
) -> CVResult:
    """Cross-validate observations under any Gaussian distribution, with gradients.

    Args:
        normal: The distribution of ``y``, noise included, such as ``likelihood(model(train_x))`` in train mode.
        y: The observations, in the shape of the distribution's mean.
        folds: Which rows are held out together: anything that :class:`Folds` takes.
        trend: A linear model whose coefficients are estimated without each fold, as for :class:`MultiFoldCVLoss`.
        inputs: A tensor or a tuple of them, for a trend or a splitter that needs them.
        groups: One label per row, as for :func:`cross_validate`.
        **unknown: Any other keyword is an error that says what to write instead.

    Returns:
        The held-out predictions, through which gradients flow.

    Example:
        >>> import torch
        >>> from gpytorch_mfcv import fold_residuals
        >>> from gpytorch_mfcv.estimators import GPRegressor
        >>> x = torch.rand(100, 2, dtype=torch.float64)
        >>> y = (3 * x).sum(-1).sin() + 0.1 * torch.randn(100)
        >>> model = GPRegressor(trend=None).fit(x, y).model_  # or any ExactGP
        >>> site = torch.arange(100) // 5
        >>> result = fold_residuals(model.likelihood(model.train()(x)), y, folds=site)
        >>> result.residuals.abs().mean().backward()
    """
    refuse(unknown, "fold_residuals")
    if isinstance(normal, torch.distributions.MultivariateNormal) and not isinstance(normal, MultivariateNormal):
        normal = MultivariateNormal(normal.mean, normal.covariance_matrix)
    check_normal(normal)
    data = Observations(normal, y)
    tensors = () if inputs is None else read_inputs(inputs, data.deviation)
    chosen = as_folds(folds, data.cells.rows, _first(tensors), read_groups(groups), y)
    joint = exact(System.of(data, trend, tensors), rows_of(chosen))
    provenance = Provenance(series=data.target.detach().clone(), inputs=_columns(tensors, data.cells.rows, joint.batch))
    result = CVResult(HeldOut.of_joint(joint, Route(), provenance), chosen)
    warn_of_mistakes(rows_of(chosen), joint.layout, tensors)
    return result


def _first(inputs: Sequence[Tensor]) -> Tensor | None:
    return inputs[0] if inputs else None


def _share_most(assessed: Folds, tuned: Folds) -> bool:
    """Whether at least half of the folds of either score the same rows as a fold of the other, in any order."""
    if assessed.n != tuned.n:
        return False
    marks = np.random.default_rng(0).integers(2**62, size=assessed.n, dtype=np.uint64)
    scored = [rows_of(folds).scored for folds in (assessed, tuned)]
    sums = [np.add.reduceat(marks[rows.values], rows.starts[:-1]) for rows in scored]
    return 2 * len(np.intersect1d(sums[0], sums[1])) >= min(len(assessed), len(tuned))
