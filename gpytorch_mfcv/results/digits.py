"""Numbers as text. Those that are read together share one format."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable

UNKNOWN = "–"
FIGURES = 4


def format_like(values: Iterable[float]) -> Callable[[float], str]:
    """A format that gives the smallest of some values four figures, unless it is dwarfed by the largest."""
    sizes = [abs(value) for value in values if math.isfinite(value) and value] or [1.0]
    power = math.floor(math.log10(max(min(sizes), max(sizes) / 1000)))
    exponent = 0 if -4 <= power <= 9 else power
    decimals = max(0, FIGURES - 1 - power + exponent)

    def write(value: float) -> str:
        text = fixed(value / 10.0**exponent, decimals)
        return f"{text}e{exponent:+03d}" if exponent and math.isfinite(value) else text

    return write


def fixed(value: float, decimals: int = 3) -> str:
    return UNKNOWN if math.isnan(value) else f"{round(value, decimals) + 0.0:,.{decimals}f}"


def percent(share: float) -> str:
    return UNKNOWN if math.isnan(share) else f"{share:.1%}"


def probability(p_value: float) -> str:
    return "<0.001" if p_value < 0.0005 else fixed(p_value)


def with_error(write: Callable[[float], str], value: float, error: float) -> str:
    return write(value) if math.isnan(error) else f"{write(value)} ± {write(error)}"
