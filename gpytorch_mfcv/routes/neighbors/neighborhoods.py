"""The cells from which each value is predicted."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

NO_CELL = -1


class Neighborhoods(NamedTuple):
    """
    Attributes:
        index_on_host: ``(values, members, size)``: each batch member's neighbours, or −1, and last the value's cell.
        index_on_device: The same, uploaded once.
    """

    index_on_host: np.ndarray
    index_on_device: Tensor

    @classmethod
    def of(cls, index: np.ndarray, device: torch.device) -> Neighborhoods:
        with torch.inference_mode(False):  # they outlive the call that found them
            return cls(index, torch.as_tensor(index, device=device))

    def take(self, values: np.ndarray) -> Neighborhoods:
        return self.of(self.index_on_host[values], self.index_on_device.device)


def with_own_cell(neighbors: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """From ``(values, members, any)`` and ``(values,)`` to an index."""
    own = np.broadcast_to(cells[:, None, None], (*neighbors.shape[:2], 1))
    return np.concatenate([neighbors, own], -1, dtype=np.int32)


def without_repeats(cells: np.ndarray) -> np.ndarray:
    """Each line's distinct cells in their own order, and then −1."""
    order = np.argsort(cells, -1, kind="stable")
    ranked = np.take_along_axis(cells, order, -1)
    ranked[..., 1:][ranked[..., 1:] == ranked[..., :-1]] = NO_CELL
    distinct = np.empty_like(cells)
    np.put_along_axis(distinct, order, ranked, -1)
    return np.take_along_axis(distinct, np.argsort(distinct < 0, -1, kind="stable"), -1)
