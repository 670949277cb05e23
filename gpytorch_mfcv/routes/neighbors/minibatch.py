"""A fresh random sample of the values, each predicted from its neighbours among all the data.

A criterion that is a mean of one term for each value is estimated by it without bias, and so is its gradient.
"""

from __future__ import annotations

import torch
from torch import Tensor

from ...held_out.joint import Joint
from ...held_out.normal import log_density
from ...indexing.fold_rows import FoldRows
from ...runtime.lazy import lazy
from .local_kriging import Kriged
from .neighborhoods import Neighborhoods
from .problem import LocalProblem
from .search import Search


class Minibatch(Joint):
    """A sample of the held-out errors. It gives totals, and no figure of any one fold."""

    approach = "neighbours"

    def __init__(
        self, problem: LocalProblem, folds: FoldRows, search: Search, size: int, generator: torch.Generator | None
    ) -> None:
        super().__init__(folds, problem.cells, problem.columns.batch, problem.rhs.device)
        self._problem = problem
        self._search = search
        self._size = size
        self._generator = generator

    @lazy
    def _held_out(self) -> Kriged:
        return self._sampled(self._search.training(self._problem, self.layout, self.folds))

    @lazy
    def residuals(self) -> Tensor:
        return self._held_out.residuals

    @lazy
    def variance(self) -> Tensor:
        return self._held_out.variance

    def total(self, terms: Tensor) -> Tensor:
        return terms.mean(-1) * self.layout.count

    def log_density(self) -> Tensor:
        return self.total(log_density(*self._sampled(self._search.chain(self._problem, self.layout, self.folds))))

    def marginal(self) -> Tensor:
        return log_density(*self._sampled(self._search.vecchia(self._problem))).mean(-1) * self.cells.count

    def _sampled(self, neighborhoods: Neighborhoods) -> Kriged:
        count = len(neighborhoods.index_on_host)
        if count <= self._size:
            return self._problem.krige(neighborhoods)
        if count <= 20 * self._size:
            values = torch.randperm(count, generator=self._generator, device="cpu")[: self._size]
        else:
            # A repeat is rare and does no harm, whereas a permutation of all would take longer than the step.
            values = torch.randint(count, (self._size,), generator=self._generator, device="cpu")
        part, own = self._problem.around(neighborhoods.take(values.numpy()))
        return part.krige(own)
