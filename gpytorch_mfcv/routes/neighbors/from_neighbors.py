"""The approximate route for many rows: each value from the m nearest rows that its fold trains on.

A fold's density is a chain, in which each value may also use the values of the fold that come before it. One chain
through every row is Vecchia's likelihood.
"""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from ...algebra.triangular import cholesky, logdet_from, solve_lower
from ...indexing.fold_rows import FoldRows
from ...models.noise import read_noise
from ...models.reading import Reading
from ...runtime.lazy import lazy
from ..base import LOG_2PI, Predictions
from ..dependence import Dependence, dependence_of
from ..other_units import rescaled
from .local_kriging import krige
from .overlap import overlap_measure
from .problem import LocalProblem
from .search import Found, Neighborhoods, start_search


class FromNeighbors(Predictions):
    """
    Args:
        found: As for :class:`Neighborhoods`.
        noise: From ``read_noise``, or ``None``.
    """

    limitation = "with neighbors=: use the variances and the tests of each fold, or the exact route on fewer rows"

    def __init__(
        self,
        problem: LocalProblem,
        folds: FoldRows,
        m: int,
        found: Found,
        noise: dict[str, Tensor] | None = None,
    ) -> None:
        super().__init__(folds, problem.cells, problem.columns.batch, problem.rhs.device)
        self._problem, self._noise, self.basis = problem, noise, problem.basis
        self._neighborhoods = Neighborhoods(found, m, problem.basis)
        self._found = found
        self.route = f"{m} neighbours"

    @lazy
    def target(self) -> Tensor:
        return self._problem.target[..., self.layout.cell]

    @lazy
    def _held_out(self) -> tuple[Tensor, Tensor]:
        return self._problem.krige(self._neighborhoods.training(self.layout, self.folds))

    @lazy
    def _chained(self) -> tuple[Tensor, Tensor]:
        if self.layout.sizes.max() == 1:
            return self._held_out
        return self._problem.krige(self._neighborhoods.chain(self.layout, self.folds))

    @lazy
    def residuals(self) -> Tensor:
        return self._held_out[0]

    @lazy
    def variance(self) -> Tensor:
        return self._held_out[1]

    @lazy
    def fold_quadratic(self) -> Tensor:
        return self.layout.sum_by_fold(self._chained[0].double().square() / self._chained[1]).to(self._chained[0].dtype)

    @lazy
    def fold_logdet(self) -> Tensor:
        return self.layout.sum_by_fold(self._chained[1].double().log()).to(self._chained[0].dtype)

    def measure_dependence(self) -> Dependence:
        index = self._neighborhoods.training(self.layout, self.folds)
        variance = self._problem.columns.first(self.variance).detach().double()
        measure = overlap_measure(
            self._problem.matrix, self.basis, index, self.layout, variance, self._found["points"][0]
        )
        return dependence_of(self.layout, variance, measure)

    def marginal(self) -> Tensor:
        return self._vecchia.clone()

    @lazy
    def _vecchia(self) -> Tensor:
        """The first neighbourhoods could not estimate a trend, so the chain whitens its basis, for one estimate."""
        problem, count, freedom = self._problem, self._problem.rhs.shape[-1], self.cells.count
        columns = problem.rhs if self.basis is None else torch.cat([problem.rhs, self.basis.to(problem.rhs)], -1)
        residuals, variance = krige(problem.matrix, columns, None, self._neighborhoods.vecchia(), problem.roughness)
        white, logdet = (residuals * variance.rsqrt().unsqueeze(-1)).double(), variance.double().log().sum(-1)
        quadratic = white[..., :count].square().sum(-2)
        if self.basis is not None:
            moments = white[..., count:].mT @ white
            factor = cholesky(moments[..., count:], "the information on the trend", relative=True)
            quadratic = quadratic - solve_lower(factor, moments[..., :count]).square().sum(-2)
            logdet, freedom = logdet + logdet_from(factor), freedom - self.basis.shape[-1]
        return (-0.5 * (problem.columns.restore(quadratic) + logdet + freedom * LOG_2PI)).to(variance.dtype)

    def latent_variance(self) -> Tensor:
        if self._noise is None or self._noise.keys() != {"variance"}:
            raise self.lacks("the latent variance under correlated noise")
        noise = self._noise["variance"] if self.differentiable else self._noise["variance"].detach()
        return (self.variance - noise[..., self.layout.cell]).clamp_min(0)


def neighbors_of(reading: Reading, folds: FoldRows, trend: Any, m: int) -> Predictions:
    """Of a model, in the user's units."""
    problem, cells = LocalProblem(reading.data, trend, reading.inputs), reading.data.cells
    covariance = reading.prior.lazy_covariance_matrix
    found = start_search(covariance, reading.model, reading.model_inputs, cells, problem.columns.shared)
    held = FromNeighbors(problem, folds, m, found, read_noise(reading.noise(), cells))
    return held if reading.units is None else rescaled(held, *map(cells.select, reading.units))
