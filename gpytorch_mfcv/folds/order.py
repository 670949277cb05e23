"""Noticing that a loader has shuffled the rows under folds that name them by position."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from gpytorch import settings
from torch import Tensor

from ..runtime.advice import warn

SHUFFLED = (
    "these are the rows of an earlier call in another order, as from a loader that shuffles. The loss's folds still "
    "name rows by their old positions, so they are now random ones: turn the shuffling off, or pass each call its own "
    "labels, as mll(output, y, folds=labels[order])"
)


class RowOrder:
    """A memory of the rows that a loss's folds were first used on."""

    def __init__(self) -> None:
        self._target: Tensor | None = None
        self._version = 0
        self._rows: list[Tensor] = []
        self._is_shuffled = False

    def check(self, inputs: Sequence[Tensor], target: Tensor, row_dimension: int) -> None:
        """Warn if these are the remembered rows in another order. The same tensor as last time needs no comparison."""
        version = 0 if target.is_inference() else target._version
        if target is not self._target or version != self._version:
            self._target, self._version = target, version
            # Outside debug mode, GPyTorch lets a call's inputs differ from these, which are the model's.
            rows = [target.movedim(row_dimension, 0), *(x.movedim(-2, 0) for x in inputs if settings.debug.on())]
            self._compare([own.detach().nan_to_num() for own in rows])
        if self._is_shuffled:
            warn(SHUFFLED)

    def _compare(self, rows: list[Tensor]) -> None:
        forms = [[(own.shape, own.dtype, own.device) for own in both] for both in (rows, self._rows)]
        pairs = list(zip(rows, self._rows, strict=False))
        # Targets that move without their inputs are a permutation test, and no mistake.
        self._is_shuffled = (
            forms[0] == forms[1]
            and all(torch.equal(new.sort(0).values, old.sort(0).values) for new, old in pairs)
            and not all(torch.equal(new, old) for new, old in pairs[1:] or pairs)
        )
        if not self._is_shuffled:
            self._rows = rows
