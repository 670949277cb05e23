"""The migrations that lead from format 5 to format 6."""

from __future__ import annotations

import re
from collections.abc import Callable
from typing import Any

from ...aliases import State

COMPILED = "_orig_mod."


def _result(state: State) -> State:
    """Upgrade a result. That of a Dirichlet model held a regression for each class, and becomes one of its classes."""
    held = state["held"] | {"basis": None}
    source = held["joint"] and held["joint"]["source"]
    if source and source["method"] == "neighbours":
        source["problem"].setdefault("global_basis", None)
    elif source and source["system"]["scale"] is not None:
        held["joint"] = _in_model_units(held["joint"])
    arguments = " ".join(held["provenance"].get("arguments", ()))
    facts = {
        "has_slopes": bool(re.search("trend=(?!'constant')", arguments)),
        "is_variational": "likelihood=" in arguments,
    }
    provenance = held["provenance"] = held["provenance"] | facts
    if provenance.get("is_dirichlet"):
        series, inputs = provenance["series"], provenance["inputs"]
        held["predictive"] = None
        held["provenance"] = provenance | {
            "is_dirichlet": False,
            "series": None if series is None else series.argmax(0).to(series.dtype),
            "inputs": None if inputs is None else inputs.reshape(-1, *inputs.shape[-2:])[0],
        }
    return state | {"held": held}


def _in_model_units(joint: State) -> State:
    """Take the user's units out of an exact route. Its numbers were in those units, and are computed again."""
    system = joint["source"]["system"]
    scale, target = system["scale"], system["target"]
    # With targets of 0, the shift restores the user's own to the last digit.
    system = system | {"target": 0 * target, "rhs": system["rhs"] / scale.unsqueeze(-1), "basis": system["model_basis"]}
    return joint | {"source": joint["source"] | {"system": system}, "numbers": {}, "units": [(scale, target)]}


def _fit(state: State) -> State:
    """Mark the cases of a calibration, and upgrade the snapshots, whose names showed compiled wrappers."""
    calibration = state["calibration"]
    return (
        {"way": None}
        | state
        | {
            "calibration": calibration and calibration | {"cases": (*calibration["cases"], True), "flags": ()},
            "snapshots": [own and _snapshot(*own) for own in state["snapshots"]],
            "copies": None,
        }
    )


def _snapshot(parameters: State, buffers: State, free: list[str], data: object) -> tuple[Any, ...]:
    named = [{name.replace(COMPILED, ""): value for name, value in own.items()} for own in (parameters, buffers)]
    return *named, [name.replace(COMPILED, "") for name in free], data


def _estimator(state: State) -> State:
    if "_encoding" not in state:
        return state
    columns = [_column(*fields) for fields in state["_encoding"]["columns"]]
    state = state | {"_encoding": state["_encoding"] | {"columns": columns, "seasons": []}, "ranking_": None}
    if "_back" in state:  # It is a regressor, which had one candidate.
        transform = None if state["_back"] is None else "power" if hasattr(state["_back"], "power") else "log"
        state |= {"_best": (False, state["trend"], transform), "_candidates": []}
    return state


def _column(*fields: Any) -> tuple[Any, ...]:
    """Upgrade the spelling of a column of text, and keep the ends of its extent."""
    spelling, zone, extent = fields[4:7] or (None, None, None)
    kind, style, unit = spelling or ("", "", "")
    dropped = ""
    if kind == "number":
        separator = "," if style == "." else "."
        dropped = rf"(?<=\d)[{separator}'\s](?=\d{{3}}(?!\d))" + (rf"|\s*{re.escape(unit)}s?\s*" if unit else "")
    return *fields[:4], None if style in ("", "md") else style, zone, extent and extent[::2], dropped


UPGRADES: dict[str, Callable[[State], State]] = {
    "folds": lambda state: state | {"holds_out": None},
    "result": _result,
    "fit": _fit,
    "estimator": _estimator,
}
