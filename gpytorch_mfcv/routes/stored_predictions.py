"""The predictions of any route as plain data, and back."""

from __future__ import annotations

from typing import Any

import torch

from ..indexing.cells import Cells
from ..indexing.fold_rows import FoldRows
from ..structures.stored_system import restore_system
from .base import NUMBERS, Predictions
from .exact.methods import METHODS
from .tabulated import Tabulated, numbers_of


def predictions_state(predictions: Predictions) -> dict[str, Any]:
    source, cells = predictions.source(), predictions.cells
    return {
        "cells": (cells.rows, cells.tasks, cells.interleaved, cells.observed),
        "numbers": {name: getattr(predictions, name) for name in NUMBERS} if source else numbers_of(predictions),
        "route": predictions.route,
        "limitation": predictions.limitation,
        "source": source,
    }


def restore_predictions(state: dict[str, Any], folds: FoldRows) -> Predictions:
    """Nothing is factorised until something beyond the stored numbers is asked for."""
    cells, source = Cells(*state["cells"]), state["source"]
    with torch.no_grad():
        if source is None:
            tabulated = Tabulated(folds, cells, state["numbers"], state["limitation"])
            tabulated.route = state.get("route") or _route_in_format_2(state["limitation"])
            return tabulated
        predictions = METHODS[source["method"]](restore_system(source["system"], cells), folds, source["noise"])
    vars(predictions).update(state["numbers"])
    return predictions


def _route_in_format_2(limitation: str) -> str:
    """That format names the route only in its limitation."""
    return "refit" if "refit=" in limitation else "neighbours" if "neighbors=" in limitation else "a mixture"
