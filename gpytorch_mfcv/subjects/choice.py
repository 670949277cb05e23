"""The one place where the kind of a model is decided."""

from __future__ import annotations

from typing import Any

from ..aliases import TrendLike
from ..models.support import is_variational
from ..routes.neighbors.rule import Neighbors
from ..runtime.shadow import uncompiled
from .base import Subject
from .exact import Exact
from .fit import Fit, calibration_of, keywords_of, warn_if_changed
from .rival import Rival, is_estimator
from .variational import Variational


def subject_of(
    model: object, trend: TrendLike = None, neighbors: Neighbors | None = None, keywords: dict[str, Any] | None = None
) -> Subject:
    """Join a model and its arguments. A fit brings those that are not given."""
    keywords = keywords or {}
    calibration = None
    if isinstance(model, Fit):
        warn_if_changed(model)
        trend = model.trend if trend is None else trend
        neighbors = model.neighbors if neighbors is None else neighbors
        keywords = keywords_of(model) | keywords
        calibration = calibration_of(model)
        model = model.model
    model = uncompiled(model)
    kind = Rival if is_estimator(model) else Variational if is_variational(model) else Exact
    return kind(model, trend, neighbors, keywords, calibration, calibration is not None)


def given(data: object, likelihood: object, others: dict[str, object]) -> dict[str, object]:
    """Collect the keywords of a subject from the arguments of an entry point."""
    named = {"data": data, "likelihood": likelihood}
    return {name: value for name, value in named.items() if value is not None} | others
