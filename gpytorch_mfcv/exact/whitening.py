"""All residuals together: their whitened values, their χ² statistic and their density.

Residuals without buffers are one-to-one with the residuals of a single fold that holds every scored
cell, so their dense covariance is needed only when there are buffers.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import scipy
import torch
from torch import Tensor

from .._support import blas
from .._support.host import to_numpy
from .._support.lazy import lazy
from ..folds.bucket import Bucket
from ..held_out.joint import Whitening
from ..models.trend import loses_rank
from .algebra.triangular import cholesky, logdet_from, solve_lower
from .closed_form import ClosedForm
from .formula import HeldOutBucket

NAME = "the covariance of the residuals"
# It puts what is read from each bucket of folds in the order of results.
Collect = Callable[[Callable[[HeldOutBucket], Tensor]], Tensor]


def whitening(cv: ClosedForm, collect: Collect) -> Whitening:
    covered = cv.layout.covered
    basis = cv.system.basis
    if cv.layout.buffered:
        return FromCovariance(cv)
    if len(covered) == cv.system.cells.count:
        return _EveryCell(cv, collect)
    if basis is not None and loses_rank(basis, [Bucket.single(covered)]).any():
        return FromCovariance(cv)
    return _SomeCells(cv)


class _EveryCell:
    """The whitening of folds that together score every cell, which is that of the targets themselves."""

    def __init__(self, cv: ClosedForm, collect: Collect) -> None:
        self._cv = cv
        self._system = cv.system
        self._collect = collect
        self.rank = cv.system.freedom
        self._quadratic, self._logdet = cv.system.solver.marginal()

    def quadratic(self) -> Tensor:
        return self._system.columns.restore(self._quadratic)

    def logdet(self, scale: Tensor) -> Tensor:
        """Compute −log det Σ − 2 log det S⁻¹B, and with a trend add log det FᵀB S⁻²B F − log det FᵀΣ⁻¹F."""
        shards = self._system.shards
        basis = self._system.basis
        logdet = 2 * shards.sum(self._cv.fold_logdet.sum(-1) + scale.log().sum(-1)) - self._logdet
        if basis is None:
            return logdet
        null = self._collect(lambda held: held.precision_times(basis[..., held.bucket.index, :])).double()
        null = null / scale.unsqueeze(-1)
        return logdet + logdet_from(cholesky(shards.sum(null.mT @ null), NAME, relative=True)).to(logdet.dtype)

    def values(self) -> Tensor:
        system = self._system
        if system.basis is None:
            return system.columns.restore(system.solver.whiten(system.rhs))
        white = system.solver.whiten(torch.cat([system.basis, system.rhs], -1))
        p = system.coefficients
        span = torch.linalg.qr(white[..., :p]).Q
        white = white[..., p:]
        white = white - span @ (span.mT @ white)
        # A block Householder reflection turns the span onto the first p axes, leaving n − p values.
        left, _, right = torch.linalg.svd(span[..., :p, :].detach())
        turn = torch.linalg.solve(left @ right + span[..., :p, :], white[..., :p, :])
        return system.columns.restore(white[..., p:, :] - span[..., p:, :] @ turn)


class _SomeCells:
    """The whitening of folds that score only some cells, which is that of one fold of all those cells."""

    def __init__(self, cv: ClosedForm) -> None:
        self._cv = cv
        self.rank = len(cv.layout.covered)
        (self._held,) = cv.system.solver.hold_out([Bucket.single(cv.layout.covered)])

    def quadratic(self) -> Tensor:
        return self._cv.system.columns.restore(self._held.quadratic.squeeze(-2))

    def logdet(self, scale: Tensor) -> Tensor:
        return 2 * (self._cv.fold_logdet.sum(-1) + scale.log().sum(-1)) - self._held.logdet.squeeze(-1)

    def values(self) -> Tensor:
        self._cv.require(self.rank**2, f"whitening {self.rank:,} residuals")
        factor = cholesky(self._held.covariance(), NAME, relative=True)
        return self._cv.system.columns.restore(solve_lower(factor, self._held.residuals).squeeze(-3))


class FromCovariance:
    """Whitening by the dense covariance C. Where that is singular, some of the residuals determine the others."""

    def __init__(self, cv: ClosedForm) -> None:
        self._cv = cv
        self._covariance = cv.covariance()
        self._residuals = cv.system.columns.gather(cv.residuals)
        bound = min(len(cv.layout.covered), cv.system.cells.count - cv.system.coefficients)
        chosen = _independent_values(self._covariance, bound)
        self.rank = chosen.shape[-1]
        reduced = self._rows = self._covariance
        if self.rank < cv.layout.count:
            self._rows = self._covariance.take_along_dim(chosen.unsqueeze(-1), -2)
            reduced = self._rows.take_along_dim(chosen.unsqueeze(-2), -1)
            self._residuals = self._residuals.take_along_dim(chosen.unsqueeze(-1), -2)
        self._factor = cholesky(reduced, NAME, relative=True)

    def quadratic(self) -> Tensor:
        return self.values().square().sum(-1)

    def logdet(self, scale: Tensor) -> Tensor:
        if self._rows is self._covariance:
            return logdet_from(self._factor) + 2 * scale.log().sum(-1)
        root = solve_lower(self._factor, self._rows) * scale.unsqueeze(-2)  # S C S = rootᵀ root
        return 2 * torch.linalg.qr(root.mT).R.diagonal(dim1=-2, dim2=-1).abs().log().sum(-1)

    def values(self) -> Tensor:
        return self._values

    @lazy
    def _values(self) -> Tensor:
        return self._cv.system.columns.restore(solve_lower(self._factor, self._residuals))


def _independent_values(covariance: Tensor, most: int) -> Tensor:
    """Choose as many values as a covariance has rank, by a pivoted Cholesky factorisation, ``(..., rank)``."""
    count = covariance.shape[-1]
    orders, ranks = [], [most]
    with blas.working(blas.threads_for(count)):
        for matrix in to_numpy(covariance).reshape(-1, count, count):
            scale = matrix.diagonal().astype(float) ** -0.5
            correlation = matrix * scale
            correlation *= scale[:, None]
            tolerance = np.finfo(matrix.dtype).eps ** (2 / 3) * np.abs(correlation[:: 1 + count // 64]).sum(1).max()
            _, order, rank, _ = scipy.linalg.lapack.dpstrf(correlation.T, tolerance, lower=1, overwrite_a=1)
            orders.append(order - 1)
            ranks.append(rank)
    chosen = np.sort(np.array(orders)[:, : min(ranks)])
    return torch.as_tensor(chosen, device=covariance.device).long().view(*covariance.shape[:-2], -1)
