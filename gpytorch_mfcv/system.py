"""Observations and a trend, joined to the solver that suits their covariance."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from .models.observations import Observations
from .models.transforms import Units
from .shards import ONE_PROCESS, Shards
from .solvers.operators import common_dtype, expanded, terms_of
from .solvers.rescaled import RescaledSolver
from .solvers.structure import Basis, make_solver
from .trend import Trend, orthonormalise


class System:
    """Sets of targets that share a covariance become columns, so that they share its factorisation.

    Attributes:
        batch: The batch shape of results. The solver has only its last dimensions.
        target: ``(*batch, cells)``.
        rhs: The targets less their mean and less ``basis @ offset``, ``(..., cells, columns)``.
        basis: Orthonormal, ``(..., cells, p)``, or ``None``.
        scale: The user's units over the model's, ``(..., cells)``, or ``None``.
    """

    def __init__(
        self,
        data: Observations,
        trend: Any,
        inputs: tuple[Tensor, ...],
        units: Units | None = None,
        shards: Shards = ONE_PROCESS,
    ) -> None:
        self.cells, self.shards = data.cells, shards
        terms = terms_of(data.covariance)
        deviation = data.deviation.to(common_dtype(terms))
        self.trend = None if trend is None else Trend(trend, inputs, data.cells, deviation, shards)
        shared = data.batch
        if self.trend is not None:
            shared = _broadcast(shared, self.trend.basis.shape[:-2])
        self.batch = _broadcast(shared, deviation.shape[:-1])
        self._leading = self.batch[: len(self.batch) - len(shared)]
        shared = self.batch[len(self._leading) :]
        self.target = expanded(data.target.to(deviation.dtype), self.batch, 1)
        self.rhs = expanded(deviation, self.batch, 1)
        self.rhs = (
            self.rhs.flatten(0, len(self._leading) - 1).movedim(0, -1) if self._leading else self.rhs.unsqueeze(-1)
        )

        self.basis: Tensor | None = None
        self.scale: Tensor | None = None
        basis = None
        if self.trend is not None:
            # Results do not depend on the trend in the targets, but their rounding errors do.
            self.basis = self.trend.basis.expand(*shared, -1, -1)
            self.offset = shards.sum(self.basis.detach().mT @ self.rhs.detach())
            self.rhs = self.rhs - self.basis @ self.offset
            basis = Basis(self.trend.basis, self.trend.per_task)
        self.solver = make_solver(terms, data.cells, self.rhs, basis, shards)
        if units is not None:
            self._convert(*map(data.cells.select, units))

    @property
    def coefficients(self) -> int:
        return 0 if self.basis is None else self.basis.shape[-1]

    def restore(self, columns: Tensor) -> Tensor:
        """``(..., columns)`` with the columns back among the batch dimensions."""
        if not self._leading:
            return columns.squeeze(-1)
        return columns.movedim(-1, 0).unflatten(0, self._leading)

    def repeat(self, values: Tensor) -> Tensor:
        """What does not depend on the targets, for every set of them."""
        return values.expand(*self._leading, *values.shape) if self._leading else values

    def _convert(self, scale: Tensor, shift: Tensor) -> None:
        self.scale = scale.to(self.rhs.dtype)
        self.solver = RescaledSolver(self.solver, self.scale, self.basis)
        self.target, self.rhs = shift + self.scale * self.target, self.rhs * self.scale.unsqueeze(-1)
        if self.basis is not None:
            self.basis = orthonormalise(self.basis * self.scale.unsqueeze(-1))[0].to(self.rhs.dtype)


def _broadcast(first: torch.Size, second: torch.Size) -> torch.Size:
    if first == second:
        return first
    try:
        return torch.broadcast_shapes(first, second)
    except RuntimeError:
        raise ValueError(
            f"the batch shapes {tuple(first)} and {tuple(second)} do not broadcast: the model, the targets and "
            "the trend basis must agree"
        ) from None
