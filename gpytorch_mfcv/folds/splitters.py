"""Folds from a scikit-learn splitter."""

from __future__ import annotations

import inspect
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np

from ..indexing.fold_rows import FoldRows
from ..runtime.advice import warn
from ..runtime.host import to_numpy
from . import parsing
from .labels import Labels


def read_splitter(splitter: Any, n: int, x: Any, y: Any, groups: Labels | None) -> FoldRows:
    """Read a splitter's folds one at a time, since together their training rows may not fit in memory."""
    if groups is not None and "TimeSeriesSplit" in {kind.__name__ for kind in type(splitter).__mro__}:
        warn(
            "TimeSeriesSplit ignores groups= and splits by the order of the rows, so a fold may train on its own dates "
            "or on the future: use Folds.forecasts(time, horizon), which goes by date"
        )
        groups = None
    count = None
    with suppress(AttributeError, TypeError, ValueError):
        count = splitter.get_n_splits()
    return FoldRows(n, *parsing.read_listed(_splits(splitter, n, x, y, groups), n, count))


def _splits(splitter: Any, n: int, x: Any, y: Any, groups: Labels | None) -> Iterator[Any]:
    """Call a scikit-learn splitter with the inputs, targets and groups in the forms that it expects."""
    x = np.arange(n)[:, None] if x is None else to_numpy(x)
    x = x.reshape(-1, *x.shape[-2:])[0] if x.ndim > 2 else x  # Otherwise it would split the batch.
    x = x if len(x) == n else np.arange(n)[:, None]
    given: dict[str, Any] = {}
    if y is not None and (y := to_numpy(y)).shape == (n,) and "y" in inspect.signature(splitter.split).parameters:
        # Undoing a standardisation leaves classes a rounding away from whole numbers.
        is_nearly_whole = y.dtype.kind == "f" and np.abs(y - np.round(y)).max() <= 1e-6 * np.abs(y).max()
        given["y"] = np.round(y) if is_nearly_whole else y
    if groups is not None:
        # scikit-learn can sort neither tuples nor mixed types.
        plain = groups.distinct.dtype != object or {*map(type, groups.distinct)} in ({str}, {int}, {float})
        given["groups"] = groups.distinct[groups.codes] if plain else groups.codes
    try:
        yield from splitter.split(x, **given)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{type(splitter).__name__} could not split {n} rows: {error} "
            "(if it needs groups, pass groups=; if classes other than the targets, folds=splitter.split(x, y, groups))"
        ) from error
