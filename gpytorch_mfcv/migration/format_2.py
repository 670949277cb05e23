"""Losses as formats 1 and 2 pickled them. The results and summaries of format 2 open as they are."""

from __future__ import annotations

from typing import Any

from ..folds.folds import rows_of

ADDED_SINCE = {"_groups": None, "probes": None, "neighbors": None, "batch_size": None, "_neighbor_cache": None}
KEY_FIELDS = ("neighbors", "folds", "mask", "coefficients", "batch", "forms")


def loss_state(stored: dict[str, Any]) -> dict[str, Any]:
    """The attributes of a loss of any format, as the present one stores them."""
    state = ADDED_SINCE | stored
    searched = state.pop("_searched", None)
    if searched is None:
        return state
    fields, data, found = searched
    key = dict(zip(KEY_FIELDS, fields, strict=True))
    if key["folds"] is not None:
        rows = rows_of(key["folds"])
        key["folds"] = (rows.n, tuple(rows.scored), tuple(rows.buffers))
    indices = {name: index for name, index in found.items() if name != "points"}
    return state | {"_neighbor_cache": {"key": key, "data": data, "points": [found["points"]], "found": indices}}
