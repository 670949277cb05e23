"""Folds from a scikit-learn splitter."""

from __future__ import annotations

import inspect
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np

from ..indexing.fold_rows import FoldRows
from ..runtime.host import to_numpy
from . import parsing
from .labels import Labels

INSTEAD = "give a number of folds or GroupKFold with the groups or, for times, Folds.forecasts(time, horizon)"


def read_splitter(splitter: Any, n: int, x: Any, y: Any, groups: Labels | None) -> FoldRows:
    """Read a splitter's folds one at a time, since together their training rows may not fit in memory."""
    name = type(splitter).__name__
    reads_groups = hasattr(splitter, "get_metadata_routing") and splitter.get_metadata_routing().consumes(
        "split", ["groups"]
    )
    is_stock = type(splitter).__module__.startswith("sklearn.")
    if groups is not None and is_stock and not reads_groups:
        raise ValueError(f"{name} ignores groups=, so a fold would train on the groups that it scores: {INSTEAD}")
    count = None
    with suppress(AttributeError, TypeError, ValueError):
        count = splitter.get_n_splits(np.empty((n, 0)))
    folds = FoldRows(n, *parsing.read_listed(_splits(splitter, n, x, y, groups), n, count))
    if groups is not None and not reads_groups and folds.splits(groups.codes):
        raise ValueError(
            f"{name} was given groups=, but a fold trains on a group that it scores: {INSTEAD}. If you mean that, "
            "give folds=splitter.split(x, y, groups)"
        )
    return folds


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
