"""The decision when a compiled loop is worth loading or compiling. Numba is an aid, and never a reason to fail.

How many more jobs will follow is unknown. So NumPy or torch does the work until it would have spent as long as loading
the loop takes, or compiling it if Numba's cache lacks it.
"""

from __future__ import annotations

import importlib
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from . import progress
from .process import fork_safe_lock

LANES = 64  # A loop works on this many entries or queries at a time.
LOADING_SECONDS = 0.5
COMPILING_SECONDS = 2.0  # Each loop takes about this long.


class _NotCachedError(Exception):
    """The error that the loop is not in the cache, and would have to be compiled."""


class Loop:
    """One function of a module that imports Numba, and gives ``OPTIONS``, ``SIGNATURES`` and ``OTHER_FILES``."""

    def __init__(self, module: str, name: str) -> None:
        self._module = module
        self._name = name
        self._lock = fork_safe_lock()
        self._function: Callable[..., None] | None = None
        self._slow_seconds = 0.0
        self._due_at = LOADING_SECONDS

    def ready_for(self, slow_seconds: float) -> Callable[..., None] | None:
        """Give the compiled function, or ``None`` if a job that takes this long without it should go without."""
        with self._lock:
            self._slow_seconds += slow_seconds
            if self._function is None and self._slow_seconds >= self._due_at:
                try:
                    self._function = _build(self._module, self._name, self._slow_seconds >= COMPILING_SECONDS)
                except _NotCachedError:
                    self._due_at = COMPILING_SECONDS
                except Exception:  # Numba is missing, switched off or broken.
                    self._due_at = float("inf")
            return self._function


def _build(module: str, name: str, may_compile: bool) -> Callable[..., None]:
    """Compile a loop with Numba, or load it from the cache. A cache that fails is rebuilt or left out."""
    numba = importlib.import_module("numba")
    if numba.config.DISABLE_JIT:
        raise ImportError("NUMBA_DISABLE_JIT is set")
    loops = importlib.import_module(module)
    source = getattr(loops, name)
    # Numba would notice a change to the loop's own file alone, so the name in its cache stands for the others too.
    others = b"".join(Path(file).read_bytes() for file in (__file__, *loops.OTHER_FILES))
    source.__qualname__ = f"{name}_{zlib.crc32(others):x}"

    def build(cache: bool, afresh: bool = False) -> Any:
        function = numba.njit(cache=cache, **loops.OPTIONS)(source)
        if afresh:
            function.recompile()  # This empties its cache.
        try:
            with _watching(function, may_compile):
                function.compile(loops.SIGNATURES[name])
        except OSError:
            if not function.signatures:  # Otherwise it was compiled, and only not saved.
                raise
        function.disable_compile()
        return function

    for afresh in (False, True):
        try:
            return build(cache=True, afresh=afresh)
        except _NotCachedError:
            raise
        except Exception:  # The cache is damaged, or cannot be written.
            continue
    return build(cache=False)


@contextmanager
def _watching(function: Any, may_compile: bool) -> Iterator[None]:
    """Refuse a compilation, or show a bar for it. Numba announces one only after it has looked in its cache."""
    events = importlib.import_module("numba.core.event")
    bars = ExitStack()

    class Listener(events.Listener):  # type: ignore[name-defined]
        def on_start(self, event: Any) -> None:
            if event.data["dispatcher"] is not function:
                return
            if not may_compile:
                raise _NotCachedError
            bars.enter_context(progress.notice("Compiling fast loops with Numba, which takes a few seconds once"))

        def on_end(self, event: object) -> None:
            pass

    with bars, events.install_listener("numba:compile", Listener()):
        yield
