"""The frames of pandas, polars and Arrow, which are read without importing any of them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..runtime.advice import warn


def is_frame(value: object) -> bool:
    return hasattr(value, "columns") and len(getattr(value, "shape", ())) == 2


def _is_arrow(frame: object) -> bool:
    return hasattr(type(frame), "column_names")


def columns_of(frame: Any) -> list[Any]:
    if hasattr(frame, "iloc"):  # In pandas, names may repeat.
        return [frame.iloc[:, i] for i in range(frame.shape[1])]
    return list(frame.columns) if _is_arrow(frame) else [frame[name] for name in frame.columns]


def column_names(x: Any) -> list[str] | None:
    if not is_frame(x):
        return None
    return [str(name) for name in (x.column_names if _is_arrow(x) else x.columns)]


def take_columns(frame: Any, positions: list[int]) -> Any:
    if _is_arrow(frame):
        return frame.select(positions)
    return frame.iloc[:, positions] if hasattr(frame, "iloc") else frame[[frame.columns[i] for i in positions]]


def in_order(x: Any, columns: Sequence[str] | None, name: str) -> Any:
    """Put the columns of a frame in the order of these names. Whatever has no names is left as it is."""
    own = column_names(x)
    if own is None or columns is None or own == list(columns):
        return x
    if sorted(own) != sorted(columns) or len(set(own)) < len(own):
        raise ValueError(f"the column names of {name} are {own}, but the model was given {list(columns)}: give those")
    return take_columns(x, [own.index(column) for column in columns])


def is_missing(label: object) -> bool:
    if isinstance(label, tuple):
        return any(map(is_missing, label))
    try:
        return label is None or bool(label != label)
    except TypeError:  # pandas.NA has no truth value.
        return True


def missing_in(values: np.ndarray) -> np.ndarray:
    """Flag each cell of a flat array that is NaN, NaT, ``None`` or the like."""
    return np.array(list(map(is_missing, values)), dtype=bool) if values.dtype == object else values != values


def pandas_index(values: object) -> Any:
    return getattr(values, "index", None) if hasattr(values, "iloc") else None


def row_name(number: int, index: Any) -> str:
    """Name a row by its number and, if that differs, by its label in a pandas index."""
    number = int(number)
    label = number if index is None else index[number : number + 1].tolist()[0]
    return f"row {number}" + ("" if isinstance(label, int) and label == number else f" ({label!r})")


def is_reordered(own: Any, index: Any) -> bool:
    """Say whether a pandas index holds the labels of another in a different order."""
    if own is None or index is None or len(own) != len(index) or own.equals(index):
        return False
    return own.tolist() != index.tolist() and set(own) == set(index)


def warn_if_reordered(values: object, name: str, index: Any) -> None:
    """Warn if an index is the table's in another order. Rows go by position, since an index may have been reset."""
    if is_reordered(pandas_index(values), index):
        warn(
            f"the index of {name} has the labels of the table's rows in another order, but rows are matched by "
            f"position: write {name}.loc[X.index] to match them by label, or {name}.to_numpy() to keep it so"
        )
