"""Format numbers, and turning a state into plain data and back.

Folds, results, summaries and rankings are stored as plain data. A fit, a loss or an estimator also holds its model.

Intervals may need the user's likelihood or transform, whose class may be unknown where a result is opened. So it is
kept as bytes, which are read only when something needs them.
"""

from __future__ import annotations

import io
from typing import Any, TypeVar

import torch
from torch import Tensor

from ...aliases import State
from . import to_format_4, to_format_5, to_format_6

FORMAT = 6
# Results and summaries of format 1 were not plain data. ``format_1`` turns them into format 2.
OLDEST = {"folds": 1}
UNNUMBERED = ("prediction", "estimator")  # These had no number until format 5.
# Each format has the migrations that lead to it. An object that has none there is stored as it was before.
UPGRADES = {4: to_format_4.UPGRADES, 5: to_format_5.UPGRADES, 6: to_format_6.UPGRADES}

# A loss is a torch module, and has no format number.
ADDED_TO_LOSSES = {"_groups": None, "probes": None, "neighbors": None, "batch_size": None, "_neighbor_cache": None}
KEY_FIELDS = ("neighbors", "folds", "mask", "coefficients", "batch", "forms")
T = TypeVar("T")
LOST = (
    "for predictions that were stored without their likelihood or transform, or whose class cannot be imported here: "
    "import it, or make them again from the model"
)


def stamped(state: State, on_host: bool = False) -> State:
    return {"format": FORMAT, **plain(state, on_host)}


def plain(value: Any, on_host: bool = False) -> Any:
    """Cut every tensor from its graph and from any larger tensor of which it is a view, and perhaps move it."""
    if isinstance(value, Tensor):
        value = value.detach().cpu() if on_host else value.detach()
        is_view = value.untyped_storage().nbytes() > value.numel() * value.element_size()
        return value.clone(memory_format=torch.contiguous_format) if is_view else value
    if isinstance(value, dict):
        return {key: plain(item, on_host) for key, item in value.items()}
    return type(value)(plain(item, on_host) for item in value) if type(value) in (list, tuple) else value


def opened(state: State, what: str) -> State:
    """Bring a stored state up to the present format, and drop its number. ``what`` names the kind of object."""
    number = state.get("format", 4 if what in UNNUMBERED else None)
    if not isinstance(number, int) or number not in range(OLDEST.get(what, 2), FORMAT + 1):
        raise ValueError(
            f"this {what} object was saved in format {number!r}, which this release does not know (its own is "
            f"{FORMAT}): upgrade gpytorch_mfcv"
        )
    fields = {name: value for name, value in state.items() if name != "format"}
    for later, upgrades in UPGRADES.items():
        if number < later and what in upgrades:
            fields = upgrades[what](fields)
    return fields


def loss_state(stored: State) -> State:
    """Turn the attributes of a loss of any format into those that the present one stores."""
    state = ADDED_TO_LOSSES | stored
    searched = state.pop("_searched", None)
    if searched is None:
        return state
    fields, data, found = searched
    key = dict(zip(KEY_FIELDS, fields, strict=True))
    if key["folds"] is not None:
        rows = key["folds"].__getstate__()
        key["folds"] = (rows["n"], rows["scored"], rows["buffers"])
    indices = {name: index for name, index in found.items() if name != "points"}
    return state | {"_neighbor_cache": {"key": key, "data": data, "points": [found["points"]], "found": indices}}


def sealed(content: object) -> bytes | None:
    """Turn an object into bytes, or into ``None`` if it cannot be pickled. What is already sealed stays as it is."""
    if content is None or isinstance(content, bytes):
        return content
    file = io.BytesIO()
    try:
        torch.save(content, file)
    except Exception:  # A user's class may raise anything.
        return None
    return file.getvalue()


def unsealed(content: T | bytes | None, device: torch.device) -> T | None:
    """Read an object back onto a device, or give ``None`` if that fails. What was never sealed stays as it is."""
    if not isinstance(content, bytes):
        return content
    try:
        return torch.load(io.BytesIO(content), map_location=device, weights_only=False)
    except Exception:
        return None
