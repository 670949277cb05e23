"""Numbers that were read without trouble, but hardly mean what they say."""

from __future__ import annotations

import re

import numpy as np

from ..runtime.advice import warn
from .column import Given
from .written_times import read_date

CODE = re.compile(r"-?9{3,}(\.9+)?|-99(\.9+)?")  # This matches the usual codes for a missing value.
MOST_WILD = 3  # At most this many different values at either end are taken as wild.
FEWEST_TAME = 5  # They are judged by at least this many other values.
# A wild value lies this many ranges of the tame ones away from them. Among some fifty real tables, the widest gap was
# 6.
FAR, FAR_FOR_A_CODE = 50, 1
FEWEST_DATES = 6


def warn_of_oddities(given: Given, numbers: np.ndarray) -> None:
    """Look over the numbers that a column was read as, with its dates in days."""
    distinct = np.unique(numbers)
    wild = _wild_value(distinct)
    if wild is not None:
        _warn_of_wild(given, int((numbers == wild).argmax()), "the column's other values")
    elif given.values.dtype.kind in "iuf":
        warn_of_dates_as_numbers(given, distinct)


def warn_of_codes(given: Given, numbers: np.ndarray, low: float, high: float) -> None:
    """Look over new rows, which may well lie far from those between ``low`` and ``high``, but not at -9999."""
    for row in (int(numbers.argmin()), int(numbers.argmax())):
        if max(low - numbers[row], numbers[row] - high) > FAR_FOR_A_CODE * (high - low) and _is_code(numbers[row]):
            _warn_of_wild(given, row, "the values of the fit")


def _warn_of_wild(given: Given, row: int, others: str) -> None:
    warn(
        f"{given.cell(row)}, which is far from all {others}, and is taken as it stands. If it is a typing error or "
        "the code for a missing value, drop such rows or fill their cells"
    )


def _is_code(value: float) -> bool:
    return CODE.fullmatch(f"{value:.7g}" if abs(value) < 1e7 else f"{value:.0f}") is not None


def _wild_value(distinct: np.ndarray) -> float | None:
    """Find a value at either end of some sorted ones that is far from the rest."""
    for below in range(MOST_WILD + 1):
        for above in range(MOST_WILD + 1):
            tame = distinct[below : len(distinct) - above]
            ends = [(distinct[below - 1], 0)] if below and len(tame) > 1 else []
            ends += [(distinct[-above], -1)] if above and len(tame) > 1 else []
            if ends and all(_is_far(value, tame[end], tame) for value, end in ends):
                return float(ends[0][0])
    return None


def _is_far(value: float, nearest: float, tame: np.ndarray) -> bool:
    gap = abs(value - nearest) / (tame[-1] - tame[0])
    if _is_code(value):
        return bool(gap > FAR_FOR_A_CODE or value < 0 <= tame[0])
    return bool(gap > FAR and len(tame) >= FEWEST_TAME)


def warn_of_dates_as_numbers(given: Given, distinct: np.ndarray) -> None:
    """Notice 20240131, and the 3.2019 that ``read_csv`` makes of "03.2019". Neither counts time evenly."""
    if len(distinct) < FEWEST_DATES:
        return
    low, high = float(distinct[0]), float(distinct[-1])
    if low >= 1900_01_01 and high <= 2100_12_31 and (distinct % 1 == 0).all():
        texts = (f"{day // 10_000}-{day // 100 % 100}-{day % 100}" for day in distinct.astype(int).tolist())
        pattern = "%Y%m%d"
    elif low > 1 and high < 13 and ((distinct % 1 >= 0.19) & (distinct % 1 < 0.21)).all() and int(low) < int(high):
        texts = (f"{month:.6f}".removesuffix("00") for month in distinct.tolist())
        pattern = "%m.%Y"
    else:
        return
    if all(read_date(text, "my") for text in texts):
        warn(
            f"{given.cell(0)}, and all its cells look like dates, but they are read as numbers. If they are dates, "
            f"read them as text, and convert that by pandas.to_datetime with format={pattern!r}"
        )
