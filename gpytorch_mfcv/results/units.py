"""The arguments of ``unstandardize``, as a value for each cell."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..routes.base import Predictions
from ..runtime.host import on_host


def per_cell(predictions: Predictions, given: Any, name: str) -> Tensor:
    """Whatever broadcasts against the targets, or has one value for each batch member and task."""
    cells = predictions.cells
    values = given if isinstance(given, Tensor) else torch.tensor(np.array(on_host(given), dtype=float), device="cpu")
    values = values.detach().to(predictions.residuals)
    tasks = (cells.width,) if cells.tasks else ()
    shape = (*predictions.batch, cells.rows, *tasks)
    single = (*predictions.batch, 1, *tasks)
    if values.numel() == 1:
        values = values.reshape(())
    elif values.squeeze().shape == tuple(size for size in single if size > 1):
        values = values.reshape(single)
    if values.ndim > len(shape) or any(a not in (1, b) for a, b in zip(values.shape[::-1], shape[::-1], strict=False)):
        raise ValueError(f"{name} has shape {tuple(values.shape)}, which does not broadcast to the targets' {shape}")
    # Batch dimensions that it does not have stay out, since members may share a covariance.
    values = values.expand(*values.shape[: -1 - len(tasks)], cells.rows, *tasks)
    values = cells.select(values.flatten(-2) if tasks else values)
    if not values.isfinite().all() or (name == "std" and not (values > 0).all()):
        rule = "finite and positive" if name == "std" else "finite"
        raise ValueError(f"{name} must be {rule}, got {given}")
    return values
