"""A system as plain data, which grows no faster than its structure does."""

from __future__ import annotations

from typing import Any

import torch

from ..covariance.tiles import Tiled
from ..indexing.cells import Cells
from ..runtime.mappings import State
from .choice import STRUCTURES
from .system import Columns, System

FIELDS = ("target", "rhs", "basis", "model_basis", "scale")


def system_state(system: System) -> State:
    return {name: getattr(system, name) for name in FIELDS} | {"structure": _structure_state(system.structure)}


def restore_system(state: State, cells: Cells) -> System:
    columns = Columns(state["target"].shape[:-1], state["rhs"].ndim - 2)
    with torch.no_grad():
        system = System(cells, columns, state["target"], state["rhs"], state["basis"], _structure(state["structure"]))
    system.model_basis = state["model_basis"]
    system.scale = state["scale"]
    return system


def _structure_state(value: Any) -> Any:
    if isinstance(value, Tiled):
        return {"kind": "tiles"} | value.state()
    for kind, structure in STRUCTURES.items():
        if isinstance(value, structure):
            return {"kind": kind} | {name: _structure_state(field) for name, field in value._asdict().items()}
    return value


def _structure(state: Any) -> Any:
    if not isinstance(state, dict):
        return state
    if state["kind"] == "tiles":
        return Tiled.from_state(state)
    return STRUCTURES[state["kind"]](**{name: _structure(field) for name, field in state.items() if name != "kind"})
