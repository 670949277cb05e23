"""The cells from which each value is predicted."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

NO_CELL = -1


class Neighborhoods(NamedTuple):
    """The index of each value's neighbours.

    Attributes:
        index_on_host: Each batch member's neighbours, or −1, and last the value's own cell, ``(values, members,
            size)``.
        index_on_device: The same index, uploaded once.
    """

    index_on_host: np.ndarray
    index_on_device: Tensor

    @classmethod
    def of(cls, index: np.ndarray, device: torch.device) -> Neighborhoods:
        with torch.inference_mode(False):  # They outlive the call that found them.
            return cls(index, torch.as_tensor(index, device=device))

    def take(self, values: np.ndarray) -> Neighborhoods:
        return self.of(self.index_on_host[values], self.index_on_device.device)


def with_own_cell(neighbors: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """Make an index by appending each value's own cell to its neighbours, ``(values, members, any)``."""
    own = np.broadcast_to(cells[:, None, None], (*neighbors.shape[:2], 1))
    return np.concatenate([neighbors, own], -1, dtype=np.int32)


def without_repeats(cells: np.ndarray) -> np.ndarray:
    """Keep each line's distinct cells in their own order, and fill it up with −1."""
    order = np.argsort(cells, -1, kind="stable")
    ranked = np.take_along_axis(cells, order, -1)
    ranked[..., 1:][ranked[..., 1:] == ranked[..., :-1]] = NO_CELL
    distinct = np.empty_like(cells)
    np.put_along_axis(distinct, order, ranked, -1)
    return np.take_along_axis(distinct, np.argsort(distinct < 0, -1, kind="stable"), -1)
