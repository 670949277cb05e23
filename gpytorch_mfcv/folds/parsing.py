"""Reading and checking the forms in which users write folds: labels, lists of indices and splitters."""

from __future__ import annotations

import copy
import inspect
from collections.abc import Iterable, Iterator, Sized
from contextlib import suppress
from itertools import islice
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import torch

from .._support.host import to_numpy
from .._support.memory import require_indices
from ..tables.cells import Distinct, Given
from ..tables.frames import cells_of, column_names, columns_of, is_frame, missing_in, quoted
from ..tables.labels import clean_labels
from .fold_rows import FoldRows
from .ragged import Ragged

NEARLY_ALL = 0.9  # Fractions are no labels if more than this share of the rows have one of their own.

AS_LABELS = "If each item is a row's label, give a data frame. For coordinates, use Folds.blocks or Folds.clusters"
MOST_FOLDS = 100_000
FEWER_FOLDS = "each fold lists every row that it does not train on, so use fewer folds, or only the rows that they read"
INSTEAD = "give a number of folds or GroupKFold with the groups or, for times, Folds.forecasts(time, horizon)"


class Labels(NamedTuple):
    """The distinct labels (sorted, if they can be), and the position among them of each row's label."""

    distinct: np.ndarray
    codes: np.ndarray


def encode_labels(labels: Any) -> Labels:
    """Encode one label for each row. The columns of a frame together make one label."""
    if not is_frame(labels):
        return _encode(labels, "the column of labels", "labels")
    named = zip(columns_of(labels), map(quoted, column_names(labels) or ()), strict=True)
    columns = [_encode(column, f"column {name}", f"labels[{name}]") for column, name in named]
    if not columns:
        raise ValueError("the frame of labels has no columns")
    if len(columns) == 1:
        return columns[0]
    codes = columns[0].codes
    for column in columns[1:]:
        _, first, codes = np.unique(codes * len(column.distinct) + column.codes, return_index=True, return_inverse=True)
    parts = [column.distinct[column.codes[first]] for column in columns]
    tuples = zip(*(list(part) if part.dtype.kind in "mM" else part.tolist() for part in parts), strict=True)
    return Labels(np.fromiter(tuples, dtype=object, count=len(first)), codes)


def encode_groups(labels: Any) -> Labels:
    """Encode the labels of the rows that are held out together, and refuse what are rather their coordinates."""
    groups = encode_labels(labels)
    parts = (part for label in groups.distinct[:10] for part in (label if isinstance(label, tuple) else [label]))
    has_fractions = any(isinstance(part, float | np.floating) and part % 1 for part in parts)
    if has_fractions and len(groups.distinct) > max(10, NEARLY_ALL * len(groups.codes)):
        raise ValueError(
            f"nearly every row has a label of its own, such as {quoted(groups.distinct[0])}, which would give "
            "leave-one-out: for coordinates use Folds.blocks or Folds.clusters, or else write 'loo'"
        )
    return groups


def _encode(labels: Any, title: str, code: str) -> Labels:
    """Number the distinct labels, and refuse a missing one."""
    if isinstance(labels, list | tuple) and labels and all(isinstance(x, torch.Tensor) for x in labels):
        labels = torch.stack(list(labels))
    # np.asarray would turn tuples into a table.
    values = np.fromiter(labels, object, len(labels)) if isinstance(labels, list | tuple) else cells_of(labels)
    if values.ndim != 1 or not len(values):
        raise ValueError(
            f"give one label per row, in one dimension; got labels of shape {values.shape} "
            "(several columns go in a data frame)"
        )
    try:
        firsts = values if values.dtype != object else np.fromiter(dict.fromkeys(values), object)
    except TypeError as error:
        raise TypeError(f"labels must be numbers, strings, dates or the like, one per row ({error})") from None
    if missing_in(firsts).any():
        row = int(missing_in(values).argmax())
        raise ValueError(
            f"the label of row {row} is missing ({values[row]}): give every row a label, "
            "or list the indices of each fold to leave some rows out"
        )
    given = Given.of(labels, title, code, values)
    if values.dtype.kind != "f":
        given.check_cells()
    values = clean_labels(given)
    if values.dtype.kind in "biufmM":
        return Labels(*np.unique(values, return_inverse=True))
    found = Distinct.of(values.astype(object))
    order = list(range(len(found.values)))
    with suppress(TypeError):
        order = sorted(order, key=found.values.__getitem__)
    return Labels(np.fromiter(found.values, object, len(order))[order], np.argsort(order)[found.codes])


