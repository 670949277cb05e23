"""The one reader of a column, whether it holds inputs, targets, locations or times. Its type decides what it is."""

from __future__ import annotations

import datetime
from numbers import Number
from typing import Literal, NamedTuple

import numpy as np

from .cells import Given, as_times
from .frames import quoted
from .text import Converted, Text

Kind = Literal["number", "date", "duration", "category"]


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
