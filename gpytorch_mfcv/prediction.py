"""Prediction at new inputs, and the coefficients of a trend."""

from __future__ import annotations

from typing import overload

from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from torch import nn

from ._support.precision import full_precision
from ._support.shadow import shadow
from .aliases import ArrayLike, InputsLike, TrendLike
from .approximate.neighbors.neighborhoods import Neighbors
from .exact.kriging import Coefficients, kriging_of
from .fitting import calibrated
from .fitting.choice import subject_of
from .fitting.fit import Fit, FitHolder, fit_within, inputs_for, is_same, way_of
from .held_out.normal import Normal
from .held_out.predictive import Predictive
from .held_out.warped import Warped
from .models.keywords import check_keywords, plain_flag
from .models.reading import Reading, check_readable, precisely
from .models.transforms import way_back
from .results.marginals import Marginals, marginals_of


@overload
def predict(
    model: nn.Module | Fit | FitHolder,
    x: InputsLike,
    trend: TrendLike = ...,
    *,
    neighbors: Neighbors,
    observation_noise: bool | float | ArrayLike = ...,
    **kwargs: object,
) -> Marginals: ...


@overload
def predict(
    model: nn.Module | Fit | FitHolder,
    x: InputsLike,
    trend: TrendLike = ...,
    *,
    neighbors: None = ...,
    observation_noise: bool | float | ArrayLike = ...,
    **kwargs: object,
) -> MultivariateNormal: ...


@full_precision
def predict(
    model: nn.Module | Fit | FitHolder,
    x: InputsLike,
    trend: TrendLike = None,
    *,
    neighbors: Neighbors | None = None,
    observation_noise: bool | float | ArrayLike = False,
    **kwargs: object,
) -> MultivariateNormal | Marginals:
    """Predict at new inputs: by the model's own posterior, or with a trend or from neighbours, which it does not know.

    Args:
        model: An exact GP in either mode, which is left as it was; or a :class:`Fitted` or a fitted estimator, which
            brings its own trend and neighbours.
        x: The new inputs, with the columns of the training inputs; a tuple for a model with several inputs, and a table
            for an estimator.
        trend: The trend that the model was trained and assessed with, if any. Its uncertainty is included.
        neighbors: Predict each point from this many nearest training rows, or from :class:`Informative` ones.
        observation_noise: ``True`` adds the model's own noise, for intervals of new observations. Variances in the
            units of the targets may be given instead. By default the function is predicted without noise.
        **kwargs: Passed to the likelihood for the training rows, such as ``noise=``.

    Returns:
        The posterior in the units of the targets or, with ``neighbors`` or under a transform that is not linear,
        the distribution of each point on its own. If float32 is too coarse for the model, it is in float64.

    Example:
        >>> import torch
        >>> from gpytorch_mfcv import predict
        >>> from gpytorch_mfcv.estimators import GPRegressor
        >>> x = torch.rand(100, 2, dtype=torch.float64)
        >>> y = (3 * x).sum(-1).sin() + 0.1 * torch.randn(100)
        >>> model = GPRegressor(trend=None).fit(x, y).model_  # or any ExactGP
        >>> posterior = predict(model, x[:3], observation_noise=True)
        >>> low, high = posterior.confidence_region()
        >>> low.shape
        torch.Size([3])
    """
    fit = fit_within(model)
    subject = subject_of(fit, trend, neighbors)
    observation_noise = plain_flag(observation_noise)
    if isinstance(fit, Fit) and subject.calibration is not None and observation_noise is True:
        for name, own in {"trend": fit.trend, "neighbors": way_of(fit).neighbors}.items():
            if not is_same(getattr(subject, name), own):
                raise ValueError(f"a calibration holds for the trend and the neighbours of its fit, so drop {name}=")
    prediction = calibrated.predict(subject, inputs_for(model, x), observation_noise, kwargs)
    if isinstance(model, FitHolder):
        prediction = model._in_own_units(prediction, x, observation_noise)
    if (back := way_back(subject.model, isinstance(prediction, MultitaskMultivariateNormal))) is not None:
        inner = prediction if isinstance(prediction, Predictive) else Normal(*calibrated.moments_of(prediction))
        prediction = Warped.of(inner, back, None if inner.is_normal else subject.known_targets())
    return marginals_of(prediction) if isinstance(prediction, Predictive) else prediction


@full_precision
def trend_coefficients(model: nn.Module | Fit | FitHolder, trend: TrendLike = None, **kwargs: object) -> Coefficients:
    """Estimate a trend on top of the model's mean, by generalised least squares.

    Args:
        model: An exact GP in either mode, which is left as it was; or a :class:`Fitted` or a fitted estimator, which
            brings its trend.
        trend: A name, a function of the inputs or a basis matrix. Named trends have the columns 1, then each raw
            input, then x_i x_j for i ≤ j. By default it is the trend of a fit, and otherwise ``"linear"``.
        **kwargs: Passed to the likelihood, such as ``noise=``.

    Returns:
        The coefficients and their covariance, in float64. Under a transform such as the logarithm, they are those of
        the transformed targets.

    Example:
        >>> import torch
        >>> from gpytorch_mfcv import trend_coefficients
        >>> from gpytorch_mfcv.estimators import GPRegressor
        >>> x = torch.rand(100, 2, dtype=torch.float64)
        >>> y = (3 * x).sum(-1).sin() + 0.1 * torch.randn(100)
        >>> model = GPRegressor(trend=None).fit(x, y).model_  # or any ExactGP
        >>> trend_coefficients(model, "linear").mean.shape
        torch.Size([3])
    """
    fit = fit_within(model)
    if trend is None:
        trend = fit.trend if isinstance(fit, Fit) else "linear"
    if trend is None:
        raise ValueError("this fit has no trend, and so no coefficients: give trend=")
    subject = subject_of(fit)
    subject = subject.without_copies() if not kwargs and trend is getattr(fit, "trend", None) else subject
    gp = subject.model
    # An estimator's model holds an estimate of the trend, which must not be taken for a given mean.
    if getattr(gp, "held_trend", None) is not None:
        gp = shadow(gp)
        gp.held_trend = None
    check_keywords(check_readable(gp).likelihood, kwargs, "trend_coefficients")
    reading = Reading(gp, kwargs, predicting=True, kept=subject.kept_factor)
    return precisely(reading, lambda own: kriging_of(own, trend, subject.inducing).coefficients())
