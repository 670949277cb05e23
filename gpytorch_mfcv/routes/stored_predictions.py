"""The predictions of any route as plain data, and back."""

from __future__ import annotations

from typing import Any

import torch

from ..indexing.cells import Cells
from ..indexing.fold_rows import FoldRows
from ..structures.stored_system import restore_system
from .base import Predictions
from .classes import FromRegressions
from .exact.methods import METHODS
from .neighbors.from_neighbors import FromNeighbors
from .other_units import InOtherUnits
from .tabulated import Tabulated, numbers_of
from .transformed import Transformed
from .variational.from_sites import FromSites


def predictions_state(predictions: Predictions) -> dict[str, Any]:
    if isinstance(predictions, Transformed):
        return predictions_state(predictions.inner) | {"transformed": predictions.numbers}
    if isinstance(predictions, FromRegressions):
        return {"regressions": predictions_state(predictions.inner)}
    inner = predictions
    units = []
    while isinstance(inner, InOtherUnits):
        units.append((inner.cell_scale, inner.cell_shift))
        inner = inner.inner
    source = inner.source()
    if source is None:
        return _state(predictions, numbers_of(predictions), None)
    return _state(inner, inner.stored_numbers(), source) | {"units": units[::-1]}


def _state(predictions: Predictions, numbers: dict[str, Any], source: dict[str, Any] | None) -> dict[str, Any]:
    cells = predictions.cells
    return {
        "cells": (cells.rows, cells.tasks, cells.interleaved, cells.observed),
        "numbers": numbers,
        "route": predictions.route,
        "limitation": predictions.limitation,
        "source": source,
    }


def restore_predictions(state: dict[str, Any], folds: FoldRows) -> Predictions:
    """Nothing is factorised until something beyond the stored numbers is asked for."""
    if "regressions" in state:
        return FromRegressions(restore_predictions(state["regressions"], folds))
    if "transformed" in state:
        inner = {name: value for name, value in state.items() if name != "transformed"}
        return Transformed(restore_predictions(inner, folds), state["transformed"])
    cells = Cells(*state["cells"])
    source = state["source"]
    predictions: Predictions
    with torch.no_grad():
        if source is None:
            predictions = Tabulated(folds, cells, state["numbers"], state["limitation"])
            predictions.route = state["route"]
            return predictions
        if source["method"] == "variational":
            return FromSites.from_source(source, folds)
        if source["method"] == "neighbours":
            predictions = FromNeighbors.from_source(source, folds, cells)
        else:
            predictions = METHODS[source["method"]](restore_system(source["system"], cells), folds, source["noise"])
        vars(predictions).update(state["numbers"])
        for scale, shift in state.get("units", []):
            predictions = InOtherUnits(predictions, scale, shift)
    return predictions
