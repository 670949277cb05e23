"""Prediction at new inputs, and the coefficients of a trend."""

from __future__ import annotations

from typing import Any

from gpytorch.distributions import MultivariateNormal

from .models.reading import Reading
from .routes.kriging import Coefficients, Kriging
from .structures.system import System


def predict(model: Any, x: Any, trend: Any = "linear", **kwargs: Any) -> MultivariateNormal:
    """The posterior of the latent function at ``x``, including the uncertainty of the trend.

    Use this in place of ``model(x)`` for a model that was trained with a trend. The model may be in
    either mode, and is left as it was.

    Args:
        x: A tensor, or a tuple of them for a model with several inputs.
        trend: The name or the function used in training, or ``None`` for a known mean.
        kwargs: Passed to the likelihood of the training data, such as ``noise=``.
    """
    reading = Reading(model, kwargs, predicting=True)
    return Kriging(reading, System.of(reading.data, trend, reading.inputs)).at(reading.read_new(x, "x"))


def trend_coefficients(model: Any, trend: Any = "linear", **kwargs: Any) -> Coefficients:
    """The generalised least-squares estimate of the trend on top of the model's mean, and its covariance.

    Named trends have the columns 1, then each raw input, then x_i x_j for i ≤ j. Results are in float64.
    """
    if trend is None:
        raise ValueError("trend=None has no coefficients: give the trend that the model was trained with")
    reading = Reading(model, kwargs, predicting=True)
    return Kriging(reading, System.of(reading.data, trend, reading.inputs)).coefficients()
