"""The interface that every solver provides.

Below, Σ is the covariance of the n cells, r the targets less their mean, with one column for each
set of targets, and F an orthonormal trend basis. Q is Σ⁻¹ or, with a trend, Σ⁻¹ − Σ⁻¹F(FᵀΣ⁻¹F)⁻¹FᵀΣ⁻¹.
Batch dimensions lead, and are the same for Σ and r.
"""

from __future__ import annotations

from typing import Protocol

from torch import Tensor

from ..folds.bucket import Bucket
from .algebra.symmetric import Symmetric

EVERY_FOLD = slice(None)


class HeldOutBucket(Protocol):
    """The distribution of each fold's removed cells I given all the others, for the folds of a bucket."""

    @property
    def bucket(self) -> Bucket: ...

    @property
    def residuals(self) -> Tensor:
        """The residuals e = Q[I]⁻¹ (Q r)[I], ``(..., folds, size, columns)``."""

    @property
    def quadratic(self) -> Tensor:
        """The quadratic form eᵀ Q[I] e, ``(..., folds, columns)``."""

    @property
    def logdet(self) -> Tensor:
        """The log determinant of Q[I]⁻¹, ``(..., folds)``."""

    def variance(self) -> Tensor:
        """Compute the diagonal of Q[I]⁻¹, ``(..., folds, size)``."""

    def covariance(self, which: slice = EVERY_FOLD) -> Tensor:
        """Compute Q[I]⁻¹ for some of the folds, ``(..., folds, size, size)``."""

    def precision_times(self, vectors: Tensor) -> Tensor:
        """Multiply ``(..., folds, size, any)`` by Q[I]."""

    def covariance_times(self, vectors: Tensor) -> Tensor:
        """Multiply ``(..., folds, size, any)`` by Q[I]⁻¹, in no-grad mode."""


class Solver(Protocol):
    """One factorisation of Σ, for given r and F."""

    def hold_out(self, buckets: list[Bucket]) -> list[HeldOutBucket]:
        """Solve every fold of the buckets, which the solver may split or reorder."""

    def marginal(self) -> tuple[Tensor, Tensor]:
        """Compute rᵀQ r, ``(..., columns)``, and log det Σ + log det FᵀΣ⁻¹F, ``(...)``."""

    def precision(self, cells: Tensor) -> Tensor:
        """Compute the block of Q on some cells, as a dense matrix."""

    def precision_times(self, vectors: Tensor) -> Tensor:
        """Multiply ``(..., n, any)`` by Q, in no-grad mode."""

    def whiten(self, vectors: Tensor) -> Tensor:
        """Multiply ``(..., n, any)`` by a fixed square R with RᵀR = Σ⁻¹."""


class Structure(Protocol):
    """A named tuple of all that a solver needs. Its fields are what a stored result holds, so they must stay."""

    def solver(self) -> Solver: ...

    def covariance(self) -> Symmetric:
        """Return Σ, for folds that are cheaper to condition on directly."""
