"""The frames and the columns of pandas, polars and Arrow, and the index that pandas gives their rows."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import narwhals as nw
import numpy as np

from .._support.host import to_numpy

QUOTED = 60  # A message quotes this many characters of a cell or a name.


def is_frame(value: object) -> bool:
    return not isinstance(value, np.ndarray) and nw.dependencies.is_into_dataframe(value)


def columns_of(frame: Any) -> list[Any]:
    return [column.to_native() for column in nw.from_native(frame, eager_only=True).iter_columns()]


def column_names(x: Any) -> list[str] | None:
    return list(map(str, nw.from_native(x, eager_only=True).columns)) if is_frame(x) else None


def take_columns(frame: Any, positions: list[int]) -> Any:
    return nw.from_native(frame, eager_only=True)[:, positions].to_native()


def in_order(x: Any, columns: Sequence[str] | None, name: str) -> Any:
    """Put the columns of a frame in the order of these names. Whatever has no names is left as it is."""
    own = column_names(x)
    if own is None or columns is None or own == list(columns):
        return x
    if sorted(own) != sorted(columns):
        raise ValueError(f"the column names of {name} are {own}, but the model was given {list(columns)}: give those")
    return take_columns(x, [own.index(column) for column in columns])


def series_of(column: Any) -> nw.Series[Any] | None:
    """Give a column of pandas, polars or Arrow as narwhals reads it, and ``None`` for anything else."""
    if isinstance(column, np.ndarray):
        return None
    pandas, arrow = nw.dependencies.get_pandas(), nw.dependencies.get_pyarrow()
    if pandas is not None and isinstance(column, pandas.Index | pandas.api.extensions.ExtensionArray):
        column = pandas.Series(column.to_flat_index() if isinstance(column, pandas.Index) else column)
    if arrow is not None and isinstance(column, arrow.Array):
        column = arrow.chunked_array([column])
    return nw.from_native(column, series_only=True) if nw.dependencies.is_into_series(column) else None


def cells_of(values: Any) -> np.ndarray:
    """Convert anything to an array in which an empty cell is still missing, and text has no fixed width."""
    if isinstance(values, list | tuple) and any(isinstance(value, str) for value in values):
        return np.fromiter(values, dtype=object, count=len(values))
    cells = to_numpy(values)
    series = series_of(values)
    is_empty = np.ma.getmask(values) if series is None else series.is_null().to_numpy()
    if not is_empty.any():
        return cells
    return np.where(is_empty, np.nan if cells.dtype.kind in "biuf" else np.array(None), cells)


def is_missing(label: object) -> bool:
    if isinstance(label, tuple):
        return any(map(is_missing, label))
    try:
        return label is None or bool(label != label) or (isinstance(label, str) and not label.strip())
    except TypeError:  # pandas.NA has no truth value.
        return True


def missing_in(values: np.ndarray) -> np.ndarray:
    """Flag each cell of a flat array that is NaN, NaT, ``None``, blank or the like."""
    return np.array(list(map(is_missing, values)), dtype=bool) if values.dtype.kind in "OU" else values != values


def quoted(value: object) -> str:
    """Write a cell or a name for a message."""
    text = repr(value.item() if isinstance(value, np.generic) else value)
    return text if len(text) <= QUOTED else f"{text[:QUOTED]}..."


def pandas_index(values: object) -> Any:
    return getattr(values, "index", None) if hasattr(values, "iloc") else None


def row_name(number: int, index: Any) -> str:
    """Name a row by its number and, if that differs, by its label in a pandas index."""
    number = int(number)
    label = number if index is None else index[number : number + 1].tolist()[0]
    return f"row {number}" + ("" if isinstance(label, int) and label == number else f" ({quoted(label)})")


def check_order(values: object, name: str, index: Any) -> None:
    """Refuse an index that is the table's in another order. Rows may be meant by label, or one may have been reset."""
    own = pandas_index(values)
    if own is None or index is None or len(own) != len(index) or own.equals(index):
        return
    if own.tolist() != index.tolist() and set(own) == set(index):
        raise ValueError(
            f"the index of {name} has the labels of the table's rows in another order: write {name}.loc[X.index] to "
            f"match the rows by label, or {name}.to_numpy() to match them by position"
        )
