"""Everything is stored as plain data under a format number, and brought up to the present format when it is opened."""

from __future__ import annotations

import re
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

State = dict[str, Any]

FORMAT = 4
# Results and summaries of format 1 were no plain data. ``format_1`` turns them into format 2.
OLDEST = {"folds": 1}
ASCII = {"±": "+/-", "χ²": "chi-square", "−": "-", "Q²": "Q2"}


def stamped(state: State) -> State:
    return {"format": FORMAT, **plain(state)}


def plain(value: Any) -> Any:
    """With every tensor cut from its graph, and from any larger tensor of which it is a view."""
    if isinstance(value, Tensor):
        value = value.detach()
        is_view = value.untyped_storage().nbytes() > value.numel() * value.element_size()
        return value.clone(memory_format=torch.contiguous_format) if is_view else value
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    return type(value)(map(plain, value)) if type(value) in (list, tuple) else value


def opened(state: State, what: str) -> State:
    """In the present format, without its number. ``what`` is a key of ``UPGRADES``."""
    number = state.get("format")
    if number not in range(OLDEST.get(what, 2), FORMAT + 1):
        raise ValueError(
            f"this {what} object was saved in format {number!r}, which this release does not know (its own is "
            f"{FORMAT}): upgrade gpytorch_mfcv"
        )
    fields = {name: value for name, value in state.items() if name != "format"}
    return fields if number == FORMAT else UPGRADES[what](fields)


def in_ascii(text: str) -> str:
    """Earlier formats hold symbols that some consoles cannot print."""
    for symbol, spelt in ASCII.items():
        text = text.replace(symbol, spelt)
    return text


def _result(state: State) -> State:
    """What is now kept as data is read from the sentences that were kept instead."""
    hints = state.pop("hints")
    notes = " ".join(state["notes"])
    counted = re.search(r"If the (\d+) hyperparameters", hints.get("refit", ""))
    findings = [("approximate", note, "") for note in state["notes"] if "Try more neighbours" in note]
    findings += [("flattered", note, "") for note in state["notes"] if "fine-tuned on these same folds" in note]
    findings += [("approximate", hints["training"], "")] if "training" in hints else []
    context = {
        "series": state.pop("series", None),
        "fitted_numbers": int(counted[1]) if counted else 0 if "fitted again in each fold." in notes else None,
        "findings": findings,
        "is_ensemble": "mixture" in hints,
        "is_dirichlet": "Under a Dirichlet likelihood" in notes,
    }
    held = state["held"]
    if not held.get("route"):  # format 2 names it only in its limitation
        named = [
            route for word, route in (("refit=", "refit"), ("neighbors=", "neighbours")) if word in held["limitation"]
        ]
        held["route"] = named[0] if named else "a mixture"
    return state | {"context": context}


def _summary(state: State) -> State:
    def table(title: str, header: list[str], rows: list[list[Any]], caption: str = "") -> tuple[Any, ...]:
        """The first cell of a row may be the user's label."""
        cells = [
            [row[0], *("-" if x == "–" else in_ascii(x) if isinstance(x, str) else x for x in row[1:])] for row in rows
        ]
        return in_ascii(title), list(map(in_ascii, header)), cells, in_ascii(caption)

    unknown = torch.full_like(state["rmse"], torch.nan)
    texts = {"advice": in_ascii(state.get("advice", "")), "notes": tuple(map(in_ascii, state["notes"]))}
    return {"bias": unknown, "skill": unknown} | state | texts | {"tables": [table(*own) for own in state["tables"]]}


def _ranking(state: State) -> State:
    return state | {"rows": {name: row | {"allowance": 0.0} for name, row in state["rows"].items()}, "flags": {}}


UPGRADES: dict[str, Callable[[State], State]] = {
    "folds": lambda state: state | {"times": None},
    "result": _result,
    "summary": _summary,
    "ranking": _ranking,
    "fit": lambda state: state | {"notes": (), "recipe": None, "snapshots": [None, None], "_variational": {}},
}

# A loss is a torch module, and has no format number.
ADDED_TO_LOSSES = {"_groups": None, "probes": None, "neighbors": None, "batch_size": None, "_neighbor_cache": None}
KEY_FIELDS = ("neighbors", "folds", "mask", "coefficients", "batch", "forms")


def loss_state(stored: State) -> State:
    """The attributes of a loss of any format, as the present one stores them."""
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
