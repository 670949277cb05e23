"""Folds that are solved as one batch."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..runtime.lazy import cached


@dataclass(frozen=True)
class Bucket:
    """Folds padded to one size. A solver treats padding as cells of their own, with precision 1 and no residual.

    Attributes:
        index: The removed cells, ``(folds, size)``: the scored ones, the buffer, and a cell repeated as padding.
        folds: The number of each fold, ``(folds,)``.
        entries: The positions of the first cells in the results, ``(folds, scored)``. Those that a fold does not score
            get the position one past the end.
        real: A mask of the entries of ``index`` that are not padding, or ``None`` if there is no padding.
    """

    index: Tensor
    folds: Tensor
    entries: Tensor
    real: Tensor | None = None

    @classmethod
    def single(cls, cells: Tensor) -> Bucket:
        return cls(cells[None], cells.new_zeros(1), torch.arange(len(cells), device=cells.device)[None])

    @property
    def scored(self) -> int:
        return self.entries.shape[-1]

    @property
    def size(self) -> int:
        return self.index.shape[-1]

    def __getitem__(self, which: Tensor | slice) -> Bucket:
        real = None if self.real is None else self.real[which]
        return Bucket(self.index[which], self.folds[which], self.entries[which], real)

    def masked(self, rows: Tensor, padding: float = 0.0) -> Tensor:
        """Fill the padding of ``(..., folds, size, any)`` with a value."""
        return rows if self.real is None else torch.where(self.real.unsqueeze(-1), rows, padding)

    def masked_blocks(self, blocks: Tensor) -> Tensor:
        """Fill the padding of ``(..., folds, size, size)`` with an identity."""
        return blocks if self.real is None else torch.where(self._real_pairs, blocks, self._identity)

    @cached
    def _identity(self) -> Tensor:
        """Flags, which take the type of any blocks."""
        with torch.inference_mode(False):
            return torch.eye(self.size, dtype=torch.bool, device=self.index.device)

    @cached
    def _real_pairs(self) -> Tensor:
        assert self.real is not None
        with torch.inference_mode(False):  # A bucket outlives the call that first used it.
            return pairs_of(self.real)


def gather(values: Tensor, buckets: list[Bucket]) -> list[Tensor]:
    """Gather rows of ``(..., n, any)`` as ``(..., folds, size, any)`` for each bucket.

    One gather serves all buckets, since the gradient of each gather is as large as ``values``.
    """
    if len(buckets) == 1:
        return [values.index_select(-2, buckets[0].index.flatten()).unflatten(-2, buckets[0].index.shape)]
    rows = values.index_select(-2, torch.cat([bucket.index.flatten() for bucket in buckets]))
    parts = rows.split([bucket.index.numel() for bucket in buckets], dim=-2)
    return [part.unflatten(-2, bucket.index.shape) for part, bucket in zip(parts, buckets, strict=True)]


def pairs_of(flags: Tensor) -> Tensor:
    return flags.unsqueeze(-1) & flags.unsqueeze(-2)


def with_identity(blocks: Tensor, real_pairs: Tensor) -> Tensor:
    return torch.where(real_pairs, blocks, torch.eye(blocks.shape[-1], dtype=blocks.dtype, device=blocks.device))


class FoldPosition(NamedTuple):
    """The position of a fold among some batches of folds."""

    batch: int
    line: int


def fold_positions(batches: Sequence[Tensor]) -> dict[int, FoldPosition]:
    """Find the position of each fold, given the numbers of the folds in each batch."""
    return {j: FoldPosition(i, line) for i, folds in enumerate(batches) for line, j in enumerate(folds.tolist())}
