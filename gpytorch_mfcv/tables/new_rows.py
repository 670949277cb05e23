"""Reading a column of new rows as it was read for the fit, in whichever form it now comes."""

from __future__ import annotations

from collections import Counter
from typing import Any

import numpy as np

from .cells import Distinct, Given
from .column import Form, Read, kind_of, read_column
from .frames import quoted
from .labels import loose_key, trimmed, value_of
from .text import Text

# Each kind of column has its words, and the call of pandas that converts to it.
KINDS = {
    "number": ("numbers", "to_numeric"),
    "date": ("dates", "to_datetime"),
    "duration": ("lengths of time", "to_timedelta"),
}


def read_like(given: Given, form: Form) -> Read:
    """Read numbers, dates or lengths of time. ``form`` is how the column was read for the fit."""
    what, call = KINDS[form.kind]
    remedy = f"mend such cells, or convert the column by pandas.{call}({given.code})"
    text = Text(given) if form.spelling is not None and kind_of(given) == "category" else None
    as_before = text and form.spelling and text.spelt(form.spelling)
    read = Read.of_text(as_before) if as_before else read_column(given, may_be_names=False)
    # If the day and the month seem to have changed places, a cell may as well be mistyped.
    if text and form.spelling and read.form.spelling not in (form.spelling, "ymd", "."):
        raise ValueError(f"{given.cell(text.first_unread(form.spelling))}, unlike the {what} of the fit: {remedy}")
    if read.form.kind != form.kind:
        row = Text(given).first_unread("." if form.kind == "number" else "ymd") if kind_of(given) == "category" else 0
        raise TypeError(f"{given.cell(row)}, but it held {what} in the fit: {remedy}")
    if form.zone is not None and read.form.zone is None:
        raise ValueError(
            f"{given.cell(0)}, without a time zone, but it had the zone {form.zone} in the fit: write "
            f"{given.code}.dt.tz_localize(zone), with the zone of these times"
        )
    if form.zone is None and read.form.zone is not None:
        raise ValueError(
            f"{given.cell(0)}, in the time zone {read.form.zone}, but it had none in the fit: write "
            f"{given.code}.dt.tz_convert(zone).dt.tz_localize(None), with the zone of the fit's times"
        )
    return read


def codes_like(given: Given, levels: dict[Any, int]) -> np.ndarray:
    """Give the number of each row's category, or ``len(levels)`` for a new one."""
    distinct = Distinct.of(given.values)
    labels = list(map(plain_label, distinct.values))
    known = {trimmed(level): code for level, code in levels.items()} | levels
    codes = np.array([known.get(label, known.get(trimmed(label), len(levels))) for label in labels])
    new = np.flatnonzero(codes == len(levels)).tolist()
    if not new:
        return codes[distinct.codes]
    counts = Counter(map(value_of, levels))
    by_value = {value_of(level): level for level in levels if counts[value_of(level)] == 1}
    by_key = {loose_key(level): level for level in known}
    types = {isinstance(level, str) for level in levels}
    for i in new:
        label = trimmed(labels[i])
        is_text = isinstance(label, str)
        twin = by_value.get(value_of(label))
        if twin is not None and not (is_text and isinstance(twin, str)):  # A file has lost the type, as of "101".
            codes[i] = levels[twin]
        elif is_text not in types:
            raise TypeError(
                f"{given.cell(distinct.first_row(i))}, but in the fit it held categories of another type, such as "
                f"{quoted(next(iter(levels)))}: give it those labels, as by {given.code}.map(names)"
            )
        elif loose_key(label) in by_key and not given.is_categorical:
            raise ValueError(
                f"{given.cell(distinct.first_row(i))}, which differs only by case or white space from "
                f"{quoted(by_key[loose_key(label)])} in the fit: write it so, by {given.code}.replace. If it is a new "
                f"category, write {given.code}.astype('category')"
            )
    return codes[distinct.codes]


def plain_label(label: Any) -> Any:
    """Give a label as one of Python's own values, under which an estimator keeps its categories."""
    if isinstance(label, np.datetime64 | np.timedelta64):  # Nanoseconds would become whole numbers.
        label = label.astype(f"{label.dtype.kind}8[us]")
    return label.item() if isinstance(label, np.generic) else label
