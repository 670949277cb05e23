"""Numbers and tables, written as plain text or as HTML.

Every cell is treated as text. Apart from the user's labels that is ASCII, which any console can print.
"""

from __future__ import annotations

import math
import textwrap
from collections.abc import Callable, Iterable
from html import escape
from typing import Any, NamedTuple

import numpy as np

UNKNOWN = "-"
FIGURES = 4


def format_like(values: Iterable[float]) -> Callable[[float], str]:
    """Make a format that gives the smallest of some values four figures, unless it is dwarfed by the largest."""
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
    return write(value) if math.isnan(error) else f"{write(value)} +/- {write(error)}"


def share(value: float) -> str:
    """Write a share in whole percent, but never rounded up to the whole."""
    return f"{round(value, 2) + 0.0:.0%}" if value < 0.99 or value == 1 else f"{math.floor(value * 1000) / 1000:.1%}"


def as_text(value: Any) -> str:
    """Write numbers to four figures, and anything else with control characters spelt out, to protect terminals."""
    if isinstance(value, float):
        return f"{value:.4g}"
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in str(value))


def label_text(label: Any) -> str:
    """Write a fold's label. A date has no more digits than it needs."""
    return as_text(np.datetime_as_string(label, "auto") if isinstance(label, np.datetime64) else str(label))


def as_html(value: Any) -> str:
    """A dollar sign in an element of its own cannot open a formula in a notebook."""
    return escape(as_text(value)).replace("$", "<span>$</span>")


def paragraph(text: str) -> str:
    return f"<p>{as_html(text)}</p>"


def conclusion(text: str) -> str:
    """The text keeps the page's own colour and the tint is translucent, so it suits light and dark themes."""
    style = "border-left:4px solid #2b8cbe;background:rgba(43,140,190,0.14);padding:0.6em 0.9em;font-weight:500"
    return f'<p style="{style}">{"<br>".join(map(as_html, text.splitlines()))}</p>'


def listed(items: list[str], most: int = 5) -> str:
    """Join words as in "a, b and c"."""
    if len(items) > most:
        items = [*items[:most], f"{len(items) - most:,} more"]
    return items[0] if len(items) == 1 else f"{', '.join(items[:-1])} and {items[-1]}"


def member_name(member: tuple[int, ...], *task: int) -> str:
    """Write a name such as "batch 1, task 2". A single model with one output needs no name."""
    parts = [f"batch {','.join(map(str, member))}"] if member else []
    return ", ".join(parts + [f"task {t}" for t in task])


class Table(NamedTuple):
    title: str
    header: list[str]
    rows: list[list[Any]]
    caption: str = ""

    def text(self) -> str:
        lines = [list(map(as_text, row)) for row in [self.header, *self.rows]]
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        padded = [
            "  ".join([line[0].ljust(widths[0]), *map(str.rjust, line[1:], widths[1:])]).rstrip() for line in lines
        ]
        caption = textwrap.wrap(self.caption, 100)
        return "\n".join([self.title, *("  " + line for line in [*padded, *caption] if line)])

    def html(self) -> str:
        def row(tag: str, cells: list[Any]) -> str:
            return "<tr>" + "".join(f"<{tag}>{as_html(cell)}</{tag}>" for cell in cells) + "</tr>"

        head = f"<thead>{row('th', self.header)}</thead>" if any(self.header) else ""
        body = "".join(row("td", cells) for cells in self.rows)
        caption = f"<p><small>{as_html(self.caption)}</small></p>" if self.caption else ""
        return f"<p><b>{escape(self.title)}</b></p><table>{head}<tbody>{body}</tbody></table>{caption}"
