"""Lengths of time that follow the calendar: months, days on a local clock, and business days.

pandas' offsets are read by their attributes, so pandas is not imported. Their own arithmetic is not used, since it
takes three months from June 30 to March 30.
"""

from __future__ import annotations

import datetime
from typing import Any, NamedTuple

import numpy as np

from ..tables.cells import on_clock, to_utc

DAY, MONTH = np.timedelta64(1, "D"), np.timedelta64(1, "M")
NO_TIME = np.timedelta64(0, "us")
MONTHS_IN = {"Month": 1, "Quarter": 3, "HalfYear": 6, "Year": 12}
CLOCK_UNITS = {"hours": "h", "minutes": "m", "seconds": "s", "milliseconds": "ms", "microseconds": "us"}
MONDAY = 4  # The first Monday comes this many days after the epoch.


class Span(NamedTuple):
    """A length of time, in units of the calendar and of the clock.

    Attributes:
        clock: The length in hours or smaller units, which the calendar does not change.
        workweek: Which days are business days.
        first: The number, from 0, of the month or the weekday on which a unit of this length starts, if it has one.
    """

    months: int = 0
    days: int = 0
    business_days: int = 0
    clock: np.timedelta64 = NO_TIME
    workweek: Any = None
    first: int | None = None

    def times(self, count: int) -> Span:
        months, days, business_days = (count * part for part in self[:3])
        return Span(months, days, business_days, count * self.clock, self.workweek)

    def plus(self, other: Span) -> Span:
        months, days, business_days = (a + b for a, b in zip(self[:3], other[:3], strict=True))
        return Span(months, days, business_days, self.clock + other.clock, self.workweek or other.workweek)

    @property
    def sign(self) -> int:
        """The sign is −1 if any component is negative, and 0 if all are 0."""
        parts = [*self[:3], self.clock / np.timedelta64(1, "s")]
        return -1 if not all(part >= 0 for part in parts) else int(any(parts))

    def fixed(self) -> np.timedelta64 | None:
        """Return its length, unless that depends on the calendar."""
        return None if self.months or self.business_days else self.days * DAY + self.clock


def is_offset(value: object) -> bool:
    return hasattr(value, "kwds") and hasattr(value, "rollforward")


