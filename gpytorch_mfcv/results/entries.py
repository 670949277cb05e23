"""From flat values to the shapes that users see: an entry for each (row, fold), and NaN for missing cells."""

from __future__ import annotations

import torch
from torch import Tensor

from ..indexing.layout import Layout


def shaped(layout: Layout, values: Tensor) -> Tensor:
    """``(..., values)`` to ``(..., entries)`` or, for a multitask model, ``(..., entries, tasks)``."""
    cells = layout.cells
    if layout.slots is not None:
        values = with_gaps(values, layout.slots, cells.width * len(layout.index), 1)
    return values.unflatten(-1, (-1, cells.width)) if cells.tasks else values


def with_gaps(values: Tensor, slots: Tensor, size: int, dimensions: int) -> Tensor:
    for dim in range(-dimensions, 0):
        shape = list(values.shape)
        shape[dim] = size
        values = values.new_full(shape, torch.nan).index_copy(dim, slots, values)
    return values
