"""The guess at what a column of text holds: numbers, dates, lengths of time, or the names of categories.

Each way to spell those is tried on the distinct cells. If none reads them all, the column holds names. If one reads
nearly all, or if two read all and disagree, there is a doubt, which the caller must pass on.
"""

from __future__ import annotations

import re
import unicodedata
from collections import Counter
from typing import Literal, NamedTuple

import numpy as np

from .written_numbers import MARKS, WHOLE, read_amount
from .written_times import ORDERS, looks_like_date, read_date, read_duration

Kind = Literal["number", "date", "duration", "category"]
SCREENED = 200  # A spelling must read most of this many distinct cells before it is tried on all.
MANY = 10  # More different whole numbers than this are unlikely to be codes.
FEW_UNITS = 4
RARE = 0.05  # Stray cells are rare up to this share of the rows.
TO_DATETIME = "convert it by pandas.to_datetime, with format="
MEASURED = re.compile(r"(?<![\w.])\d+[.,]\d+(?![\d.])|\d ?[°'±:] ?\d")
NO_VALUE = re.compile(r"#.*|[-?.]+|n\.?/?[ad]\.?|nan|none|null|nil|missing|unknown|error|[+-]?inf", re.IGNORECASE)


class Spelling(NamedTuple):
    """How values are written as text. The fields are part of the stored format.

    Attributes:
        style: The decimal mark of numbers, or the order of the parts of dates.
        unit: What stands beside each number, such as "%", or "zone" beside dates that have one.
    """

    kind: Kind
    style: str = ""
    unit: str = ""

    def read(self, text: str) -> tuple[object, str] | None:
        """Give the value of a tidy cell with its own unit, or ``None`` if it is written otherwise."""
        if self.kind == "number":
            return read_amount(text, self.style)
        if self.kind == "duration":
            length = read_duration(text)
            return None if length is None else (length, "")
        date = read_date(text, self.style)
        return None if date is None else (date.in_utc(), "" if date.moment.tzinfo is None else "zone")

    def describe(self) -> str:
        if self.kind != "number":
            return "dates" if self.kind == "date" else "lengths of time"
        mark = " with a decimal comma" if self.style == "," else ""
        return "numbers" + (f" in {self.unit!r}" if self.unit else "") + mark


SPELLINGS = [
    *(Spelling("date", order) for order in ORDERS),
    Spelling("duration"),
    *(Spelling("number", mark) for mark in MARKS),
]


class Doubt(NamedTuple):
    """A distinct cell by its number, what is doubtful about it, and how to mend that."""

    cell: int
    why: str
    remedy: str


class Guess(NamedTuple):
    """The spelling of a column and the value of each distinct cell, or ``None`` for both if they are names."""

    spelling: Spelling | None
    values: np.ndarray | None
    doubt: Doubt | None = None


class _Trial(NamedTuple):
    """The result of trying one spelling on each distinct cell.

    Attributes:
        fits: Whether the cell was read, with the unit that most rows have.
        is_like: Whether it was read with any unit, if there are only a few.
    """

    spelling: Spelling
    values: list[object]
    fits: np.ndarray
    is_like: np.ndarray


def tidy(text: str) -> str:
    """Undo what keyboards and spreadsheets add: odd spaces and dashes, and quotes that keep a cell as text."""
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text).replace("−", "-").replace("–", "-").replace("’", "'")
    return " ".join(text.split()).removeprefix("=").strip("'\"")


def guess(cells: list[str], counts: np.ndarray, may_be_codes: bool) -> Guess:
    """Find the spelling of some distinct cells, given the number of rows that hold each.

    Args:
        may_be_codes: Whether whole numbers, such as "101" or "4WD", are taken for the names of categories.
    """
    texts = list(map(tidy, cells))
    if may_be_codes and all(WHOLE.fullmatch(cell.strip()) for cell in cells):
        return Guess(None, None)
    commonest = np.argsort(-counts, kind="stable")[:SCREENED]
    trials: list[_Trial] = []
    for spelling in SPELLINGS:
        is_read = np.array([spelling.read(texts[i]) is not None for i in commonest])
        if 2 * is_read.sum() >= len(is_read) and not _is_settled(trials, spelling, texts):
            trials.append(_try(spelling, texts, counts))
    complete = [trial for trial in trials if trial.fits.all()]
    if not complete:
        nearest = max(trials, key=lambda trial: counts @ trial.fits, default=None)
        return Guess(None, None, (nearest and _stray(nearest, texts, counts)) or _unknown_spelling(texts))
    if may_be_codes and _are_codes(complete[0], texts):
        return Guess(None, None)
    chosen = _choose([trial for trial in complete if trial.spelling.kind == complete[0].spelling.kind])
    return chosen._replace(doubt=_section(texts)) if may_be_codes and chosen.doubt is None else chosen


