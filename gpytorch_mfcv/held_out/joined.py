"""The distributions that the models of several folds predict, as one."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from .categorical import Categorical
from .normal import Normal, Student
from .predictive import Derived, Point, Predictive

TABLES = (Point, Normal, Student, Categorical)  # Each tensor of these kinds has one line for each value.


def joined(parts: Sequence[Predictive], positions: Sequence[Tensor], target: Tensor | None = None) -> Predictive:
    """Put distributions of one kind, without batches, in one order.

    Args:
        positions: The positions in the whole of each part's values.
        target: The observations of the whole, unless the parts hold their own.
    """
    kind = type(parts[0])
    if kind not in TABLES or any(type(part) is not kind for part in parts):
        return Joined(list(parts), list(positions), target)
    order = torch.cat(list(positions)).argsort()
    tables: list[dict[str, Any]] = [part.fields() for part in parts]
    fields: dict[str, Any] = dict(tables[0])
    for name, first in fields.items():
        if isinstance(first, Tensor):
            fields[name] = torch.cat([table[name] for table in tables])[order]
    if target is not None:
        fields["target"] = target
    return kind(**fields)


class Joined(Derived):
    """Distributions that each keep a likelihood or a transform of their own.

    :func:`joined` describes the arguments. Its ``positions`` are ``places`` here, which is their stored name.
    """

    kind = "joined"

    def __init__(self, parts: list[Predictive], places: list[Tensor], target: Tensor | None) -> None:
        super().__init__(parts[0])
        self.is_normal = all(part.is_normal for part in parts)
        self.can_be_warped = all(part.can_be_warped for part in parts)
        self._parts = parts
        self._positions = places
        self._order = torch.cat(places).argsort()
        self._given_target = target
        self.mean = self._gathered(lambda part: part.mean)
        self.variance = self._gathered(lambda part: part.variance)
        self.target = self._gathered(lambda part: part.observed(None)) if target is None else target

    @property
    def has_crps(self) -> bool:
        return all(part.has_crps for part in self._parts)

    def log_density(self, y: Tensor | None = None) -> Tensor:
        return self._at(y, lambda part, own: part.log_density(own))

    def quantile(self, q: float) -> Tensor:
        return self._gathered(lambda part: part.quantile(q))

    def quantile_residual(self, y: Tensor | None = None) -> Tensor:
        return self._at(y, lambda part, own: part.quantile_residual(own))

    def crps(self, y: Tensor | None = None) -> Tensor:
        return self._at(y, lambda part, own: part.crps(own))

    def latent_mean(self) -> Tensor:
        return self._gathered(lambda part: part.unwarped.latent_mean())

    def latent_variance(self) -> Tensor:
        return self._gathered(lambda part: part.unwarped.latent_variance())

    def fields(self) -> dict[str, object]:
        return {"parts": self._parts, "places": self._positions, "target": self._given_target}

    def _gathered(self, read: Callable[[Predictive], Tensor]) -> Tensor:
        return torch.cat(list(map(read, self._parts)))[self._order]

    def _at(self, y: Tensor | None, read: Callable[[Predictive, Tensor | None], Tensor]) -> Tensor:
        y = self._given_target if y is None else y
        pairs = zip(self._parts, self._positions, strict=True)
        return torch.cat([read(part, None if y is None else y[positions]) for part, positions in pairs])[self._order]
