"""Checks of folds that are valid on their own, but do not suit their model or the order of its rows."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import torch
from gpytorch import settings
from torch import Tensor

from .._support.problems import warn
from .batches import Layout
from .cells import Cells
from .fold_rows import FoldRows
from .training import training_sizes

SHUFFLED = (
    "these are the loss's earlier rows in another order, as from a loader that shuffles. The loss's folds still "
    "name rows by their old positions, so they would be random ones: turn the shuffling off, or pass each call its own "
    "labels, as mll(output, y, folds=labels[order])"
)


def check_folds(folds: FoldRows, layout: Layout, inputs: Sequence[Tensor]) -> None:
    """Refuse folds that leak, and warn of any that train on nothing.

    A training loop asks at every step, so the outcome is kept with the layout.
    """
    key = f"checked with inputs {[tuple(x.shape) for x in inputs]}"
    if key not in layout.cache:
        check_flattened(folds, layout.cells, inputs)
        layout.cache[key] = _untrained(folds, layout)
    if layout.cache[key]:
        warn(layout.cache[key])


def _untrained(folds: FoldRows, layout: Layout) -> str | None:
    empty = np.flatnonzero((training_sizes(layout) == 0) & (layout.sizes > 0))
    if not len(empty):
        return None
    others = f", and neither do {len(empty) - 1:,} other folds" if len(empty) > 1 else ""
    cause = "is the buffer's radius in the units of x?" if layout.buffered else "it holds out every row."
    return f"{folds.name(empty[0])} has no rows to train on{others}, so only the prior predicts there: {cause}"


def check_flattened(folds: FoldRows, cells: Cells, inputs: Sequence[Tensor]) -> None:
    """Refuse folds that split the outputs of a row, where a model flattens several into one vector."""
    if not inputs or any(cells.rows in (*x.shape[:-1], x.shape[:-1].numel()) for x in inputs):
        return
    rows = inputs[0].shape[-2]
    outputs, remainder = divmod(cells.rows, rows)
    values = np.arange(cells.rows)  # They may run by row or by output.
    if outputs > 1 and not remainder and folds.splits(values // outputs) and folds.splits(values % rows):
        raise ValueError(
            f"the model gives {cells.rows:,} values for {rows:,} rows of inputs, so it seems to flatten {outputs} "
            "outputs of each row into one vector. These folds split a row's outputs, which would make the errors look "
            "too small: return a MultitaskMultivariateNormal, or give folds= the row of each value as its label"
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
