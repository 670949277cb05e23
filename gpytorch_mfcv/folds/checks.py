"""Checks of folds that are valid on their own, but hardly suit their model."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from torch import Tensor

from ..indexing.cells import Cells
from ..indexing.fold_rows import FoldRows
from ..indexing.layout import Layout
from ..indexing.training import training_sizes
from ..runtime.advice import warn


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
