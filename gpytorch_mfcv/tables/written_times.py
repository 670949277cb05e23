"""Dates and lengths of time as people and spreadsheets write them."""

from __future__ import annotations

import datetime
import re
from typing import NamedTuple

import numpy as np

ORDERS = ("ymd", "dmy", "mdy", "my", "md")  # These are orders of the year, the month and the day.
_MONTHS = (
    *("january", "february", "march", "april", "may", "june"),
    *("july", "august", "september", "october", "november", "december"),
)
_MONTH_NUMBERS = {name[:letters]: i + 1 for i, name in enumerate(_MONTHS) for letters in (3, 4, len(name))}
_MONTH_NUMBERS |= {f"q{quarter + 1}": 3 * quarter + 1 for quarter in range(4)}
_PART = r"(\d{1,4}(?!\d)|q[1-4]|[a-z]{3,9})(?:st|nd|rd|th)?"
_CLOCK = r"(\d{1,6}):([0-5]\d)(?::([0-5]\d(?:[.,]\d+)?))?"
_DATE = re.compile(
    rf"{_PART}([-/., ]{{0,2}}){_PART}(?:[-/., ]{{1,2}}{_PART})?"
    rf"(?:[t, ]+{_CLOCK} ?([ap]m)? ?(z|utc|[+-]\d\d(?::?\d\d)?)?)?"
)
_DURATION = re.compile(rf"(?:(-?\d{{1,6}}) days?,? \+?)?{_CLOCK}")
LEAP_YEAR = 2000  # A date without a year is put in this one, so that February 29 can be read.
# A month without a day must lie between these years, as it might as well be a number or a code.
FIRST_YEAR, LAST_YEAR = 1500, 2200


class Date(NamedTuple):
    """A moment, and the unit of NumPy that is fine enough for how it was written."""

    moment: datetime.datetime
    unit: str

    def in_utc(self) -> np.datetime64:
        offset = self.moment.utcoffset() or datetime.timedelta(0)
        return np.datetime64(self.moment.replace(tzinfo=None) - offset).astype(f"M8[{self.unit}]")


def read_date(text: str, order: str) -> Date | None:
    """Read a date whose parts are in this order, if the text is one. A leading year of four digits needs no order."""
    found = _DATE.fullmatch(text.lower())
    if found is None:
        return None
    first, separator, second, third, hour, minute, seconds, half, offset = found.groups()
    parts = [first, second] if third is None else [first, second, third]
    if len(first) == 4 and first.isdigit():
        order = "ymd"[: len(parts)]
    is_named = not all(map(str.isdigit, parts))
    if len(order) != len(parts) or not (is_named or separator in ("-", "/", ".", ". ")):
        return None
    try:
        day = _day(dict(zip(order, parts, strict=True)), is_named)
        if hour is None:
            return Date(day, "D" if "d" in order else "M")
        hours = int(hour) if half is None else int(hour) % 12 + 12 * (half == "pm")
        moment = day.replace(hour=hours, minute=int(minute), tzinfo=_zone(offset))
        return Date(moment + datetime.timedelta(seconds=_seconds(seconds)), "us")
    except (KeyError, ValueError):
        return None


def _day(parts: dict[str, str], is_named: bool) -> datetime.datetime:
    """Raise a ``KeyError`` or a ``ValueError`` if these are not the parts of a date."""
    written_year = parts.get("y", str(LEAP_YEAR))
    year = int(written_year)
    if len(written_year) == 2 and (is_named or len(parts) == 3):
        year += 1900 if year > 68 else 2000  # This is the rule of strptime.
    elif len(written_year) != 4 or len(parts) == 2 and not FIRST_YEAR <= year <= LAST_YEAR:
        raise ValueError(written_year)
    if "y" not in parts and not is_named:
        raise ValueError("two small numbers")
    month = _MONTH_NUMBERS[parts["m"]] if is_named else int(parts["m"])
    return datetime.datetime(year, month, int(parts.get("d", 1)))


def _zone(offset: str | None) -> datetime.tzinfo | None:
    if offset is None or offset in ("z", "utc"):
        return None if offset is None else datetime.timezone.utc
    return datetime.datetime.strptime(offset.ljust(len("+0100"), "0"), "%z").tzinfo


def _seconds(text: str | None) -> float:
    return float((text or "0").replace(",", "."))


def looks_like_date(text: str) -> bool:
    """Say whether some text has a year, and also the name of a month, a week, a time of day or two more numbers."""
    words = re.findall("[a-z]+", text.lower())
    has_more = re.search(r"\d:\d\d|[Ww]\d\d?\b|\d{8}T\d|\d([-/.])\d\d?\1\d", text) or _MONTH_NUMBERS.keys() & words
    return bool(has_more and re.search(r"(?<!\d)(19|20)\d\d", text))


def read_duration(text: str) -> np.timedelta64 | None:
    """Read hours and minutes, with any days and seconds, if the text is that. A time of day counts from midnight."""
    found = _DURATION.fullmatch(text)
    if found is None:
        return None
    days, hours, minutes, seconds = found.groups()
    return np.timedelta64(datetime.timedelta(int(days or 0), _seconds(seconds), hours=int(hours), minutes=int(minutes)))
