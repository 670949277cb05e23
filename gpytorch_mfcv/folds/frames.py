"""Data frames, recognised without importing pandas."""

from __future__ import annotations

from typing import Any


def is_frame(value: Any) -> bool:
    return hasattr(value, "columns") and len(getattr(value, "shape", ())) == 2


def columns_of(frame: Any) -> list[Any]:
    if hasattr(frame, "iloc"):  # where names may repeat
        return [frame.iloc[:, i] for i in range(frame.shape[1])]
    return [frame[name] for name in frame.columns]
