"""Dates and lengths of time of any library, as NumPy's, and their time zones."""

from __future__ import annotations

import datetime
import zoneinfo
from typing import Any

import numpy as np

EPOCH = datetime.datetime(1970, 1, 1, tzinfo=datetime.timezone.utc)


def as_times(values: np.ndarray, name: str) -> np.ndarray:
    """Give dates or lengths of time as NumPy's. Dates with a zone are given in UTC."""
    if values.dtype != object:
        return values
    if len({getattr(item, "tzinfo", None) is None for item in values}) > 1:
        raise ValueError(f"{name} mixes dates with and without a time zone: give all of them one")
    return np.array(list(map(as_time, values)))


def as_time(value: Any) -> Any:
    value = getattr(value, "start_time", value)  # A pandas.Period counts from its start.
    if hasattr(value, "to_numpy"):  # pandas keeps nanoseconds, and gives UTC.
        return value.to_numpy()
    if isinstance(value, datetime.datetime) and value.tzinfo is not None:
        value = value.astimezone(datetime.timezone.utc).replace(tzinfo=None)
    if isinstance(value, datetime.time):  # A time of day counts from midnight.
        value = datetime.datetime.combine(datetime.date.min, value, None) - datetime.datetime.min
    if isinstance(value, datetime.timedelta):
        return np.timedelta64(value)
    return np.datetime64(value) if isinstance(value, datetime.date) else value


def zone_of(dtype: Any, first: Any) -> datetime.tzinfo | None:
    """Find a column's time zone, from its first cell or else from the type that narwhals gives it."""
    name = getattr(dtype, "time_zone", None)
    if name is None or hasattr(first, "tzinfo"):
        return getattr(first, "tzinfo", None)
    return datetime.datetime.strptime(name, "%z").tzinfo if name[0] in "+-" else zoneinfo.ZoneInfo(name)


def in_zone(dates: np.ndarray, zone: datetime.tzinfo, like: Any) -> np.ndarray:
    """Turn dates in UTC into objects with a zone: those of pandas if ``like`` is one, and else Python's own."""
    if hasattr(like, "tz_convert"):
        zoned = [type(like)(date, tz="UTC").tz_convert(zone) for date in dates]
    else:
        zoned = [date.replace(tzinfo=EPOCH.tzinfo).astimezone(zone) for date in dates.astype("M8[us]").tolist()]
    return np.array(zoned, dtype=object)


def on_clock(dates: np.ndarray, zone: datetime.tzinfo | None) -> np.ndarray:
    """Turn dates in UTC into those that a zone's clock shows."""
    if zone is None:
        return dates
    minutes, inverse = np.unique(dates.astype("M8[m]").astype(np.int64), return_inverse=True)
    offsets = [(EPOCH + datetime.timedelta(minutes=m)).astimezone(zone).utcoffset() for m in minutes.tolist()]
    return dates + np.array(offsets, dtype="m8[s]")[inverse].reshape(dates.shape)


def to_utc(local: Any, zone: datetime.tzinfo | None) -> Any:
    """Turn dates on a zone's clock into those of UTC."""
    guess: Any = np.array(local)
    for _ in range(2):
        guess = local - (on_clock(guess, zone) - guess)
    return guess[()]
