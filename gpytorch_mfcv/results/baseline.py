"""The simplest prediction that each fold's training rows allow, against which a model's skill is measured."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..indexing.fold_rows import FoldRows
from ..routes.base import Predictions, brier_terms
from ..runtime.host import to_numpy

MEAN = "the mean of the training rows"
LAST = "the last value before each forecast"
CONSTANT = "a constant function fitted to the training rows"
SHARES = "the share of each class in the training rows"


class Baseline(NamedTuple):
    """
    Attributes:
        squared_errors: Of each value, ``(..., values)``. They are NaN where it has nothing to go by.
        probabilities: For classes, those of the constant prediction, ``(values, classes)``.
    """

    name: str
    squared_errors: Tensor
    probabilities: Tensor | None = None


def baseline_of(predictions: Predictions, series: Tensor | None) -> Baseline:
    """
    Args:
        series: The targets of all rows, ``(*batch, rows, tasks)``, with NaN for masked ones; ``None`` if not known.
    """
    target = predictions.target.detach().double()
    constant = predictions.constant_mean()
    if series is None or (constant is None and predictions.family == "counts"):  # an exposure would pass for skill
        return Baseline("", torch.full_like(target, torch.nan))
    if predictions.family == "classes":
        return _of_classes(predictions, to_numpy(series)[:, 0], constant)
    table = to_numpy(series.double().movedim(-2, 0))
    name = MEAN if constant is None else CONSTANT
    level = _by_value(predictions, _training_means(predictions.folds, table)) if constant is None else constant
    errors = (target - level).square_()
    last = _last_values(predictions.folds, table)
    if last is None:
        return Baseline(name, errors)
    others = (target - _by_value(predictions, last)).square()
    chosen = torch.zeros_like(errors, dtype=torch.bool)
    for own in predictions.layout.task_flags():
        chosen |= own & ((others * own).nansum(-1, keepdim=True) < (errors * own).nansum(-1, keepdim=True))
    name = LAST if chosen.all() else f"{name} or {LAST}, whichever did better" if chosen.any() else name
    return Baseline(name, torch.where(chosen, others, errors))


def _of_classes(predictions: Predictions, labels: np.ndarray, constant: Tensor | None) -> Baseline:
    count = predictions.probabilities().shape[-1]
    if constant is None:
        shares = _training_means(predictions.folds, np.eye(count)[labels.astype(int)])
        probabilities = predictions.layout.tensor(shares)[predictions.layout.owner]
    else:
        probabilities = torch.stack([1 - constant, constant], -1).double()
    return Baseline(
        SHARES if constant is None else CONSTANT, brier_terms(probabilities, predictions.target), probabilities
    )


def _training_means(folds: FoldRows, table: np.ndarray) -> np.ndarray:
    """From ``(rows, ...)`` to ``(folds, ...)``."""
    flat = table.reshape(len(table), -1)
    missing = np.isnan(flat)
    if missing.any():
        centre = np.where(missing, 0, flat).sum(0) / np.maximum((~missing).sum(0), 1)
        sums = folds.training_sums(np.where(missing, 0, flat - centre))
        counts = folds.training_sums(1.0 - missing)
    else:
        centre = flat.mean(0)
        sums = folds.training_sums(flat - centre)
        counts = folds.training_counts[:, None]
    return (centre + sums / np.where(counts > 0.5, counts, np.nan)).reshape(len(folds), *table.shape[1:])


def _last_values(folds: FoldRows, table: np.ndarray) -> np.ndarray | None:
    """For forecasts, the mean of the targets at each fold's last date of training, ``(folds, ..., tasks)``."""
    if folds.times is None and folds.training_counts[0] > folds.scored.values[0]:
        return None  # at once, for most folds: the first trains on more rows than there are before it
    times = np.arange(folds.n) if folds.times is None else folds.times
    seen = ~np.isnan(table.reshape(len(table), -1, table.shape[-1])[:, 0])
    last = np.full((len(folds), *table.shape[1:]), np.nan)
    for j, rows in enumerate(_training_rows(folds)):
        if not len(rows) or times[rows].max() >= times[folds.scored.part(j)].min():
            return None
        for task, own in enumerate(seen[rows].T):
            if len(known := rows[own]):
                last[j, ..., task] = table[known[times[known] == times[known].max()], ..., task].mean(0)
    return last


def _training_rows(folds: FoldRows) -> Iterator[np.ndarray]:
    for j in range(len(folds)):
        trains = np.ones(folds.n, dtype=bool)
        trains[folds.scored.part(j)] = trains[folds.buffers.part(j)] = False
        yield np.flatnonzero(trains)


def _by_value(predictions: Predictions, by_fold: np.ndarray) -> Tensor:
    """From ``(folds, ..., tasks)`` to ``(..., values)``."""
    layout = predictions.layout
    return layout.tensor(np.moveaxis(by_fold, 0, -1)).flatten(-2).index_select(-1, layout.task_and_fold)
