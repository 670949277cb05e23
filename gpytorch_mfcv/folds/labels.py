"""One label for each row, of any type."""

from __future__ import annotations

from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import torch

from ..runtime.host import to_numpy
from ..tables.frames import columns_of, is_frame, is_missing
from ..tables.typos import warn_of_typos


class Labels(NamedTuple):
    """The distinct labels (sorted, if they can be), and the position among them of each row's label."""

    distinct: np.ndarray
    codes: np.ndarray


def encode_labels(labels: Any) -> Labels:
    """Encode one label for each row. The columns of a frame together make one label."""
    if not is_frame(labels):
        return _encode(labels)
    columns = [_encode(column) for column in columns_of(labels)]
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


def _encode(labels: Any) -> Labels:
    """Number the distinct labels, and refuse a missing one."""
    if isinstance(labels, list | tuple) and labels and all(isinstance(x, torch.Tensor) for x in labels):
        labels = torch.stack(list(labels))
    if isinstance(labels, list | tuple):  # np.asarray would turn 1 and "1" into one label.
        values = np.fromiter(labels, dtype=object, count=len(labels))
    else:
        values = to_numpy(labels)
        if np.ma.is_masked(labels):
            values = np.where(labels.mask, np.array(None), values)
    if values.ndim != 1 or not len(values):
        raise ValueError(
            f"give one label per row, in one dimension; got labels of shape {values.shape} "
            "(several columns go in a data frame)"
        )
    if values.dtype.kind in "biufmM":
        distinct, codes = np.unique(values, return_inverse=True)
        missing = distinct != distinct
    else:
        distinct, codes, missing = _encode_objects(values.tolist())
    if missing.any():
        row = np.flatnonzero(missing[codes])[0]
        raise ValueError(
            f"the label of row {row} is missing ({distinct[codes[row]]}): give every row a label, "
            "or list the indices of each fold to leave some rows out"
        )
    warn_of_typos(distinct)
    return Labels(distinct, codes)


def _encode_objects(values: list[Any]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the distinct labels, the number of each row's label, and which labels are missing values."""
    try:
        distinct = list(dict.fromkeys(values))
    except TypeError as error:
        raise TypeError(f"labels must be numbers, strings, dates or the like, one per row ({error})") from None
    missing = set(filter(is_missing, distinct))
    if not missing:
        with suppress(TypeError):
            distinct = sorted(distinct)
    position = {label: j for j, label in enumerate(distinct)}
    codes = np.fromiter(map(position.__getitem__, values), dtype=np.int64, count=len(values))
    flags = np.array([label in missing for label in distinct])
    return np.fromiter(distinct, dtype=object, count=len(distinct)), codes, flags
