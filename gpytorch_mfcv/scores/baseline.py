"""The simplest prediction that each fold's training rows allow, against which a model's skill is measured."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..held_out.categorical import brier_terms
from ..held_out.record import HeldOut
from ..indexing.fold_rows import FoldRows
from ..indexing.layout import Layout
from ..runtime.host import to_numpy
from .last_value import last_values, panel_series

MEAN = "the mean of the training rows"
LAST = "the last value before each forecast"
OWN_LAST = "the last value of the same series before each forecast"
CONSTANT = "a constant function fitted to the training rows"
SHARES = "the share of each class in the training rows"
HINDSIGHT = "one constant for all rows"


class Baseline(NamedTuple):
    """A prediction that reads no input, by its name for a reader.

    Attributes:
        squared_errors: Its squared error for each value, ``(..., values)``, or NaN where it has nothing to go by.
        probabilities: The probabilities that it gives the classes, if there are any, ``(values, classes)``.
    """

    name: str
    squared_errors: Tensor
    probabilities: Tensor | None = None


def baseline_of(held: HeldOut, series: Tensor | None, inputs: Tensor | None) -> Baseline:
    """Choose the baseline that suits the targets and the folds.

    Args:
        series: The targets of all rows, ``(*batch, rows, tasks)``, with NaN for masked ones; ``None`` if not known.
        inputs: The inputs of all rows, if they are known.
    """
    target = held.target.detach().double()
    constant = held.constant_mean
    is_count = held.predictive.is_discrete and not held.has_classes
    if series is None or (constant is None and is_count):  # An exposure would pass for skill.
        return Baseline("", torch.full_like(target, torch.nan))
    if held.has_classes:
        return _of_classes(held, to_numpy(series)[:, 0], constant)
    table = to_numpy(series.double().movedim(-2, 0))
    name = MEAN if constant is None else CONSTANT
    level = _by_value(held, _training_means(held.folds, table)) if constant is None else constant
    baseline = Baseline(name, (target - level).square_())
    if not held.folds.is_forecast:
        return baseline
    dates = held.folds.dates
    last = last_values(held, table, dates, np.zeros_like(dates))
    rivals = [baseline, Baseline(LAST, (target - last).square())]
    if inputs is not None and (series_codes := panel_series(inputs, dates)) is not None:
        own = last_values(held, table, dates, series_codes)
        rivals.append(Baseline(OWN_LAST, (target - own.where(~own.isnan(), last)).square()))
    return _best_of(held.layout, rivals)


def hindsight_of(held: HeldOut, series: Tensor) -> Baseline:
    """Predict the mean of all rows, as a fitted constant does. Over k sites that shows a skill near 2 / k."""
    if held.has_classes:
        labels = torch.arange(held.probabilities.shape[-1], device=series.device)
        return Baseline(HINDSIGHT, brier_terms((series == labels).double().mean(0), held.target))
    level = series.double().mean(-2) if held.cells.observed is None else series.double().nanmean(-2)
    if held.cells.tasks:
        level = level[..., held.layout.task]
    return Baseline(HINDSIGHT, (held.target.detach() - level).square_())


def _best_of(layout: Layout, rivals: list[Baseline]) -> Baseline:
    """Take the baseline with the least squared error, for each batch member and task."""
    errors = torch.stack([rival.squared_errors for rival in rivals])
    best = layout.sum_by_task(errors.nan_to_num(0.0)).sum(-1).argmin(0)[..., layout.task]
    names = [rivals[i].name for i in np.unique(to_numpy(best))]
    name = names[0] if len(names) == 1 else f"{' or '.join(names)}, whichever did better"
    return Baseline(name, errors.gather(0, best[None])[0])


def _of_classes(held: HeldOut, labels: np.ndarray, constant: Tensor | None) -> Baseline:
    count = held.probabilities.shape[-1]
    if constant is None:
        shares = _training_means(held.folds, np.eye(count)[labels.astype(int)])
        probabilities = held.layout.tensor(shares)[held.layout.owner]
    else:
        probabilities = torch.stack([1 - constant, constant], -1).double()
    return Baseline(SHARES if constant is None else CONSTANT, brier_terms(probabilities, held.target), probabilities)


def _training_means(folds: FoldRows, table: np.ndarray) -> np.ndarray:
    """Average a table over each fold's training rows, from ``(rows, ...)`` to ``(folds, ...)``."""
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


def _by_value(held: HeldOut, by_fold: np.ndarray) -> Tensor:
    """Give each value its fold's entry, from ``(folds, ..., tasks)`` to ``(..., values)``."""
    layout = held.layout
    return layout.tensor(np.moveaxis(by_fold, 0, -1)).flatten(-2).index_select(-1, layout.task_and_fold)
