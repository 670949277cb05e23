"""A solver's answers for buckets of folds, put in the order of results.

Everything here is flat: one value for each scored (cell, fold), with no gaps for missing cells.
"""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from .folds.folds import Folds
from .folds.layout import Layout, layout_of
from .lazy import lazy
from .solvers import limits
from .solvers.base import HeldOut
from .system import System
from .trend import check_rank


class Evaluation:
    """Nothing is computed until it is read, so that each criterion pays only for what it uses."""

    def __init__(self, system: System, folds: Folds) -> None:
        self.system, self.folds = system, folds
        self.differentiable = torch.is_grad_enabled()

    @lazy
    def layout(self) -> Layout:
        return layout_of(self.folds, self.system.cells, self.system.rhs.device)

    @property
    def count(self) -> int:
        return len(self.layout.cell)

    @lazy
    def parts(self) -> list[HeldOut]:
        """The folds and, scoring nothing, their buffers."""
        buckets = self.layout.buckets
        if self.system.basis is not None:
            check_rank(self.system.basis, buckets, self.folds._name)
        return self.system.solver.hold_out(buckets + [b.buffer() for b in buckets if b.size > b.scored])

    @staticmethod
    def signed(part: HeldOut, term: Tensor) -> Tensor:
        """The density of the scored cells is that of all removed cells over that of the buffer given the rest."""
        return term if part.bucket.scored else -term

    @property
    def held(self) -> list[HeldOut]:
        return [part for part in self.parts if part.bucket.scored]

    @lazy
    def residuals(self) -> Tensor:
        return self.system.restore(self.collect(lambda held: held.residuals))

    @lazy
    def variance(self) -> Tensor:
        return self.system.repeat(self.collect(lambda held: held.variance().unsqueeze(-1)).squeeze(-1))

    @lazy
    def fold_quadratic(self) -> Tensor:
        """e_Iᵀ Cov(e_I)⁻¹ e_I of the scored cells, ``(..., folds)``."""
        quadratic = self.system.restore(self._by_fold(lambda part: part.quadratic))
        return quadratic.clamp_min(0) if self.layout.buffered else quadratic

    @lazy
    def fold_logdet(self) -> Tensor:
        """log det Cov(e_I) of the scored cells, ``(..., folds)``."""
        return self.system.repeat(self._by_fold(lambda part: part.logdet.unsqueeze(-1)).squeeze(-1))

    def sum_by_fold(self, values: Tensor) -> Tensor:
        """``(..., values)`` to ``(..., folds)``."""
        fold, slots = self.layout.fold, self.layout.slots
        fold = fold.repeat_interleave(self.system.cells.width)
        return values.new_zeros(*values.shape[:-1], len(self.folds)).index_add(
            -1, fold if slots is None else fold[slots], values
        )

    def collect(self, read: Callable[[HeldOut], Tensor]) -> Tensor:
        """From ``(..., folds, size, any)`` for each bucket to ``(..., values, any)``."""
        values = _join([read(held)[..., : held.bucket.scored, :].flatten(-3, -2) for held in self.held], -2)
        entries = _join([held.bucket.entries.flatten() for held in self.held], 0)
        return values.new_empty(values.shape).index_copy_(-2, entries, values)

    def fold_covariance(self, j: int) -> tuple[Tensor, Tensor]:
        """The covariance of a fold's values, and where they stand among all values."""
        if j not in self._places:
            return self.system.rhs.new_zeros(*self.system.batch, 0, 0), self.layout.cell[:0]
        held, place = self._places[j]
        self.require(held.bucket.size**2, f"the covariance of fold {j}")
        block = held.covariance(slice(place, place + 1))[..., 0, : held.bucket.scored, : held.bucket.scored]
        return self.system.repeat(block), held.bucket.entries[place]

    @lazy
    def _places(self) -> dict[int, tuple[HeldOut, int]]:
        return {j: (held, place) for held in self.held for place, j in enumerate(held.bucket.folds.tolist())}

    def covariance(self) -> Tensor:
        """Q[I]⁻¹ Q[I, J] Q[J]⁻¹ for every pair of folds, with the solver's batch shape."""
        covered = self.layout.covered
        removed = sum(bucket.index.numel() for bucket in self.layout.buckets)
        self.require(removed * max(self.count, len(covered)), f"the covariance of {self.count:,} residuals")
        blocks = {id(held): held.covariance() for held in self.held}

        def weigh(matrix: Tensor) -> Tensor:
            def read(held: HeldOut) -> Tensor:
                rows = matrix[..., torch.searchsorted(covered, held.bucket.index), :]
                return blocks[id(held)][..., : held.bucket.scored, :] @ rows

            return self.collect(read)

        covariance = weigh(weigh(self.system.solver.precision(covered)).mT.contiguous())
        for held in self.held:  # these blocks are known without the rounding of two products
            entries, scored = held.bucket.entries, held.bucket.scored
            covariance[..., entries[:, :, None], entries[:, None, :]] = blocks[id(held)][..., :scored, :scored]
        return (covariance + covariance.mT).mul_(0.5)

    def require(self, elements: int, what: str) -> None:
        rhs, advice = (
            self.system.rhs,
            "use the variances and the tests of each fold, which need no such matrix",
        )
        with torch.set_grad_enabled(self.differentiable):
            limits.require(rhs, rhs.shape[:-2].numel() * elements, what, advice)

    def _by_fold(self, read: Callable[[HeldOut], Tensor]) -> Tensor:
        values = _join([self.signed(part, read(part)) for part in self.parts], -2)
        folds = _join([part.bucket.folds for part in self.parts], 0)
        return values.new_zeros(*values.shape[:-2], len(self.folds), values.shape[-1]).index_add(-2, folds, values)


def _join(tensors: list[Tensor], dim: int) -> Tensor:
    return tensors[0] if len(tensors) == 1 else torch.cat(tensors, dim)
