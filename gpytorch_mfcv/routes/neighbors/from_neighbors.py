"""The approximate route for many rows, which predicts each value from the m nearest that its fold trains on.

A fold's density is a chain, in which each value may also use the values of the fold that come before it. One chain
through every row is Vecchia's likelihood.
"""

from __future__ import annotations

import torch
from torch import Tensor

from ...algebra.triangular import whitened_likelihood
from ...held_out.dependence import Dependence, dependence_of
from ...held_out.joint import NUMBERS, Joint
from ...indexing.cells import Cells
from ...indexing.fold_rows import FoldRows
from ...runtime.lazy import lazy
from ...runtime.mappings import State
from . import self_check
from .local_kriging import Kriged, krige
from .neighborhoods import Neighborhoods
from .overlap import overlap_measure
from .problem import LocalProblem
from .rule import Informative, count_of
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

    def measure_dependence(self) -> Dependence:
        variance = self._problem.columns.first(self.variance).detach().double()
        points = self._search.points[0][0]
        problem = self._problem
        measure = overlap_measure(problem.matrix, problem.basis, self._neighborhoods, self.layout, variance, points)
        return dependence_of(self.layout, variance, measure)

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
