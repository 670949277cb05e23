"""The table and the targets that an estimator is given, as columns."""

from __future__ import annotations

from collections import Counter
from typing import Any, NamedTuple

import numpy as np
import torch
from sklearn.utils import check_array
from sklearn.utils.validation import check_consistent_length, column_or_1d

from ..runtime.advice import warn
from ..runtime.host import to_numpy
from ..tables.column import Given, as_floats, read_column
from ..tables.frames import column_names, columns_of, is_frame, pandas_index, warn_if_reordered
from ..tables.oddities import warn_of_oddities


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
        given = [Given.of(column, f"column {name!r}") for column, name in zip(columns, names, strict=True)]
        for column in given:
            column.check_filled()
        return cls(given, names, pandas_index(x))

    @property
    def rows(self) -> int:
        return len(self.columns[0].values)

    def beside(self, values: Any, name: str, title: str) -> Given:
        """Take a further column, which must have a filled cell for each row. ``name`` is that of its argument."""
        values = columns_of(values)[0] if is_frame(values) and values.shape[1] == 1 else values
        array = to_numpy(values)
        is_times = array.dtype.kind in "mM" and array.ndim == 1
        flat = array if is_times else column_or_1d(array, warn=True)
        check_consistent_length(self.columns[0].values, flat)
        warn_if_reordered(values, name, self.index)
        own_name = getattr(values, "name", None)
        title += f" ({own_name!r})" if isinstance(own_name, str) and own_name else ""
        given = Given.of(values, title, flat)
        given = given._replace(index=self.index) if given.index is None else given
        given.check_filled()
        return given


def _matrix(x: Any, least_rows: int, estimator: object) -> np.ndarray:
    if isinstance(x, torch.Tensor):
        x = to_numpy(x)
    elif hasattr(x, "iloc"):  # This is a series, which is refused as a flat array.
        x = x.to_numpy()
    elif isinstance(x, list) and any(map(_is_text_or_time, np.array(x[:1], object).flat)):
        x = np.array(x, dtype=object)
    is_mixed = isinstance(x, np.ndarray) and (
        x.dtype.kind in "UMm" or (x.dtype == object and any(map(_is_text_or_time, x.flat)))
    )
    options = {"ensure_all_finite": False, "ensure_min_samples": least_rows, "estimator": estimator}
    return check_array(x, dtype=None if is_mixed else "numeric", **options)


def _is_text_or_time(value: object) -> bool:
    return isinstance(value, str | np.datetime64) or hasattr(value, "year") or hasattr(value, "total_seconds")


def check_names(x: Any) -> None:
    """Refuse the names that scikit-learn cannot keep. It would say so only after the fit, and name none."""
    names = column_names(x) or []
    repeated = [name for name, count in Counter(names).items() if count > 1]
    are_text = not hasattr(x, "iloc") or all(isinstance(name, str) for name in x.columns)
    if repeated and are_text:
        raise ValueError(f"X has several columns named {repeated[0]!r}: give each a name of its own")


def numbers_of(targets: Given) -> np.ndarray:
    """Read the targets of a regression."""
    values, form, doubt, remedy = read_column(targets, may_be_codes=False)
    if doubt:
        raise ValueError(f"{doubt}: {remedy}")
    if form.kind == "category":
        raise ValueError(f"{targets.cell(0)}, but it must hold numbers: for classes, use GPClassifier")
    if form.kind != "number":
        what = "dates, which are counted in days since 1970" if form.kind == "date" else "lengths of time, in days"
        warn(f"{targets.title} holds {what}, and so do all predictions and scores: for another unit, give numbers")
    numbers = as_floats(values)
    warn_of_oddities(targets, numbers)
    return numbers
