"""Prediction at new inputs, and the coefficients of a trend."""

from __future__ import annotations

from typing import Any

from .models.keywords import check_keywords, check_positive
from .models.reading import Reading, check_readable
from .results.marginals import Marginals
from .routes.exact.universal_kriging import Coefficients, Kriging
from .routes.neighbors.new_inputs import predict_locally
from .routes.neighbors.problem import LocalProblem
from .runtime.precision import full_precision
from .structures.system import System


@full_precision
def predict(model: Any, x: Any, trend: Any = "linear", *, neighbors: int | None = None, **kwargs: Any) -> Any:
    """The posterior of the latent function at ``x``, including the uncertainty of the trend.

    Use this in place of ``model(x)`` for a model that was trained with a trend. The model may be in
    either mode, and is left as it was.

    Args:
        x: A tensor, an array or a frame, or a tuple of them for a model with several inputs.
        trend: The name or the function used in training, or ``None`` for a known mean.
        neighbors: Predict each point from so many nearest rows. The result then has ``mean``, ``variance``,
            ``stddev`` and ``confidence_region()``, but no covariance between points.
        kwargs: Passed to the likelihood of the training data, such as ``noise=``.
    """
    check_keywords(check_readable(model).likelihood, kwargs, "predict")
    check_positive(neighbors, "neighbors")
    reading = Reading(model, kwargs, predicting=True)
    new = reading.read_new(x, "x")
    if neighbors is None:
        return Kriging(reading, System.of(reading.data, trend, reading.inputs)).at(new)
    mean, variance = predict_locally(reading, LocalProblem(reading.data, trend, reading.inputs), new, neighbors)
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
