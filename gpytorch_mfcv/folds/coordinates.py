"""Turning locations and times, as users hold them, into points with Euclidean distances."""

from __future__ import annotations

import datetime
from typing import Any

import numpy as np

from .._support.host import on_host, to_numpy
from ..aliases import ArrayLike
from ..tables.cells import Given, as_time, in_zone, to_utc
from ..tables.column import Read, check_numbers, read_column
from ..tables.frames import cells_of, column_names, columns_of, is_frame, quoted
from .calendar import Calendar, Span, is_offset, span_of
from .parsing import is_collection

EARTH_RADIUS = 6371.0088  # This is the mean radius, in km.
SPANS = (datetime.timedelta, np.timedelta64)


def earth_coordinates(*, longitude: float | ArrayLike, latitude: float | ArrayLike) -> np.ndarray:
    """Turn degrees into points on a sphere the size of the Earth.

    Distances between them are chords: 0.1% short of the way over the ground at 1,000 km. They hold over the
    poles and the date line, and serve every fold design and kernel.

    Args:
        longitude: Degrees east, one for each row.
        latitude: Degrees north, one for each row.

    Returns:
        ``(n, 3)`` coordinates in kilometres.

    Example:
        >>> from gpytorch_mfcv import earth_coordinates
        >>> earth_coordinates(longitude=[179.5, -179.5], latitude=[0, 0]).shape
        (2, 3)
    """
    angles = []
    for name, given, limit in (("longitude", longitude, 360), ("latitude", latitude, 90)):
        column = Coordinates(given if np.ndim(on_host(given)) else [given], name)
        if column.points.shape[1] != 1 or column.timed:
            raise ValueError(f"{name} must be one number of degrees for each row, got shape {column.points.shape}")
        degrees = column.points[:, 0]
        if len(bad := np.flatnonzero(np.abs(degrees) > limit)):
            raise ValueError(
                f"the {name} of row {bad[0]} is {degrees[bad[0]]:g}, outside ±{limit} degrees: "
                "are the two swapped, or in other units?"
            )
        angles.append(np.radians(degrees))
    east, north = angles
    if len(east) != len(north):
        raise ValueError(f"there are {len(east)} longitudes but {len(north)} latitudes: give one of each per row")
    return EARTH_RADIUS * np.column_stack([np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)])


