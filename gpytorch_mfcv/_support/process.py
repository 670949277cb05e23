"""State that the whole process shares: GPyTorch's settings, warning filters, random generators and thread pools.

Two threads that each save, change and restore such state can leave it changed for good. So threads take turns, or
a change is made by the first to need it and undone by the last. Warnings are held back only in the thread that asks.
"""

from __future__ import annotations

import os
import threading
import uuid
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from typing import Any, NamedTuple, TypeVar

import gpytorch
import linear_operator
import torch

# This lock is for changes that cannot be shared. No backward pass may start under it, as a GPU's runs in another
# thread.
ONE_AT_A_TIME = threading.RLock()
_LOCKS: list[Any] = [ONE_AT_A_TIME]  # A thread that holds any other never asks for this one, so it is taken first.

# The three kinds of setting keep their values in these attributes.
ATTRIBUTES = ("_state", "_global_value", "_global_float_value", "_global_double_value", "_global_half_value")
_IMPORT = uuid.uuid4()  # With the process's number, this tells the process from any other on any machine.


def fork_safe_lock() -> threading.Lock:
    """Make a lock that a fork waits for. A child has no other threads, so one of theirs would never be released."""
    _LOCKS.append(threading.Lock())
    return _LOCKS[-1]


_held_for_fork: list[Any] = []


def _take_locks() -> None:
    for lock in list(_LOCKS):
        lock.acquire()
        _held_for_fork.append(lock)


def _release_locks() -> None:
    held = _held_for_fork[::-1]
    _held_for_fork.clear()
    for lock in held:
        lock.release()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_take_locks, after_in_parent=_release_locks, after_in_child=_release_locks)


class SharedChange:
    """A context that any number of threads may be within at once.

    Args:
        change: Gives a context that changes the state, always in the same way, and then restores it.
    """

    def __init__(self, change: Callable[[], AbstractContextManager[object]]) -> None:
        self._change = change
        self._lock = fork_safe_lock()
        self._users: list[int] = []  # It holds a thread's number for each time that the thread is within.
        self._undo = ExitStack()
        if hasattr(os, "register_at_fork"):
            os.register_at_fork(after_in_child=self._forget_other_threads)

    @property
    def is_made(self) -> bool:
        with self._lock:
            return bool(self._users)

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._undo.enter_context(self._change())
            self._users.append(threading.get_ident())

    def __exit__(self, *error: object) -> None:
        with self._lock:
            thread = threading.get_ident()
            self._users.remove(thread if thread in self._users else self._users[-1])
            if not self._users:
                self._undo.close()

    def _forget_other_threads(self) -> None:
        self._users = [thread for thread in self._users if thread == threading.get_ident()]
        if not self._users:
            self._undo.close()


@contextmanager
def muted(category: type[Warning] = Warning) -> Iterator[list[tuple[type[Warning], str]]]:
    """Hold back this thread's warnings of a category, and list them. Other threads' warnings pass as before."""
    thread = threading.get_ident()
    held: list[tuple[type[Warning], str]] = []
    texts: list[str] = []

    class Filter(type):
        """A category that serves as its own pattern. Python matches the text first, and then tests the category."""

        pattern = "(?!)"  # scikit-learn builds the filters again from this for its tasks, where it matches nothing.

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
    # On free-threaded Python, the filters belong to the context.
    present = getattr(warnings, "_get_filters", lambda: warnings.filters)
    filters: Any = present()
    is_open = True
    filters.insert(0, entry)
    try:
        yield held
    finally:
        is_open = False  # Another thread may have copied the filters meanwhile.
        holders: list[Any] = [filters, present()]
        for holder in holders:
            with suppress(ValueError):
                holder.remove(entry)


@contextmanager
def private_seed(seed: int, device: torch.device | None = None) -> Iterator[None]:
    """Seed the host's generator and a GPU's, for code that takes no generator, and put them back afterwards."""
    gpus = [device] if device is not None and device.type == "cuda" else []
    with ONE_AT_A_TIME, torch.random.fork_rng(gpus):
        torch.default_generator.manual_seed(seed)
        for gpu in gpus:
            with torch.cuda.device(gpu):
                torch.cuda.manual_seed(seed)
        yield


_has_linear_algebra = threading.Event()


def load_linear_algebra(like: torch.Tensor) -> None:
    """Make torch load a GPU's linear algebra now. That fails if several threads first use it at once."""
    if like.is_cuda and not _has_linear_algebra.is_set():
        with ONE_AT_A_TIME:
            torch.linalg.cholesky_ex(torch.ones(1, 1, dtype=torch.float32, device=like.device))
            _has_linear_algebra.set()


def random_state(device: torch.device) -> list[torch.Tensor]:
    """Read the state of the host's generator, and of a GPU's."""
    return [torch.get_rng_state(), *([torch.cuda.get_rng_state(device)] if device.type == "cuda" else [])]


def set_random_state(state: list[torch.Tensor], device: torch.device) -> None:
    torch.set_rng_state(state[0])
    if device.type == "cuda":
        torch.cuda.set_rng_state(state[1], device)


Item = TypeVar("Item")
Outcome = TypeVar("Outcome")
_this_thread = threading.local()


def in_threads(work: Callable[[Item], Outcome], items: Sequence[Item], fewest: int = 2) -> list[Outcome]:
    """Apply ``work`` to each item in threads. Fewer than ``fewest`` items, and nested calls, stay in their thread."""
    if len(items) < fewest or hasattr(_this_thread, "is_worker") or torch.get_num_threads() == 1:
        return list(map(work, items))
    pool = ThreadPoolExecutor(torch.get_num_threads(), initializer=lambda: setattr(_this_thread, "is_worker", True))
    try:
        return list(pool.map(work, items))
    finally:
        pool.shutdown(cancel_futures=True)


Values = dict[tuple[type, str], object]


class Settings(NamedTuple):
    """The settings of one process, with torch's default type."""

    process: tuple[uuid.UUID, int]
    dtype: torch.dtype
    values: Values

    @classmethod
    def here(cls) -> Settings:
        classes = [own for module in (gpytorch.settings, linear_operator.settings) for own in vars(module).values()]
        keys = [(own, name) for own in classes if isinstance(own, type) for name in ATTRIBUTES if hasattr(own, name)]
        return cls((_IMPORT, os.getpid()), torch.get_default_dtype(), {key: getattr(*key) for key in keys})

    @contextmanager
    def applied(self) -> Iterator[None]:
        """Put them in force for a while, unless this is the process that they came from."""
        if self.process == (_IMPORT, os.getpid()):
            yield
            return
        _wanted[:] = [self]
        with _BORROWED:
            yield

    def put(self) -> None:
        torch.set_default_dtype(self.dtype)
        for (owner, name), value in self.values.items():
            if getattr(owner, name) != value:
                setattr(owner, name, value)


@contextmanager
def _borrowed() -> Iterator[None]:
    own = Settings.here()
    _wanted[0].put()
    try:
        yield
    finally:
        own.put()


_wanted: list[Settings] = []
_BORROWED = SharedChange(_borrowed)  # A worker may run several jobs at once.
