"""The simplest prediction that each fold's training rows allow, against which a model's skill is measured."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..indexing.fold_rows import FoldRows
from ..indexing.layout import Layout
from ..routes.base import Predictions, brier_terms
from ..runtime.host import to_numpy
from .last_value import last_values, panel_subjects

MEAN = "the mean of the training rows"
LAST = "the last value before each forecast"
OWN_LAST = "the last value of the same series before each forecast"
CONSTANT = "a constant function fitted to the training rows"
SHARES = "the share of each class in the training rows"
HINDSIGHT = "one constant for all rows"


class Baseline(NamedTuple):
    """
    Attributes:
        squared_errors: Of each value, ``(..., values)``. They are NaN where it has nothing to go by.
        probabilities: For classes, those of the constant prediction, ``(values, classes)``.
    """

    name: str
    squared_errors: Tensor
    probabilities: Tensor | None = None


def baseline_of(predictions: Predictions, series: Tensor | None, inputs: Tensor | None) -> Baseline:
    """
    Args:
        series: The targets of all rows, ``(*batch, rows, tasks)``, with NaN for masked ones; ``None`` if not known.
        inputs: Of all rows, if they are known.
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
    baseline = Baseline(name, (target - level).square_())
    if not predictions.folds.is_forecast:
        return baseline
    dates = predictions.folds.dates
    last = last_values(predictions, table, dates, np.zeros_like(dates))
    rivals = [baseline, Baseline(LAST, (target - last).square())]
    if inputs is not None and (subjects := panel_subjects(inputs, dates)) is not None:
        own = last_values(predictions, table, dates, subjects)
        rivals.append(Baseline(OWN_LAST, (target - own.where(~own.isnan(), last)).square()))
    return _best_of(predictions.layout, rivals)


def hindsight_of(predictions: Predictions, series: Tensor) -> Baseline:
    """A constant that has seen the held-out rows, as a fitted one has. Over k sites it shows a skill near 2 / k."""
    if predictions.family == "classes":
        labels = torch.arange(predictions.probabilities().shape[-1], device=series.device)
        return Baseline(HINDSIGHT, brier_terms((series == labels).double().mean(0), predictions.target))
    level = series.double().mean(-2) if predictions.cells.observed is None else series.double().nanmean(-2)
    if predictions.cells.tasks:
        level = level[..., predictions.layout.task]
    return Baseline(HINDSIGHT, (predictions.target.detach() - level).square_())


def _best_of(layout: Layout, rivals: list[Baseline]) -> Baseline:
    """For each batch member and task."""
    errors = torch.stack([rival.squared_errors for rival in rivals])
    best = layout.sum_by_task(errors.nan_to_num(0.0)).sum(-1).argmin(0)[..., layout.task]
    names = [rivals[place].name for place in np.unique(to_numpy(best))]
    name = names[0] if len(names) == 1 else f"{' or '.join(names)}, whichever did better"
    return Baseline(name, errors.gather(0, best[None])[0])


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


def _by_value(predictions: Predictions, by_fold: np.ndarray) -> Tensor:
    """From ``(folds, ..., tasks)`` to ``(..., values)``."""
    layout = predictions.layout
    return layout.tensor(np.moveaxis(by_fold, 0, -1)).flatten(-2).index_select(-1, layout.task_and_fold)
