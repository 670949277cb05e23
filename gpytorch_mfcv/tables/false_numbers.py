"""Numbers that do not mean what they say: the codes for a missing value, and dates that were written as numbers."""

from __future__ import annotations

import numpy as np

from .cells import Given
from .column import Read, as_floats

NINES = np.array([999, 999.9, 999.99, 9999, 9999.9, 9999.99, 99_999, 999_999, 9_999_999])
# These fill the gaps of rasters: the ends of the types of whole numbers, and the values of GDAL and netCDF.
FILLS = [-32_768, -32_767, 32_767, 65_535, -(2**31), -3.4028235e38, 3.4028235e38, 9.96921e36]
CODES = np.array([*NINES, *-NINES, -99, -99.9, -99.99, -999.25, *FILLS])
DATE_CODES = np.array(["0001-01-01", "1899-12-30", "1899-12-31", "1900-01-01", "1970-01-01", "9999-12-31"], "M8[D]")
# Each format of a date has its number of digits before the point and after it.
FORMATS = {
    "%Y%m": (6, 0),
    "%Y%m%d": (8, 0),
    "%Y%m%d%H": (10, 0),
    "%Y%m%d%H%M": (12, 0),
    "%Y%m%d%H%M%S": (14, 0),
    "%Y.%m": (4, 2),
    "%m.%Y": (2, 4),
}
FEWEST_DATES = 5


def check_numbers(given: Given, read: Read) -> None:
    """Refuse a code for a missing value, or dates as numbers. Any other value is taken, however far out it lies."""
    numbers = as_floats(read.values)
    others = numbers[~_is_code(read)]
    if len(others) and np.ptp(others):
        check_codes(given, read, others.min(), others.max())
    if read.form.kind == "number":
        _check_dates(given, np.unique(numbers))


def check_codes(given: Given, read: Read, low: float, high: float) -> None:
    """Refuse a code that lies further from the other values than their range, or that alone is negative."""
    numbers = as_floats(read.values)
    if low <= numbers.min() and numbers.max() <= high:
        return
    is_far = np.maximum(low - numbers, numbers - high) > high - low
    is_alone_negative = (numbers < 0) & (low >= 0) & (read.form.kind == "number")
    is_missing = _is_code(read) & (is_far | is_alone_negative)
    if is_missing.any():
        row = int(is_missing.argmax())
        raise ValueError(
            f"{given.cell(row)}, which is a usual code for a missing value, and far from the other values: find such "
            f"rows by {given.code} == code, and drop or fill them. If it is a real value, change its last digit"
        )


def _is_code(read: Read) -> np.ndarray:
    if read.form.kind == "date":
        return np.isin(np.floor(as_floats(read.values)), as_floats(DATE_CODES))
    return np.isin(as_floats(read.values), [CODES, CODES.astype(np.float32)]) & (read.form.kind == "number")


def _check_dates(given: Given, distinct: np.ndarray) -> None:
    """Notice 20240131, and the 3.2019 that ``read_csv`` makes of "03.2019". Neither counts time evenly."""
    if len(distinct) < FEWEST_DATES:
        return
    for own, (before, after) in FORMATS.items():
        years = distinct % 1 * 10**4 if own.endswith("%Y") else distinct / 10 ** (before - 4)
        is_exact = np.allclose(distinct, distinct.round(after), rtol=0, atol=1e-9)
        if not (is_exact and ((years >= 1900) & (years < 2100)).all()) or (after and np.ptp(distinct) < 0.5):
            continue
        import pandas

        pattern = f"{{:.{after}f}}"
        if pandas.to_datetime(list(map(pattern.format, distinct)), format=own, errors="coerce").notna().all():
            raise ValueError(
                f"{given.cell(0)}, and all its cells look like dates, which as numbers do not count time evenly: write "
                f"pandas.to_datetime({given.code}.map({pattern!r}.format), format={own!r}). If they are no dates, "
                "subtract their least value"
            )
