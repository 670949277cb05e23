"""The exact route for most folds, which reads the blocks of the precision Q on the cells that each removes."""

from __future__ import annotations

from collections.abc import Callable
from functools import reduce

import torch
from torch import Tensor

from .._support.lazy import lazy
from ..folds.batches import join
from ..folds.bucket import Bucket, FoldPosition, fold_positions
from ..held_out.joint import FoldCovariances, Whitening
from ..held_out.normal import LOG_2PI
from ..models.trend import check_rank, loses_rank
from .closed_form import ClosedForm
from .formula import HeldOutBucket
from .whitening import whitening

MOST_ELEMENTS = 2**22  # This bounds the removed cells times the columns that are held at a time.


class FromPrecision(ClosedForm):
    """A solver's answers for buckets of folds, put in the order of results."""

    method = "precision"

    @property
    def extent(self) -> int:
        return max(self.layout.count, len(self.layout.covered) // 2) if self.layout.buffered else self.layout.count

    @lazy
    def parts(self) -> list[HeldOutBucket]:
        """The solved buckets of the folds, followed by those of their buffers, which score nothing."""
        self._check_trend()
        return self.system.solver.hold_out(self._buckets + self.layout.buffer_buckets(self.system.workload))

    def _check_trend(self) -> None:
        if self.system.basis is not None:
            folds = join([bucket.folds for bucket in self._buckets], 0)
            check_rank(loses_rank(self.system.basis, self._buckets), folds, self.folds.name, self.system.coefficients)

    @property
    def _buckets(self) -> list[Bucket]:
        return self.layout.buckets(self.system.workload)

    @staticmethod
    def signed(part: HeldOutBucket, term: Tensor) -> Tensor:
        """Negate a buffer's term: the density of the scored cells is that of all removed cells over the buffer's."""
        return term if part.bucket.scored else -term

    @property
    def held(self) -> list[HeldOutBucket]:
        return [part for part in self.parts if part.bucket.scored]

    @lazy
    def residuals(self) -> Tensor:
        return self.system.columns.restore(self.collect(lambda held: held.residuals))

    @lazy
    def variance(self) -> Tensor:
        return self.system.columns.repeat(self.collect(lambda held: held.variance().unsqueeze(-1)).squeeze(-1))

    @lazy
    def fold_quadratic(self) -> Tensor:
        """The quadratic form e_Iᵀ Cov(e_I)⁻¹ e_I of the scored cells, ``(..., folds)``."""
        quadratic = self.system.columns.restore(self._by_fold(lambda part: part.quadratic))
        return quadratic.clamp_min(0) if self.layout.buffered else quadratic

    @lazy
    def fold_logdet(self) -> Tensor:
        """The log determinant of Cov(e_I) of the scored cells, ``(..., folds)``."""
        return self.system.columns.repeat(self._by_fold(lambda part: part.logdet.unsqueeze(-1)).squeeze(-1))

    def log_density(self) -> Tensor:
        """Add up log N(e; 0, Cov(e)) over the folds, without first sorting the folds' terms."""
        terms = [self.signed(part, part.quadratic + part.logdet.unsqueeze(-1)).sum(-2) for part in self.parts]
        return self.system.columns.restore(-0.5 * (reduce(torch.add, terms) + self.layout.count * LOG_2PI))

    @lazy
    def whitening(self) -> Whitening:
        return whitening(self, self.collect)

    def latent_excess(self, noise: Tensor) -> Tensor:
        """With C = Q[I]⁻¹ and G = (Q N)[I], the latent covariance is C + N[I] − (N Q N)[I] − C G − GᵀC + GᵀC G."""
        product = self.system.solver.precision(torch.arange(self.cells.count, device=self.device)) @ noise
        own = noise.diagonal(dim1=-2, dim2=-1) - (noise * product).sum(-2)

        def shared(held: HeldOutBucket) -> Tensor:
            block = held.bucket.masked(product[..., held.bucket.index[:, :, None], held.bucket.index[:, None, :]])
            weighted = held.covariance() @ block
            return ((block * weighted).sum(-2) - 2 * weighted.diagonal(dim1=-2, dim2=-1)).unsqueeze(-1)

        return own[..., self.layout.cell] + self.collect(shared).squeeze(-1)

    def collect(self, read: Callable[[HeldOutBucket], Tensor]) -> Tensor:
        """Read ``(..., folds, size, any)`` from each bucket, and assemble ``(..., values, any)``."""
        parts = [read(held)[..., : held.bucket.scored, :] for held in self.held]
        return self.layout.collect(parts, [held.bucket.entries for held in self.held])

    def fold_covariance(self, j: int) -> Tensor:
        if j not in self._fold_positions:
            return self.system.rhs.new_zeros(0, 0)
        batch, line = self._fold_positions[j]
        size = self.layout.sizes[j]
        self.require(self.held[batch].bucket.size ** 2, f"the covariance of fold {j}")
        return self.held[batch].covariance(slice(line, line + 1))[..., 0, :size, :size]

    @lazy
    def _fold_positions(self) -> dict[int, FoldPosition]:
        return fold_positions([held.bucket.folds for held in self.held])

    def fold_covariances(self) -> list[FoldCovariances]:
        self.require(sum(bucket.index.numel() * bucket.size for bucket in self._buckets), "the covariance of each fold")
        return [_of_scored(held.bucket, held.covariance()) for held in self.held]

    def covariance(self) -> Tensor:
        """Compute Q[I]⁻¹ Q[I, J] Q[J]⁻¹ for every pair of folds, with the solver's batch shape."""
        covered = self.layout.covered
        if len(covered) > 4 * self.layout.count and not self.differentiable:
            return self._covariance_by_columns()
        removed = sum(bucket.index.numel() for bucket in self._buckets)
        self.require(
            removed * max(self.layout.count, len(covered)), f"the covariance of {self.layout.count:,} residuals"
        )
        blocks = {id(held): held.covariance() for held in self.held}

        def weigh(matrix: Tensor) -> Tensor:
            def read(held: HeldOutBucket) -> Tensor:
                rows = matrix[..., torch.searchsorted(covered, held.bucket.index), :]
                return blocks[id(held)][..., : held.bucket.scored, :] @ rows

            return self.collect(read)

        product = weigh(weigh(self.system.solver.precision(covered)).mT.contiguous()).contiguous()
        return self.with_known_blocks(product, [_of_scored(held.bucket, blocks[id(held)]) for held in self.held])

    def covariance_times(self, vectors: Tensor) -> tuple[Tensor, Tensor]:
        """Multiply by C = B⁻¹ Q B⁻¹, where B holds the blocks Q[I]."""
        weighted = {}
        by_cell = vectors.new_zeros(*vectors.shape[:-2], self.cells.count, vectors.shape[-1])
        for part in self.held:
            bucket = part.bucket
            own = torch.nn.functional.pad(
                self.layout.spread(vectors, bucket.entries), (0, 0, 0, bucket.size - bucket.scored)
            )
            weighted[id(part)] = part.covariance_times(own)
            by_cell.index_add_(-2, bucket.index.flatten(), weighted[id(part)].flatten(-3, -2))
        product = self.system.solver.precision_times(by_cell)
        within = self.collect(lambda part: weighted[id(part)])
        return within, self.collect(lambda part: part.covariance_times(product[..., part.bucket.index, :]))

    def _covariance_by_columns(self) -> Tensor:
        """Build the covariance by columns, for folds that score few of the many cells that they remove."""
        count = self.layout.count
        self.require(count**2, f"the covariance of {count:,} residuals")
        removed = self.system.columns.shared.numel() * sum(bucket.index.numel() for bucket in self._buckets)
        identity = torch.eye(count, dtype=self.system.rhs.dtype, device=self.device)
        parts = identity.expand(*self.system.columns.shared, -1, -1).split(max(1, MOST_ELEMENTS // removed), -1)
        with torch.no_grad():
            covariance = torch.cat([self.covariance_times(part)[1] for part in parts], -1)
        return (covariance + covariance.mT).mul_(0.5)

    def _by_fold(self, read: Callable[[HeldOutBucket], Tensor]) -> Tensor:
        values = join([self.signed(part, read(part)) for part in self.parts], -2)
        folds = join([part.bucket.folds for part in self.parts], 0)
        return values.new_zeros(*values.shape[:-2], len(self.folds), values.shape[-1]).index_add(-2, folds, values)


def _of_scored(bucket: Bucket, blocks: Tensor) -> FoldCovariances:
    """Cut the covariances of the scored cells from those of all removed cells."""
    return FoldCovariances(bucket.folds, bucket.entries, blocks[..., : bucket.scored, : bucket.scored])
