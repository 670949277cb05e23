"""The threads of the linear algebra libraries (BLAS) that NumPy and SciPy bring with them.

After each call their idle threads spin for a tenth of a second, and take the cores from torch's. So they get one
thread, except for work that is large enough to gain more than that. The user's settings are put back afterwards.
"""

from __future__ import annotations

import importlib
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path

import numpy as np
import torch
from threadpoolctl import LibController, ThreadpoolController

from .process import SharedChange

# Threads save a third of a factorisation. Below FEWEST_ROWS, a whole fit gains less than their spinning then costs.
FEWEST_ROWS, ROWS_PER_THREAD = 384, 128


@cache
def _pools() -> list[LibController]:
    """Find the libraries, which takes as long as a small fit. One that torch shares has no rival, and is left out."""
    importlib.import_module("scipy.linalg")
    pools = ThreadpoolController().select(user_api="blas").lib_controllers
    return [pool for pool in pools if _owner(pool)]


@cache
def _owner(pool: LibController) -> str | None:
    """Name the package whose wheel holds the library, in ``numpy.libs`` or ``numpy/.dylibs`` for example."""
    folders = Path(pool.filepath).parts[-3:-1]
    return next((name for name in ("numpy", "scipy") if any(folder.startswith(name) for folder in folders)), None)


class _Counts:
    """A context that gives each library one thread, and puts back the user's counts at the end."""

    users: list[int]

    def __enter__(self) -> None:
        _Counts.users = [pool.get_num_threads() for pool in _pools()]
        for pool in _pools():
            pool.set_num_threads(1)

    def __exit__(self, *error: object) -> None:
        for pool, count in zip(_pools(), self.users, strict=True):
            pool.set_num_threads(count)


ONE_THREAD = SharedChange(_Counts)


def _allow_scipy(count: int) -> None:
    """Set the threads of SciPy's library. NumPy's keeps one, since its others would compete with SciPy's."""
    for pool, most in zip(_pools(), _Counts.users, strict=True):
        if _owner(pool) == "scipy":
            pool.set_num_threads(min(count, most))


def threads_for(rows: int) -> int:
    """Give the most threads that are of use for a matrix of this size."""
    return rows // ROWS_PER_THREAD if rows >= FEWEST_ROWS else 1


@contextmanager
def working(threads: int = 1) -> Iterator[None]:
    """Allow SciPy this many threads, but no more than the user allows it or torch.

    NumPy is muted too: a correlation may underflow, and whoever reads a NaN reports it.
    """
    count = min(threads, torch.get_num_threads())
    with ONE_THREAD, np.errstate(all="ignore"):
        if count <= 1:
            yield
            return
        _allow_scipy(count)
        try:
            yield
        finally:
            _allow_scipy(1)
