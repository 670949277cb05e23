"""One table, written as plain text or as HTML. Every cell is treated as text."""

from __future__ import annotations

import textwrap
from html import escape
from typing import Any, NamedTuple

import numpy as np


def as_text(value: Any) -> str:
    """Numbers to four figures; anything else with control characters spelt out, to protect terminals."""
    if isinstance(value, float):
        return f"{value:.4g}"
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in str(value))


def label_text(label: Any) -> str:
    """A fold's label. A date has no more digits than it needs."""
    return as_text(np.datetime_as_string(label, "auto") if isinstance(label, np.datetime64) else str(label))


def as_html(value: Any) -> str:
    """A dollar sign in an element of its own cannot open a formula in a notebook."""
    return escape(as_text(value)).replace("$", "<span>$</span>")


def paragraph(text: str) -> str:
    return f"<p>{as_html(text)}</p>"


def conclusion(text: str) -> str:
    """The text keeps the page's own colour and the tint is translucent, so it suits light and dark themes."""
    style = "border-left:4px solid #2b8cbe;background:rgba(43,140,190,0.14);padding:0.6em 0.9em;font-weight:500"
    return f'<p style="{style}">{as_html(text)}</p>'


def listed(items: list[str], most: int = 5) -> str:
    """Such as "a, b and c"."""
    if len(items) > most:
        items = [*items[:most], f"{len(items) - most:,} more"]
    return items[0] if len(items) == 1 else f"{', '.join(items[:-1])} and {items[-1]}"


def member_name(member: tuple[int, ...], *task: int) -> str:
    """Such as "batch 1, task 2". A single model with one output needs no name."""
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
