"""Sums over rows, for code that need not know whether other processes hold more rows."""

from __future__ import annotations

from collections.abc import Callable

from torch import Tensor


class Shards:
    """All rows in one process. ``gpytorch_mfcv.distributed`` has the version for several."""

    count = 1

    def sum(self, local: Tensor) -> Tensor:
        """The sum of a statistic over all processes."""
        return local

    def stack(self, local: Tensor) -> Tensor:
        """The statistic of every process, along a new first dimension."""
        return local[None]

    def elsewhere(self, statistic: Callable[[], Tensor]) -> Tensor | float:
        """The sum of a statistic over the other processes. Subtracting from the total would cancel."""
        return 0.0

    def total(self, local: int) -> int:
        """The sum of a count over all processes."""
        return local


ONE_PROCESS = Shards()
