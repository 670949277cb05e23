"""The forecast that repeats the last value. On a panel, whose series share their dates, each repeats its own."""

from __future__ import annotations

import numpy as np
from torch import Tensor

from ..held_out.record import HeldOut
from ..runtime.host import to_numpy

TURNOVER = 2  # A panel may have this many times as many series as its fullest date has rows.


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
