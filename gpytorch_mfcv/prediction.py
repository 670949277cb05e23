"""Prediction at new inputs, and the coefficients of a trend."""

from __future__ import annotations

from typing import Any

from linear_operator.operators import SumLinearOperator
from torch import Tensor

from .models.keywords import check_keywords
from .models.new_noise import observation_noise_at
from .models.reading import Reading, check_readable
from .results.marginals import Marginals
from .routes.exact.universal_kriging import Coefficients, Kriging
from .routes.neighbors import self_check
from .routes.neighbors.new_inputs import predict_locally
from .routes.neighbors.problem import LocalProblem
from .routes.neighbors.rule import Neighbors, check_neighbors
from .runtime.advice import warn
from .runtime.precision import full_precision
from .structures.system import System


class _Unstated(str):
    """A default that can be told from the same word given by the caller."""


_LINEAR = _Unstated("linear")


@full_precision
def predict(
    model: Any,
    x: Any,
    trend: Any = _LINEAR,
    *,
    neighbors: int | None = None,
    observation_noise: Any = False,
    **kwargs: Any,
) -> Any:
    """The posterior at ``x``, including the uncertainty of the trend."""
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
    if observation_noise is False or observation_noise is None:
        return latent
    noise = observation_noise_at(reading, new, latent.mean, observation_noise)
    if isinstance(latent, Marginals):
        return Marginals(latent.mean, latent.variance + noise.diagonal(dim1=-2, dim2=-1))
    return type(latent)(latent.mean, SumLinearOperator(latent.lazy_covariance_matrix, noise))


def _from_neighbors(reading: Reading, trend: Any, new: tuple[Tensor, ...], neighbors: Neighbors) -> Marginals:
    problem = LocalProblem.of(reading.data, trend, reading.inputs)
    mean, variance, ratio = predict_locally(reading, problem, new, neighbors)
    self_check.report(ratio, neighbors)
    units = reading.units_at(mean, reading.transformed(new))
    if units is None:
        return Marginals(mean, variance)
    return Marginals(units.shift + units.scale * mean, units.scale.square() * variance)


@full_precision
def trend_coefficients(model: Any, trend: Any = "linear", **kwargs: Any) -> Coefficients:
    """The generalised least-squares estimate of the trend on top of the model's mean, and its covariance.

    Named trends have the columns 1, then each raw input, then x_i x_j for i ≤ j. Results are in float64.
    """
    if trend is None:
        raise ValueError("trend=None has no coefficients: give the trend that the model was trained with")
    check_keywords(check_readable(model).likelihood, kwargs, "trend_coefficients")
    reading = Reading(model, kwargs, predicting=True)
    return Kriging(reading, System.of(reading.data, trend, reading.inputs)).coefficients()
