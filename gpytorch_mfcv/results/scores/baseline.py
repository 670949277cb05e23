"""The simplest prediction that each fold's training rows allow, against which a model's skill is measured."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._support.host import to_numpy
from ...folds.batches import Layout
from ...folds.fold_rows import FoldRows
from ...held_out.categorical import brier_terms
from ...held_out.record import HeldOut

TURNOVER = 2  # A panel may have this many times as many series as its fullest date has rows.

MEAN = "the mean of the training rows"
LAST = "the last value before each forecast"
OWN_LAST = "the last value of the same series before each forecast"
CONSTANT = "a constant function fitted to the training rows"
SHARES = "the share of each class in the training rows"
HINDSIGHT = "one constant for all rows"


def last_values(held: HeldOut, table: np.ndarray, dates: np.ndarray, series: np.ndarray) -> Tensor:
    """Give each value the mean target of its series on the last date that its fold trains on, or NaN.

    Args:
        table: The targets, ``(rows, ..., tasks)``, with NaN for masked ones.
        dates, series: The number of each row's date, and of its series.
    """
    layout = held.layout
    count = series.max() + 1
    seen = ~np.isnan(table.reshape(len(table), -1, table.shape[-1])[:, 0])
    sums = np.zeros((len(held.folds), table.shape[-1], count, *table.shape[1:-1]))
    counts = np.zeros(sums.shape[:3])
    for j in range(len(sums)):
        training = held.folds.training(j)
        for task, is_seen in enumerate(seen[training].T):
            rows = training[is_seen]
            latest = np.full(count, -1)
            np.maximum.at(latest, series[rows], dates[rows])
            rows = rows[dates[rows] == latest[series[rows]]]
            np.add.at(sums[j, task], series[rows], table[rows, ..., task])
            counts[j, task] = np.bincount(series[rows], minlength=count)
    index = (to_numpy(layout.owner), to_numpy(layout.task), series[to_numpy(layout.row)])
    divisors = np.where(counts > 0, counts, np.nan)
    return layout.tensor(np.moveaxis(sums[index], 0, -1) / divisors[index])


def panel_series(inputs: Tensor, dates: np.ndarray) -> np.ndarray | None:
    """Number each row's series, if some inputs tell apart the rows of a date and recur on other dates.

    Columns with more values are tried first, so a column of names is preferred to a flag that changes with time.
    """
    most = np.bincount(dates).max()
    if most == 1:
        return None
    columns = to_numpy(inputs.reshape(-1, *inputs.shape[-2:])[0]).T
    codes = [own for own in map(_codes, columns) if own.max() < TURNOVER * most]
    series = np.zeros_like(dates)
    told_apart = dates.max() + 1
    for own in sorted(codes, key=np.max, reverse=True):
        finer = _codes(series * len(dates) + own)
        pairs = len(np.unique(finer * len(dates) + dates))
        if pairs > told_apart and finer.max() < TURNOVER * most:
            series, told_apart = finer, pairs
    return series if series.any() else None


def _codes(values: np.ndarray) -> np.ndarray:
    return np.unique(values, return_inverse=True)[1]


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
