"""Numbers, tables and whole reports, written as plain text or as HTML.

Every cell is treated as text. Apart from the user's labels that is ASCII, which any console can print.
"""

from __future__ import annotations

import math
import textwrap
from collections.abc import Callable, Iterable, Sequence
from html import escape
from itertools import starmap, zip_longest
from typing import Any, NamedTuple

import numpy as np

UNKNOWN = "-"
DIGITS = 4
WIDTH = 80  # Prose is wrapped to the width of a standard terminal.


def format_like(values: Iterable[float]) -> Callable[[float], str]:
    """Make a format that gives the smallest of some values four figures, unless it is dwarfed by the largest."""
    sizes = [abs(value) for value in values if math.isfinite(value) and value] or [1.0]
    power = math.floor(math.log10(max(min(sizes), max(sizes) / 1000)))
    exponent = 0 if -4 <= power <= 9 else power
    decimals = max(0, DIGITS - 1 - power + exponent)

    def write(value: float) -> str:
        text = fixed(value / 10.0**exponent, decimals)
        return f"{text}e{exponent:+03d}" if exponent and math.isfinite(value) else text

    return write


def fixed(value: float, decimals: int = 3) -> str:
    return UNKNOWN if math.isnan(value) else f"{round(value, decimals) + 0.0:,.{decimals}f}"


def percent(share: float) -> str:
    """Write a share to a tenth of a percent or, where that would round it up to the whole, more finely."""
    if math.isnan(share):
        return UNKNOWN
    if 0.9995 <= share < 1:
        return f"{share:.2%}" if share < 0.99995 else ">99.99%"
    return f"{share:.1%}"


def probability(p_value: float) -> str:
    return "<0.001" if p_value < 0.0005 else fixed(p_value)


def with_error(write: Callable[[float], str], value: float, error: float) -> str:
    return write(value) if math.isnan(error) else f"{write(value)} +/- {write(error)}"


def share(value: float) -> str:
    """Write a share in whole percent, but never rounded up to the whole."""
    return f"{round(value, 2) + 0.0:.0%}" if value < 0.99 or value == 1 else f"{math.floor(value * 1000) / 1000:.1%}"


def as_text(value: object) -> str:
    """Write numbers to four figures, and anything else with control characters spelt out, to protect terminals."""
    if isinstance(value, float):
        return f"{value:.4g}"
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in str(value))


def label_text(label: object) -> str:
    """Write a fold's label. A date has no more digits than it needs."""
    return as_text(np.datetime_as_string(label, "auto") if isinstance(label, np.datetime64) else str(label))


def as_html(value: object) -> str:
    """Escape a value. A dollar sign gets an element of its own, so that it cannot open a formula in a notebook."""
    return escape(as_text(value)).replace("$", "<span>$</span>")


def wrapped(text: str, indent: str = "") -> str:
    """Break a paragraph into lines. A number stays with its standard error, and no word or piece of code is cut."""
    glued = text.replace(" +/- ", "\0+/-\0")
    lines = textwrap.wrap(glued, WIDTH - len(indent), break_long_words=False, break_on_hyphens=False)
    return "\n".join(indent + line.replace("\0", " ") for line in lines)


def paragraph(text: str) -> str:
    return f"<p>{as_html(text)}</p>"


def conclusion(text: str) -> str:
    """Write a highlighted paragraph. It keeps the page's text colour on a translucent tint, to suit any theme."""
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
    """A table that can be written as text or as HTML.

    Attributes:
        caption: The sentences below it.
        meanings: A definition for each heading, or "" for one that needs none. HTML shows them as tooltips.
        is_detail: Whether it is shown only to a reader who asks for the details.
    """

    title: str
    header: list[str]
    rows: list[list[Any]]
    caption: str = ""
    meanings: Sequence[str] = ()
    is_detail: bool = False

    def explained(self) -> Table:
        """Return the table with its definitions written out in its caption."""
        return self._replace(caption="\n".join(filter(None, [*self.meanings, self.caption])))

    def text(self) -> str:
        cells = [list(map(as_text, row)) for row in [self.header, *self.rows]]
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        lines = [self.title]
        for name, *numbers in cells:
            aligned = [name.ljust(widths[0]), *map(str.rjust, numbers, widths[1:])]
            lines.append(("  " + "  ".join(aligned)).rstrip())
        lines += [wrapped(sentences, indent="  ") for sentences in self.caption.splitlines()]
        return "\n".join(filter(None, lines))

    def html(self) -> str:
        headings = "".join(starmap(_heading, zip_longest(self.header, self.meanings, fillvalue="")))
        head = f"<thead><tr>{headings}</tr></thead>" if any(self.header) else ""
        rows = ["".join(f"<td>{as_html(cell)}</td>" for cell in cells) for cells in self.rows]
        body = "".join(f"<tr>{row}</tr>" for row in rows)
        below = "<br>".join(map(as_html, self.caption.splitlines()))
        caption = f"<p><small>{below}</small></p>" if below else ""
        return f"<p><b>{escape(self.title)}</b></p><table>{head}<tbody>{body}</tbody></table>{caption}"


def _heading(text: str, meaning: str) -> str:
    if not meaning:
        return f"<th>{as_html(text)}</th>"
    return f'<th><abbr title="{escape(meaning)}">{as_html(text)}</abbr></th>'


class Printout:
    """A report that prints as text or, in a notebook, as HTML. A summary's or a ranking's ``details()`` makes it."""

    def __init__(self, opening: str, tables: Sequence[Table], notes: Sequence[str]) -> None:
        self._opening = opening
        self._tables = tables
        self._notes = notes

    def __repr__(self) -> str:
        opening = map(wrapped, self._opening.splitlines())
        tables = [table.text() for table in self._tables]
        return "\n\n".join([*opening, *tables, *map(wrapped, self._notes)])

    def _repr_html_(self) -> str:
        opening = conclusion(self._opening) if self._opening else ""
        tables = [table.html() for table in self._tables]
        return "".join([opening, *tables, *map(paragraph, self._notes)])
