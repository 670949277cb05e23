"""The one reader of a column, whether it holds inputs, targets, locations or times. Its type decides what it is.

Numbers that do not mean what they say are refused: the codes for a missing value, and dates written as numbers.
"""

from __future__ import annotations

import datetime
from numbers import Number
from typing import Literal, NamedTuple

import numpy as np

from .cells import Given, as_times
from .frames import quoted
from .text import Converted, Text

Kind = Literal["number", "date", "duration", "category"]
NINES = np.array([999, 999.9, 999.99, 9999, 9999.9, 9999.99, 99_999, 999_999, 9_999_999])
# These fill the gaps of rasters: the ends of the types of whole numbers, and the values of GDAL and netCDF.
FILLS = [-32_768, -32_767, 32_767, 65_535, -(2**31), -3.4028235e38, 3.4028235e38, 9.96921e36]
CODES = np.array([*NINES, *-NINES, -99, -99.9, -99.99, -999.25, *FILLS])
DATE_CODES = np.array(["0001-01-01", "1899-12-30", "1899-12-31", "1900-01-01", "1970-01-01", "9999-12-31"], "M8[D]")
# Each format of a date has its number of digits before the point and after it.
FORMATS = {
    "%Y%m": (6, 0),
    "%Y%m%d": (8, 0),
    "%Y%m%d%H": (10, 0),
    "%Y%m%d%H%M": (12, 0),
    "%Y%m%d%H%M%S": (14, 0),
    "%Y.%m": (4, 2),
    "%m.%Y": (2, 4),
}
FEWEST_DATES = 5


class Form(NamedTuple):
    """The form in which a column was read.

    Attributes:
        spelling: How its values were written, if they were text.
        zone: The time zone of its dates, if they have one.
    """

    kind: Kind
    spelling: str | None = None
    zone: datetime.tzinfo | None = None


class Read(NamedTuple):
    """A column as floats, as ``datetime64`` in UTC or as ``timedelta64``; or categories as they were given."""

    values: np.ndarray
    form: Form

    @classmethod
    def of_text(cls, text: Converted) -> Read:
        return cls(text.values, Form("date" if text.values.dtype.kind == "M" else "number", text.spelling, text.zone))


def read_column(given: Given, may_be_names: bool) -> Read:
    """Read a column whose cells have been checked.

    Args:
        may_be_names: Whether the caller takes categories. Otherwise whole numbers as text, and the levels of a
            categorical type, are read as what they hold.
    """
    values = given.values
    if given.is_categorical and may_be_names:
        return Read(values, Form("category"))
    if values.dtype.kind == "c":
        raise ValueError(f"Complex data not supported, as in {given.title}")
    kind = kind_of(given)
    if kind == "category":
        text = Text(given).converted(may_be_names)
        return Read(values, Form(kind)) if text is None else Read.of_text(text)
    if kind == "number":
        numbers = values.astype(float)
        given._replace(values=numbers).check_cells()
        return Read(numbers, Form(kind))
    return Read(as_times(values, given.title), Form(kind, zone=given.zone))


def kind_of(given: Given) -> Kind:
    """Say what the cells are. Text counts as a category until it has been read, and so do numbers among text."""
    values = given.values
    if values.dtype != object:
        kinds: dict[str, Kind] = {"M": "date", "m": "duration", "U": "category", "S": "category"}
        return kinds.get(values.dtype.kind, "number")
    cells = values.tolist()
    examples = dict(zip(map(type, cells), cells, strict=True))
    kind_by_type = {kind: _kind_of_cell(cell) for kind, cell in examples.items()}
    first = kind_by_type[type(cells[0])]
    if first is not None and set(kind_by_type.values()) == {first}:
        return first
    if set(kind_by_type.values()) == {"number", "category"}:
        return "category"
    odd = next(row for row, cell in enumerate(cells) if first is None or kind_by_type[type(cell)] != first)
    raise TypeError(
        f"{given.cell(odd)}, but a column must hold numbers alone, dates alone or text alone, and it starts with "
        f"{quoted(cells[0])}: mend such cells, or convert them by pandas.to_numeric or pandas.to_datetime"
    )


def _kind_of_cell(cell: object) -> Kind | None:
    if isinstance(cell, str | bytes):
        return "category"
    if isinstance(cell, datetime.timedelta | datetime.time | np.timedelta64):
        return "duration"
    if hasattr(cell, "year") or isinstance(cell, np.datetime64):
        return "date"
    return "number" if isinstance(cell, Number) or hasattr(cell, "__float__") else None


def as_floats(values: np.ndarray) -> np.ndarray:
    """Count lengths of time in days, and dates in days since 1970."""
    if values.dtype.kind == "M":
        values = values.astype("M8[us]") - np.datetime64(0, "us")
    return values / np.timedelta64(1, "D") if values.dtype.kind == "m" else values


def check_numbers(given: Given, read: Read) -> None:
    """Refuse a code for a missing value, or dates as numbers. Any other value is taken, however far out it lies."""
    numbers = as_floats(read.values)
    others = numbers[~_is_code(read)]
    if len(others) and np.ptp(others):
        check_codes(given, read, others.min(), others.max())
    if read.form.kind == "number":
        _check_dates(given, np.unique(numbers))


def check_codes(given: Given, read: Read, low: float, high: float) -> None:
    """Refuse a code that lies further from the other values than their range, or that alone is negative."""
    numbers = as_floats(read.values)
    if low <= numbers.min() and numbers.max() <= high:
        return
    is_far = np.maximum(low - numbers, numbers - high) > high - low
    is_alone_negative = (numbers < 0) & (low >= 0) & (read.form.kind == "number")
    is_missing = _is_code(read) & (is_far | is_alone_negative)
    if is_missing.any():
        row = int(is_missing.argmax())
        raise ValueError(
            f"{given.cell(row)}, which is a usual code for a missing value, and far from the other values: find such "
            f"rows by {given.code} == code, and drop or fill them. If it is a real value, change its last digit"
        )


def _is_code(read: Read) -> np.ndarray:
    if read.form.kind == "date":
        return np.isin(np.floor(as_floats(read.values)), as_floats(DATE_CODES))
    return np.isin(as_floats(read.values), [CODES, CODES.astype(np.float32)]) & (read.form.kind == "number")


def _check_dates(given: Given, distinct: np.ndarray) -> None:
    """Notice 20240131, and the 3.2019 that ``read_csv`` makes of "03.2019". Neither counts time evenly."""
    if len(distinct) < FEWEST_DATES:
        return
    for own, (before, after) in FORMATS.items():
        years = distinct % 1 * 10**4 if own.endswith("%Y") else distinct / 10 ** (before - 4)
        is_exact = np.allclose(distinct, distinct.round(after), rtol=0, atol=1e-9)
        if not (is_exact and ((years >= 1900) & (years < 2100)).all()) or (after and np.ptp(distinct) < 0.5):
            continue
        import pandas

        pattern = f"{{:.{after}f}}"
        if pandas.to_datetime(list(map(pattern.format, distinct)), format=own, errors="coerce").notna().all():
            raise ValueError(
                f"{given.cell(0)}, and all its cells look like dates, which as numbers do not count time evenly: write "
                f"pandas.to_datetime({given.code}.map({pattern!r}.format), format={own!r}). If they are no dates, "
                "subtract their least value"
            )
