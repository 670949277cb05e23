"""Sums over rows, for code that need not know whether other processes hold more rows."""

from __future__ import annotations

from collections.abc import Callable

from torch import Tensor


class Shards:
    """The rows of one process alone. ``gpytorch_mfcv.distributed`` has the version for several."""

    count = 1

    def sum(self, local: Tensor) -> Tensor:
        """Sum a statistic over all processes."""
        return local

    def stack(self, local: Tensor) -> Tensor:
        """Stack the statistic of every process along a new first dimension."""
        return local[None]

    def elsewhere(self, statistic: Callable[[], Tensor]) -> Tensor | float:
        """Sum a statistic over the other processes. Subtracting from the total would lose digits."""
        return 0.0

    def total(self, local: int) -> int:
        """Sum a count over all processes."""
        return local


ONE_PROCESS = Shards()
