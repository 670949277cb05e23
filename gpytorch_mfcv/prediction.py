"""Prediction at new inputs, and the coefficients of a trend."""

from __future__ import annotations

from typing import Any, overload

import torch
from gpytorch.distributions import MultivariateNormal
from linear_operator.operators import SumLinearOperator
from torch import Tensor, nn

from .aliases import ArrayLike, InputsLike, TrendLike
from .models.keywords import check_keywords, plain_flag, unstated
from .models.new_noise import observation_noise_at
from .models.reading import Reading, check_readable
from .models.support import FittedModel, remembered, unwrap
from .results.marginals import Marginals
from .routes.exact.universal_kriging import Coefficients, Kriging
from .routes.neighbors import self_check
from .routes.neighbors.new_inputs import predict_locally
from .routes.neighbors.problem import LocalProblem
from .routes.neighbors.rule import Neighbors, check_neighbors
from .routes.selection import Options
from .routes.variational.inputs import VariationalInputs
from .routes.variational.new_inputs import latent_at, observed_at
from .runtime.advice import warn
from .runtime.precision import full_precision
from .structures.system import System

_LINEAR: TrendLike = unstated("linear")


@overload
def predict(
    model: nn.Module | FittedModel,
    x: InputsLike,
    trend: TrendLike = ...,
    *,
    neighbors: Neighbors,
    observation_noise: bool | float | ArrayLike = ...,
    **kwargs: object,
) -> Marginals: ...


@overload
def predict(
    model: nn.Module | FittedModel,
    x: InputsLike,
    trend: TrendLike = ...,
    *,
    neighbors: None = ...,
    observation_noise: bool | float | ArrayLike = ...,
    **kwargs: object,
) -> MultivariateNormal: ...


@full_precision
def predict(
    model: nn.Module | FittedModel,
    x: InputsLike,
    trend: TrendLike = _LINEAR,
    *,
    neighbors: Neighbors | None = None,
    observation_noise: bool | float | ArrayLike = False,
    **kwargs: object,
) -> MultivariateNormal | Marginals:
    """Predict at new inputs, with a trend or from neighbours, neither of which ``model(x)`` knows.

    Args:
        model: An exact GP in either mode, which is left as it was; or a :class:`Fitted`, which brings its own trend
            and neighbours.
        x: The new inputs, with the columns of the training inputs; a tuple for a model with several inputs.
        trend: The trend that the model was trained and assessed with, or ``None``. Its uncertainty is included.
            **Always give it** with a model: leaving it out adds a linear trend, and warns.
        neighbors: Predict each point from so many nearest training rows, or from :class:`Informative` ones.
        observation_noise: ``True`` adds the model's own noise, for intervals of new observations. Variances in the
            units of the targets may be given instead. By default the function is predicted without noise.
        **kwargs: Passed to the likelihood for the training rows, such as ``noise=``.

    Returns:
        The posterior in the units of the targets or, with ``neighbors``, the mean and the variance of each point.

    Example:
        >>> import torch
        >>> from gpytorch_mfcv import predict
        >>> from gpytorch_mfcv.estimators import GPRegressor
        >>> x = torch.rand(100, 2, dtype=torch.float64)
        >>> y = (3 * x).sum(-1).sin() + 0.1 * torch.randn(100)
        >>> model = GPRegressor(trend=None).fit(x, y).model_  # or any ExactGP
        >>> posterior = predict(model, x[:3], trend=None, observation_noise=True)
        >>> low, high = posterior.confidence_region()
        >>> low.shape
        torch.Size([3])
    """
    if remembered(model):
        Options(None if trend is _LINEAR else trend, neighbors).check_variational()
        return _of_variational(model, x, plain_flag(observation_noise), kwargs)
    if isinstance(model, FittedModel):
        trend = model.trend if trend is _LINEAR else trend
    model, _, neighbors = unwrap(model, None, neighbors)
    check_keywords(check_readable(model).likelihood, kwargs, "predict")
    check_neighbors(neighbors)
    reading = Reading(model, kwargs, predicting=True)
    new = reading.read_new(x, "x")
    if trend is _LINEAR:
        warn(
            "predict adds a linear trend unless told otherwise, whereas cross_validate and the loss add none: write "
            "trend=None for the model as it is, or the trend that it was trained and assessed with"
        )
        trend = "linear"
    if neighbors is None:
        latent = Kriging(reading, System.of(reading.data, trend, reading.inputs)).at(new)
    else:
        latent = _from_neighbors(reading, trend, new, neighbors)
    observation_noise = plain_flag(observation_noise)
    if observation_noise is False or observation_noise is None:
        return latent
    noise = observation_noise_at(reading, new, latent.mean, observation_noise)
    if isinstance(latent, Marginals):
        return Marginals(latent.mean, latent.variance + noise.diagonal(dim1=-2, dim2=-1))
    return type(latent)(latent.mean, SumLinearOperator(latent.lazy_covariance_matrix, noise))


@torch.no_grad()
def _of_variational(fitted: Any, x: InputsLike, noise: Any, keywords: dict[str, Any]) -> MultivariateNormal | Marginals:
    """Values for the new rows ask for observations, as they would otherwise be ignored."""
    arguments = dict(remembered(fitted))
    inputs = VariationalInputs(unwrap(fitted)[0], arguments.pop("data"), arguments.pop("likelihood"), arguments)
    if noise is not None and not isinstance(noise, bool):
        raise TypeError("for a variational model observation_noise is True or False: give variances as noise=")
    new = inputs.read_new(x, "x")
    latent = latent_at(inputs, new)
    ones = torch.ones_like(latent.mean)
    scale, shift = inputs.units_at(new[0]) or (ones, 0 * ones)
    if noise or keywords:
        predictive = observed_at(inputs, latent, keywords)
        predictive = predictive if inputs.units_at(new[0]) is None else predictive.affine(scale, shift)
        return Marginals(predictive.mean, predictive.variance, predictive.probabilities)
    covariance = latent.lazy_covariance_matrix * scale[0].square()
    return MultivariateNormal(shift + scale * latent.mean, covariance)


def _from_neighbors(reading: Reading, trend: TrendLike, new: tuple[Tensor, ...], neighbors: Neighbors) -> Marginals:
    problem = LocalProblem.of(reading.data, trend, reading.inputs)
    mean, variance, ratio = predict_locally(reading, problem, new, neighbors)
    self_check.report(ratio, neighbors)
    units = reading.units_at(mean, reading.transformed(new))
    if units is None:
        return Marginals(mean, variance)
    return Marginals(units.shift + units.scale * mean, units.scale.square() * variance)


@full_precision
def trend_coefficients(model: nn.Module | FittedModel, trend: TrendLike = _LINEAR, **kwargs: object) -> Coefficients:
    """Estimate a trend on top of the model's mean, by generalised least squares.

    Args:
        model: An exact GP in either mode, which is left as it was; or a :class:`Fitted`, which brings its trend.
        trend: A name, a function of the inputs or a basis matrix. Named trends have the columns 1, then each raw
            input, then x_i x_j for i ≤ j.
        **kwargs: Passed to the likelihood, such as ``noise=``.

    Returns:
        The coefficients and their covariance, in float64.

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
    if isinstance(model, FittedModel) and trend is _LINEAR:
        trend = model.trend
    model = unwrap(model)[0]
    if trend is None:
        raise ValueError("trend=None has no coefficients: give the trend that the model was trained with")
    check_keywords(check_readable(model).likelihood, kwargs, "trend_coefficients")
    reading = Reading(model, kwargs, predicting=True)
    return Kriging(reading, System.of(reading.data, trend, reading.inputs)).coefficients()
