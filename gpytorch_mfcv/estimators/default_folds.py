"""The folds that a table calls for, where the user gives none."""

from __future__ import annotations

import numpy as np

from ..cross_validation import keeping_copies
from ..folds.folds import DEFAULT_FOLDS, Folds, as_folds, folds_of, rows_of
from ..indexing.distinct import distinct_rows
from ..indexing.fold_rows import FoldRows
from ..tables.copies import Copies
from .columns import Encoding

# Each forecast scores this share of the dates. With fewer dates, the first would train on too few.
FORECASTS, HORIZON, FEWEST_DATES = 4, 0.1, 8
LEAST_REPEATED = 0.05  # Rows are kept together by site if at least this share of them repeat the inputs of another.
MICROSECONDS = 86_400e6  # This is one day, which is the unit of encoded dates.


def default_folds(x: np.ndarray, encoding: Encoding, groups: np.ndarray | None, copies: Copies | None) -> Folds:
    """Choose folds of whole groups, or else forecasts, or else folds of whole sites, or else random ones.

    Args:
        x: The encoded table.
        groups: The number of each row's group, from 0, if the fit was given groups.
        copies: The copied rows, if there are any.
    """
    if groups is not None:
        return Folds.groups(groups, min(DEFAULT_FOLDS, int(groups.max()) + 1))
    dates = [x[:, column.positions[0]] for column in encoding.columns if column.kind == "date"]
    if len(dates) == 1 and len(np.unique(dates[0])) >= FEWEST_DATES:
        return _forecasts(dates[0])
    sites, site = distinct_rows(x)
    # New rows of a table of categories and flags fall on its old cells, so those are no sites.
    numbers = [x[:, column.positions[0]] for column in encoding.columns if column.kind != "category"]
    if DEFAULT_FOLDS <= len(sites) <= (1 - LEAST_REPEATED) * len(x) and any(len(np.unique(own)) > 2 for own in numbers):
        return Folds.duplicates(site, DEFAULT_FOLDS)
    return as_folds(keeping_copies(None, None, copies, len(x)), len(x))


def _forecasts(days: np.ndarray) -> Folds:
    """Forecast equal numbers of dates, so that no gap in the series leaves a fold empty."""
    distinct, numbers = np.unique(days, return_inverse=True)
    rows = rows_of(Folds.forecasts(numbers, max(1, round(HORIZON * len(distinct))), FORECASTS))
    assert rows.labels is not None
    cutoffs = (distinct[rows.labels.astype(int)] * MICROSECONDS).round().astype("datetime64[us]")
    if not (distinct % 1).any():
        cutoffs = cutoffs.astype("datetime64[D]")
    return folds_of(FoldRows(rows.n, rows.scored, rows.buffers, cutoffs, rows.times, rows.horizons))
