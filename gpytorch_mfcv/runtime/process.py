"""State that the whole process shares: GPyTorch's settings, warning filters, random generators and thread pools.

Two threads that each save, change and restore such state can leave it changed for good. So threads take turns, or
a change is made by the first to need it and undone by the last. Warnings are held back only in the thread that asks.
"""

from __future__ import annotations

import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from typing import Any, TypeVar

import torch

# For changes that cannot be shared. No backward pass may start under it, as a GPU's runs in another thread.
ONE_AT_A_TIME = threading.RLock()


class SharedChange:
    """A context that any number of threads may be within at once.

    Args:
        change: Gives a context that changes the state, always in the same way, and then restores it.
    """

    def __init__(self, change: Callable[[], AbstractContextManager[object]]) -> None:
        self._change = change
        self._lock = threading.Lock()
        self._users = 0
        self._undo = ExitStack()

    @property
    def is_made(self) -> bool:
        with self._lock:
            return self._users > 0

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._undo.enter_context(self._change())
            self._users += 1

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._undo.close()


@contextmanager
def muted(category: type[Warning] = Warning) -> Iterator[list[tuple[type[Warning], str]]]:
    """Hold back this thread's warnings of a category, and list them. Other threads' warnings pass as before."""
    thread = threading.get_ident()
    held: list[tuple[type[Warning], str]] = []
    texts: list[str] = []

    class Filter(type):
        """Python asks a filter whether the text matches, and then whether the category is a subclass."""

        def match(cls, text: str) -> bool:
            if threading.get_ident() == thread:
                texts[:] = [text]
            return True

        def __subclasscheck__(cls, kind: type[Warning]) -> bool:
            applies = threading.get_ident() == thread and issubclass(kind, category) and is_open
            if applies:
                held.append((kind, texts[0]))
            return applies

    own = Filter("Muted", (Warning,), {})
    entry = ("ignore", own, own, None, 0)
    filters: Any = warnings.filters
    is_open = True
    filters.insert(0, entry)
    try:
        yield held
    finally:
        is_open = False  # another thread may have copied the filters meanwhile
        holders: list[Any] = [filters, warnings.filters]
        for holder in holders:
            with suppress(ValueError):
                holder.remove(entry)


@contextmanager
def private_seed(seed: int, device: torch.device | None = None) -> Iterator[None]:
    """For code that takes no generator. The host's generator, and that of a GPU, are seeded and then put back."""
    gpus = [device] if device is not None and device.type == "cuda" else []
    with ONE_AT_A_TIME, torch.random.fork_rng(gpus):
        torch.default_generator.manual_seed(seed)
        for gpu in gpus:
            with torch.cuda.device(gpu):
                torch.cuda.manual_seed(seed)
        yield


def random_state(device: torch.device) -> list[torch.Tensor]:
    """That of the host's generator, and of a GPU's."""
    return [torch.get_rng_state(), *([torch.cuda.get_rng_state(device)] if device.type == "cuda" else [])]


def set_random_state(state: list[torch.Tensor], device: torch.device) -> None:
    torch.set_rng_state(state[0])
    if device.type == "cuda":
        torch.cuda.set_rng_state(state[1], device)


Item = TypeVar("Item")
Outcome = TypeVar("Outcome")
_this_thread = threading.local()


def in_threads(work: Callable[[Item], Outcome], items: Sequence[Item], fewest: int = 2) -> list[Outcome]:
    """``work`` of each item. Fewer than ``fewest`` items, and calls from within such work, stay in their thread."""
    if len(items) < fewest or hasattr(_this_thread, "is_worker") or torch.get_num_threads() == 1:
        return list(map(work, items))
    pool = ThreadPoolExecutor(torch.get_num_threads(), initializer=lambda: setattr(_this_thread, "is_worker", True))
    try:
        return list(pool.map(work, items))
    finally:
        pool.shutdown(cancel_futures=True)
