"""The horizons of forecasts. A horizon is a scored row's time less its fold's cutoff."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..aliases import Length
from ..indexing.fold_rows import FoldRows
from ..indexing.ragged import Ragged
from ..tables.times import on_clock
from .coordinates import Coordinates


def horizons_from(times: Coordinates, length: Length, cutoffs: np.ndarray, scored: Ragged) -> np.ndarray:
    """Give the horizon of each row that each fold scores. ``length`` is the user's ``horizon``.

    Months differ in their days, and days in their hours, so rows that are equally many of those ahead are counted in
    those units.
    """
    column = times.columns[0]
    if not times.timed:
        return _rounded(column[scored.values] - cutoffs[scored.owners], times)
    if times.periods[0] is not None:
        column, cutoffs = (_ordinals(dates, times.periods[0]) for dates in (column, cutoffs))
        return (column[scored.values] - cutoffs[scored.owners]) // times.periods[0].freq.n
    if times.follows_calendar(length):
        shown, shown_cutoffs = (on_clock(dates, times.zones[0]) for dates in (column, cutoffs))
        months = shown.astype("M8[M]")
        if times.span(length, "horizon").months and len(np.unique(months)) == len(np.unique(column)):
            column, cutoffs = months, shown_cutoffs.astype("M8[M]")
        elif times.calendar(0).local is not column:
            column, cutoffs = shown, shown_cutoffs
    horizons = column[scored.values] - cutoffs[scored.owners]
    return horizons.astype(np.int64) if np.datetime_data(horizons.dtype)[0] in "YM" else horizons


def horizons_of(folds: FoldRows) -> np.ndarray:
    """Give the horizon of each of ``folds.scored.values``. Folds that know no times count rows."""
    if folds.horizons is not None:
        return folds.horizons
    if folds.times is not None:
        raise ValueError("these folds were stored without their horizons: make them again with Folds.forecasts")
    if not folds.is_forecast:
        raise ValueError(
            "only folds that train on the past have horizons, as those of Folds.forecasts do: give 'fold', or a label "
            "for each row"
        )
    cutoffs = np.array([folds.training(j).max() for j in range(len(folds))])
    return folds.scored.values - cutoffs[folds.scored.owners]


def _ordinals(dates: np.ndarray, like: Any) -> np.ndarray:
    """Number the pandas period, of the same frequency as another, in which each date lies."""
    distinct, codes = np.unique(dates, return_inverse=True)
    return np.array([type(like)(date, like.freq).ordinal for date in distinct])[codes]


def _rounded(horizons: np.ndarray, times: Coordinates) -> np.ndarray:
    """Make those equal that differ by the rounding of the times alone, such as 0.3 − 0.2 and 0.1."""
    rounding = max(float(times.slack()[0]), np.finfo(float).eps * np.abs(times.columns[0]).max())
    horizons = np.round(horizons, int(-np.log10(4 * rounding)))
    return horizons.astype(np.int64) if (horizons == np.round(horizons)).all() and horizons.max() < 2**53 else horizons
