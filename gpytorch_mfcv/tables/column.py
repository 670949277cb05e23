"""The one reader of a column, whether it holds inputs, targets, locations or times."""

from __future__ import annotations

import datetime
from numbers import Number
from typing import Any, NamedTuple

import numpy as np

from ..runtime.host import to_numpy
from . import text
from .frames import missing_in, pandas_index, row_name
from .text import Kind, Spelling
from .times import as_times, zone_of

# These are the names that pandas, polars and Arrow use.
CATEGORICAL_TYPES = ("category", "Categorical", "Enum", "dictionary")


class Given(NamedTuple):
    """A column as the user gave it.

    Attributes:
        title: How a message names it, such as "column 'depth'".
        index: Its pandas index, by which a message names a row.
    """

    title: str
    values: np.ndarray
    is_categorical: bool = False
    zone: datetime.tzinfo | None = None
    index: Any = None

    @classmethod
    def of(cls, column: Any, title: str, values: np.ndarray | None = None) -> Given:
        """Take a column of any library. Its ``values`` may be given, if they are already in a flat array."""
        values = to_numpy(column) if values is None else values
        type_name = str(getattr(column, "dtype", getattr(column, "type", "")))
        zone = zone_of(column, values[0] if len(values) else None)
        return cls(title, values, type_name.startswith(CATEGORICAL_TYPES), zone, pandas_index(column))

    def cell(self, row: int) -> str:
        """Say what a row holds, to open a message."""
        value = self.values[row]
        shown = str(value) if self.values.dtype.kind in "mM" else repr(self.values[row : row + 1].tolist()[0])
        return f"{self.title} holds {shown} in {row_name(row, self.index)}"

    def check_filled(self) -> None:
        """Refuse an empty or an infinite cell."""
        values = self.values
        missing = missing_in(values)
        if values.dtype.kind in "OU":
            missing |= np.array([isinstance(x, str) and not x.strip() for x in values.tolist()], dtype=bool)
        if missing.any():
            row = row_name(int(missing.argmax()), self.index)
            raise ValueError(f"{self.title} has an empty cell (NaN) in {row}: drop that row, or fill it")
        if values.dtype.kind == "f" and np.isinf(values).any():
            i = int(np.isinf(values).argmax())
            raise ValueError(
                f"{self.title} is infinite ({values[i]}) in {row_name(i, self.index)}: drop that row, or mend it"
            )


class Form(NamedTuple):
    """The form in which a column was read. The fields are part of the stored format.

    Attributes:
        spelling: How its values were written, if they were text.
        zone: The time zone of its dates, if they have one.
    """

    kind: Kind
    spelling: Spelling | None = None
    zone: datetime.tzinfo | None = None


class Read(NamedTuple):
    """A column as it was read.

    Attributes:
        values: Floats, ``datetime64`` in UTC or ``timedelta64``; or categories as they were given.
        doubt, remedy: What may have been misread, with its column and its cell, and what to do. They may be empty.
    """

    values: np.ndarray
    form: Form
    doubt: str = ""
    remedy: str = ""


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

    @property
    def labels(self) -> list[Any]:
        """The same values as Python's own, under which an estimator keeps its categories."""
        return [value.item() if isinstance(value, np.generic) else value for value in self.values]

    def first_row(self, position: int) -> int:
        return int((self.codes == position).argmax())


def read_column(given: Given, may_be_codes: bool) -> Read:
    """Read a column that has no empty cell.

    Args:
        may_be_codes: Whether a categorical type, and whole numbers as text, are taken for categories. Otherwise only
            text that holds nothing else is.
    """
    values = given.values
    if given.is_categorical and may_be_codes:
        return Read(values, Form("category"))
    if values.dtype.kind == "c":
        raise ValueError(f"Complex data not supported, as in {given.title}")
    kind = _kind_of(given, may_be_codes)
    if kind == "category":
        return _read_text(given, may_be_codes)
    if kind == "number":
        numbers = values.astype(float)
        given._replace(values=numbers).check_filled()
        return Read(numbers, Form(kind))
    return Read(as_times(values, given.title), Form(kind, zone=given.zone))


def _read_text(given: Given, may_be_codes: bool) -> Read:
    distinct = Distinct.of(given.values)
    cells = [cell.decode(errors="replace") if isinstance(cell, bytes) else str(cell) for cell in distinct.values]
    spelling, values, doubt = text.guess(cells, np.bincount(distinct.codes), may_be_codes)
    words = () if doubt is None else (f"{given.cell(distinct.first_row(doubt.cell))}, {doubt.why}", doubt.remedy)
    if spelling is None or values is None:
        return Read(given.values, Form("category"), *words)
    zone = datetime.timezone.utc if spelling.kind == "date" and spelling.unit else None
    return Read(values[distinct.codes], Form(spelling.kind, spelling, zone), *words)


def _kind_of(given: Given, may_be_codes: bool) -> Kind:
    """Say what the cells are. Text counts as a category until it has been read."""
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
    if set(kind_by_type.values()) == {"number", "category"} and not may_be_codes:
        return "category"
    odd = [row for row, cell in enumerate(cells) if first is None or kind_by_type[type(cell)] != first]
    # Among numbers that are partly text, as read_csv leaves them in a long file, the cause is a cell that is no number.
    words = (row for row, cell in enumerate(cells) if isinstance(cell, str) and not _is_number(cell))
    row = next(words, odd[0]) if first == "number" or _is_number(cells[0]) else odd[0]
    raise TypeError(
        f"{given.cell(row)}, but a column must hold numbers alone, dates alone or text alone, and it starts with "
        f"{cells[0]!r}"
    )


def _is_number(cell: object) -> bool:
    return isinstance(cell, str) and Spelling("number", ".").read(text.tidy(cell)) is not None


def _kind_of_cell(cell: object) -> Kind | None:
    if isinstance(cell, str | bytes | datetime.time):  # A time of day is read as it prints.
        return "category"
    if hasattr(cell, "total_seconds") or isinstance(cell, np.timedelta64):
        return "duration"
    if hasattr(cell, "year") or isinstance(cell, np.datetime64):
        return "date"
    return "number" if isinstance(cell, Number) or hasattr(cell, "__float__") else None


def as_floats(values: np.ndarray) -> np.ndarray:
    """Count lengths of time in days, and dates in days since 1970."""
    if values.dtype.kind == "M":
        values = values.astype("M8[us]") - np.datetime64(0, "us")
    return values / np.timedelta64(1, "D") if values.dtype.kind == "m" else values
