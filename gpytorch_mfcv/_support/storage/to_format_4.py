"""The migrations that lead from formats 1, 2 and 3 to format 4."""

from __future__ import annotations

import re
from collections.abc import Callable
from typing import Any

import torch

from ...aliases import State

ASCII = {"±": "+/-", "χ²": "chi-square", "−": "-", "Q²": "Q2"}


def in_ascii(text: str) -> str:
    """Spell out the symbols that earlier formats hold, which some consoles cannot print."""
    for symbol, spelt in ASCII.items():
        text = text.replace(symbol, spelt)
    return text


def _result(state: State) -> State:
    """Upgrade a result, by reading from its sentences what is now kept as data."""
    hints = state.pop("hints")
    notes = " ".join(state["notes"])
    fitted_numbers = 0 if "fitted again in each fold." in notes else None
    if counted := re.search(r"If the (\d+) hyperparameters", hints.get("refit", "")):
        fitted_numbers = int(counted[1])
    findings = [("approximate", note, "") for note in state["notes"] if "Try more neighbours" in note]
    findings += [("flattered", note, "") for note in state["notes"] if "fine-tuned on these same folds" in note]
    findings += [("approximate", hints["training"], "")] if "training" in hints else []
    context = {
        "series": state.pop("series", None),
        "fitted_numbers": fitted_numbers,
        "findings": findings,
        "is_ensemble": "mixture" in hints,
        "is_dirichlet": "Under a Dirichlet likelihood" in notes,
    }
    held = state["held"]
    if not held.get("route"):  # Format 2 names it only in its limitation.
        named = [
            route for word, route in (("refit=", "refit"), ("neighbors=", "neighbours")) if word in held["limitation"]
        ]
        held["route"] = named[0] if named else "a mixture"
    return state | {"context": context}


def _cell(value: object) -> object:
    if not isinstance(value, str):
        return value
    return "-" if value == "–" else in_ascii(value)


def _summary(state: State) -> State:
    def table(title: str, header: list[str], rows: list[list[Any]], caption: str = "") -> tuple[Any, ...]:
        """Spell out a table's symbols, except in the first cell of a row, which may be the user's label."""
        cells = [[row[0], *map(_cell, row[1:])] for row in rows]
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
