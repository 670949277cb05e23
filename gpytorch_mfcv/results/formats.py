"""The numbered formats in which results and summaries are pickled."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

FORMAT = 4
READABLE = (2, 3, 4)  # format 1 has a migration of its own


def plain(value: Any) -> Any:
    """With every tensor cut from its graph, and from any larger tensor of which it is a view."""
    if isinstance(value, Tensor):
        value = value.detach()
        is_view = value.untyped_storage().nbytes() > value.numel() * value.element_size()
        return value.clone(memory_format=torch.contiguous_format) if is_view else value
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    return type(value)(map(plain, value)) if type(value) in (list, tuple) else value


def stamped(state: dict[str, Any]) -> dict[str, Any]:
    return {"format": FORMAT, **plain(state)}


def check_format(state: dict[str, Any], what: str) -> None:
    if state.get("format") not in READABLE:
        raise ValueError(
            f"this {what} was saved in format {state.get('format')!r}, which this release does not know "
            f"(its own is {FORMAT}): upgrade gpytorch_mfcv"
        )