def is_count(value: object) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool)


def is_collection(value: object) -> bool:
    return isinstance(value, Sized) and not isinstance(value, str | bytes) and getattr(value, "ndim", 1) > 0


def check_count(k: Any, n: int | None = None, unit: str = "rows") -> None:
    """Refuse a number of folds that ``n`` things cannot be divided into."""
    if not is_count(k):
        raise TypeError(f"the number of folds must be an int, got {k!r}")
    if k < 2:
        raise ValueError(f"the number of folds must be at least 2, got {k}")
    if n is not None and k > n:
        raise ValueError(f"cannot make {k} folds from {n} {unit}: ask for at most {n}")


def check_limit(count: int, n: int) -> None:
    """Refuse more folds of ``n`` rows than any design needs."""
    if count > max(MOST_FOLDS, n):
        raise ValueError(
            f"there may be at most {MOST_FOLDS:,} folds, or one for each row, but these are {count:,} or more: "
            "ask for fewer"
        )


def is_pair(item: Any) -> bool:
    """Say whether a fold is given as (train, test)."""
    return is_collection(item) and len(item) == 2 and all(map(is_collection, item))


def listed(folds: Iterable[Any]) -> list[Any]:
    """List the folds, but stop a generator of them before it fills the memory."""
    items = iter(folds)
    found = list(islice(items, 1))
    if isinstance(folds, Sized) or not found or not is_collection(found[0]):
        return [*found, *items]
    total = 0
    for item in items:
        found.append(item)
        check_limit(len(found), 0)
        total += sum(map(len, item)) if is_pair(item) else 0
        require_indices(
            total, f"listing {len(found):,} (train, test) pairs", "pass the splitter itself, or fewer folds"
        )
    return found


def read_listed(items: Iterable[Any], n: int, count: int | None = None) -> tuple[Ragged, Ragged]:
    """Read the scored rows and the buffer rows of folds that are listed as indices or as (train, test) pairs.

    Args:
        count: How many folds will come, if that is known, so that too many are refused at the start.
    """
    scored = []
    buffers = []
    total = 0
    for j, item in enumerate(items):
        check_limit(count or j + 1, n)
        if not is_collection(item):
            raise TypeError(
                f"fold {j} is {quoted(item)}: give a sequence of indices for every fold, such as [{quoted(item)}]"
            )
        buffer = np.empty(0, dtype=np.int64)
        if is_pair(item):
            train, test = item
            train = _read_indices(train, n, f"the train half of fold {j}")
            test = _read_indices(test, n, f"fold {j}")
            unused = np.ones(n, dtype=bool)
            unused[train] = False
            if not unused[test].all():
                raise ValueError(
                    f"fold {j} has index {test[~unused[test]][0]} in both its train and its test half: "
                    "take it out of one"
                )
            unused[test] = False
            buffer = np.flatnonzero(unused)
        else:
            test = _read_indices(item, n, f"fold {j}")
        if not len(test):
            raise ValueError(f"fold {j} is empty: every fold needs at least one row to score")
        scored.append(test)
        buffers.append(buffer)
        total += len(test) + len(buffer)
        # The first of some expanding windows leaves out twice as many rows as the average one.
        expected = total if count is None else max(total, total / (j + 1) * count / 2)
        require_indices(expected, f"holding {count or j + 1:,} folds of {n:,} rows", FEWER_FOLDS)
    if not scored:
        raise ValueError("the splitter gave no folds")
    return Ragged.from_parts(scored), Ragged.from_parts(buffers)


