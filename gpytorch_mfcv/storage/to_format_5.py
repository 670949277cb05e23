"""The migrations that lead from format 4 to format 5."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

State = dict[str, Any]


def _result(state: State) -> State:
    context = dict(state["context"])
    findings = [dict(zip(("flag", "found", "remedy"), own, strict=True)) for own in context.pop("findings")]
    context["is_tuned"] = any(own["flag"] == "flattered" for own in findings)
    context["problems"] = [("sentences", own, "") for own in findings if own["flag"] != "flattered"]
    return state | {"context": context}


UPGRADES: dict[str, Callable[[State], State]] = {"result": _result}
