"""A user's own object within plain data.

Intervals may need the user's likelihood or transform, whose class may be unknown where a result is opened. So it is
kept as bytes, which are read only when something needs them.
"""

from __future__ import annotations

import io
from typing import TypeVar

import torch

T = TypeVar("T")

LOST = (
    "for predictions that were stored without their likelihood or transform, or whose class cannot be imported here: "
    "import it, or make them again from the model"
)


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
