"""Places and times as users hold them, to points with Euclidean distances."""

from __future__ import annotations

import datetime
from typing import Any

import numpy as np

from ..runtime.advice import warn
from ..runtime.host import to_numpy
from .frames import columns_of, is_frame
from .labels import is_missing

EARTH_RADIUS = 6371.0088  # the mean, in km
SPANS = (datetime.timedelta, np.timedelta64)


def earth_coordinates(*, longitude: Any, latitude: Any) -> np.ndarray:
    """Points on a sphere the size of the Earth, ``(n, 3)`` in km, from degrees.

    Distances between them are chords: 0.1% short of the way over the ground at 1,000 km. They hold over the
    poles and the date line, and serve every fold design and kernel.
    """
    angles = []
    for name, given, limit in (("longitude", longitude, 360), ("latitude", latitude, 90)):
        column = Coordinates(given if np.ndim(given) else [given], name)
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
    """
    Attributes:
        points: ``(rows, columns)`` in float64. Times count their own unit, from the earliest.
        columns: Each as floats, ``datetime64`` in UTC, or ``timedelta64``.
        names: Of a frame's columns, or ``None`` for each.
    """

    def __init__(self, x: Any, name: str = "x") -> None:
        self._name = name
        self.names: list[str | None]
        if is_frame(x):
            given, self.names = columns_of(x), [str(title) for title in x.columns]
        else:
            table = np.ma.filled(x.astype(float), np.nan) if np.ma.is_masked(x) else to_numpy(x)
            if table.ndim not in (1, 2) or not table.size:
                raise ValueError(f"{name} must have shape (rows,) or (rows, dimensions), got {table.shape}")
            given, title = list(table.reshape(len(table), -1).T), getattr(x, "name", None)
            self.names = [title if isinstance(title, str) else None] * len(given)
        if not given or not len(given[0]):
            raise ValueError(f"{name} is empty: give at least one row and one column")
        self.columns = [_read_column(np.asarray(column), name) for column in given]
        self.timed = any(map(_is_time, self.columns))
        self.points = np.column_stack([(c - c.min()).astype(float) if _is_time(c) else c for c in self.columns])

    def metric(self) -> np.ndarray:
        """The points, for work that takes distances across columns."""
        if self.timed and len({column.dtype for column in self.columns}) > 1:
            raise ValueError(
                f"{self._name} mixes times with other columns, which have no common distance: give one or the other, "
                "or scale them yourself (Folds.blocks takes a size for each column)"
            )
        return self.points

    def length(self, value: Any, name: str, column: int = 0) -> float:
        """A distance along a column, in the units of ``points``."""
        values = self.columns[column]
        if not isinstance(value, SPANS):
            try:
                number = float(value)
            except (TypeError, ValueError):
                raise TypeError(f"{name} must be a number or, for dates, a timedelta; got {value!r}") from None
            if _is_time(values) and 0 < number < np.inf:
                unit = _unit(values)
                warn(f"{name}={number:g} counts units of {unit}, as {self._name} holds times: give a timedelta instead")
            return number
        if not _is_time(values):
            raise TypeError(f"{name} is a timedelta, but {self._name} holds plain numbers: give dates, or a number")
        try:
            return float(_as_time(value) / _unit(values))
        except TypeError:
            raise TypeError(
                f"months and years have no fixed length: give both {name} and {self._name} in months, or neither"
            ) from None

    def sides(self, size: Any) -> np.ndarray:
        """One length, or one for each column."""
        count, sizes = len(self.columns), list(size) if _is_several(size) else [size] * len(self.columns)
        sides = np.array([self.length(value, "size", i) for i, value in enumerate(sizes[:count])])
        if len(sizes) != count or not (sides > 0).all():
            raise ValueError(f"size must be one positive number, or one for each of {count} columns; got {size}")
        return sides


def _is_several(size: Any) -> bool:
    return isinstance(size, list | tuple) or getattr(size, "ndim", 0) > 0


def _unit(times: np.ndarray) -> Any:
    return np.ones((), times.dtype.str.replace("M8", "m8"))[()]


def _is_time(column: np.ndarray) -> bool:
    return column.dtype.kind in "mM"


def _read_column(values: np.ndarray, name: str) -> np.ndarray:
    if values.dtype == object:
        items = values.tolist()
        _refuse_missing(np.array(list(map(is_missing, items))), name)
        if isinstance(items[0], (datetime.date, np.datetime64, *SPANS)) or hasattr(items[0], "start_time"):
            if len({getattr(item, "tzinfo", None) is None for item in items}) > 1:
                raise ValueError(f"{name} mixes dates with and without a time zone: give all of them one")
            values = np.array(list(map(_as_time, items)))
    if not _is_time(values):
        try:
            values = values.astype(np.float64)
        except (TypeError, ValueError) as error:
            raise TypeError(f"{name} must hold numbers or dates (read text with pandas.to_datetime): {error}") from None
    _refuse_missing(~np.isfinite(values), name)
    return values


def _refuse_missing(missing: np.ndarray, name: str) -> None:
    if missing.any():
        raise ValueError(f"row {missing.argmax()} of {name} is NaN or infinite, or missing: drop that row or mend it")


def _as_time(value: Any) -> Any:
    value = getattr(value, "start_time", value)  # of a pandas.Period
    if hasattr(value, "to_numpy"):  # pandas keeps nanoseconds, and gives UTC
        return value.to_numpy()
    if isinstance(value, datetime.datetime) and value.tzinfo is not None:
        value = value.astimezone(datetime.timezone.utc).replace(tzinfo=None)
    if isinstance(value, datetime.timedelta):
        return np.timedelta64(value)
    return np.datetime64(value) if isinstance(value, datetime.date) else value
