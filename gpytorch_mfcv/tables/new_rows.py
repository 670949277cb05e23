"""Reading a column of new rows as it was read for the fit, in whichever form it now comes."""

from __future__ import annotations

import datetime
from typing import Any

import numpy as np

from ..runtime.advice import warn
from .column import Distinct, Form, Given, as_floats, read_column
from .text import tidy
from .times import on_clock, to_utc
from .typos import label_key

WORDS = {"number": "a number", "date": "a date", "duration": "a length of time"}


def floats_like(given: Given, form: Form, typical: float) -> np.ndarray:
    """Read numbers, dates or lengths of time, with the last two in days.

    Args:
        form: How the column was read for the fit.
        typical: What stands in, with a warning, for a cell that cannot be read in that form.
    """
    as_before = _spelt_as_before(given, form)
    is_unread = np.isnan(as_before)
    if not is_unread.any():
        return as_before
    has_text = form.spelling is not None
    values, now, doubt, remedy = read_column(given, may_be_codes=False)
    is_other_unit = now.kind == "number" and _unit(now) not in ("", _unit(form))
    if now.kind != form.kind or is_other_unit:
        words = form.spelling.describe() if form.spelling else f"{WORDS[form.kind]} in each row"
        found = f"{given.cell(int(is_unread.argmax()))}, but it held {words} in the fit"
        if not has_text and {now.kind, form.kind} != {"date", "duration"}:
            raise TypeError(f"{doubt or found}: {remedy or 'give it in that form'}")
        warn(f"{found}, so such rows are predicted at the column's median: give it in that form")
        return np.where(is_unread, typical, as_before)
    if doubt and not has_text:
        raise ValueError(f"{doubt}: {remedy}")
    if doubt:
        warn(f"{doubt}. The first is taken: {remedy}")
    elif form.spelling and _may_differ(form, now):
        warn(f"{given.cell(int(is_unread.argmax()))}, which is written otherwise than in the fit: check its meaning")
    if form.kind == "date" and (form.zone is None) != (now.zone is None):
        values = _on_the_same_clock(given, values, form.zone, now.zone)
    return as_floats(values)


def _spelt_as_before(given: Given, form: Form) -> np.ndarray:
    """Give the value of each cell that is text in the spelling of the fit, and NaN for the others."""
    spelling = form.spelling
    if spelling is None or given.values.dtype.kind not in "OU":
        return np.full(len(given.values), np.nan)
    distinct = Distinct.of(given.values)
    found = [spelling.read(tidy(cell)) if isinstance(cell, str) else None for cell in distinct.values]
    fits = np.array([own is not None and own[1] == spelling.unit for own in found])
    floats = np.full(len(found), np.nan)
    floats[fits] = as_floats(np.array([own[0] for own, is_fit in zip(found, fits, strict=True) if own and is_fit]))
    return floats[distinct.codes]


def _unit(form: Form) -> str:
    return "" if form.spelling is None else form.spelling.unit


def _may_differ(before: Form, now: Form) -> bool:
    """Say whether new cells may mean something else: a plain 0.5 for "50%", or a date in another order."""
    if now.spelling is None or before.spelling is None:
        return _unit(before) in ("%", "‰")
    styles = {before.spelling.style, now.spelling.style}
    return (len(styles) > 1 and "ymd" not in styles) or (before.kind == "number" and _unit(before) != _unit(now))


def _on_the_same_clock(
    given: Given, dates: np.ndarray, before: datetime.tzinfo | None, now: datetime.tzinfo | None
) -> np.ndarray:
    """Keep the clock of dates that have lost or gained a zone, which is most often what was meant."""
    if now is None:
        warn(
            f"{given.title} had the time zone {before} in the fit and has none now, so its times are taken to be in "
            "that zone: give them their own, as by tz_localize"
        )
        return to_utc(dates, before)
    warn(
        f"{given.title} had no time zone in the fit and has {now} now, so that zone is dropped, and its clock is kept: "
        "convert the times to the clock of the fit, and drop the zone by tz_localize(None)"
    )
    return on_clock(dates, now)


def codes_like(given: Given, levels: dict[Any, int]) -> np.ndarray:
    """Give the number of each row's category, or ``len(levels)`` for a new one.

    A value that is no level stands for the one level, if there is one, that differs only by case, white space or type.
    """
    distinct = Distinct.of(given.values)
    labels = distinct.labels
    codes = np.array([levels.get(label, len(levels)) for label in labels])
    new = np.flatnonzero(codes == len(levels)).tolist()
    if not new:
        return codes[distinct.codes]
    for reads_text in (True, False):  # The closer likeness comes last, and so counts.
        by_key: dict[Any, list[Any]] = {}
        for level in levels:
            by_key.setdefault(label_key(level, reads_text), []).append(level)
        for i in new:
            key = label_key(distinct.values[i], reads_text)
            alike = by_key.get(key, [])
            if len(alike) == 1 and not _may_be_sections(key, labels[i], alike[0]):
                codes[i] = levels[alike[0]]
    is_text = {isinstance(level, str) for level in levels}
    if (codes == len(levels)).all() and isinstance(labels[0], str) not in is_text:
        warn(
            f"{given.cell(0)}, but in the fit it held categories such as {next(iter(levels))!r}, so every row is "
            "predicted as a new category: give it in that form"
        )
    return codes[distinct.codes]


def _may_be_sections(key: object, label: object, level: object) -> bool:
    """Say whether two texts may be different names although they are one number, as "1.1" and "1.10" are."""
    return isinstance(key, float) and not key.is_integer() and isinstance(label, str) and isinstance(level, str)
