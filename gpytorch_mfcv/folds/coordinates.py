"""Places and times as users hold them, to points with Euclidean distances."""

from __future__ import annotations

import datetime
from typing import Any

import numpy as np

from ..aliases import ArrayLike
from ..models.inputs import columns_of, is_frame
from ..runtime.advice import warn
from ..runtime.host import on_host, to_numpy
from .labels import is_missing
from .parsing import is_collection

EARTH_RADIUS = 6371.0088  # the mean, in km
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
    """
    Attributes:
        points: ``(rows, columns)`` in float64. Times count their own unit, from the earliest.
        columns: Each as floats, ``datetime64`` in UTC, or ``timedelta64``.
        names: Of a frame's columns, or ``None`` for each.
    """

    def __init__(self, x: Any, name: str = "x") -> None:
        self._name = name
        _warn_if_transposed(x, name)
        self.names: list[str | None]
        if is_frame(x):
            given = columns_of(x)
            self.names = [str(title) for title in x.columns]
        else:
            table = np.ma.filled(x.astype(float), np.nan) if np.ma.is_masked(x) else to_numpy(x)
            if table.ndim not in (1, 2) or not table.size:
                raise ValueError(f"{name} must have shape (rows,) or (rows, dimensions), got {table.shape}")
            given = list(table.reshape(len(table), -1).T)
            title = getattr(x, "name", None)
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

    def slack(self, length: float | np.ndarray = np.inf) -> np.ndarray:
        """For each column, how far rounding may have moved a difference that should equal a length.

        So 0.3 − 0.2 counts as 0.1, and a decimal grid gets the folds of an integer one.
        """
        return np.minimum([_rounding(column) for column in self.points.T], 0.01 * length)

    def reach(self, length: float) -> float:
        """The longest distance across columns that may be a length, but for rounding."""
        return length + float(np.linalg.norm(self.slack(length))) + 4 * np.finfo(float).eps * length

    def snapped(self) -> np.ndarray:
        """As :meth:`metric`, with values that differ by rounding alone, such as 0.1 × 3 and 0.3, made equal."""
        return np.column_stack([_snapped(*pair) for pair in zip(self.metric().T, self.slack(), strict=True)])

    def length(self, value: Any, name: str, column: int = 0) -> float:
        """A distance along a column, in the units of ``points``."""
        values = self.columns[column]
        if not isinstance(value, SPANS):
            try:
                number = _as_written(value)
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
        count = len(self.columns)
        sizes = list(size) if _is_several(size) else [size] * len(self.columns)
        sides = np.array([self.length(value, "size", i) for i, value in enumerate(sizes[:count])])
        if len(sizes) != count or not (sides > 0).all():
            raise ValueError(f"size must be one positive number, or one for each of {count} columns; got {size}")
        return sides


def _warn_if_transposed(x: Any, name: str) -> None:
    if not isinstance(x, list | tuple) or not 1 < len(x) <= 4:
        return
    lengths = {len(item) if is_collection(item) else 0 for item in x}
    if len(lengths) == 1 and (length := lengths.pop()) > 4:
        warn(
            f"{name} is a {type(x).__name__} of {len(x)} arrays, so it is read as {len(x)} rows of {length} columns: "
            f"if each array is a column, such as east and north, give numpy.column_stack({name}) or a data frame"
        )


def _as_written(value: Any) -> float:
    """The float32 nearest to 0.1 stands for 0.1."""
    number = float(value)
    return float(str(np.float32(number))) if str(getattr(value, "dtype", "")).endswith("float32") else number


def _rounding(column: np.ndarray) -> float:
    """The error of a difference of two values. Fractions that fit float32 are taken to have passed through it."""
    largest = float(np.abs(column).max())
    if (column == np.round(column)).all():
        return 0.0 if largest <= 2**53 else largest * 2**-52
    if largest < 1e38 and (column.astype(np.float32) == column).all():
        return largest * 2**-22
    return largest * 2**-50 + 1e-11 * float(np.ptp(column))  # a grid may be a running sum


def _snapped(column: np.ndarray, slack: float) -> np.ndarray:
    levels, codes = np.unique(column, return_inverse=True)
    gaps = np.diff(levels)
    same = gaps <= slack
    if (gaps[~same] < 10 * slack).any():  # values as dense as their precision, which are no grid
        return column
    firsts = np.concatenate([[True], ~same])
    snapped = levels[firsts][np.cumsum(firsts) - 1]
    return column if (levels - snapped).max() > slack else snapped[codes]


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
