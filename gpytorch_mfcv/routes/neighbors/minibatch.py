"""A fresh random sample of the values, each predicted from its neighbours among all the data.

A criterion that is a mean of one term for each value is estimated by it without bias, and so is its gradient.
"""

from __future__ import annotations

import numpy as np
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
    """A sample of the held-out errors. It gives totals, and no figure of any one fold.

    Args:
        with_likelihood: Whether the likelihood will be wanted beside the folds. It then gets half of the sample.
    """

    approach = "neighbours"

    def __init__(
        self,
        problem: LocalProblem,
        folds: FoldRows,
        search: Search,
        size: int,
        generator: torch.Generator | None,
        with_likelihood: bool = False,
    ) -> None:
        super().__init__(folds, problem.cells, problem.columns.batch, problem.rhs.device)
        self._problem = problem
        self._search = search
        self._size = size
        self._generator = generator
        self._with_likelihood = with_likelihood
        self._of_likelihood: Kriged | None = None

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
        terms = self._of_likelihood or self._sampled(self._search.vecchia(self._problem))
        return log_density(*terms).mean(-1) * self.cells.count

    def _sampled(self, neighborhoods: Neighborhoods) -> Kriged:
        """Krige a sample of some neighbourhoods. The first sample takes that of the likelihood along, in one batch."""
        if len(neighborhoods.index_on_host) <= self._size:
            return self._problem.krige(neighborhoods)
        if not self._with_likelihood or self._of_likelihood is not None:
            return self._kriged(self._draw(neighborhoods, self._size))
        half = (self._size + 1) // 2
        both = [self._draw(own, half) for own in (neighborhoods, self._search.vecchia(self._problem))]
        residuals, variance = (values.split(half, -1) for values in self._kriged(np.concatenate(both)))
        self._of_likelihood = Kriged(residuals[1], variance[1])
        return Kriged(residuals[0], variance[0])

    def _draw(self, neighborhoods: Neighborhoods, size: int) -> np.ndarray:
        count = len(neighborhoods.index_on_host)
        if count <= 20 * size:
            values = torch.randperm(count, generator=self._generator, device="cpu")[:size]
        else:
            # A repeat is rare and does no harm, whereas a permutation of all would take longer than the step.
            values = torch.randint(count, (size,), generator=self._generator, device="cpu")
        return neighborhoods.index_on_host[values.numpy()]

    def _kriged(self, index: np.ndarray) -> Kriged:
        part, own = self._problem.around(index)
        return part.krige(own)
