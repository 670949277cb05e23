"""Reading the arguments of ``unstandardize``."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from ..aliases import ArrayLike
from ..held_out.record import HeldOut
from ..runtime.host import on_host


def per_cell(held: HeldOut, given: float | ArrayLike, name: str) -> Tensor:
    """Give each cell its value. The argument broadcasts against the targets, or has one for each member and task."""
    cells = held.cells
    values = given if isinstance(given, Tensor) else torch.tensor(np.array(on_host(given), dtype=float), device="cpu")
    values = values.detach().to(held.residuals)
    tasks = (cells.width,) if cells.tasks else ()
    shape = (*held.batch, cells.rows, *tasks)
    single = (*held.batch, 1, *tasks)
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