def _is_settled(trials: list[_Trial], spelling: Spelling, texts: list[str]) -> bool:
    """Say whether a spelling can only repeat the last trial, which on a million cells would take seconds."""
    if not trials or not trials[-1].fits.all() or trials[-1].spelling.kind != spelling.kind:
        return False
    if spelling.kind == "date":
        return all(text[:4].isdigit() for text in texts)
    return not any("," in text for text in texts)


def _try(spelling: Spelling, texts: list[str], counts: np.ndarray) -> _Trial:
    found = [spelling.read(text) or (None, None) for text in texts]
    rows_by_unit: Counter[str] = Counter()
    for (_, unit), count in zip(found, counts.tolist(), strict=True):
        if unit is not None:
            rows_by_unit[unit] += count
    usual = rows_by_unit.most_common(1)[0][0]
    fits = np.array([unit == usual for _, unit in found])
    is_like = np.array([unit is not None for _, unit in found]) if len(rows_by_unit) <= FEW_UNITS else fits
    return _Trial(spelling._replace(unit=usual), [value for value, _ in found], fits, is_like)


def _are_few_and_whole(trial: _Trial) -> bool:
    numbers = np.array([value for value, is_like in zip(trial.values, trial.is_like, strict=True) if is_like])
    return trial.spelling.kind == "number" and len(numbers) <= MANY and bool((numbers == numbers.round()).all())


def _are_codes(trial: _Trial, texts: list[str]) -> bool:
    """Say whether the cells are codes. A capital after a whole number, as in "4WD", is seldom a unit."""
    return _are_few_and_whole(trial) and all(re.fullmatch(r"\d+[A-Z].*", text) for text in texts)


def _section(texts: list[str]) -> Doubt | None:
    """Notice "1.10" beside "1.1", which are one number, but two sections or versions."""
    known = set(texts)
    for i, text in enumerate(texts):
        if text.endswith("0") and text[:-1] in known and re.fullmatch(r"\d+\.[1-9]0", text):
            why = f"which may mean the number {text[:-1]} or a name of its own"
            return Doubt(i, why, "give the column a type of numbers, or a categorical one")
    return None


def _stray(trial: _Trial, texts: list[str], counts: np.ndarray) -> Doubt | None:
    """Name a cell that keeps a column from being read. A few codes beside a name, as in 1, 2 and "more", are none."""
    strays = np.flatnonzero(~trial.fits)
    if 2 * (counts @ trial.is_like) < counts.sum() or trial.is_like.sum() < 2:
        return None
    is_rare = counts[strays].sum() <= max(1, RARE * counts.sum())
    if _are_few_and_whole(trial) and not is_rare and not all(NO_VALUE.fullmatch(texts[i]) for i in strays):
        return None
    why = f"while other cells hold {trial.spelling.describe()}"
    return Doubt(int(strays[0]), why, "mend such cells, or drop their rows")


def _unknown_spelling(texts: list[str]) -> Doubt | None:
    """Notice many cells that look like dates or measurements, although no spelling reads them."""
    some = texts[:SCREENED]
    if len(some) <= MANY:
        return None
    if all(map(looks_like_date, some)):
        return Doubt(0, "which looks like a date in a spelling that is not known", TO_DATETIME)
    # The cells differ in their digits alone. Codes such as "site 12" and "E11.9" are no measurements.
    frames = {re.sub(r"[+-]?\d[\d.,]*", "0", text) for text in some}
    if len(frames) == 1 and 2 * sum(bool(MEASURED.search(text)) for text in some) > len(some):
        return Doubt(0, "which looks like a number in a spelling that is not known", "convert it to numbers")
    return None


def _choose(trials: list[_Trial]) -> Guess:
    """Take the likeliest of the spellings that read every cell: the dates that lie closest, or a decimal point."""
    readings = [(trial.spelling, np.array(trial.values)) for trial in trials]
    if trials[0].spelling.kind == "date":
        readings.sort(key=lambda reading: np.ptp(reading[1].astype("M8[us]")))
    (spelling, values), *others = readings
    for _, other in others:
        if len(cells := np.flatnonzero(values != other)):
            i = int(cells[0])
            remedy = "give read_csv decimal= or thousands="
            remedy = TO_DATETIME if spelling.kind == "date" else remedy
            first, second = (f"{x:g}" if spelling.kind == "number" else str(x) for x in (values[i], other[i]))
            return Guess(spelling, values, Doubt(i, f"which may mean {first} or {second}", remedy))
    return Guess(spelling, values)
