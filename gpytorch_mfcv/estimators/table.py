"""The table and the targets that an estimator is given, as columns."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import torch
from sklearn.utils import check_array
from sklearn.utils.validation import check_consistent_length, column_or_1d

from .._support.host import to_numpy
from .._support.problems import warn
from ..tables.cells import Given
from ..tables.column import as_floats, check_numbers, read_column
from ..tables.frames import cells_of, check_order, column_names, columns_of, is_frame, pandas_index, quoted


class Table(NamedTuple):
    """The columns of ``X``.

    Attributes:
        names: The names of a frame's columns, or else their numbers.
        index: The index of a pandas frame.
    """

    columns: list[Given]
    names: list[str]
    index: Any

    @classmethod
    def of(cls, x: Any, least_rows: int, estimator: object) -> Table:
        if is_frame(x):
            check_array(np.zeros(x.shape, dtype=bool), ensure_min_samples=least_rows, estimator=estimator)
            columns = columns_of(x)
        else:
            columns = list(_matrix(x, least_rows, estimator).T)
        names = column_names(x) or list(map(str, range(len(columns))))
        given = []
        for column, name in zip(columns, names, strict=True):
            code = f"X[{quoted(getattr(column, 'name', name))}]" if is_frame(x) else f"pandas.Series(X[:, {name}])"
            given.append(Given.of(column, f"column {quoted(name)}", code))
            given[-1].check_cells()
        return cls(given, names, pandas_index(x))

    @property
    def rows(self) -> int:
        return len(self.columns[0].values)

    def beside(self, values: Any, name: str, title: str) -> Given:
        """Take a further column, which must have a filled cell for each row. ``name`` is that of its argument."""
        values = columns_of(values)[0] if is_frame(values) and values.shape[1] == 1 else values
        array = cells_of(values)
        is_times = array.dtype.kind in "mM" and array.ndim == 1
        flat = array if is_times else column_or_1d(array, warn=True)
        check_consistent_length(self.columns[0].values, flat)
        check_order(values, name, self.index)
        own_name = getattr(values, "name", None)
        title += f" ({quoted(own_name)})" if isinstance(own_name, str) and own_name else ""
        given = Given.of(values, title, name, flat)
        given = given._replace(index=self.index) if given.index is None else given
        given.check_cells()
        return given


def _matrix(x: Any, least_rows: int, estimator: object) -> np.ndarray:
    if isinstance(x, torch.Tensor):
        x = to_numpy(x)
    elif hasattr(x, "iloc"):  # This is a series, which is refused as a flat array.
        x = x.to_numpy()
    elif isinstance(x, list) and any(map(_is_text_or_time, np.array(x, object).flat)):
        x = np.array(x, dtype=object)
    is_mixed = isinstance(x, np.ndarray) and (
        x.dtype.kind in "UMm" or (x.dtype == object and any(map(_is_text_or_time, x.flat)))
    )
    options = {"ensure_all_finite": False, "ensure_min_samples": least_rows, "estimator": estimator}
    return check_array(x, dtype=None if is_mixed else "numeric", **options)


def _is_text_or_time(value: object) -> bool:
    return isinstance(value, str | np.datetime64) or hasattr(value, "year") or hasattr(value, "total_seconds")


def numbers_of(targets: Given) -> np.ndarray:
    """Read the targets of a regression."""
    read = read_column(targets, may_be_names=False)
    if read.form.kind == "category":
        raise ValueError(
            f"{targets.cell(0)}, but it must hold numbers: convert it by pandas.to_numeric or, for classes, use "
            "GPClassifier"
        )
    check_numbers(targets, read)
    if read.form.kind != "number":
        what = "dates, which are counted in days since 1970" if read.form.kind == "date" else "lengths of time, in days"
        warn(f"{targets.title} holds {what}, and so do all predictions and scores: for another unit, give numbers")
    return as_floats(read.values)
