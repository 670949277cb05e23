"""One label for each row, of any type."""

from __future__ import annotations

from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import torch

from ..tables.cells import Distinct, Given
from ..tables.frames import cells_of, column_names, columns_of, is_frame, missing_in, quoted
from ..tables.labels import clean_labels

NEARLY_ALL = 0.9  # Fractions are no labels if more than this share of the rows have one of their own.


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
