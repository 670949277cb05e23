"""Numbers as people and spreadsheets write them: with either decimal mark, grouped digits, a currency or a unit."""

from __future__ import annotations

import math
import re
from typing import NamedTuple

MARKS = (".", ",")  # One of these stands between the whole part and the fraction.
WHOLE = re.compile(r"[+-]?\d+")
_CURRENCY = r"R?\$|[€£¥₹]|USD|EUR|GBP|CHF|JPY|CNY|INR|CAD|AUD"
_NUMBER = re.compile(
    rf"(?P<sign>[+-]?) ?(?P<currency>{_CURRENCY})? ?(?P<inner_sign>[+-]?)"
    r"(?P<digits>[.,]?\d(?:[\d.,' ]*\d)?\.?)(?P<exponent>[eE][+-]?\d+)?(?P<last_sign>-(?!\S)|)"
    r" ?(?P<unit>(?:[^\W\d_]|[%‰°$€£¥₹])(?:\D|\d(?!\d)){0,19})?"
)


def _digits(mark: str, separator: str) -> re.Pattern[str]:
    """Make the pattern of digits that come in threes or, as in India, in twos before the last three."""
    grouped = rf"[1-9]\d{{0,2}}(?:[{separator}' ]\d{{3}})+|[1-9]\d?(?:[{separator}]\d\d)+[{separator}]\d{{3}}"
    return re.compile(rf"(?:\d*|{grouped})(?:[{mark}]\d*)?")


_DIGITS = {".": _digits(".", ","), ",": _digits(",", ".")}


class Amount(NamedTuple):
    """A number that was read from text, with its unit or currency."""

    value: float
    unit: str


def read_amount(text: str, mark: str) -> Amount | None:
    """Read a number with this decimal mark, if the text is one. Brackets make it negative, as in accounts."""
    is_bracketed = text.startswith("(") and text.endswith(")")
    parts = _NUMBER.fullmatch(text[1:-1] if is_bracketed else text)
    if parts is None or not _DIGITS[mark].fullmatch(parts["digits"]):
        return None
    signs = parts["sign"] + parts["inner_sign"] + parts["last_sign"] + "-" * is_bracketed
    if len(signs) > 1:
        return None
    digits = re.sub(rf"[^\d{mark}]", "", parts["digits"]).replace(",", ".")
    unit = (parts["currency"] or "") + (parts["unit"] or "")
    singular = unit.removesuffix("s") if len(unit) > 3 else unit  # So "days" become "day", but "ms" do not become "m".
    value = float(signs + digits + (parts["exponent"] or ""))
    return Amount(value, singular) if math.isfinite(value) else None
