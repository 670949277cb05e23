"""Standard errors from the spread between folds, since the rows of a fold err together."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from ..indexing.layout import Layout


class Mean(NamedTuple):
    """A mean over values. They amount to ``folds`` distinct folds, and with only one the error is NaN."""

    value: Tensor
    error: Tensor
    folds: float


def mean_over_folds(totals: Tensor, sizes: Tensor, cells: int) -> Mean:
    """
    Args:
        totals, sizes: The sum and the number of each fold's values, ``(..., folds)`` and ``(folds,)``.
        cells: How many distinct cells they are. Scoring one again adds no evidence: r repeats of k folds count as k.
    """
    count, live = sizes.sum(), int((sizes > 0).sum())
    folds, value = live * cells / max(int(count), 1), totals.sum(-1) / count
    spread = (totals - sizes * value.unsqueeze(-1)).square().sum(-1)
    return Mean(value, (spread * (live / (folds - 1) if folds > 1.5 else torch.nan)).sqrt() / count, folds)


def task_means(layout: Layout, values: Tensor) -> list[Mean]:
    """The mean of ``(..., values)`` for each task."""
    means = []
    for own in task_flags(layout):
        totals, sizes = (layout.sum_by_fold(x) for x in (torch.where(own, values.double(), 0), own.double()))
        means.append(mean_over_folds(totals, sizes, len(layout.cell[own].unique())))
    return means


def task_flags(layout: Layout) -> list[Tensor]:
    """Which values belong to each task."""
    slots = torch.arange(layout.count, device=layout.device) if layout.slots is None else layout.slots
    return [slots % layout.cells.width == task for task in range(layout.cells.width)]
