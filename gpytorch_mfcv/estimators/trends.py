"""What an estimator does with its trend after the fit."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch

from ..fitted import Fitted
from ..models.trend import RankError
from ..prediction import trend_coefficients
from ..routes.exact.universal_kriging import Coefficients
from ..runtime.host import to_numpy
from ..runtime.process import muted
from ..subjects.fit import is_same, way_of
from .columns import Encoding
from .model import Polynomial


@torch.no_grad()
def hold_trend(fitted: Fitted, encoding: Encoding, known: Coefficients | None) -> None:
    """Make the estimated trend, which may be ``known`` already, the mean of the model.

    The model alone then predicts as its fit does.
    """
    model = fitted.model
    (x,) = model.train_inputs
    trend = Polynomial("constant", to_numpy(x), encoding) if is_same("constant", fitted.trend) else fitted.trend
    if not isinstance(trend, Polynomial):  # There is none, or the user gave one to a later fit.
        model.held_trend = None
    elif way_of(fitted).neighbors is None:
        with muted():
            model.held_trend = (trend, to_numpy((known or trend_coefficients(fitted)).mean))
    else:
        model.held_trend = (trend, np.linalg.lstsq(to_numpy(trend(x)), to_numpy(model.train_targets))[0])


@contextmanager
def naming_columns(fitted: Fitted, encoding: Encoding) -> Iterator[None]:
    """If some fold cannot estimate the trend, name the column that is most likely to blame."""
    try:
        yield
    except RankError as error:
        trend = fitted.trend
        found = trend.least_varied(to_numpy(fitted.model.train_inputs[0])) if isinstance(trend, Polynomial) else None
        if found is None:
            raise
        position, count = found
        raise RankError(
            f"{error}. Column {encoding.names[position]!r} has one value in all but {count:,} rows: if such a column "
            "marks a group, give it a categorical type, which keeps it out of the trend"
        ) from None
