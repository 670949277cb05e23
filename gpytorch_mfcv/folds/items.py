"""A collection given as ``folds``: either it lists the folds, or it holds a label for each row."""

from __future__ import annotations

import copy
from typing import Any

import numpy as np

from ..runtime.advice import warn
from ..runtime.host import to_numpy
from . import parsing
from .labels import Labels, encode_labels


def read_items(folds: Any) -> Any:
    """A copy of the listed folds, or else :class:`Labels`."""
    items = to_numpy(folds) if hasattr(folds, "shape") else folds if type(folds) is tuple else parsing.listed(folds)
    if not len(items):
        raise ValueError("folds is empty (a generator can be read only once: keep list(generator))")
    if isinstance(items, np.ndarray) and items.ndim == 1:  # tuples in a Series are labels
        is_listed = isinstance(items[0], list | np.ndarray)
    else:
        is_listed = parsing.is_collection(items[0])
    if is_listed:
        return copy.deepcopy(items)
    labels = encode_labels(folds if isinstance(folds, np.ndarray) else items)
    _warn_if_coordinates(labels)
    return labels


def _warn_if_coordinates(labels: Labels) -> None:
    unique = labels.distinct[:10] if len(labels.distinct) == len(labels.codes) > 10 else ()
    if any(isinstance(label, float | np.floating) and label % 1 for label in unique):
        warn(
            "folds holds a different fraction for each row, and as labels these give leave-one-out: "
            "for coordinates use Folds.blocks or Folds.clusters, or else write 'loo'"
        )
