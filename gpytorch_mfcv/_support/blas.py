"""The threads of the linear algebra libraries (BLAS) that NumPy and SciPy bring with them.

After each call their idle threads spin for a tenth of a second, and take the cores from torch's. So they get one
thread, except for work that is large enough to gain more than that. The user's settings are put back afterwards.
"""

from __future__ import annotations

import importlib
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from pathlib import Path

import numpy as np
import torch
from threadpoolctl import ThreadpoolController

# Threads save a third of a factorisation. Below FEWEST_ROWS, a whole fit gains less than their spinning then costs.
FEWEST_ROWS, ROWS_PER_THREAD = 384, 128
# The limits hold for the whole process. If two threads each set and restored them, the last would leave them lowered.
_IN_CHARGE = threading.RLock()
_users_threads: list[int] = []  # While a limit is set, this holds the count that SciPy's library had before.


@cache
def _pools(*packages: str) -> ThreadpoolController:
    """Find the libraries that some packages' wheels hold. Any other is shared, and is left alone."""
    importlib.import_module("scipy.linalg")
    folders = [Path(str(importlib.import_module(name).__file__)).resolve().parent for name in packages]
    homes = {home for folder in folders for home in (folder / ".dylibs", folder.with_suffix(".libs"))}
    pools = ThreadpoolController().select(user_api="blas")
    paths = [pool["filepath"] for pool in pools.info()]
    return pools.select(filepath=[path for path in paths if Path(path).resolve().parent in homes])


def threads_for(rows: int) -> int:
    """Give the most threads that are of use for a matrix of this size."""
    return rows // ROWS_PER_THREAD if rows >= FEWEST_ROWS else 1


@contextmanager
def working(threads: int = 1) -> Iterator[None]:
    """Allow SciPy this many threads, but no more than the user allows it or torch. NumPy's would compete, and gets one.

    NumPy is muted too: a correlation may underflow, and whoever reads a NaN reports it. With 0 threads that is
    all, for matrices so small that no library starts a thread.
    """
    with np.errstate(all="ignore"), ExitStack() as undo:
        if threads and _IN_CHARGE.acquire(blocking=False):
            undo.callback(_IN_CHARGE.release)
            if not _users_threads:
                _users_threads.append(min((pool.num_threads for pool in _pools("scipy").lib_controllers), default=1))
                undo.callback(_users_threads.clear)
            undo.enter_context(_pools("numpy", "scipy").limit(limits=1))
            if (allowed := min(threads, torch.get_num_threads(), *_users_threads)) > 1:
                undo.enter_context(_pools("scipy").limit(limits=allowed))
        yield
