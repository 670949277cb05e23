"""The decision which kind of subject a model is."""

from __future__ import annotations

from dataclasses import replace

from .._support.shadow import uncompiled
from ..aliases import Keywords, TrendLike
from ..approximate.neighbors.neighborhoods import Neighbors
from ..models.history import together
from ..models.support import is_variational
from ..results.calibration.calibration import Calibration
from .exact import Exact
from .fit import Fit, Way, as_fitted, calibration_for, copies_of, fit_within, kept_by, keywords_of, way_of
from .rival import Rival, is_estimator
from .subject import Subject
from .variational import Variational


def subject_of(
    model: object, trend: TrendLike = None, neighbors: Neighbors | None = None, keywords: Keywords | None = None
) -> Subject:
    """Join a model and its arguments. A fit brings its own values, its way to predict, and what is not given."""
    if not isinstance(model, Fit):
        return _subject(model, trend, Way(neighbors), keywords or {})
    fitted_model, own = as_fitted(model)
    way = way_of(model) if neighbors is None else Way(neighbors)
    trend = model.trend if trend is None else trend
    calibration = calibration_for(model, together(fitted_model, own.get("likelihood")))
    subject = _subject(fitted_model, trend, way, own | (keywords or {}), calibration)
    return replace(subject, copies=copies_of(model), kept=kept_by(model))


def subject_to_train(
    model: object, trend: TrendLike = None, neighbors: Neighbors | None = None, keywords: Keywords | None = None
) -> Subject:
    """Join a model and its arguments for training. A fit brings its model as it is now, and what it was fitted with."""
    model = fit_within(model)
    if not isinstance(model, Fit):
        return subject_of(model, trend, neighbors, keywords)
    way = Way(model.neighbors if neighbors is None else neighbors)
    return _subject(model.model, model.trend if trend is None else trend, way, keywords_of(model) | (keywords or {}))


def _subject(
    model: object, trend: TrendLike, way: Way, keywords: Keywords, calibration: Calibration | None = None
) -> Subject:
    model = uncompiled(model)
    kind: type[Subject] = Exact
    if is_estimator(model):
        kind = Rival
    elif is_variational(model):
        kind = Variational
    return kind(model, trend, way.neighbors, keywords, calibration, calibration is not None, way.inducing)


def given(data: object, likelihood: object, others: dict[str, object]) -> dict[str, object]:
    """Collect the keywords of a subject from the arguments of an entry point."""
    named = {"data": data, "likelihood": likelihood}
    return {name: value for name, value in named.items() if value is not None} | others