def span_of(value: Any, name: str) -> Span:
    """Read an offset or a timedelta. Whole days are days of the calendar, unless it knows that they were hours."""
    if is_offset(value):
        return _of_offset(value, name)
    is_numpy = isinstance(value, np.timedelta64)
    length = value.to_numpy() if hasattr(value, "to_numpy") else np.timedelta64(value)
    unit = np.datetime_data(length.dtype)[0]
    if unit in "YM":
        return Span(months=int(length.astype("m8[M]").astype(int)), first=0)
    is_days = (unit in "WD" or not is_numpy) and not np.isnat(length) and not length % DAY
    return Span(days=int(length // DAY)) if is_days else Span(clock=length)


def _of_offset(offset: Any, name: str) -> Span:
    """Turn one of pandas' offsets into a span, or refuse it if it is no plain length of time."""
    kind = type(offset).__name__
    plain = kind.removeprefix("Business").removeprefix("B")
    unit = plain.removesuffix("End").removesuffix("Begin")
    if unit in MONTHS_IN:
        month = getattr(offset, "startingMonth", getattr(offset, "month", 12 if plain.endswith("End") else 1))
        return Span(months=offset.n * MONTHS_IN[unit], first=(month - plain.endswith("Begin")) % MONTHS_IN[unit])
    if kind == "Week":  # A week ends on its weekday.
        return Span(days=7 * offset.n, first=0 if offset.weekday is None else (offset.weekday + 1) % 7)
    if kind == "Day":
        return Span(days=offset.n)
    if kind in ("BusinessDay", "CustomBusinessDay") and not offset.offset:
        return Span(business_days=offset.n, workweek=getattr(offset, "calendar", None))
    if kind in ("Hour", "Minute", "Second", "Milli", "Micro", "Nano"):
        return Span(clock=np.timedelta64(offset.nanos, "ns"))
    parts = offset.kwds or {"days": 1}
    if (
        kind != "DateOffset"
        or parts.keys() - {"years", "months", "weeks", "days", *CLOCK_UNITS}
        or any(count % 1 for count in parts.values())
    ):
        raise TypeError(
            f"{name}={offset!r} is no plain length of time: give whole years, quarters, months, weeks, days, business "
            "days or hours, as in pandas.DateOffset(months=3)"
        )
    count = {unit: int(parts.get(unit, 0)) for unit in ("years", "months", "weeks", "days", *CLOCK_UNITS)}
    clock = sum((np.timedelta64(count[unit], code) for unit, code in CLOCK_UNITS.items()), NO_TIME)  # type: ignore[call-overload]
    span = Span(12 * count["years"] + count["months"], 7 * count["weeks"] + count["days"], clock=clock).times(offset.n)
    return span._replace(first=None if count["days"] else 0)


class Calendar:
    """The calendar of some dates that are given in UTC.

    Attributes:
        local: The dates on their own clock. Daily rows that keep one hour of UTC all year keep UTC as their clock.
    """

    def __init__(self, dates: np.ndarray, zone: datetime.tzinfo | None) -> None:
        shown = on_clock(dates, zone)
        self._zone = zone if np.ptp(dates - dates.astype("M8[D]")) else None
        self._days = shown.astype("M8[D]")
        self.local = dates if self._zone is None else shown
        days = np.unique(self._days)
        months = days.astype("M8[M]")
        self._is_monthly = len(np.unique(months)) == len(days) > 1 and bool(np.ptp(days - months))
        self._has_weekends = not np.is_busday(days).all()

    def shifted(self, date: np.datetime64, span: Span) -> np.datetime64:
        """Move a date by a span, which may be negative. From the end of a month, months lead to the end of one."""
        local = on_clock(np.array(date), self._zone)
        day = local.astype("M8[D]")
        moved = day
        if span.months:
            month = day.astype("M8[M]") + span.months * MONTH
            last = (month + MONTH).astype("M8[D]") - DAY
            moved = last if self._ends_month(day) else min(month + (day - day.astype("M8[M]")), last)
        moved = moved + span.days * DAY
        if span.business_days:
            moved = np.busday_offset(
                moved, span.business_days, "backward", busdaycal=span.workweek or np.busdaycalendar()
            )
        return to_utc(local + (moved - day), self._zone) + span.clock if moved != day else date + span.clock

    def _ends_month(self, day: np.ndarray) -> bool:
        """Say whether a day ends its month.

        The last working day does so if the dates have no weekends, and so does the only date that a month has.
        """
        following = day + DAY if self._has_weekends else np.busday_offset(day + DAY, 0, "forward")
        return bool(following.astype("M8[M]") != day.astype("M8[M]")) or (self._is_monthly and day in self._days)

    def blocks(self, dates: np.ndarray, span: Span) -> np.ndarray:
        """Number each date's block. The first block starts at a boundary of its unit, such as January or Monday."""
        if sum(map(bool, span[:4])) != 1 or span.sign < 1:
            raise ValueError("a block must be a positive number of one unit of the calendar, such as months or days")
        days = self._days
        if span.clock:
            return (dates - to_utc(days.min(), self._zone)) // span.clock
        if span.business_days:
            workweek = span.workweek or np.busdaycalendar()
            days = np.busday_offset(days, 0, "backward", busdaycal=workweek)
            return np.busday_count(days.min(), days, busdaycal=workweek) // span.business_days
        if span.months:
            unit = next((unit for unit in (12, 6, 4, 3, 2) if span.months == unit or not span.months % 12), 1)
            counts = days.astype("M8[M]").astype(np.int64) - (span.first or 0)
        else:
            unit = 1 if span.first is None else 7
            counts = days.astype(np.int64) - MONDAY - (span.first or 0)
        return (counts - counts.min() // unit * unit) // (span.months or span.days)
