"""Cross-validation of a model, or of any Gaussian distribution, and the rescaling that it may call for."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from numbers import Integral
from typing import Any, Literal, NamedTuple, overload

import torch
from gpytorch import Module
from gpytorch.distributions import MultivariateNormal
from gpytorch.likelihoods import Likelihood
from gpytorch.models import AbstractModelList, ApproximateGP, ExactGP
from torch import Tensor, nn

from ._support.precision import full_precision
from ._support.progress import showing
from .aliases import ArrayLike, Estimator, FoldsLike, InputsLike, LabelsLike, TrendLike
from .approximate.neighbors.neighborhoods import Neighbors
from .exact.methods import exact
from .exact.system import System
from .fitting import calibrated
from .fitting.choice import given, subject_of, subject_to_train
from .fitting.fit import Fit, FitHolder, fit_within, is_flattered, is_same, keywords_of, unfitted, was_tuned_on
from .fitting.recipe import Refit
from .fitting.refit.loop import check_jobs
from .fitting.subject import Subject, input_columns
from .folds.checks import check_flattened, check_folds
from .folds.folds import DEFAULT_FOLDS, Folds, as_folds, freeze, read_groups, rows_of
from .held_out.conversions import as_judged, warped
from .held_out.record import Caller, HeldOut, Provenance, Route
from .models.history import was_trained_on
from .models.inputs import read_inputs
from .models.keywords import plain_flag, refuse
from .models.observations import Observations
from .models.rescaling import multiply_covariance
from .models.support import check_normal
from .models.transforms import way_back
from .results.result import CVResult, held_out_of, with_closed_form
from .tables.copies import Copies
from .tables.frames import check_order, pandas_index

WITHOUT_REFITS = "Only refits give honest errors here. For the hopeful ones at the fitted values, give refit=False"


@overload
def cross_validate(
    model: ExactGP | ApproximateGP,
    folds: FoldsLike = ...,
    trend: TrendLike = ...,
    *,
    groups: LabelsLike | None = ...,
    neighbors: Neighbors | None = ...,
    refit: bool | Callable[..., object] | None = ...,
    n_jobs: int | None = ...,
    progress: bool | None = ...,
    data: tuple[InputsLike, ArrayLike] | None = ...,
    likelihood: Likelihood | None = ...,
    **kwargs: object,
) -> CVResult: ...


@overload
def cross_validate(  # type: ignore[overload-cannot-match]  # Mypy cannot tell GPyTorch's classes apart.
    model: AbstractModelList,
    folds: FoldsLike = ...,
    trend: TrendLike = ...,
    *,
    groups: LabelsLike | None = ...,
    neighbors: Neighbors | None = ...,
    refit: bool | Callable[..., object] | None = ...,
    n_jobs: int | None = ...,
    progress: bool | None = ...,
    data: None = ...,
    likelihood: None = ...,
    **kwargs: object,
) -> list[CVResult]: ...


@overload
def cross_validate(  # type: ignore[overload-cannot-match]
    model: nn.Module | Fit | Estimator,
    folds: FoldsLike = ...,
    trend: TrendLike = ...,
    *,
    groups: LabelsLike | None = ...,
    neighbors: Neighbors | None = ...,
    refit: bool | Callable[..., object] | None = ...,
    n_jobs: int | None = ...,
    progress: bool | None = ...,
    data: tuple[InputsLike, ArrayLike] | None = ...,
    likelihood: Likelihood | None = ...,
    **kwargs: object,
) -> CVResult: ...


@full_precision
def cross_validate(
    model: nn.Module | Fit | Estimator,
    folds: FoldsLike = None,
    trend: TrendLike = None,
    *,
    groups: LabelsLike | None = None,
    neighbors: Neighbors | None = None,
    refit: bool | Callable[..., object] | None = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
    data: tuple[InputsLike, ArrayLike] | None = None,
    likelihood: Likelihood | None = None,
    **kwargs: object,
) -> CVResult | list[CVResult]:
    """Predict each fold of a model's training data from the other rows.

    The model may be in either mode, and is left as it was. Without ``refit``, its hyperparameters and transforms
    are taken as they are, although they have seen the held-out rows. Results are in the units of your targets. If
    float32 is too coarse for the model, they are computed and given in float64.

    A scikit-learn estimator or pipeline is cloned, and fitted to each fold's training rows of ``data``. Its result has
    classes if it has ``predict_proba``, and normal distributions if its ``predict`` takes ``return_std``. Otherwise it
    holds point predictions, which have no intervals and no log score.

    Args:
        model: An ``ExactGP``, a list of them, a variational GP of one latent function, one of BoTorch's models, or any
            scikit-learn estimator. For a :class:`Fitted`, or one of our fitted estimators without ``data``, its own
            ``cross_validate`` is called, which by default refits where that matters.
        folds: Which rows are held out together: anything that :class:`Folds` takes. By default, ten random folds, or
            for one of our estimators those that its table calls for.
        trend: A linear model whose coefficients are estimated without each fold, as for :class:`MultiFoldCVLoss`.
        groups: One label per row, as in scikit-learn: alone, with a number of folds, or with a splitter.
        neighbors: Predict each value from this many nearest training rows, or from :class:`Informative` ones. The time
            and memory are then linear in the rows.
        refit: Fit a copy of the model to each fold's training rows, as :func:`fit` would. You may also give a
            function that fits the copy, such as your own loop. If it has an argument ``rows``, that gets the indices of
            the training rows. Each copy starts from the values that the model had before it was trained. If those are
            not known, hyperparameters start from GPyTorch's defaults, and a trained network is refused. By default
            a bare model is not refitted.
        n_jobs: With ``refit`` or an estimator, how many folds joblib fits at once; -1 for every core. Results do not
            depend on it.
        progress: Whether to show a progress bar. By default, one appears in a long run.
        data: The inputs and targets of all rows, for a variational model or an estimator, which do not keep them.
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
    stated: Any = plain_flag(refit)
    keywords = given(data, likelihood, kwargs)
    if isinstance(model, Fit):
        _refuse_beside_fit(model, {"trend": trend, "neighbors": neighbors} | keywords)
        request = Request(folds, groups, progress, Caller("fit"))
        return assess_fit(model, request, "auto" if refit is None else stated, n_jobs)
    subject = subject_of(model, trend, neighbors, keywords)
    if subject.assesses_itself:
        for name, value in ({"trend": trend, "neighbors": neighbors} | keywords).items():
            if value is not None:
                raise TypeError(f"a fitted {type(model).__name__} brings the arguments of its fit, so drop {name}=")
        stated = "auto" if refit is None else stated
        return subject.model.cross_validate(folds, groups=groups, refit=stated, n_jobs=n_jobs, progress=progress)
    if not (refit is None or isinstance(stated, bool) or callable(stated)):
        raise TypeError(f"refit must be True, False or a function that fits a model, got {refit!r}")
    if data is not None and (labels := read_groups(groups)) is not None:
        subject = replace(subject, groups=labels.codes)
    how = subject.refit_for(stated, n_jobs)
    members = subject.members()
    if isinstance(model, FitHolder) and folds is None and groups is None and data is not None:
        subject.rows()  # This checks the data.
        folds = model._folds_for(data[0])
    request = Request(folds if members is None else freeze(folds), groups, progress, Caller("model"))
    return assess(subject, request, how) if members is None else [assess(own, request, how) for own in members]


