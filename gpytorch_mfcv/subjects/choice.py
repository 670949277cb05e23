"""The decision which kind of subject a model is."""

from __future__ import annotations

from ..aliases import TrendLike
from ..models.support import is_variational
from ..routes.neighbors.rule import Neighbors
from ..runtime.mappings import Keywords
from ..runtime.shadow import uncompiled
from .base import Subject
from .exact import Exact
from .fit import Fit, Way, calibration_of, fit_within, keywords_of, warn_if_changed, way_of
from .rival import Rival, is_estimator
from .variational import Variational


def subject_of(
    model: object, trend: TrendLike = None, neighbors: Neighbors | None = None, keywords: Keywords | None = None
) -> Subject:
    """Join a model and its arguments. A fit brings those that are not given, and its own way to predict."""
    keywords = keywords or {}
    calibration = None
    way = Way(neighbors)
    if isinstance(model, Fit):
        warn_if_changed(model)
        trend = model.trend if trend is None else trend
        way = way_of(model) if neighbors is None else way
        keywords = keywords_of(model) | keywords
        calibration = calibration_of(model)
        model = model.model
    model = uncompiled(model)
    kind: type[Subject] = Exact
    if is_estimator(model):
        kind = Rival
    elif is_variational(model):
        kind = Variational
    return kind(model, trend, way.neighbors, keywords, calibration, calibration is not None, way.inducing)


def subject_to_train(
    model: object, trend: TrendLike = None, neighbors: Neighbors | None = None, keywords: Keywords | None = None
) -> Subject:
    """Join a model and its arguments for training. A fit brings the neighbours that it was fitted with."""
    model = fit_within(model)
    if isinstance(model, Fit) and neighbors is None:
        neighbors = model.neighbors
    return subject_of(model, trend, neighbors, keywords)


def given(data: object, likelihood: object, others: dict[str, object]) -> dict[str, object]:
    """Collect the keywords of a subject from the arguments of an entry point."""
    named = {"data": data, "likelihood": likelihood}
    return {name: value for name, value in named.items() if value is not None} | others
