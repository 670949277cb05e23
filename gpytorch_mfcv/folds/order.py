"""Noticing that a loader has shuffled the rows under folds that name them by position."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from gpytorch import settings
from torch import Tensor

SHUFFLED = (
    "these are the loss's earlier rows in another order, as from a loader that shuffles. The loss's folds still "
    "name rows by their old positions, so they would be random ones: turn the shuffling off, or pass each call its own "
    "labels, as mll(output, y, folds=labels[order])"
)


class RowOrder:
    """A memory of the rows that a loss's folds name."""

    def __init__(self) -> None:
        self._target: Tensor | None = None
        self._version = 0
        self._rows: list[Tensor] = []
        self._is_shuffled = False

    def remember(self, inputs: Sequence[object] | None, target: object) -> None:
        """Start from a model's training data, if it has any."""
        if isinstance(target, Tensor):
            self._rows = _copies([x for x in inputs or () if isinstance(x, Tensor)], target)

    def check(self, inputs: Sequence[Tensor], target: Tensor, row_dimension: int) -> None:
        """Refuse the remembered rows in another order. The same tensor as last time needs no comparison."""
        version = 0 if target.is_inference() else target._version
        if target is not self._target or version != self._version:
            self._target, self._version = target, version
            rows = _copies(inputs, target)
            self._is_shuffled = _is_reordered(rows, self._rows, row_dimension)
            if not self._is_shuffled:
                self._rows = rows
        if self._is_shuffled:
            raise ValueError(SHUFFLED)


def _copies(inputs: Sequence[Tensor], target: Tensor) -> list[Tensor]:
    # Outside debug mode, GPyTorch lets a call's inputs differ from these, which are the model's.
    return [own.detach().nan_to_num() for own in (target, *(inputs if settings.debug.on() else ()))]


def _is_reordered(new: list[Tensor], old: list[Tensor], row_dimension: int) -> bool:
    """Compare two lists of the targets and then the inputs."""
    forms = [[(own.shape, own.dtype, own.device) for own in both] for both in (new, old)]
    # Targets that move without their inputs are a permutation test, and no mistake.
    if forms[0] != forms[1] or all(map(torch.equal, new[1:] or new, old[1:] or old)):
        return False
    dimensions = [row_dimension, *[-2] * len(new[1:])]
    triples = zip(new, old, dimensions, strict=True)
    return all(torch.equal(first.sort(dim).values, second.sort(dim).values) for first, second, dim in triples)