class Request(NamedTuple):
    """The arguments of an assessment that are the same for every kind of model."""

    folds: FoldsLike
    groups: LabelsLike | None
    progress: bool | None
    caller: Caller


def assess_fit(fit: Fit, request: Request, refit: object, n_jobs: int | None) -> CVResult:
    """Assess a model with the arguments of its fit. A refit repeats that fit from the values before it."""
    refit = read_refit(refit, n_jobs)
    subject = subject_of(fit)

    def repeated(own: Request) -> CVResult:
        model, keywords, recipe = unfitted(fit)
        how = Refit(recipe, n_jobs, is_unasked=refit == "auto")
        return assess(replace(subject, model=model, keywords=keywords), own, how)

    if refit is True:
        return repeated(request)
    fixed = assess(subject, request, None, fit)
    if refit is False or not is_flattered(fit, held_out_of(fixed)):
        return fixed
    try:
        return with_closed_form(repeated(request._replace(folds=fixed.folds, groups=None)), fixed)
    except ValueError as error:
        raise ValueError(f"{error}. {WITHOUT_REFITS}") from error


def read_refit(refit: object, n_jobs: int | None) -> bool | Literal["auto"]:
    """Check the arguments of the refits of a fit or an estimator."""
    refit = plain_flag(refit)
    if callable(refit):
        raise TypeError(
            f"refit must be True or False, or 'auto'; got {refit!r}: a function goes to cross_validate(model)"
        )
    if not isinstance(refit, bool) and refit != "auto":
        raise ValueError(f"refit must be True, False or 'auto', got {refit!r}")
    check_jobs(n_jobs, refit is not False)
    return refit if isinstance(refit, bool) else "auto"


