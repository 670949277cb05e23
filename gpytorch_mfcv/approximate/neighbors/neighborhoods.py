"""The ``neighbors`` argument, and the cells from which it has each value predicted."""

from __future__ import annotations

from dataclasses import dataclass
from numbers import Integral
from typing import NamedTuple, TypeAlias

import numpy as np
import torch
from torch import Tensor

NO_CELL = -1


@dataclass(frozen=True)
class Informative:
    """Choose the rows that tell most about each value, in place of the nearest ones.

    Give it wherever ``neighbors=`` takes a number. From candidates near and far, it takes one row at a time, each
    time the one that most reduces the predicted variance. That helps where the nearest rows all say the same, as
    repeated readings at one site do. It never reads the targets, and its search takes several times as long.

    Args:
        m: The number of rows from which each value is predicted.

    Example:
        >>> import torch
        >>> from gpytorch_mfcv import Informative, cross_validate
        >>> from gpytorch_mfcv.estimators import GPRegressor
        >>> x = torch.rand(100, 2, dtype=torch.float64)
        >>> y = (3 * x).sum(-1).sin() + 0.1 * torch.randn(100)
        >>> model = GPRegressor(trend=None).fit(x, y).model_  # or any ExactGP
        >>> site = torch.arange(100) // 5
        >>> result = cross_validate(model, folds=site, neighbors=Informative(60))
    """

    __module__ = "gpytorch_mfcv"  # the name under which it is pickled

    m: int

    def __post_init__(self) -> None:
        _check_count(self.m, "the m of Informative(m) must be a positive int, such as 30")
        object.__setattr__(self, "m", int(self.m))


Neighbors: TypeAlias = int | Informative


def check_neighbors(neighbors: object) -> None:
    if neighbors is not None and not isinstance(neighbors, Informative):
        _check_count(neighbors, "neighbors must be a positive int, such as 30, or Informative(30), or None")


def count_of(neighbors: Neighbors) -> int:
    return neighbors.m if isinstance(neighbors, Informative) else int(neighbors)


def describe(neighbors: Neighbors) -> str:
    kind = "most informative" if isinstance(neighbors, Informative) else "nearest"
    return f"{count_of(neighbors)} {kind} neighbours"


def _check_count(value: object, rule: str) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{rule}; got {value!r}")
    if int(value) < 1:
        raise ValueError(f"{rule}; got {value!r}")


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
