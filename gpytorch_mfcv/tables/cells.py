"""A column as the user gave it, with what a message needs to name one of its cells, and its dates as NumPy's."""

from __future__ import annotations

import datetime
import zoneinfo
from typing import Any, NamedTuple

import narwhals as nw
import numpy as np

from .frames import cells_of, missing_in, pandas_index, quoted, row_name, series_of

EPOCH = datetime.datetime(1970, 1, 1, tzinfo=datetime.timezone.utc)

LONGEST_CELL = 1000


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


class Given(NamedTuple):
    """One column.

    Attributes:
        title: How a message names it, such as "column 'depth'".
        code: How a line of pandas names it, such as ``X['depth']``.
        index: Its pandas index, by which a message names a row.
    """

    title: str
    code: str
    values: np.ndarray
    is_categorical: bool = False
    zone: datetime.tzinfo | None = None
    index: Any = None

    @classmethod
    def of(cls, column: Any, title: str, code: str, values: np.ndarray | None = None) -> Given:
        """Take a column of any library. Its ``values`` may be given, if they are already in a flat array."""
        values = cells_of(column) if values is None else values
        series = series_of(column)
        dtype = None if series is None else series.dtype
        zone = zone_of(dtype, values[0] if len(values) else None)
        return cls(title, code, values, isinstance(dtype, nw.Categorical | nw.Enum), zone, pandas_index(column))

    def cell(self, row: int) -> str:
        """Say what a row holds, to open a message."""
        value = self.values[row]
        shown = str(value) if self.values.dtype.kind in "mM" else quoted(value)
        return f"{self.title} holds {shown} in {row_name(row, self.index)}"

    def check_cells(self) -> None:
        """Refuse an empty cell, an infinite one, or one that is too long."""
        values = self.values
        missing = missing_in(values)
        if missing.any():
            row = row_name(int(missing.argmax()), self.index)
            raise ValueError(
                f"{self.title} has an empty cell (NaN) in {row}: drop that row by dropna, or fill it by fillna"
            )
        if values.dtype.kind == "f" and np.isinf(values).any():
            i = int(np.isinf(values).argmax())
            raise ValueError(
                f"{self.title} is infinite ({values[i]}) in {row_name(i, self.index)}: drop that row, or mend it"
            )
        for i, cell in enumerate(values.tolist() if values.dtype.kind in "OUS" else ()):
            if isinstance(cell, str | bytes) and len(cell) > LONGEST_CELL:
                raise ValueError(
                    f"{self.cell(i)}, which has {len(cell):,} characters, but a cell may have at most "
                    f"{LONGEST_CELL:,}: drop the column, or shorten it by {self.code}.str[:{LONGEST_CELL}]"
                )


class Distinct(NamedTuple):
    """The different values of a column, and the position among them of each row's."""

    values: list[Any]
    codes: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray) -> Distinct:
        if values.dtype.kind not in "OU":
            distinct, codes = np.unique(values, return_inverse=True)
            return cls(list(distinct), codes)
        positions: dict[Any, int] = {}
        numbers = [positions.setdefault(value, len(positions)) for value in values.tolist()]
        return cls(list(positions), np.array(numbers))

    def first_row(self, position: int) -> int:
        return int((self.codes == position).argmax())
