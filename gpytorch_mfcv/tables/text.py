"""A column of text, which pandas converts to numbers or dates if it has exactly one such reading.

Text that does not convert holds names, unless it is plainly something else. pandas is imported only for text.
"""

from __future__ import annotations

import datetime
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from .cells import Distinct, Given

# A spelling is a decimal mark, or the order of the year, the month and the day. They are part of the stored format.
MARKS = (".", ",")
CLOCKS = ("", " %H:%M", " %H:%M:%S", " %I:%M %p", " %I:%M:%S %p")
FORMATS = {  # In these, a space stands for any punctuation.
    "dmy": [f"%d {month} %Y{clock}" for month in ("%m", "%b", "%B") for clock in CLOCKS],
    "mdy": [f"{month} %d %Y{clock}" for month in ("%m", "%b", "%B") for clock in CLOCKS],
    "my": ["%m %Y", "%b %Y", "%B %Y"],
}
SPELLINGS = (*MARKS, "ymd", *FORMATS)
SHORT_YEARS = ("%d %m %y", "%m %d %y", "%y %m %d", "%d %b %y", "%b %y")
YEARS = (1678, 2261)  # Every version of pandas can hold these.
ZONE = r".*:\d\d(?:\.\d+)? ?(?:Z|UTC|[+-]\d\d(?::?\d\d)?)"
# Such a cell starts with a digit, but for any signs, or has a fraction or a year as one of its words.
AMOUNT = r"[\W_]*\d.*|.*\s\W?\d+[.,]\d.*|.*\s(?:19|20)\d\d\b.*"
MANY = 10  # More different amounts than this are no doses, grades or codes.
RARE = 0.1  # Cells that do not convert are strays up to this share of the rows.
SCREENED = 200  # A format of dates is tried on all different cells only if it reads one of this many.


class Converted(NamedTuple):
    """The floats or the dates in UTC that a column of text holds, with their spelling and any time zone."""

    values: np.ndarray
    spelling: str
    zone: datetime.tzinfo | None


