"""The formula that this package exists for: the errors of any folds, from one factorisation.

It is that of Ginsbourger and Schärer, "Fast calculation of Gaussian process multiple-fold cross-validation residuals
and their covariances", Journal of Computational and Graphical Statistics 34 (2025), arXiv:2101.03108.

Let Σ be the covariance of the observations, r the targets less their mean, Q = Σ⁻¹ the precision, and α = Q r. If the
rows I of a fold are predicted from all the others, their errors e are normal, with

    e = Q_II⁻¹ α_I        and        Cov(e) = Q_II⁻¹.

A trend with the basis F changes only Q, which becomes Q − Q F (Fᵀ Q F)⁻¹ Fᵀ Q.

:class:`DenseSolver` gets the blocks Q_II and α from any :class:`Factorisation` of Σ, and :func:`fold_errors` applies
the formula to them. The criteria, in ``held_out/criteria.py``, read nothing but what that gives.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Protocol

import torch
from linear_operator.utils.errors import NotPSDError
from torch import Tensor

from .._support import memory
from .._support.host import holds
from .._support.lazy import lazy
from ..folds.bucket import Bucket, gather
from .algebra import lapack, triangular
from .algebra.factorisation import BLOCK, Blocks, ByTorch, Factorisation, Inverse
from .algebra.symmetric import Symmetric

EVERY_FOLD = slice(None)
INFORMATION = "the information on the trend"


def fold_errors(
    blocks: Blocks, alpha: Tensor, invert: Callable[[Blocks, Tensor], Inverse] = ByTorch.of_blocks
) -> HeldOutBucket:
    """Apply the formula to a batch of folds.

    Args:
        blocks: Q_II of each fold.
        alpha: α_I of each fold, ``(..., folds, size, columns)``, with a column for each set of targets.
        invert: Factorises those blocks, and solves them for α_I.
    """
    if blocks.bucket.size == 1:
        return _RowErrors(blocks.bucket, blocks.whole(), alpha)
    return _FoldErrors(blocks, alpha, invert(blocks, alpha))


class _FoldErrors:
    """The errors of a batch of folds. Each block Q_II is factorised once, for all that is read of it."""

    def __init__(self, blocks: Blocks, alpha: Tensor, inverse: Inverse) -> None:
        self.bucket = blocks.bucket
        self._blocks = blocks
        self._inverse = inverse
        logdet, self.residuals, _ = inverse.read()  # e = Q_II⁻¹ α_I
        self.quadratic = (self.residuals * alpha).sum(-2)  # eᵀ Cov(e)⁻¹ e = eᵀ α_I
        self.logdet = -logdet  # log det Cov(e) = −log det Q_II

    def variance(self) -> Tensor:
        return self._inverse_on((-1, 1))[..., 0, 0]

    def covariance(self, which: slice = EVERY_FOLD) -> Tensor:
        return self._covariance[..., which, :, :].clone()

    @lazy
    def _covariance(self) -> Tensor:
        return self._inverse_on((1, -1))[..., 0, :, :]

    def precision_times(self, vectors: Tensor) -> Tensor:
        return self._blocks.whole() @ vectors

    def covariance_times(self, vectors: Tensor) -> Tensor:
        return self._inverse.solve(vectors)

    def _inverse_on(self, shape: tuple[int, int]) -> Tensor:
        """Read Cov(e) = Q_II⁻¹ as one block, or as a block for each row."""
        index = torch.arange(self.bucket.size, device=self.residuals.device).view(shape)
        return self._inverse.read([index])[2][0]


class _RowErrors:
    """The errors of leave-one-out, where each block Q_II is one number."""

    def __init__(self, bucket: Bucket, precision: Tensor, alpha: Tensor) -> None:
        if not holds((precision > 0).all()):
            raise NotPSDError(f"{BLOCK} is singular in {precision.dtype}. {triangular.ADVICE}")
        self.bucket = bucket
        self._precision = precision
        self.residuals = alpha / precision
        self.quadratic = (self.residuals * alpha).squeeze(-2)
        self.logdet = -precision.log().flatten(-3)

    def variance(self) -> Tensor:
        return self._precision.squeeze(-1).reciprocal()

    def covariance(self, which: slice = EVERY_FOLD) -> Tensor:
        return self._precision[..., which, :, :].reciprocal()

    def precision_times(self, vectors: Tensor) -> Tensor:
        return self._precision * vectors

    def covariance_times(self, vectors: Tensor) -> Tensor:
        return vectors / self._precision


class DenseSolver:
    """The blocks Q_II and α of any covariance, in O(n³) time and O(n²) memory.

    Args:
        factorisation: That of Σ, solved for r and then for F.
        rhs, basis: r, ``(..., n, columns)``, and F. That is ``None`` without a trend, or if the factorisation holds it.
        held: How many numbers the factorisation holds for each batch member.
    """

    def __init__(self, factorisation: Factorisation, rhs: Tensor, basis: Tensor | None, held: float) -> None:
        self._factorisation = factorisation
        self._rhs = rhs
        self._basis = basis
        self._held = held
        self._beside_folds: tuple[Tensor, Tensor] | None = None

    def hold_out(self, buckets: list[Bucket]) -> list[HeldOutBucket]:
        memory.require_blocks(self._rhs, sum(bucket.index.numel() * bucket.size for bucket in buckets), self._held)
        logdet, alpha, blocks = self._read(buckets)
        if alpha.requires_grad:  # A second read for the likelihood would cost a second pass back through the kernel.
            self._beside_folds = (logdet, alpha)
        by_bucket = zip(blocks, gather(alpha, buckets), strict=True)
        return [fold_errors(*own, self._factorisation.of_blocks) for own in by_bucket]

    def marginal(self) -> tuple[Tensor, Tensor]:
        logdet, alpha = self._beside_folds or self._read([])[:2]
        return (self._rhs * alpha).sum(-2), logdet

    def _read(self, buckets: list[Bucket]) -> tuple[Tensor, Tensor, list[Blocks]]:
        """Give log det Σ + log det FᵀΣ⁻¹F, α, and the blocks Q_II of each bucket."""
        logdet, solves, blocks = self._factorisation.read([bucket.index for bucket in buckets])
        if self._basis is None:
            return logdet, solves, list(map(Blocks, buckets, blocks))
        # The trend takes V Vᵀ off the precision, where V = Σ⁻¹F C⁻ᵀ and C Cᵀ = FᵀΣ⁻¹F.
        alpha, solved_basis = solves.split([self._rhs.shape[-1], self._basis.shape[-1]], dim=-1)
        factor = triangular.cholesky(self._basis.mT @ solved_basis, INFORMATION, relative=True)
        directions = triangular.solve_lower(factor, solved_basis.mT).mT
        alpha = alpha - directions @ triangular.solve_lower(factor, self._basis.mT @ alpha)
        by_bucket = gather(directions, buckets) if buckets else []
        blocks = [block - own @ own.mT for block, own in zip(blocks, by_bucket, strict=True)]
        return logdet + triangular.logdet_from(factor), alpha, list(map(Blocks, buckets, blocks))

    def precision(self, cells: Tensor) -> Tensor:
        (blocks,) = self._read([Bucket.single(cells)])[2]
        return blocks.whole().squeeze(-3)

    def precision_times(self, vectors: Tensor) -> Tensor:
        product = self._factorisation.solve(vectors)
        if self._basis is None:
            return product
        solved_basis = self._factorisation.solves[..., self._rhs.shape[-1] :]
        factor = triangular.cholesky(self._basis.mT @ solved_basis, INFORMATION, relative=True)
        return product - solved_basis @ triangular.solve_both(factor, self._basis.mT @ product)

    def whiten(self, vectors: Tensor) -> Tensor:
        upper = self.factor.mT
        is_alike = (vectors.shape[:-2], vectors.dtype) == (upper.shape[:-2], upper.dtype)
        if is_alike and lapack.serves(upper, upper.shape[-1] ** 2 * vectors.shape[-1] / 2, vectors):
            return lapack.on_tensors(lapack.whiten_, upper, vectors.mT.clone(memory_format=torch.contiguous_format)).mT
        return triangular.solve_lower(self.factor, vectors)

    @lazy
    def factor(self) -> Tensor:
        return self._factorisation.factor()


class HeldOutBucket(Protocol):
    """The distribution of each fold's removed cells I given all the others, for the folds of a bucket."""

    @property
    def bucket(self) -> Bucket: ...

    @property
    def residuals(self) -> Tensor:
        """The residuals e = Q_II⁻¹ α_I, ``(..., folds, size, columns)``."""

    @property
    def quadratic(self) -> Tensor:
        """The quadratic form eᵀ Q_II e, ``(..., folds, columns)``."""

    @property
    def logdet(self) -> Tensor:
        """The log determinant of Q_II⁻¹, ``(..., folds)``."""

    def variance(self) -> Tensor:
        """Compute the diagonal of Q_II⁻¹, ``(..., folds, size)``."""

    def covariance(self, which: slice = EVERY_FOLD) -> Tensor:
        """Compute Q_II⁻¹ for some of the folds, ``(..., folds, size, size)``."""

    def precision_times(self, vectors: Tensor) -> Tensor:
        """Multiply ``(..., folds, size, any)`` by Q_II."""

    def covariance_times(self, vectors: Tensor) -> Tensor:
        """Multiply ``(..., folds, size, any)`` by Q_II⁻¹, in no-grad mode."""


class Solver(Protocol):
    """One factorisation of Σ, for given r and an orthonormal F. Any batch dimensions lead, and are the same for all.

    :class:`DenseSolver` serves any Σ. Those of a low-rank, Kronecker or block-diagonal Σ spare most of its work.
    """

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
