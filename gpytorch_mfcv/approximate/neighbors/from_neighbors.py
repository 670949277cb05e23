"""Held-out predictions from the neighbours that each fold trains on: of every value, or of a random sample.

A fold's density is a chain, in which each value may also use the values of the fold that come before it. One chain
through every row is Vecchia's likelihood.

A criterion that is a mean of one term for each value is estimated from a sample without bias, and so is its gradient.
"""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from ..._support.lazy import lazy
from ...aliases import State
from ...exact.algebra.triangular import whitened_likelihood
from ...folds.cells import Cells
from ...folds.fold_rows import FoldRows
from ...held_out.dependence import Dependence, dependence_of
from ...held_out.joint import NUMBERS, Joint
from ...held_out.normal import log_density
from . import self_check
from .local_kriging import Kriged, krige
from .neighborhoods import Informative, Neighborhoods, count_of
from .overlap import overlap_measure
from .problem import LocalProblem
from .search import Search


class FromNeighbors(Joint):
    """The held-out errors of predictions from neighbours.

    Args:
        noise: The noise from ``read_noise``, or ``None``.
    """

    approach = "neighbours"

    def __init__(
        self, problem: LocalProblem, folds: FoldRows, search: Search, noise: dict[str, Tensor] | None = None
    ) -> None:
        super().__init__(folds, problem.cells, problem.columns.batch, problem.rhs.device)
        self._problem = problem
        self._search = search
        self._noise = noise
        self.basis = problem.global_basis if problem.basis is None else problem.basis

    @lazy
    def target(self) -> Tensor:
        return self._problem.target[..., self.layout.cell]

    @property
    def _neighborhoods(self) -> Neighborhoods:
        return self._search.training(self._problem, self.layout, self.folds)

    @lazy
    def _held_out(self) -> Kriged:
        return self._problem.krige_held_out(self._neighborhoods, self.layout, self.folds)

    @lazy
    def _chained(self) -> Kriged:
        if self.layout.largest == 1:
            return Kriged(self.residuals, self.variance)
        chain = self._search.chain(self._problem, self.layout, self.folds)
        return self._problem.krige_held_out(chain, self.layout, self.folds)

    @lazy
    def residuals(self) -> Tensor:
        return self._held_out.residuals

    @lazy
    def variance(self) -> Tensor:
        return self._held_out.variance

    @lazy
    def fold_quadratic(self) -> Tensor:
        residuals, variance = self._chained
        return self.layout.sum_by_fold(residuals.double().square() / variance).to(variance.dtype)

    @lazy
    def fold_logdet(self) -> Tensor:
        variance = self._chained.variance
        return self.layout.sum_by_fold(variance.double().log()).to(variance.dtype)

    def innovations(self) -> Tensor:
        residuals, variance = self._chained
        return residuals * variance.rsqrt()

    def error_ratio(self) -> float | None:
        """Compute the ratio of the predicted error to that from many more rows."""
        variance = self._problem.columns.first(self.variance).detach()
        return self_check.error_ratio(self._problem, self._neighborhoods, variance, self.layout.removed_with)

    def measure_dependence(self, scale: Tensor | None = None) -> Dependence:
        variance = self._problem.columns.first(self.variance).detach().double()
        points = self._search.points[0][0]
        problem = self._problem
        measure = overlap_measure(problem.matrix, problem.basis, self._neighborhoods, self.layout, variance, points)
        return dependence_of(self.layout, variance, measure, scale)

    def source(self) -> State | None:
        """Give the data that rebuild the route, or ``None`` if the formula calls a kernel, which cannot be stored."""
        if not self._problem.matrix.formula.is_plain:
            return None
        return {
            "method": "neighbours",
            "problem": self._problem.state(),
            "points": self._search.points,
            "m": count_of(self._search.neighbors),
            "informative": isinstance(self._search.neighbors, Informative),
            "noise": self._noise,
        }

    def stored_numbers(self) -> dict[str, Tensor]:
        """Give only the numbers that have been asked for. The others would each take a pass over all rows."""
        return {name: vars(self)[name] for name in NUMBERS if name in vars(self)}

    @classmethod
    def from_source(cls, source: State, folds: FoldRows, cells: Cells) -> FromNeighbors:
        search = Search(source["points"], Informative(source["m"]) if source["informative"] else source["m"])
        return cls(LocalProblem.from_state(source["problem"], cells), folds, search, source["noise"])

    def marginal(self) -> Tensor:
        return self._vecchia.clone()

    @lazy
    def _vecchia(self) -> Tensor:
        """Vecchia's likelihood. The first neighbourhoods could not estimate a trend, so all rows estimate one."""
        problem = self._problem
        columns = problem.rhs if self.basis is None else torch.cat([problem.rhs, self.basis.to(problem.rhs)], -1)
        residuals, variance = krige(problem.matrix, columns, None, self._search.vecchia(problem), problem.roughness)
        white = residuals * variance.rsqrt().unsqueeze(-1)
        coefficients = 0 if self.basis is None else self.basis.shape[-1]
        value = whitened_likelihood(white, variance.double().log().sum(-1), coefficients)
        return problem.columns.restore(value).to(variance.dtype)

    def latent_variance(self) -> Tensor:
        if self._noise is None or self._noise.keys() != {"variance"}:
            raise self.lacks("the latent variance under correlated noise")
        noise = self._noise["variance"] if self.differentiable else self._noise["variance"].detach()
        return (self.variance - noise[..., self.layout.cell]).clamp_min(0)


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
