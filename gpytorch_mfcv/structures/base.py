"""What every solver provides.

Below, Σ is the covariance of the n cells, r the targets less their mean, with one column for each
set of targets, and F an orthonormal trend basis. Q is Σ⁻¹ or, with a trend, Σ⁻¹ − Σ⁻¹F(FᵀΣ⁻¹F)⁻¹FᵀΣ⁻¹.
Batch dimensions lead, and are the same for Σ and r.
"""

from __future__ import annotations

from typing import Protocol

from torch import Tensor

from ..algebra.symmetric import Symmetric
from ..indexing.bucket import Bucket

EVERY_FOLD = slice(None)


class HeldOutBucket(Protocol):
    """For each fold of a bucket, the distribution of the removed cells I given all the others."""

    @property
    def bucket(self) -> Bucket: ...

    @property
    def residuals(self) -> Tensor:
        """e = Q[I]⁻¹ (Q r)[I], ``(..., folds, size, columns)``."""

    @property
    def quadratic(self) -> Tensor:
        """eᵀ Q[I] e, ``(..., folds, columns)``."""

    @property
    def logdet(self) -> Tensor:
        """log det Q[I]⁻¹, ``(..., folds)``."""

    def variance(self) -> Tensor:
        """The diagonal of Q[I]⁻¹, ``(..., folds, size)``."""

    def covariance(self, which: slice = EVERY_FOLD) -> Tensor:
        """Q[I]⁻¹ for some of the folds, ``(..., folds, size, size)``."""

    def precision_times(self, vectors: Tensor) -> Tensor:
        """Q[I] v, for v of shape ``(..., folds, size, any)``."""

    def covariance_times(self, vectors: Tensor) -> Tensor:
        """Q[I]⁻¹ v, likewise. For no-grad mode."""


class Solver(Protocol):
    """One factorisation of Σ, for given r and F."""

    def hold_out(self, buckets: list[Bucket]) -> list[HeldOutBucket]:
        """Every fold of the buckets, which the solver may split or reorder."""

    def marginal(self) -> tuple[Tensor, Tensor]:
        """rᵀQ r, ``(..., columns)``, and log det Σ + log det FᵀΣ⁻¹F, ``(...)``."""

    def precision(self, cells: Tensor) -> Tensor:
        """The block of Q on some cells, as a dense matrix."""

    def precision_times(self, vectors: Tensor) -> Tensor:
        """Q v, for v of shape ``(..., n, any)``. For no-grad mode."""

    def whiten(self, vectors: Tensor) -> Tensor:
        """R v, for v of shape ``(..., n, any)`` and a fixed square R with RᵀR = Σ⁻¹."""


class Structure(Protocol):
    """A named tuple of all that a solver needs. Its fields are what a stored result holds, so they must stay."""

    def solver(self) -> Solver: ...

    def covariance(self) -> Symmetric:
        """Σ, for folds that are cheaper to condition on directly."""
