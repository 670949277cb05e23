"""The migrations that lead from format 5 to format 6."""

from __future__ import annotations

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


UPGRADES: dict[str, Callable[[State], State]] = {"fit": _fit}
