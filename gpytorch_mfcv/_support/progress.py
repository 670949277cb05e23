"""Progress bars for long runs."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np
from tqdm import tqdm

PATIENCE = 3.0  # A bar appears unasked after this many seconds.
_wanted: ContextVar[bool | None] = ContextVar("progress", default=False)


@contextmanager
def showing(progress: object) -> Iterator[None]:
    """Turn bars on, off, or for ``None`` on once a run turns out long. Outside this context they are off."""
    progress = bool(progress) if isinstance(progress, np.bool_) else progress
    if progress is not None and not isinstance(progress, bool):
        raise TypeError(f"progress must be True, False or None, got {progress!r}")
    token = _wanted.set(progress)
    try:
        yield
    finally:
        _wanted.reset(token)


def is_asked_for() -> bool:
    return _wanted.get() is True


class _Bar(tqdm):
    """A bar without tqdm's watching thread, which even a hidden one would start."""

    monitor_interval = 0


def bar(total: int | None, title: str, unit: str, wanted: bool | None = None) -> tqdm:
    """Make a progress bar. ``wanted`` overrides what :func:`showing` has set."""
    wanted = _wanted.get() if wanted is None else wanted
    return _Bar(
        total=total, desc=title, unit=unit, delay=0 if wanted else PATIENCE, miniters=0, disable=wanted is False
    )


def notice(text: str) -> tqdm:
    """Make a bar of words alone, for a wait that is known to be long."""
    return _Bar(desc=text, bar_format="{desc}", leave=False, disable=_wanted.get() is False)
