"""From a table of numbers, flags, dates and categories to a matrix."""

from __future__ import annotations

from collections.abc import Sequence
from numbers import Number
from typing import Any, Literal, NamedTuple

import numpy as np
import torch
from sklearn.utils import check_array

from ..runtime import memory
from ..tables.frames import column_names, columns_of, in_order, is_frame, is_missing, row_name
from ..tables.times import as_times
from ..tables.typos import warn_of_typos

Kind = Literal["number", "date", "category"]
NEARLY_ALL = 0.9  # of the rows, if each has a category of its own


class Table(NamedTuple):
    """
    Attributes:
        names: Of a frame's columns, or else their numbers.
        index: That of a pandas frame.
    """

    columns: list[np.ndarray]
    is_categorical: list[bool]
    names: list[str]
    index: Any

    @classmethod
    def of(cls, x: Any, least_rows: int, estimator: object) -> Table:
        if is_frame(x):
            check_array(np.zeros(x.shape, dtype=bool), ensure_min_samples=least_rows, estimator=estimator)
            given = columns_of(x)
            flags = [str(column.dtype) == "category" for column in given]
            return cls(list(map(np.asarray, given)), flags, column_names(x) or [], getattr(x, "index", None))
        if isinstance(x, torch.Tensor):
            x = x.detach().cpu().numpy()
        elif isinstance(x, list) and any(
            isinstance(cell, str) for row in x[:1] for cell in np.ravel(np.array(row, object))
        ):
            x = np.array(x, dtype=object)
        is_plain = not (isinstance(x, np.ndarray) and _holds_more_than_numbers(x))
        options = {"ensure_all_finite": False, "ensure_min_samples": least_rows, "estimator": estimator}
        matrix = check_array(x, dtype="numeric" if is_plain else None, **options)
        return cls(list(matrix.T), [False] * matrix.shape[1], list(map(str, range(matrix.shape[1]))), None)

    def row(self, number: Any) -> str:
        return row_name(number, self.index)


def _holds_more_than_numbers(x: np.ndarray) -> bool:
    return x.dtype.kind in "UMm" or (x.dtype == object and any(isinstance(v, str) or _is_date(v) for v in x.flat))


def _is_date(value: Any) -> bool:
    return hasattr(value, "year") or hasattr(value, "total_seconds") or isinstance(value, np.datetime64)


class Column(NamedTuple):
    """One of the user's columns.

    Attributes:
        places: Those of the matrix that it fills. A category has an indicator for each level, and one for any new one.
        levels: Those of a category, each with its number.
    """

    name: str
    kind: Kind
    places: list[int]
    levels: dict[Any, int]


class Encoding:
    """Numbers stay as they are, dates become days, and categories become indicators."""

    def __init__(self, table: Table, frame_names: list[str] | None) -> None:
        self._frame_names = frame_names
        self.columns: list[Column] = []
        self.width = 0
        for values, is_categorical, name in zip(*table[:3], strict=True):
            refuse_missing(values, f"column {name!r}", table)
            kind = "category" if is_categorical else _kind_of(values, name, table)
            levels = _levels_of(values, name) if kind == "category" else {}
            count = len(levels) + 1
            self.columns.append(Column(name, kind, list(range(self.width, self.width + count)), levels))
            self.width += count
        self._coded: list[Column] = []

    @property
    def names(self) -> list[str]:
        """Of the matrix's columns."""
        names = []
        for name, kind, _, levels in self.columns:
            names += [f"{name} = {level}" for level in (*levels, "a new one")] if kind == "category" else [name]
        return names + [column.name for column in self._coded]

    def code_place(self, column: Column) -> int:
        """Add the number of a category's level to the matrix, and say where."""
        if column not in self._coded:
            self._coded.append(column)
        return self.width + self._coded.index(column)

    def state(self) -> dict[str, Any]:
        """Give plain data, whose keys and columns are part of the stored format."""
        coded = [self.columns.index(column) for column in self._coded]
        return {"frame_names": self._frame_names, "columns": list(map(tuple, self.columns)), "coded": coded}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Encoding:
        encoding = cls.__new__(cls)
        encoding._frame_names = state["frame_names"]
        encoding.columns = [Column(*fields) for fields in state["columns"]]
        encoding.width = sum(len(column.places) for column in encoding.columns)
        encoding._coded = [encoding.columns[number] for number in state["coded"]]
        return encoding

    def ordered(self, x: Any) -> Any:
        return in_order(x, self._frame_names, "X")

    def encode(self, table: Table) -> np.ndarray:
        rows = len(table.columns[0])
        what = f"a table of {rows:,} rows and {self.width:,} columns, with one for each level of a category,"
        memory.require(
            torch.empty(0, dtype=torch.float64, device="cpu"), rows * self.width, what, "merge rare levels", 4
        )
        matrix = np.zeros((rows, self.width + len(self._coded)))
        for column, values in zip(self.columns, table.columns, strict=True):
            refuse_missing(values, f"column {column.name!r}", table)
            if column.kind != "category":
                matrix[:, column.places[0]] = _numbers(values, column, table)
                continue
            codes = np.array([column.levels.get(value, len(column.levels)) for value in values.tolist()])
            matrix[np.arange(rows), column.places[0] + codes] = 1
            if column in self._coded:
                matrix[:, self.code_place(column)] = codes
        return matrix


