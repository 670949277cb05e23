"""The layout that summaries and rankings share: a conclusion, then tables, then notes."""

from __future__ import annotations

from collections.abc import Sequence

from ..scores.table import Table, conclusion, paragraph, wrapped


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