@full_precision
@torch.no_grad()
def assess(subject: Subject, request: Request, refit: Refit | None, fit: Fit | None = None) -> CVResult:
    """Cross-validate one model of any kind. ``fit`` is the fit that gave the model its values, if that is known."""
    folds = freeze(request.folds)
    rows = subject.rows()
    index = request.caller.names.index
    for name in ("folds", "groups"):
        check_order(getattr(request, name), name, pandas_index(rows.x) if index is None else index)
    folds = keeping_copies(folds, request.groups, subject.copies, rows.cells.rows)
    folds = as_folds(folds, rows.cells.rows, rows.x, read_groups(request.groups), rows.y)
    check_flattened(rows_of(folds), rows.cells, rows.inputs)
    is_tuned = was_trained_on(subject.model, rows_of(folds)) if fit is None else was_tuned_on(fit, rows_of(folds))
    caller = request.caller._replace(is_tuned=is_tuned and refit is None)
    back = way_back(subject.model, bool(rows.cells.tasks))
    with showing(request.progress):
        held = as_judged(calibrated.hold_out(subject, rows_of(folds), refit, caller))
        result = CVResult(held if back is None else warped(held, back), folds)
    check_folds(held.folds, held.layout, rows.inputs)
    return result


def keeping_copies(folds: FoldsLike, groups: object, copies: Copies | None, rows: int) -> FoldsLike:
    """Let the default folds, a number of folds or leave-one-out keep any copied rows together."""
    if copies is None or groups is not None:
        return folds
    numbers = copies.groups(rows)
    if folds is None:
        return Folds.duplicates(numbers, min(DEFAULT_FOLDS, int(numbers.max()) + 1))
    if isinstance(folds, Integral) and not isinstance(folds, bool):
        return Folds.duplicates(numbers, int(folds))
    return Folds.duplicates(numbers) if isinstance(folds, str) and folds == "loo" else folds


def _refuse_beside_fit(fit: Fit, arguments: dict[str, object]) -> None:
    for name, value in arguments.items():
        own = getattr(fit, name, keywords_of(fit).get(name))
        if value is not None and not is_same(value, own):
            raise TypeError(f"a Fitted brings the arguments of its fit, so drop {name}=, or pass fitted.model instead")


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
    chosen = as_folds(folds, data.cells.rows, tensors[0] if tensors else None, read_groups(groups), y)
    joint = exact(System.of(data, trend, tensors), rows_of(chosen))
    columns = input_columns(tensors, data.cells.rows, joint.batch)
    series = data.target.detach().clone()
    provenance = Provenance(series=series, inputs=columns, level="fixed" if trend is None else "per fold")
    result = CVResult(HeldOut.of_joint(joint, Route(), provenance), chosen)
    check_folds(rows_of(chosen), joint.layout, tensors)
    return result


def rescale(model: Module | Fit | FitHolder, factor: Tensor | float) -> None:
    """Multiply the kernel and the noise by ``factor``, in place. Predictive means stay as they are.

    The criterion ``"mse"`` cannot tell such models apart, so follow your own loop on it with
    ``rescale(model, cross_validate(model, folds).scale_estimate("cv"))``.
    If the model cannot take the factor, this raises an error and changes nothing.

    Args:
        model: An exact GP, its :class:`Fitted` or a fitted estimator. Its kernel has a scale, and its noise is learnt.
        factor: A positive number, or one for each batch member.

    Example:
        >>> import torch
        >>> from gpytorch_mfcv import cross_validate, rescale
        >>> from gpytorch_mfcv.estimators import GPRegressor
        >>> x = torch.rand(100, 2, dtype=torch.float64)
        >>> y = (3 * x).sum(-1).sin() + 0.1 * torch.randn(100)
        >>> model = GPRegressor(trend=None).fit(x, y).model_  # or any ExactGP
        >>> site = torch.arange(100) // 5
        >>> rescale(model, cross_validate(model, site).scale_estimate("cv"))
    """
    own = subject_to_train(model).model
    if subject_of(fit_within(model)).model is not own:
        raise ValueError("the model has been fitted again since this fit: rescale the later fit, or the model itself")
    multiply_covariance(own, factor)
