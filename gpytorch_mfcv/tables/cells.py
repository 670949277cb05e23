"""A column as the user gave it, with what a message needs to name one of its cells."""

from __future__ import annotations

import datetime
from typing import Any, NamedTuple

import narwhals as nw
import numpy as np

from .frames import cells_of, missing_in, pandas_index, quoted, row_name, series_of
from .times import zone_of

LONGEST_CELL = 1000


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
