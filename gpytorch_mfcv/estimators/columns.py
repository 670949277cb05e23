"""The encoding of a table of numbers, flags, dates and categories as a matrix, with the seasons of its dates.

Dates are held as days since 1970.
"""

from __future__ import annotations

import datetime
import re
from typing import Any, NamedTuple

import numpy as np
import torch

from .._support import memory
from ..aliases import State
from ..tables.cells import Distinct, Given, on_clock
from ..tables.column import Form, Kind, as_floats, check_codes, check_numbers, kind_of, read_column
from ..tables.frames import column_names, in_order
from ..tables.labels import clean_labels
from ..tables.new_rows import codes_like, plain_label, read_like
from .table import Table

LENGTHS = {"year": 365.2425, "week": 7.0, "day": 1.0}  # These are in days.
# A season shows if a typical gap between dates is at most this share of it, and the dates span this many of it.
WIDEST_GAP, FEWEST_CYCLES = 0.55, 1.5
MICROSECONDS = 86_400e6  # This is one day.
NEARLY_ALL = 0.9  # A column names the rows if it has more categories than this share of them.


def as_dates(days: np.ndarray) -> np.ndarray:
    return (days * MICROSECONDS).round().astype("datetime64[us]")


def seasons_in(days: np.ndarray) -> list[str]:
    distinct = np.unique(days)
    gap = np.median(np.diff(distinct))
    span = np.ptp(distinct) + gap
    return [name for name, length in LENGTHS.items() if gap <= WIDEST_GAP * length and span >= FEWEST_CYCLES * length]


def on_circles(days: np.ndarray, zone: datetime.tzinfo | None, seasons: list[str]) -> np.ndarray:
    """Give the cosine and the sine of each date's place in each season, by its own clock, ``(rows, 2 * seasons)``."""
    local = on_clock(as_dates(days), zone)
    angles = [2 * np.pi * _share_passed(local, season) for season in seasons]
    return np.column_stack([wave(angle) for angle in angles for wave in (np.cos, np.sin)])


def _share_passed(dates: np.ndarray, season: str) -> np.ndarray:
    """Say how much of its season has passed at each date. Every month counts as a twelfth, so leap years agree."""
    if season != "year":
        length = np.timedelta64(int(LENGTHS[season]), "D")
        return (dates - np.datetime64(0, "us")) % length / length
    months = dates.astype("M8[M]")
    start, end = months.astype(dates.dtype), (months + np.timedelta64(1, "M")).astype(dates.dtype)
    return (months.astype(np.int64) % 12 + (dates - start) / (end - start)) / 12


class Column(NamedTuple):
    """One of the user's columns, and how it was read. The fields are part of the stored format.

    Attributes:
        positions: The columns of the matrix that it fills. A category has an indicator for each level, and one for any
            new level.
        levels: The levels of a category, each with its number.
        spelling, zone: As in a ``Form``.
        extent: Its least and its largest value. Format 4 kept none, nor whether its dates were lengths of time.
        dropped: A pattern of what a fit of format 5 dropped from its numbers as text, such as their unit.
    """

    name: str
    kind: Kind
    positions: list[int]
    levels: dict[Any, int]
    spelling: str | None = None
    zone: Any = None
    extent: tuple[float, float] | None = None
    dropped: str = ""

    @classmethod
    def of(cls, given: Given, name: str, position: int) -> Column:
        read = read_column(given, may_be_names=True)
        kind, spelling, zone = read.form
        if kind == "category":
            levels = _levels_of(given)
            return cls(name, kind, list(range(position, position + len(levels) + 1)), levels)
        check_numbers(given, read)
        numbers = as_floats(read.values)
        return cls(name, kind, [position], {}, spelling, zone, (float(numbers.min()), float(numbers.max())))

    def floats(self, given: Given) -> np.ndarray:
        """Read this column of any rows, if it is no category."""
        form = Form(self.kind, self.spelling, self.zone)
        if self.extent is None and self.kind == "date" and kind_of(given) != "number":
            now = read_column(given, may_be_names=False).form
            form = form if now.kind in ("number", "category") else now
        if self.dropped and kind_of(given) == "category":
            given = given._replace(values=np.array([re.sub(self.dropped, "", str(x)) for x in given.values], object))
        read = read_like(given, form)
        if self.extent is not None:
            check_codes(given, read, *self.extent)
        return as_floats(read.values)


