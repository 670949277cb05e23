"""The ``neighbors`` argument: how many rows predict each value, and how they are chosen."""

from __future__ import annotations

from dataclasses import dataclass
from numbers import Integral
from typing import TypeAlias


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
