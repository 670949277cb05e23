"""The observed values of a data set.

Folds index rows; solvers index cells. A cell is one observed value: cells are numbered by row and
then by task, and missing values get no number.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from .._support.lazy import cached
from .ragged import Ragged


@dataclass(frozen=True)
class Cells:
    """The shape of the data.

    Attributes:
        tasks: ``None`` for a single output.
        interleaved: Whether the model's covariance runs by row and then task, as cells do.
        observed: One flag for each (row, task), flat, or ``None`` if nothing is missing.
    """

    rows: int
    tasks: int | None = None
    interleaved: bool = True
    observed: np.ndarray | None = None

    @property
    def width(self) -> int:
        return self.tasks or 1

    @cached
    def count(self) -> int:
        return self.rows * self.width if self.observed is None else int(self.observed.sum())

    def select(self, values: Tensor, dim: int = -1) -> Tensor:
        """Keep the observed ones of values that run by row and then task."""
        if self.observed is None:
            return values
        return values.index_select(dim, torch.as_tensor(np.flatnonzero(self.observed), device=values.device))

    def arrange(self, values: Tensor, dim: int = -1) -> Tensor:
        """Keep the observed ones of values that run as the model's covariance does, in the order of the cells."""
        if not self.interleaved:
            values = values.unflatten(dim, (self.width, self.rows)).transpose(dim - 1, dim).flatten(dim - 1, dim)
        return self.select(values, dim)

    def arrange_matrix(self, matrix: Tensor) -> Tensor:
        """Apply :meth:`arrange` to the rows and the columns of a covariance."""
        return self.arrange(self.arrange(matrix, -2), -1)

    def of(self, rows: Ragged) -> Ragged:
        """List the cells in each part's rows."""
        if self.width > 1:
            cells = rows.values[:, None] * self.width + np.arange(self.width)
            rows = Ragged(cells.ravel(), rows.starts * self.width)
        if self.observed is None:
            return rows
        kept = rows.where(self.observed[rows.values])
        return Ragged((np.cumsum(self.observed) - 1)[kept.values], kept.starts)