class Coordinates:
    """The columns of locations or times that a design of folds is given.

    Attributes:
        points: ``(rows, columns)`` in float64. Times count their own unit, from the earliest.
        columns: Each column as floats, as ``datetime64`` in UTC, or as ``timedelta64``.
        given: Each column as the user gave it.
        names: The name of each column of a frame, or else ``None`` for each.
        zones, periods: Each column's time zone, and one of its values if it holds pandas' periods. Either may be
            ``None``.
    """

    def __init__(self, x: Any, name: str = "x") -> None:
        self._name = name
        _check_not_transposed(x, name)
        self.names: list[str | None]
        if is_frame(x):
            given = columns_of(x)
            self.names = list(column_names(x) or ())
        else:
            table = cells_of(x)
            if table.ndim not in (1, 2) or not table.size:
                raise ValueError(f"{name} must have shape (rows,) or (rows, dimensions), got {table.shape}")
            given = list(table.reshape(len(table), -1).T)
            title = getattr(x, "name", None)
            self.names = [title if isinstance(title, str) else None] * len(given)
        if not given or not len(given[0]):
            raise ValueError(f"{name} is empty: give at least one row and one column")
        sources = given if is_frame(x) else [x] * len(given)
        given = list(map(cells_of, given))
        titles = [
            name if len(given) == 1 else f"column {quoted(own or i)} of {name}" for i, own in enumerate(self.names)
        ]
        codes = [f"{name}[{quoted(own)}]" if is_frame(x) else name for own in self.names]
        self.given = [Given.of(*parts) for parts in zip(sources, titles, codes, given, strict=True)]
        self._read = [_read_column(column, name) for column in self.given]
        self.zones = [column.form.zone for column in self._read]
        self.periods = [column[0] if hasattr(column[0], "start_time") else None for column in given]
        self._set_columns([column.values for column in self._read])

    def measurable(self) -> Coordinates:
        """Return these coordinates, after checking that their differences are lengths."""
        for given, read in zip(self.given, self._read, strict=True):
            check_numbers(given, read)
        return self

    def _set_columns(self, columns: list[np.ndarray]) -> None:
        self.columns = columns
        self.timed = any(map(_is_time, self.columns))
        self.points = np.column_stack([(c - c.min()).astype(float) if _is_time(c) else c for c in self.columns])

    def calendar(self, column: int) -> Calendar:
        return Calendar(self.columns[column], self.zones[column])

    def follows_calendar(self, length: Any, column: int = 0) -> bool:
        """Say whether a length along a column depends on where it starts."""
        if self.columns[column].dtype.kind != "M":
            return False
        if not _is_span(length):
            return self.periods[column] is not None
        span = span_of(length, "a length")
        return span.fixed() is None or (bool(span.days) and self.zones[column] is not None)

    def span(self, value: Any, name: str, column: int = 0) -> Span:
        """Read a length along a column of dates. A number counts its periods."""
        if _is_span(value):
            return span_of(value, name)
        period = self.periods[column]
        if period is None and self.length(value, name, column) == 0:
            return Span()
        if period is None or not _as_number(value, name).is_integer():
            raise TypeError(
                f"{name} must be a timedelta, an offset or, for periods, a whole number of them; got {value!r}"
            )
        return span_of(period.freq, name).times(int(value))

    def measured_by(self, lengths: list[Any]) -> None:
        """Put each column in the terms of its length: periods by their numbers, and whole days on the local clock."""
        columns = list(self.columns)
        for i, length in enumerate(lengths):
            if self.periods[i] is not None and not _is_span(length):
                columns[i] = np.array([period.ordinal / period.freq.n for period in self.given[i].values])
            elif self.follows_calendar(length, i) and not span_of(length, "a length").clock:
                columns[i] = self.calendar(i).local
        self._set_columns(columns)

    def distance(self, length: Any, name: str) -> float:
        """Read a length across all columns, and put the columns in its terms."""
        self.measured_by([length] * len(self.columns))
        return self.length(length, name)

    def alike(self, given: Any, name: str) -> np.ndarray:
        """Read further values of the first column. Dates may be text, and those without a zone are on its clock."""
        if self.columns[0].dtype.kind != "M":
            other = Coordinates(given, name)
            if other.timed != self.timed or len(other.columns) != 1:
                raise TypeError(f"{name} must be a flat list of the same kind of values as {self._name} holds")
            is_whole = not other.timed and to_numpy(given).dtype.kind in "iu"
            return other.columns[0].astype(np.int64) if is_whole else other.columns[0]
        return np.array([self._date(value, name) for value in given])

    def _date(self, value: Any, name: str) -> np.datetime64:
        """Read one date that the user gave, in the time zone and the periods of the first column."""
        has_zone = getattr(value, "tzinfo", None) is not None
        if has_zone and self.zones[0] is None:
            raise ValueError(f"{name} holds {value}, which has a time zone, but {self._name} has none: drop it")
        try:
            if self.periods[0] is not None and isinstance(value, str):
                value = type(self.periods[0])(value, self.periods[0].freq)
            elif isinstance(value, str) and len(value) >= len("2000-01-01"):
                return self._date(datetime.datetime.fromisoformat(value), name)
            elif hasattr(value, "end_time") and self.periods[0] is None:
                value = value.end_time
            date = as_time(value)
        except ValueError as error:
            raise ValueError(f"{name} holds {value!r}, which is no date such as '2022-06-30' ({error})") from None
        if not isinstance(date, np.datetime64) or np.isnat(date):
            raise TypeError(f"{name} holds {value!r}, but {self._name} holds dates: give one such as '2022-06-30'")
        return date if has_zone else to_utc(date, self.zones[0])

    def as_given(self, values: np.ndarray) -> np.ndarray:
        """Give values of the first column its time zone, if it has one."""
        zone = self.zones[0]
        return values if zone is None else in_zone(values, zone, self.given[0].values[0])

    def ages_of(self, values: np.ndarray) -> np.ndarray:
        """Measure how far some values lie before the last one of the first column, in the units of ``points``."""
        column = self.columns[0]
        if not self.timed:
            return column.max() - values
        if np.datetime_data(column.dtype)[0] in "YM":  # A date within a month comes after that month's row.
            values = values.astype(column.dtype)
        return (column.max() - values) / _unit(column)

    def metric(self) -> np.ndarray:
        """Return the points, after checking that distances across their columns mean something."""
        if self.timed and len({column.dtype for column in self.columns}) > 1:
            raise ValueError(
                f"{self._name} mixes times with other columns, which have no common distance: give one or the other, "
                "or scale them yourself (Folds.blocks takes a size for each column)"
            )
        return self.points

    def slack(self, length: float | np.ndarray = np.inf) -> np.ndarray:
        """Estimate, for each column, how far rounding may have moved a difference that should equal a length.

        So 0.3 − 0.2 counts as 0.1, and a decimal grid gets the folds of an integer one.
        """
        return np.minimum([_rounding(column) for column in self.points.T], 0.01 * length)

    def reach(self, length: float) -> float:
        """Return the longest distance across columns that may equal a length but for rounding."""
        return length + float(np.linalg.norm(self.slack(length))) + 4 * np.finfo(float).eps * length

    def snapped(self) -> np.ndarray:
        """Return the :meth:`metric`, with values that differ by rounding alone, such as 0.1 × 3 and 0.3, made equal."""
        return np.column_stack([_snapped(*pair) for pair in zip(self.metric().T, self.slack(), strict=True)])

    def length(self, value: Any, name: str, column: int = 0) -> float:
        """Read a distance along a column, in the units of ``points``."""
        values = self.columns[column]
        if not _is_span(value):
            number = _as_number(value, name)
            if _is_time(values) and 0 < number < np.inf:
                raise TypeError(
                    f"{name}={number:g} has no unit, but {self._name} holds times: give a timedelta, such as "
                    f"pandas.Timedelta(days={number:g}), or one of pandas' offsets"
                )
            return number
        if not _is_time(values):
            raise TypeError(f"{name} is a timedelta, but {self._name} holds plain numbers: give dates, or a number")
        try:
            return float((span_of(value, name).fixed() if is_offset(value) else as_time(value)) / _unit(values))
        except TypeError:
            raise TypeError(
                f"months, years and business days have no fixed length: give {name} in days, or both {name} and "
                f"{self._name} in months"
            ) from None

    def sides(self, size: Any) -> np.ndarray:
        """Read the side of a block along each column. A column in units of the calendar becomes its blocks' numbers."""
        count = len(self.columns)
        sizes = list(size) if _is_several(size) else [size] * count
        if len(sizes) == count:
            self.measured_by(sizes)
            columns = list(self.columns)
            for i, value in enumerate(sizes):
                if columns[i].dtype.kind != "M":
                    continue
                if is_offset(value) or (self.follows_calendar(value, i) and span_of(value, "size").months):
                    dates = self._read[i].values
                    columns[i] = Calendar(dates, self.zones[i]).blocks(dates, span_of(value, "size")).astype(float)
                    sizes[i] = 1
            self._set_columns(columns)
        sides = np.array([self.length(value, "size", i) for i, value in enumerate(sizes[:count])])
        if len(sizes) != count or not (sides > 0).all():
            raise ValueError(f"size must be one positive number, or one for each of {count} columns; got {size}")
        return sides