def read_table(table: np.ndarray, n: int) -> Ragged:
    """Read equal folds, one from each row of an array."""
    check_limit(len(table), n)
    if table.shape == (n, 1) and (table.dtype.kind not in "iu" or len(np.unique(table)) < n):
        raise ValueError(f"folds has shape {table.shape}: if it holds one label per row, flatten it to ({n},)")
    if table.dtype.kind in "iu" and table.size:
        rows = np.sort(table, axis=1)
        if rows.min() >= 0 and rows.max() < n and (rows[:, 1:] != rows[:, :-1]).all():
            return Ragged.from_sizes(rows.ravel(), np.full(len(rows), rows.shape[1]))
    return read_listed(list(table), n)[0]  # Its error names the fold at fault.


def _read_indices(indices: Any, n: int, name: str) -> np.ndarray:
    """Check one fold's list of row indices, and return it sorted."""
    if isinstance(indices, list | tuple | set | frozenset):
        indices = [x.tolist() if isinstance(x, torch.Tensor) else x for x in indices]
    rows = to_numpy(indices)
    if not rows.size:
        return np.empty(0, dtype=np.int64)
    if rows.dtype.kind == "b":
        raise TypeError(f"{name} is a boolean mask: give its indices, numpy.flatnonzero(mask)")
    if rows.ndim != 1 or rows.dtype.kind not in "iu":
        raise TypeError(f"{name} must be a flat sequence of integer indices, got {rows.dtype} of shape {rows.shape}")
    rows = np.sort(rows).astype(np.int64)
    if rows[0] < 0:
        raise ValueError(f"{name} holds the negative index {rows[0]}: indices run from 0 to {n - 1}")
    if rows[-1] >= n:
        raise ValueError(f"{name} holds index {rows[-1]}, but there are {n} rows (indices start at 0)")
    repeated = rows[1:][rows[1:] == rows[:-1]]
    if len(repeated):
        raise ValueError(f"{name} has index {repeated[0]} repeated: list each row once in a fold")
    return rows


def _check_meaning(items: Any, scored: Ragged, buffers: Ragged, n: int) -> None:
    """Refuse lists of indices that may as well be labels, or one (train, test) pair."""
    sizes = scored.sizes
    if len(buffers.values) or is_pair(items[0]):
        return
    if len(sizes) == n > 2 and (sizes == sizes[0]).all() and np.bincount(scored.values, minlength=n).min() == 0:
        raise ValueError(
            f"folds has an item for each of the {n} rows. {AS_LABELS}. If each holds the indices of a fold, give "
            "(train, test) pairs"
        )
    if len(sizes) != 2 or sizes[0] <= sizes[1] + 1 or len(np.unique(scored.values)) < sizes.sum():
        return
    if isinstance(items, tuple) or (sizes[0] > 2.2 * sizes[1] and sizes.sum() > 0.75 * n):
        raise ValueError(
            f"folds may be two folds, of {sizes[0]} and {sizes[1]} rows, or one (train, test) pair: for a pair write "
            "[(train, test)], and for two folds list the smaller first"
        )


def read_folds(items: Any, n: int) -> tuple[Ragged, Ragged]:
    """Read the scored rows and the buffer rows of a table or a list of folds."""
    try:
        if isinstance(items, np.ndarray) and items.ndim == 2 and items.dtype != object:
            scored = read_table(items, n)
            buffers = Ragged.empty(len(items))
        else:
            scored, buffers = read_listed(items, n, len(items))
    except (TypeError, ValueError) as error:
        if len(items) != n or n < 3 or is_pair(items[0]):
            raise
        raise type(error)(f"{error}. {AS_LABELS}") from None
    _check_meaning(items, scored, buffers, n)
    return scored, buffers


def read_items(folds: Any) -> Any:
    """Return a copy of the listed folds or, if the items are labels, their :class:`Labels`."""
    is_array = hasattr(folds, "__array__")
    items = cells_of(folds) if is_array else folds if type(folds) is tuple else listed(folds)
    if not len(items):
        raise ValueError("folds is empty (a generator can be read only once: keep list(generator))")
    if isinstance(items, np.ndarray) and items.ndim == 1:  # Tuples in a Series are labels.
        is_listed = isinstance(items[0], list | np.ndarray)
    else:
        is_listed = is_collection(items[0])
    if is_listed:
        return copy.deepcopy(items)
    return encode_groups(folds if is_array else items)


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
    folds = FoldRows(n, *read_listed(_splits(splitter, n, x, y, groups), n, count))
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
