"""Work that releases Python's lock, spread over as many threads as torch may use."""

from __future__ import annotations

import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import torch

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
