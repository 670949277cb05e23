"""The encoding of a table of numbers, flags, dates and categories as a matrix."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import torch

from ..runtime import memory
from ..runtime.advice import warn
from ..runtime.mappings import State
from ..tables.column import Distinct, Form, Given, as_floats, read_column
from ..tables.frames import column_names, in_order
from ..tables.new_rows import codes_like, floats_like
from ..tables.oddities import warn_of_codes, warn_of_oddities
from ..tables.text import Kind, Spelling
from ..tables.typos import warn_of_typos
from .table import Table

NEARLY_ALL = 0.9  # A column names the rows if it has more categories than this share of them.


class Column(NamedTuple):
    """One of the user's columns, and how it was read. The fields are part of the stored format.

    Attributes:
        positions: The columns of the matrix that it fills. A category has an indicator for each level, and one for any
            new level.
        levels: The levels of a category, each with its number.
        spelling, zone: As in a ``Form``.
        extent: Its least, median and largest value. Format 4 kept none, nor whether its dates were lengths of time.
    """

    name: str
    kind: Kind
    positions: list[int]
    levels: dict[Any, int]
    spelling: tuple[Kind, str, str] | None = None
    zone: Any = None
    extent: tuple[float, float, float] | None = None

    @classmethod
    def of(cls, given: Given, name: str, position: int) -> Column:
        values, (kind, spelling, zone), doubt, remedy = read_column(given, may_be_codes=True)
        if kind == "category":
            levels = _levels_of(given, doubt, remedy)
            return cls(name, kind, list(range(position, position + len(levels) + 1)), levels)
        if doubt:
            warn(f"{doubt}. The first is taken: {remedy}")
        numbers = as_floats(values)
        warn_of_oddities(given, numbers)
        low, median, high = np.quantile(numbers, [0, 0.5, 1]).tolist()
        return cls(name, kind, [position], {}, spelling and spelling[:], zone, (low, median, high))

    def floats(self, given: Given) -> np.ndarray:
        """Read this column of any rows, if it is no category."""
        form = Form(self.kind, self.spelling and Spelling(*self.spelling), self.zone)
        if self.extent is None:
            now = read_column(given, may_be_codes=False).form
            is_time = self.kind == "date" and now.kind in ("date", "duration")
            return floats_like(given, Form(now.kind, zone=now.zone) if is_time else form, np.nan)
        low, median, high = self.extent
        numbers = floats_like(given, form, median)
        warn_of_codes(given, numbers, low, high)
        return numbers


class Encoding:
    """The way in which each column is read. Numbers stay, dates become days, and categories become indicators."""

    def __init__(self, table: Table, frame_names: list[str] | None) -> None:
        self._frame_names = frame_names
        self.columns: list[Column] = []
        self.width = 0
        for given, name in zip(table.columns, table.names, strict=True):
            self.columns.append(Column.of(given, name, self.width))
            self.width += len(self.columns[-1].positions)
        self._coded: list[Column] = []

    @property
    def names(self) -> list[str]:
        """The names of the matrix's columns."""
        names = []
        for column in self.columns:
            levels = [f"{column.name} = {level}" for level in (*column.levels, "a new one")]
            names += levels if column.kind == "category" else [column.name]
        return names + [column.name for column in self._coded]

    @property
    def sources(self) -> list[str]:
        """The name of the user's column that each column of the matrix comes from."""
        names = [column.name for column in self.columns for _ in column.positions]
        return names + [column.name for column in self._coded]

    def code_position(self, column: Column) -> int:
        """Add the number of a category's level to the matrix, and say where."""
        if column not in self._coded:
            self._coded.append(column)
        return self.width + self._coded.index(column)

    def state(self) -> State:
        """Give plain data, whose keys and columns are part of the stored format."""
        coded = [self.columns.index(column) for column in self._coded]
        return {"frame_names": self._frame_names, "columns": list(map(tuple, self.columns)), "coded": coded}

    @classmethod
    def from_state(cls, state: State) -> Encoding:
        encoding = cls.__new__(cls)
        encoding._frame_names = state["frame_names"]
        encoding.columns = [Column(*fields) for fields in state["columns"]]
        encoding.width = sum(len(column.positions) for column in encoding.columns)
        encoding._coded = [encoding.columns[number] for number in state["coded"]]
        return encoding

    def ordered(self, x: Any) -> Any:
        """Put a frame's columns in the order of the fit, if it has the same ones."""
        has_the_same = sorted(column_names(x) or ()) == sorted(self._frame_names or ())
        return in_order(x, self._frame_names, "X") if has_the_same else x

    def check_names(self, x: Any) -> None:
        """Refuse other columns, also under names that are no text, which scikit-learn does not compare."""
        in_order(x, self._frame_names, "X")

    def encode(self, table: Table) -> np.ndarray:
        """Turn a table into the model's matrix of inputs, with an indicator for each level of a category."""
        rows = table.rows
        widest = max(self.columns, key=lambda column: len(column.levels))
        what = f"a table of {rows:,} rows and {self.width:,} columns, with one for each level of a category,"
        advice = f"merge the rare levels of column {widest.name!r}" if widest.levels else "use fewer rows"
        memory.require(torch.empty(0, dtype=torch.float64, device="cpu"), rows * self.width, what, advice, 4)
        matrix = np.zeros((rows, self.width + len(self._coded)))
        for column, given in zip(self.columns, table.columns, strict=True):
            if column.kind != "category":
                matrix[:, column.positions[0]] = column.floats(given)
                continue
            codes = codes_like(given, column.levels)
            matrix[np.arange(rows), column.positions[0] + codes] = 1
            if column in self._coded:
                matrix[:, self.code_position(column)] = codes
        return matrix


def _levels_of(given: Given, doubt: str, remedy: str) -> dict[Any, int]:
    """Number the categories of a column. There may be a doubt that it holds categories at all."""
    values = given.values
    if values.dtype.kind in "mM":  # Nanoseconds would be listed as whole numbers.
        values = values.astype(f"{values.dtype.kind}8[us]")
    levels = sorted(Distinct.of(values).labels, key=lambda level: (isinstance(level, str), level))
    names_the_rows = len(levels) > max(NEARLY_ALL * len(values), 2)
    if names_the_rows and doubt:
        raise ValueError(f"{doubt}: {remedy}")
    if names_the_rows:
        raise ValueError(
            f"{given.title} has {len(levels):,} different values in {len(values):,} rows, so it names the rows and "
            "cannot predict new ones: drop it or make it the index. If it holds numbers or dates as text, convert it"
        )
    if doubt:
        warn(
            f"{doubt}, so it is read as {len(levels):,} categories: {remedy}. If it does hold categories, give it a "
            "categorical type"
        )
    warn_of_typos(np.fromiter(levels, dtype=object, count=len(levels)), f"categories of {given.title}")
    return {level: number for number, level in enumerate(levels)}
