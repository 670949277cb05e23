"""Warnings about folds that are valid, but hardly what was meant."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from torch import Tensor

from ..indexing.cells import Cells
from ..indexing.fold_rows import FoldRows
from ..indexing.layout import Layout
from ..indexing.training import training_sizes
from ..runtime.advice import warn


def warn_of_mistakes(folds: FoldRows, layout: Layout, inputs: Sequence[Tensor]) -> None:
    """Warn of likely mistakes. A training loop asks at every step, so the findings are kept with the layout."""
    key = f"mistakes with inputs {[tuple(x.shape) for x in inputs]}"
    if key not in layout.cache:
        found = [_untrained(folds, layout), _flattened(folds, layout.cells, inputs)]
        layout.cache[key] = [message for message in found if message]
    for message in layout.cache[key]:
        warn(message)


def _untrained(folds: FoldRows, layout: Layout) -> str | None:
    empty = np.flatnonzero((training_sizes(layout) == 0) & (layout.sizes > 0))
    if not len(empty):
        return None
    others = f", and neither do {len(empty) - 1:,} other folds" if len(empty) > 1 else ""
    cause = "is the buffer's radius in the units of x?" if layout.buffered else "it holds out every row."
    return f"{folds.name(empty[0])} has no rows to train on{others}, so only the prior predicts there: {cause}"


def _flattened(folds: FoldRows, cells: Cells, inputs: Sequence[Tensor]) -> str | None:
    """Describe the mistake of a model that flattens several outputs of each row into one vector, if it does."""
    if not inputs or any(cells.rows in (*x.shape[:-1], x.shape[:-1].numel()) for x in inputs):
        return None
    rows = inputs[0].shape[-2]
    outputs, remainder = divmod(cells.rows, rows)
    if remainder or outputs < 2 or (folds.labels is not None and _keeps_rows_whole(folds, rows)):
        return None
    return (
        f"the model gives {cells.rows:,} values for {rows:,} rows of inputs, so it seems to flatten {outputs} outputs "
        "of each row into one vector. Folds then split a row's outputs, and the errors look too small: return a "
        "MultitaskMultivariateNormal, or give folds= the row of each value as its label"
    )


def _keeps_rows_whole(folds: FoldRows, rows: int) -> bool:
    """Say whether each row's outputs share a fold, whether the values run by row or by output."""
    fold = np.full(folds.n, -1)
    fold[folds.scored.values] = folds.scored.owners
    return any((table == table[0]).all() for table in (fold.reshape(-1, rows), fold.reshape(rows, -1).T))