class Text:
    """The different cells of a column of text."""

    def __init__(self, given: Given) -> None:
        import pandas

        self._given = given
        self._distinct = Distinct.of(given.values)
        cells = [x.decode(errors="replace") if isinstance(x, bytes) else str(x) for x in self._distinct.values]
        self._cells = pandas.Series(cells, dtype=object).str.strip()
        self._spaced = self._cells.str.replace(r"[-/.,\s]+", " ", regex=True)
        self._readings: dict[str, np.ndarray] = {}

    def spelt(self, spelling: str) -> Converted | None:
        """Convert the column in one spelling, if that reads every cell."""
        if not self._is_read(spelling).all():
            return None
        is_zoned = self._match(ZONE)
        if is_zoned.any() and not is_zoned.all():
            raise self._error(is_zoned != is_zoned[0], "and so mixes dates with and without a time zone", "add one")
        zone = datetime.timezone.utc if is_zoned[0] else None
        return Converted(self._reading(spelling)[self._distinct.codes], spelling, zone)

    def converted(self, may_be_names: bool) -> Converted | None:
        """Give the one reading of the column, or ``None`` if it holds names. Anything else is an error."""
        if may_be_names and self._match(r"[+-]?\d+").all():
            if len(self._cells) <= MANY:
                return None
            raise self._error(True, "which may be a number or a code", self._number_or_name)
        complete = [spelling for spelling in SPELLINGS if self._is_read(spelling).all()]
        if not complete:
            self._check_names(may_be_names)
            return None
        first, *others = complete
        for other in others:
            self._check_agreement(first, other)
        if first in MARKS:
            self._check_mark(first, may_be_names)
        return self.spelt(first)

    def first_unread(self, spelling: str) -> int:
        """Find the first row that a spelling does not read."""
        return self._distinct.first_row(int(self._is_read(spelling).argmin()))

    def _check_agreement(self, first: str, second: str) -> None:
        one, other = self._reading(first), self._reading(second)
        differs = one != other if one.dtype == other.dtype else np.ones(len(one), dtype=bool)
        if differs.any():
            meanings = " or ".join(str(own[differs][0]).removesuffix("T00:00:00.000000") for own in (one, other))
            remedy = f"write pandas.to_datetime({self._given.code}, dayfirst=True), or dayfirst=False"
            raise self._error(differs, f"which may mean {meanings}", self._convert if first in MARKS else remedy)

    def _check_mark(self, mark: str, may_be_names: bool) -> None:
        """Refuse a mark that may as well set off thousands, or the parts of the number of a section."""
        has_mark = self._cells.str.contains(mark, regex=False).to_numpy()
        if has_mark.any() and self._match(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")[has_mark].all():
            remedy = (
                f"write {self._given.code}.str.replace({mark!r}, '.').astype(float) for fractions, or replace it by "
                "'' for thousands"
            )
            raise self._error(has_mark, f"in which {mark!r} may set off a fraction or the thousands", remedy)
        is_twin = self._match(r"\d+\.[1-9]0") & self._cells.str[:-1].isin(self._cells).to_numpy()
        if may_be_names and is_twin.any():
            raise self._error(
                is_twin, "which is there without its last 0 too, and so may be a name", self._number_or_name
            )

    def _check_names(self, may_be_names: bool) -> None:
        """Refuse text that is plainly no names: a few strays among numbers or dates, or many different amounts."""
        counts = np.bincount(self._distinct.codes)
        or_names = self._or_names if may_be_names else ""
        nearest = max(SPELLINGS, key=lambda spelling: counts @ self._is_read(spelling))
        is_read = self._is_read(nearest)
        is_amount = self._match(AMOUNT)
        are_amounts = is_amount.sum() > max(MANY, len(is_amount) / 4)
        strays = counts @ ~is_read
        has_few_strays = strays <= max(1, RARE * counts.sum()) and is_read.sum() > 1
        if has_few_strays or (are_amounts and is_read.mean() > 0.5):
            what, call = ("numbers", "to_numeric") if nearest in MARKS else ("dates", "to_datetime")
            code = self._given.code + ".str.replace(',', '.')" * (nearest == ",")
            remedy = f"mend such cells, or drop the rows that pandas.{call}({code}, errors='coerce') leaves empty"
            raise self._error(~is_read, f"while other cells hold {what}", remedy + or_names)
        if not np.isnat(_dates(self._spaced, SHORT_YEARS)).any():
            remedy = f"write pandas.to_datetime({self._given.code}, format=...), and check the century{or_names}"
            raise self._error(True, "which looks like a date without a year of four digits", remedy)
        if are_amounts:
            why = "which is neither a plain number nor a date that has one reading"
            raise self._error(~is_read, why, self._convert + or_names)

    @property
    def _convert(self) -> str:
        code = self._given.code
        return (
            f"convert it, as by pandas.to_numeric({code}.str.removesuffix(unit)), pandas.to_datetime({code}, "
            f"format=...) or pandas.to_timedelta({code})"
        )

    @property
    def _number_or_name(self) -> str:
        return f"write pandas.to_numeric({self._given.code}){self._or_names}"

    @property
    def _or_names(self) -> str:
        return f". If it holds names, write {self._given.code}.astype('category')"

    def _error(self, is_wrong: np.ndarray | bool, why: str, remedy: str) -> ValueError:
        row = self._distinct.first_row(int(np.argmax(is_wrong)))
        return ValueError(f"{self._given.cell(row)}, {why}: {remedy}")

    def _match(self, pattern: str) -> np.ndarray:
        return self._cells.str.fullmatch(pattern).to_numpy(dtype=bool)

    def _is_read(self, spelling: str) -> np.ndarray:
        return np.isfinite(self._reading(spelling))

    def _reading(self, spelling: str) -> np.ndarray:
        """Give the value of each different cell in one spelling, or else NaN or NaT."""
        import pandas

        if spelling in self._readings:
            return self._readings[spelling]
        cells = self._cells
        if spelling in MARKS:
            plain = cells if spelling == "." else cells.str.translate(str.maketrans(",.", ".,"))
            values = pandas.to_numeric(plain, errors="coerce").to_numpy(dtype=float)
        elif spelling == "ymd":
            iso = cells.str.replace(" UTC", "Z").str.replace(r"^(\d{4})[- ]?Q([1-4])$", _first_month, regex=True)
            values = _dates(iso.where(iso.str.match(r"\d{4}(?:[-/]\d|\.\d\d?\.\d)"), ""), ["ISO8601"])
        else:
            values = _dates(self._spaced, FORMATS[spelling])
            if np.isfinite(values).all():
                values[_is_in_another_style(cells)] = np.datetime64("NaT")
        return self._readings.setdefault(spelling, values)


def _is_in_another_style(dates: Any) -> np.ndarray:
    """Flag dates that start unlike most. A spreadsheet that has converted only some may have changed their order."""
    styles = dates.str.replace(r"\d+", "0", regex=True).str.replace(r"[^\W\d]+", "a", regex=True).str[:3]
    return (styles != styles.mode()[0]).to_numpy()


def _first_month(quarter: Any) -> str:
    return f"{quarter[1]}-{3 * int(quarter[2]) - 2:02}"


def _dates(cells: Any, formats: Iterable[str]) -> np.ndarray:
    """Read each cell by any of some formats, and give NaT if none suits it."""
    import pandas

    dates = np.full(len(cells), np.datetime64("NaT", "us"))
    has_digit = cells.str.contains(r"\d").to_numpy(dtype=bool)  # pandas would read "now" in any format.
    for own in formats:
        rows = np.flatnonzero(has_digit & np.isnat(dates))
        some = cells.iloc[rows[:: 1 + len(rows) // SCREENED]]
        if pandas.to_datetime(some, format=own, errors="coerce", utc=True).notna().any():
            found = pandas.to_datetime(cells.iloc[rows], format=own, errors="coerce", utc=True).dt.tz_localize(None)
            dates[rows] = found.where(found.dt.year.between(*YEARS)).to_numpy()
    return dates
