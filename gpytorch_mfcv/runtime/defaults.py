"""Default arguments that can be told from the same value given by the caller."""

from __future__ import annotations

from typing import Any


class _Unstated(str):
    pass


def unstated(word: str) -> Any:
    """It equals the word, but is no other object. To a type checker it is whatever the parameter takes."""
    return _Unstated(word)
