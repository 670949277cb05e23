"""One table, written as plain text or as HTML. Every cell is treated as text."""

from __future__ import annotations

from html import escape
from typing import Any, NamedTuple


def as_text(value: Any) -> str:
    """Numbers to four figures; anything else with control characters spelt out, to protect terminals."""
    if isinstance(value, float):
        return f"{value:.4g}"
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in str(value))


def as_html(value: Any) -> str:
    """A dollar sign in an element of its own cannot open a formula in a notebook."""
    return escape(as_text(value)).replace("$", "<span>$</span>")


def paragraph(text: str) -> str:
    return f"<p>{as_html(text)}</p>"


def member_name(member: tuple[int, ...], *task: int) -> str:
    """Such as "batch 1, task 2". A single model with one output needs no name."""
    parts = [f"batch {','.join(map(str, member))}"] if member else []
    return ", ".join(parts + [f"task {t}" for t in task])


class Table(NamedTuple):
    title: str
    header: list[str]
    rows: list[list[Any]]

    def text(self) -> str:
        lines = [list(map(as_text, row)) for row in [self.header, *self.rows]]
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        padded = [
            "  ".join([line[0].ljust(widths[0]), *map(str.rjust, line[1:], widths[1:])]).rstrip() for line in lines
        ]
        return "\n".join([self.title, *("  " + line for line in padded if line)])

    def html(self) -> str:
        def row(tag: str, cells: list[Any]) -> str:
            return "<tr>" + "".join(f"<{tag}>{as_html(cell)}</{tag}>" for cell in cells) + "</tr>"

        head = f"<thead>{row('th', self.header)}</thead>" if any(self.header) else ""
        body = "".join(row("td", cells) for cells in self.rows)
        return f"<p><b>{escape(self.title)}</b></p><table>{head}<tbody>{body}</tbody></table>"
