"""The labels of categories, classes and groups. One that is written in two ways would split a group."""

from __future__ import annotations

import datetime
import re
import unicodedata
from collections.abc import Iterator
from contextlib import suppress
from numbers import Real
from typing import Any

import numpy as np

from .cells import Distinct, Given
from .frames import quoted

BLANK = "[\\s\0\u00ad\u180e\u200b-\u200f\u2060\ufeff]"  # This matches any white space, visible or not.
BLANKS, AT_ENDS = re.compile(f"{BLANK}+"), re.compile(f"^{BLANK}+|{BLANK}+$")
NOT_BETWEEN_DIGITS = re.compile(r"(?<!\d) | (?!\d)")
READERS: tuple[Any, ...] = (int, float, datetime.datetime.fromisoformat, {"true": True, "false": False}.__getitem__)


def clean_labels(given: Given) -> np.ndarray:
    """Drop the white space around each label, and refuse two that may have been meant as one.

    Under a categorical type, labels that differ by case or type are separate.
    """
    if given.values.dtype.kind not in "OUf":
        return given.values
    distinct = Distinct.of(given.values)
    labels = list(map(trimmed, distinct.values))
    for first, second in () if given.is_categorical else _twins(list(dict.fromkeys(labels))):
        raise ValueError(
            f"{given.title} holds {quoted(first)} and {quoted(second)}, which differ only by case, white space, type "
            f"or rounding. If they are one label, write them alike, as by {given.code}.str.lower() or "
            f"{given.code}.round(6). If not, write {given.code}.astype('category')"
        )
    return np.fromiter(labels, given.values.dtype, len(labels))[distinct.codes]


def trimmed(label: Any) -> Any:
    """Drop the white space around text, and write its accents in one way."""
    if isinstance(label, tuple):
        return tuple(map(trimmed, label))
    return AT_ENDS.sub("", unicodedata.normalize("NFC", label)) if isinstance(label, str) else label


def _twins(labels: list[Any]) -> Iterator[tuple[Any, Any]]:
    """Yield the pairs of different labels that may have been meant as one."""
    if all(isinstance(label, tuple) and len(label) == len(labels[0]) for label in labels):
        for column in zip(*labels, strict=True):
            yield from _twins(list(dict.fromkeys(column)))
        return
    if any(isinstance(label, float | np.floating) for label in labels):
        yield from _rounded(np.unique([float(label) for label in labels if isinstance(label, Real)]))
    # Text is read as a number or a date only beside other types: "1.1" and "1.10" may well be two sections.
    is_mixed = len({isinstance(label, str) for label in labels}) > 1
    seen: dict[Any, Any] = {}
    for label in labels:
        key = loose_key(value_of(label) if is_mixed or not isinstance(label, str) else label)
        if key in seen:
            yield seen[key], label
        seen[key] = label


def loose_key(label: Any) -> Any:
    """Give what labels share if they differ only by case or white space. A gap between two numbers counts."""
    if not isinstance(label, str):
        return label
    return NOT_BETWEEN_DIGITS.sub("", BLANKS.sub(" ", unicodedata.normalize("NFKC", label))).casefold()


def value_of(label: Any) -> Any:
    """Give what labels share if they differ only by type, as "101" and 101 do, or a date and its text."""
    if isinstance(label, bytes):
        label = label.decode(errors="replace")
    if isinstance(label, np.datetime64 | np.timedelta64):
        label = label.astype(f"{label.dtype.kind}8[us]").item()
    if isinstance(label, datetime.date) and not getattr(label, "tzinfo", None):
        return datetime.datetime.fromisoformat(label.isoformat()[:26])
    for read in READERS if isinstance(label, str) else ():
        with suppress(ValueError, KeyError):
            return read(label.lower())
    return label


def _rounded(values: np.ndarray) -> Iterator[tuple[float, float]]:
    """Find neighbours among sorted numbers that differ by the rounding of float64 or, if they are small, float32."""
    values = values[np.isfinite(values)]
    if len(values) < 2:
        return
    gaps = np.diff(values)
    size = np.abs(values[1:])
    whole = values == values.round()
    close = (gaps <= 1e-14 * np.abs(values).max()) | (gaps <= np.minimum(3e-7 * size, 1e-4))
    for i in np.flatnonzero(close & ~(whole[1:] & whole[:-1]))[:1]:
        yield values[i].item(), values[i + 1].item()