class Encoding:
    """The way in which each column is read. Numbers stay, dates become days, and categories become indicators.

    Attributes:
        seasons: The seasons of the dates, for each of which the matrix ends in two more columns.
    """

    def __init__(self, table: Table, frame_names: list[str] | None) -> None:
        self._frame_names = frame_names
        self.columns: list[Column] = []
        self.width = 0
        for given, name in zip(table.columns, table.names, strict=True):
            self.columns.append(Column.of(given, name, self.width))
            self.width += len(self.columns[-1].positions)
        self._coded: list[Column] = []
        self.seasons: list[str] = []

    @property
    def dates(self) -> Column | None:
        """The column of dates, if there is exactly one."""
        dates = [column for column in self.columns if column.kind == "date"]
        return dates[0] if len(dates) == 1 else None

    @property
    def has_numbers(self) -> bool:
        return any(column.kind in ("number", "duration") for column in self.columns)

    def add_seasons(self, matrix: np.ndarray) -> np.ndarray:
        """Encode from now on the seasons that the dates of this matrix can show, and add them to it."""
        assert self.dates is not None
        self.seasons = seasons_in(matrix[:, self.dates.positions[0]])
        return self._with_seasons(matrix)

    def _with_seasons(self, matrix: np.ndarray) -> np.ndarray:
        if self.dates is None or not self.seasons:
            return matrix
        return np.hstack([matrix, on_circles(matrix[:, self.dates.positions[0]], self.dates.zone, self.seasons)])

    @property
    def names(self) -> list[str]:
        """The names of the matrix's columns."""
        names = []
        for column in self.columns:
            levels = [f"{column.name} = {level}" for level in (*column.levels, "a new one")]
            names += levels if column.kind == "category" else [column.name]
        waves = [f"{wave} of the time of {season}" for season in self.seasons for wave in ("cosine", "sine")]
        return names + [column.name for column in self._coded] + waves

    @property
    def sources(self) -> list[str]:
        """The name of the user's column that each column of the matrix comes from."""
        names = [column.name for column in self.columns for _ in column.positions]
        waves = [f"time of {season}" for season in self.seasons for _ in range(2)]
        return names + [column.name for column in self._coded] + waves

    def code_position(self, column: Column) -> int:
        """Add the number of a category's level to the matrix, and say where."""
        if column not in self._coded:
            self._coded.append(column)
        return self.width + self._coded.index(column)

    def state(self) -> State:
        """Give plain data, whose keys and columns are part of the stored format."""
        coded = [self.columns.index(column) for column in self._coded]
        columns = list(map(tuple, self.columns))
        return {"frame_names": self._frame_names, "columns": columns, "coded": coded, "seasons": self.seasons}

    @classmethod
    def from_state(cls, state: State) -> Encoding:
        encoding = cls.__new__(cls)
        encoding._frame_names = state["frame_names"]
        encoding.columns = [Column(*fields) for fields in state["columns"]]
        encoding.width = sum(len(column.positions) for column in encoding.columns)
        encoding._coded = [encoding.columns[number] for number in state["coded"]]
        encoding.seasons = state["seasons"]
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
        return self._with_seasons(matrix)


def _levels_of(given: Given) -> dict[Any, int]:
    """Number the categories of a column."""
    labels = map(plain_label, Distinct.of(clean_labels(given)).values)
    levels = sorted(labels, key=lambda level: (isinstance(level, str), level))
    if len(levels) > max(NEARLY_ALL * len(given.values), 2):
        raise ValueError(
            f"{given.cell(0)}, and has {len(levels):,} different values in {len(given.values):,} rows, so it names the "
            "rows and cannot predict new ones: drop it, or make it the index by set_index. If it holds numbers or "
            "dates as text, convert it by pandas.to_numeric or pandas.to_datetime"
        )
    return {level: number for number, level in enumerate(levels)}
