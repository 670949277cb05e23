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


def bar(total: int | None, title: str, unit: str, wanted: bool | None = None) -> tqdm | _Silent:
    """Make a progress bar. ``wanted`` overrides what :func:`showing` has set."""
    wanted = _wanted.get() if wanted is None else wanted
    if wanted is False:
        return _Silent()
    return tqdm(total=total, desc=title, unit=unit, delay=0 if wanted else PATIENCE, miniters=0)


def notice(text: str) -> tqdm | _Silent:
    """Make a bar of words alone, for a wait that is known to be long."""
    return _Silent() if _wanted.get() is False else tqdm(desc=text, bar_format="{desc}", leave=False)


class _Silent:
    """A bar that shows nothing. Even a disabled tqdm would start a thread."""

    def update(self, count: int) -> None:
        pass

    def __enter__(self) -> _Silent:
        return self

    def __exit__(self, *error: object) -> None:
        pass