def refuse_missing(values: np.ndarray, what: str, table: Table) -> None:
    if values.dtype.kind in "OU":
        missing = np.array(
            [is_missing(value) or (isinstance(value, str) and not value.strip()) for value in values.tolist()]
        )
    else:
        missing = values != values
    if missing.any():
        raise ValueError(f"{what} has an empty cell (NaN) in {table.row(missing.argmax())}: drop that row, or fill it")
    if values.dtype.kind == "f" and np.isinf(values).any():
        row = np.isinf(values).argmax()
        raise ValueError(f"{what} is infinite ({values[row]}) in {table.row(row)}: drop that row, or mend it")


def _kind_of(values: np.ndarray, name: str, table: Table) -> Kind:
    if values.dtype != object:
        return "date" if values.dtype.kind in "mM" else "category" if values.dtype.kind in "US" else "number"
    kinds: Sequence[Kind] = [
        "category" if isinstance(value, str) else "date" if _is_date(value) else "number" for value in values.tolist()
    ]
    for row, (kind, value) in enumerate(zip(kinds, values, strict=True)):
        if kind != kinds[0] or (kind == "number" and not isinstance(value, Number | np.bool_)):
            raise TypeError(
                f"column {name!r} holds {value!r} in {table.row(row)}, but a column must hold numbers alone, dates "
                f"alone or text alone, and it starts with {values[0]!r}"
            )
    return kinds[0]


def _levels_of(values: np.ndarray, name: str) -> dict[Any, int]:
    levels = sorted(set(values.tolist()), key=lambda level: (isinstance(level, str), level))
    if len(levels) > max(NEARLY_ALL * len(values), 2):
        raise ValueError(
            f"column {name!r} has {len(levels):,} different values in {len(values):,} rows, so it names the rows and "
            "cannot predict new ones: drop it or make it the index. If it holds numbers or dates as text, convert it"
        )
    warn_of_typos(np.fromiter(levels, dtype=object, count=len(levels)), f"categories of column {name!r}")
    return {level: number for number, level in enumerate(levels)}


def _numbers(values: np.ndarray, column: Column, table: Table) -> np.ndarray:
    kind = _kind_of(values, column.name, table)
    if kind != column.kind:
        raise TypeError(f"column {column.name!r} held a {column.kind} in each row of the fit, but holds a {kind} now")
    if kind == "number":
        if values.dtype.kind == "c":
            raise ValueError(f"Complex data not supported, as in column {column.name!r}")
        numbers = values.astype(float)
        refuse_missing(numbers, f"column {column.name!r}", table)
        return numbers
    times = as_times(values, f"column {column.name!r}")
    times = times.astype("M8[us]") - np.datetime64(0, "us") if times.dtype.kind == "M" else times
    return times / np.timedelta64(1, "D")