def _is_span(value: object) -> bool:
    return isinstance(value, SPANS) or is_offset(value)


def _as_number(value: Any, name: str) -> float:
    try:
        return _as_written(value)
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be a number or, for dates, a timedelta or an offset; got {value!r}") from None


def _check_not_transposed(x: object, name: str) -> None:
    if not isinstance(x, list | tuple) or not 1 < len(x) <= 4:
        return
    lengths = {len(item) if is_collection(item) else 0 for item in x}
    if len(lengths) == 1 and (length := lengths.pop()) > 4:
        raise ValueError(
            f"{name} is a {type(x).__name__} of {len(x)} arrays of {length} values, which may be rows or columns: for "
            f"columns, such as east and north, give numpy.column_stack({name}), and for rows numpy.array({name})"
        )


def _as_written(value: Any) -> float:
    """Convert a number to the float that the user wrote: the float32 nearest to 0.1 stands for 0.1."""
    number = float(value)
    return float(str(np.float32(number))) if str(getattr(value, "dtype", "")).endswith("float32") else number


def _rounding(column: np.ndarray) -> float:
    """Bound the error of a difference of two values. Fractions that fit float32 may have passed through it."""
    largest = float(np.abs(column).max())
    if (column == np.round(column)).all():
        return 0.0 if largest <= 2**53 else largest * 2**-52
    if largest < 1e38 and (column.astype(np.float32) == column).all():
        return largest * 2**-22
    return largest * 2**-50 + 1e-11 * float(np.ptp(column))  # A grid may be a running sum.


def _snapped(column: np.ndarray, slack: float) -> np.ndarray:
    levels, codes = np.unique(column, return_inverse=True)
    gaps = np.diff(levels)
    same = gaps <= slack
    if (gaps[~same] < 10 * slack).any():  # Values that are as dense as their precision are no grid.
        return column
    firsts = np.concatenate([[True], ~same])
    snapped = levels[firsts][np.cumsum(firsts) - 1]
    return column if (levels - snapped).max() > slack else snapped[codes]


def _is_several(size: object) -> bool:
    return isinstance(size, list | tuple) or getattr(size, "ndim", 0) > 0


def _unit(times: np.ndarray) -> Any:
    return np.ones((), times.dtype.str.replace("M8", "m8"))[()]


def _is_time(column: np.ndarray) -> bool:
    return column.dtype.kind in "mM"


def _read_column(given: Given, name: str) -> Read:
    given.check_cells()
    read = read_column(given, may_be_names=False)
    if read.form.kind == "category":
        raise TypeError(
            f"{name} must hold numbers or dates, but {given.cell(0)}: convert it by pandas.to_numeric or "
            "pandas.to_datetime"
        )
    return read
