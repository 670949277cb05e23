"""Converting inputs, as users hold them, to tensors."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..tables.frames import cells_of
from .support import check_finite


def read_inputs(inputs: Any, like: Tensor, name: str = "the input") -> tuple[Tensor, ...]:
    """Read one array or frame, or a tuple of them. Each gets a last dimension if it has none, as in ``ExactGP``."""
    several = isinstance(inputs, Sequence) and all(getattr(x, "ndim", 0) > 0 for x in inputs)
    tensors = []
    for x in inputs if several else [inputs]:
        x = as_tensor(x, like, name)
        check_finite(x, name)
        tensors.append(x.unsqueeze(-1) if x.ndim == 1 else x)
    return tuple(tensors)


def tensor_inputs(inputs: Any, like: Tensor) -> tuple[Tensor, ...]:
    """Read a model's training inputs. Give none if they are strings, graphs or the like, which only it can read."""
    return read_inputs(inputs, like) if inputs and all(isinstance(x, Tensor) for x in inputs) else ()


def as_tensor(x: Any, like: Tensor, name: str) -> Tensor:
    """Move data to the device of ``like``. A tensor keeps its type, and other floats take that of ``like``."""
    if isinstance(x, Tensor):
        return x.to(like.device)
    values = cells_of(x)
    if values.dtype == object and hasattr(x, "iloc"):  # Its columns are of several types, or hold pandas.NA.
        values = x.astype(object).where(x.notna(), np.nan).to_numpy()
    if values.dtype == object and all(isinstance(v, int | float | np.number | np.bool_) for v in values.flat):
        values = values.astype(float)
    if values.dtype.kind not in "biuf":
        raise TypeError(
            f"{name} must hold numbers alone, got a {type(x).__name__} of {values.dtype}: turn dates, text and "
            "categories into the numbers that the model was trained on"
        )
    tensor = torch.tensor(np.array(values, order="C"), device=like.device)
    return tensor.to(like.dtype) if tensor.is_floating_point() else tensor
