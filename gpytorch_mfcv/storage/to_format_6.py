"""The migrations that lead from format 5 to format 6."""

from __future__ import annotations

import re
from collections.abc import Callable
from typing import Any

from ..runtime.mappings import State

COMPILED = "_orig_mod."


def _fit(state: State) -> State:
    """Mark the cases of a calibration, and upgrade the snapshots, whose names showed compiled wrappers."""
    calibration = state["calibration"]
    if calibration is not None:
        calibration = calibration | {"cases": (*calibration["cases"], True)}
    snapshots = [own and _snapshot(*own) for own in state["snapshots"]]
    return state | {"calibration": calibration, "snapshots": snapshots, "copies": None}


def _snapshot(parameters: State, buffers: State, free: list[str], data: object) -> tuple[Any, ...]:
    named = [{name.replace(COMPILED, ""): value for name, value in own.items()} for own in (parameters, buffers)]
    return *named, [name.replace(COMPILED, "") for name in free], data


def _estimator(state: State) -> State:
    if "_encoding" not in state:
        return state
    columns = [_column(*fields) for fields in state["_encoding"]["columns"]]
    return state | {"_encoding": state["_encoding"] | {"columns": columns}}


def _column(*fields: Any) -> tuple[Any, ...]:
    """Upgrade the spelling of a column of text, and keep the ends of its extent."""
    spelling, zone, extent = fields[4:7] or (None, None, None)
    kind, style, unit = spelling or ("", "", "")
    dropped = ""
    if kind == "number":
        separator = "," if style == "." else "."
        dropped = rf"(?<=\d)[{separator}'\s](?=\d{{3}}(?!\d))" + (rf"|\s*{re.escape(unit)}s?\s*" if unit else "")
    return *fields[:4], None if style in ("", "md") else style, zone, extent and extent[::2], dropped


UPGRADES: dict[str, Callable[[State], State]] = {"fit": _fit, "estimator": _estimator}
