"""Labels that were probably meant to be the same. They would split a group, and let it leak."""

from __future__ import annotations

import datetime
import re
import unicodedata
from collections.abc import Iterator
from contextlib import suppress
from numbers import Real
from typing import Any

import numpy as np

from ..runtime.advice import warn

# This matches any white space, visible or not. Only a gap that keeps two numbers apart makes a difference.
BLANK = "[\\s\u00ad\u180e\u200b-\u200f\u2060\ufeff]"
BLANKS, NOT_BETWEEN_DIGITS = re.compile(BLANK + "+"), re.compile(r"(?<!\d) | (?!\d)")
READERS: tuple[Any, ...] = (int, float, datetime.datetime.fromisoformat, {"true": True, "false": False}.__getitem__)


def warn_of_typos(distinct: np.ndarray, made: str = "folds") -> None:
    for first, second in _typos(distinct):
        warn(
            f"the labels {first!r} and {second!r} differ only by case, white space, type or rounding, but make "
            f"separate {made}: if they are one group, give them one label"
        )
        return


def _typos(distinct: np.ndarray) -> Iterator[tuple[Any, Any]]:
    """Yield the pairs of distinct labels that were probably meant to be the same."""
    if distinct.dtype.kind == "f":
        yield from _rounded(distinct)
    if distinct.dtype != object:
        return
    labels = distinct.tolist()
    if all(isinstance(label, tuple) and len(label) == len(labels[0]) for label in labels):
        for column in zip(*labels, strict=True):
            yield from _typos(np.fromiter(dict.fromkeys(column), dtype=object))
        return
    if any(isinstance(label, float | np.floating) for label in labels):
        yield from _rounded(np.unique([float(label) for label in labels if isinstance(label, Real)]))
    # Text is read as a number or a date only beside other types: "1.1" and "1.10" may well be two sections.
    mixed = len({isinstance(label, str) for label in labels}) > 1
    seen: dict[Any, Any] = {}
    for label in labels:
        key = label_key(label, mixed)
        if key in seen:
            yield seen[key], label
        seen[key] = label


def label_key(label: Any, reads_text: bool) -> Any:
    """Give what labels share if they differ only by case, white space or type. Text may be read as a value."""
    if isinstance(label, bytes):
        label = label.decode(errors="replace")
    if isinstance(label, np.datetime64 | np.timedelta64):
        label = label.astype(f"{label.dtype.kind}8[us]").item()
    if isinstance(label, datetime.date):
        return datetime.datetime.fromisoformat(label.isoformat()[:26]) if not getattr(label, "tzinfo", None) else label
    if not isinstance(label, str):
        return label
    text = BLANKS.sub(" ", unicodedata.normalize("NFKC", label)).strip()
    readers = READERS if reads_text else ()
    for read in readers:
        with suppress(ValueError, KeyError):
            return read(text.lower())
    return NOT_BETWEEN_DIGITS.sub("", text).casefold()


def _rounded(values: np.ndarray) -> Iterator[tuple[float, float]]:
    """Find neighbours among sorted numbers that differ by the rounding of float64 or, if they are small, float32."""
    values = values[np.isfinite(values)].astype(np.float64)
    if len(values) < 2:
        return
    gaps = np.diff(values)
    size = np.abs(values[1:])
    whole = values == values.round()
    close = (gaps <= 1e-14 * np.abs(values).max()) | (gaps <= np.minimum(3e-7 * size, 1e-4))
    for i in np.flatnonzero(close & ~(whole[1:] & whole[:-1]))[:1]:
        yield values[i].item(), values[i + 1].item()
