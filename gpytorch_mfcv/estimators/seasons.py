"""The seasons that some dates can show, and where each date stands within them. Dates are days since 1970."""

from __future__ import annotations

import datetime

import numpy as np

from ..tables.cells import on_clock

LENGTHS = {"year": 365.2425, "week": 7.0, "day": 1.0}  # These are in days.
# A season shows if a typical gap between dates is at most this share of it, and the dates span this many of it.
WIDEST_GAP, FEWEST_CYCLES = 0.55, 1.5
MICROSECONDS = 86_400e6  # This is one day.


def as_dates(days: np.ndarray) -> np.ndarray:
    return (days * MICROSECONDS).round().astype("datetime64[us]")


def seasons_in(days: np.ndarray) -> list[str]:
    distinct = np.unique(days)
    gap = np.median(np.diff(distinct))
    span = np.ptp(distinct) + gap
    return [name for name, length in LENGTHS.items() if gap <= WIDEST_GAP * length and span >= FEWEST_CYCLES * length]


def on_circles(days: np.ndarray, zone: datetime.tzinfo | None, seasons: list[str]) -> np.ndarray:
    """Give the cosine and the sine of each date's place in each season, by its own clock, ``(rows, 2 * seasons)``."""
    local = on_clock(as_dates(days), zone)
    angles = [2 * np.pi * _share_passed(local, season) for season in seasons]
    return np.column_stack([wave(angle) for angle in angles for wave in (np.cos, np.sin)])


def _share_passed(dates: np.ndarray, season: str) -> np.ndarray:
    """Say how much of its season has passed at each date. Every month counts as a twelfth, so leap years agree."""
    if season != "year":
        length = np.timedelta64(int(LENGTHS[season]), "D")
        return (dates - np.datetime64(0, "us")) % length / length
    months = dates.astype("M8[M]")
    start, end = months.astype(dates.dtype), (months + np.timedelta64(1, "M")).astype(dates.dtype)
    return (months.astype(np.int64) % 12 + (dates - start) / (end - start)) / 12
