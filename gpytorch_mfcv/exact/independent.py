"""Outputs that are independent of one another: one smaller problem for each, solved as a batch."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..folds.bucket import Bucket
from .algebra.symmetric import Explicit, Symmetric
from .formula import EVERY_FOLD, HeldOutBucket, Solver, Structure


def split_tasks(values: Tensor, tasks: int, dim: int = -3) -> Tensor:
    """Turn ``(..., rows × tasks, any)`` into ``(..., tasks, rows, any)``, with the tasks at ``dim``."""
    return values.unflatten(-2, (-1, tasks)).movedim(-2, dim)


def join_tasks(values: Tensor, dim: int = -3) -> Tensor:
    """Undo :func:`split_tasks`."""
    return values.movedim(dim, -2).flatten(-3, -2)


def _interleave(blocks: Tensor, dim: int) -> Tensor:
    """Interleave the matrices of the tasks, which run along ``dim``, into one matrix."""
    return torch.diag_embed(blocks.movedim(dim, -1), dim1=-3, dim2=-1).flatten(-4, -3).flatten(-2)


class Independent(NamedTuple):
    """Tasks that are independent of each other, as one structure with the tasks in its batch."""

    inner: Structure
    tasks: int

    def solver(self) -> Solver:
        return IndependentSolver(self.inner.solver(), self.tasks)

    def covariance(self) -> Symmetric:
        return Explicit(_interleave(self.inner.covariance().whole(), -3))


class IndependentSolver:
    """A solver of independent tasks, as a batch.

    Args:
        inner: A solver over rows, whose last batch dimension is the task.
    """

    def __init__(self, inner: Solver, tasks: int) -> None:
        self._inner = inner
        self._tasks = tasks

    def hold_out(self, buckets: list[Bucket]) -> list[HeldOutBucket]:
        by_row = []
        for bucket in buckets:
            real = None if bucket.real is None else bucket.real[:, :: self._tasks]
            by_row.append(replace(bucket, index=self._rows(bucket.index), real=real))
        return [TaskFolds(part, self._tasks) for part in self._inner.hold_out(by_row)]

    def marginal(self) -> tuple[Tensor, Tensor]:
        quadratic, logdet = self._inner.marginal()
        return quadratic.sum(-2), logdet.sum(-1)

    def precision(self, cells: Tensor) -> Tensor:
        return _interleave(self._inner.precision(self._rows(cells)), -3)

    def precision_times(self, vectors: Tensor) -> Tensor:
        return join_tasks(self._inner.precision_times(split_tasks(vectors, self._tasks)))

    def whiten(self, vectors: Tensor) -> Tensor:
        return join_tasks(self._inner.whiten(split_tasks(vectors, self._tasks)))

    def _rows(self, cells: Tensor) -> Tensor:
        return cells[..., :: self._tasks] // self._tasks


class TaskFolds:
    """Held-out rows of every task, as held-out cells."""

    def __init__(self, by_task: HeldOutBucket, tasks: int) -> None:
        self.by_task = by_task
        self._tasks = tasks
        rows = by_task.bucket.index
        cells = rows.unsqueeze(-1) * tasks + torch.arange(tasks, device=rows.device)
        real = by_task.bucket.real
        real = None if real is None else real.unsqueeze(-1).expand_as(cells).flatten(-2)
        self.bucket = replace(by_task.bucket, index=cells.flatten(-2), real=real)
        self.quadratic = by_task.quadratic.sum(-3)
        self.logdet = by_task.logdet.sum(-2)

    @property
    def residuals(self) -> Tensor:
        return join_tasks(self.by_task.residuals, -4)

    def variance(self) -> Tensor:
        return self.by_task.variance().movedim(-3, -1).flatten(-2)

    def covariance(self, which: slice = EVERY_FOLD) -> Tensor:
        return _interleave(self.by_task.covariance(which), -4)

    def precision_times(self, vectors: Tensor) -> Tensor:
        return join_tasks(self.by_task.precision_times(split_tasks(vectors, self._tasks, -4)), -4)

    def covariance_times(self, vectors: Tensor) -> Tensor:
        return join_tasks(self.by_task.covariance_times(split_tasks(vectors, self._tasks, -4)), -4)
