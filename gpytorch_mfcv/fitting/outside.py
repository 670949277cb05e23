"""Reading the targets and the predictions of a model that is not ours."""

from __future__ import annotations

import re
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._support.host import to_numpy
from ..aliases import ArrayLike
from ..folds.batches import layout_of
from ..folds.cells import Cells
from ..folds.fold_rows import FoldRows
from ..held_out.categorical import Categorical
from ..held_out.joined import joined
from ..held_out.normal import Normal
from ..held_out.predictive import Point, Predictive
from ..held_out.record import Caller, HeldOut, Names, Provenance, Route
from ..tables.cells import Given
from ..tables.column import check_numbers, read_column
from ..tables.frames import cells_of, column_names, columns_of, is_frame, missing_in, pandas_index, quoted, series_of
from ..tables.labels import clean_labels, trimmed, value_of

ROUNDING = 0.005 + 1e-6  # A probability that was written with two decimals is off by this much.


class Targets(NamedTuple):
    """One observation for each row.

    Attributes:
        given: The targets in an array, as numbers of the user's type or as the names of classes.
        numbers: The targets in float64, with each class as its number.
        classes: The names of the classes in sorted order, or ``None`` for numbers.
    """

    given: np.ndarray
    numbers: np.ndarray
    classes: np.ndarray | None
    is_categorical: bool = False

    @classmethod
    def of(cls, y: Any, name: str, has_classes: bool) -> Targets:
        y = columns_of(y)[0] if is_frame(y) and y.shape[1] == 1 else y
        given = Given.of(y, name, name, _column(y, name))
        given.check_cells()
        if has_classes:
            labels = clean_labels(given)
            classes, codes = np.unique(labels, return_inverse=True)
            return cls(labels, codes.astype(float), classes, given.is_categorical)
        read = read_column(given, may_be_names=False)
        if read.form.kind != "number":
            raise TypeError(
                f"{name} must hold numbers alone, but {given.cell(0)}: convert it by pandas.to_numeric; classes need "
                "probabilities"
            )
        check_numbers(given, read)
        return cls(given.values if given.values.dtype.kind in "biuf" else read.values, read.values, None)

    def for_a_fit(self, y: ArrayLike) -> Any:
        """Give the targets in the shape and the type of the user's own ``y``, on which an estimator may depend."""
        if self.is_categorical and self.given.dtype == object:
            import pandas

            return pandas.Series(self.given, dtype="category")
        return self.given if self.classes is not None else self.given.reshape(cells_of(y).shape)


class Origins(NamedTuple):
    """The row and the fold of each prediction, by which an error names it."""

    folds: FoldRows
    row: np.ndarray
    fold: np.ndarray

    def require(self, holds: np.ndarray, values: np.ndarray, what: str, rule: str) -> None:
        if not holds.all():
            i = int(holds.argmin())
            raise ValueError(f"{what} is {values[i]} for row {self.row[i]} in {self.folds.name(self.fold[i])}: {rule}")


def read_regression(mean: ArrayLike, variance: ArrayLike | None, origins: Origins, device: torch.device) -> Predictive:
    """Read a mean for each entry, and any variance."""
    means = _for_each(_numbers(_column(mean, "the mean"), "the mean"), "the mean", origins)
    origins.require(np.isfinite(means), means, "the mean", "it must be finite")
    if variance is None:
        return Point(torch.tensor(means, device=device))
    variances = _for_each(_numbers(_column(variance, "the variance"), "the variance"), "the variance", origins)
    is_usable = np.isfinite(variances) & (variances > 0)
    origins.require(is_usable, variances, "the variance", "it must be positive and finite")
    return Normal(torch.tensor(means, device=device), torch.tensor(variances, device=device))


def read_probabilities(probabilities: ArrayLike, origins: Origins) -> np.ndarray:
    """Read a line of probabilities for each entry. One column alone is that of the second of two classes."""
    table = _for_each(_numbers(to_numpy(probabilities), "the probabilities"), "the probabilities", origins)
    table = np.column_stack([1 - table, table]) if table.shape[1:] in ((), (1,)) else table
    if table.ndim != 2:
        raise ValueError(f"the probabilities have shape {table.shape}: give one column for each class")
    is_inside = np.asarray(((table >= 0) & (table <= 1)).all(1))
    origins.require(is_inside, table, "the row of probabilities", "each must lie from 0 to 1")
    sums = table.sum(1)
    is_near = (np.abs(sums - 1) <= ROUNDING * table.shape[1]) & (sums > 0)
    origins.require(is_near, sums, "the sum of the probabilities", "it must be 1")
    return table / sums[:, None]


def note_on_zeros(predictive: Predictive) -> tuple[str, ...]:
    if predictive.probabilities is None:
        return ()
    own = predictive.probabilities.gather(-1, predictive.observed(None).long().unsqueeze(-1))
    count = int((own == 0).sum())
    note = (
        f"The true class got a probability of 0 in {count:,} of {len(own):,} predictions. The log score counts each as "
        "the least positive number, so those decide it: also look at the Brier score."
    )
    return (note,) if count else ()


def from_predictions(
    target: ArrayLike,
    read_folds: Callable[[np.ndarray], FoldRows],
    mean: ArrayLike | None,
    variance: float | ArrayLike | None,
    probabilities: ArrayLike | None,
) -> HeldOut:
    """Make the record of predictions from elsewhere. ``read_folds`` gives the folds of some targets."""
    if (mean is None) == (probabilities is None) or (mean is None and variance is not None):
        raise ValueError("give mean= and any variance= for numbers, or else probabilities= for classes")
    targets = Targets.of(target, "target", probabilities is not None)
    folds = read_folds(targets.given)
    tensors = [values for values in (mean, probabilities) if isinstance(values, Tensor)]
    device = tensors[0].device if tensors else torch.device("cpu")
    layout = layout_of(folds, Cells(folds.n), device)
    origins = Origins(folds, to_numpy(layout.index), to_numpy(layout.fold))
    named = {"mean": mean, "variance": variance, "probabilities": probabilities}
    mean, variance, probabilities = (_by_index(values, name, target, origins) for name, values in named.items())
    if probabilities is not None:
        table, targets = _by_class(probabilities, targets, origins)
        predictive: Predictive = Categorical(torch.tensor(table, device=device))
    else:
        assert mean is not None
        is_one_for_all = variance is not None and to_numpy(variance).ndim == 0
        variances: Any = np.full(len(origins.row), to_numpy(variance)) if is_one_for_all else variance
        predictive = read_regression(mean, variances, origins, device)
    series = torch.tensor(targets.numbers, device=device)
    predictive = joined([predictive], [torch.arange(layout.count, device=device)], series[layout.cell])
    classes = None if targets.classes is None else targets.classes.tolist()
    caller = Caller("predictions", names=Names(classes=classes, index=pandas_index(target)))
    return HeldOut.of_rows(folds, predictive, Route("given", note_on_zeros(predictive)), Provenance(caller, series))


def _by_class(probabilities: Any, targets: Targets, origins: Origins) -> tuple[np.ndarray, Targets]:
    """Give each class its column: by name if the columns have those names, and else in sorted order."""
    assert targets.classes is not None
    table = read_probabilities(probabilities, origins)
    count = table.shape[1]
    classes = [value_of(own) for own in targets.classes.tolist()]
    series = series_of(probabilities)
    names = column_names(probabilities) or ([] if series is None else [str(series.name)])
    names = [] if names == list(map(str, range(len(names)))) else names  # pandas numbers columns that have no names.
    keys = [value_of(trimmed(name)) for name in names]
    if len(classes) == 2 and keys == classes[:1]:
        return table[:, ::-1].copy(), targets
    if set(classes) <= set(keys):
        absent = [j for j, key in enumerate(keys) if key not in classes]
        all_classes = np.array([*targets.classes, *(names[j] for j in absent)], object) if absent else targets.classes
        return table[:, [*map(keys.index, classes), *absent]], targets._replace(classes=all_classes)
    if count == len(classes):
        _check_names(names, targets.classes[count - len(names) :].tolist(), targets.classes.tolist())
        return table, targets
    is_numbered_from_0 = targets.given.dtype.kind in "biuf" and targets.classes[0] == 0
    if is_numbered_from_0 and np.isin(targets.classes, np.arange(count)).all():  # Some classes never occur.
        return table, Targets(targets.given, targets.given.astype(float), np.arange(count))
    raise ValueError(
        f"the probabilities have {count} columns, but target holds {len(classes):,} classes: give a column for each, "
        "named after it or in their sorted order"
    )


def _check_names(names: list[str], by_position: list[object], classes: list[object]) -> None:
    """Refuse a name such as "p_churn" on a column whose position is that of another class."""

    def mentions(name: str, label: object) -> bool:
        return re.search(rf"(?<![^\W_]){re.escape(str(label))}(?![^\W_])", name, re.IGNORECASE) is not None

    for name, own in zip(names, by_position, strict=True):
        if not mentions(name, own) and any(mentions(name, label) for label in classes):
            raise ValueError(
                f"the column {quoted(name)} of the probabilities stands where that of the class {quoted(own)} belongs: "
                "name each column after its class, by rename, or give probabilities.to_numpy() in their sorted order"
            )


def _by_index(values: Any, name: str, target: object, origins: Origins) -> Any:
    """Sort predictions that have a pandas index by their rows, as where they were collected fold after fold."""
    own, rows = pandas_index(values), pandas_index(target)
    if own is None or len(own) != len(origins.row):
        return values
    labels, positions = own.tolist(), origins.row.tolist()
    wanted = positions if rows is None else rows[origins.row].tolist()
    is_unnamed = labels == list(range(len(labels)))
    if labels == wanted or (set(labels) != set(wanted) and (is_unnamed or rows is None)):
        return values
    if rows is not None and rows.is_unique and not is_unnamed:
        found = rows.get_indexer(own)
        if sorted(found.tolist()) == positions:
            return values.iloc[np.argsort(found, kind="stable")]
    if labels == origins.folds.scored.values.tolist() and not is_unnamed:  # It holds the positions that split gave.
        return values.iloc[np.argsort(labels, kind="stable")]
    raise ValueError(
        f"the index of {name} is not that of target, so its rows cannot be matched by label: give both the same "
        f"index, or write {name}.to_numpy() to match them by position"
    )


def _column(values: Any, name: str) -> np.ndarray:
    array = cells_of(values)
    array = array[:, 0] if array.shape[1:] == (1,) else array
    if array.ndim != 1 or not len(array):
        raise ValueError(f"{name} has shape {array.shape}: give one value for each row, as there is one output")
    return array


def _numbers(values: np.ndarray, name: str) -> np.ndarray:
    if values.dtype == object:
        values = np.where(missing_in(values.ravel()).reshape(values.shape), np.nan, values)
        is_numbers = all(isinstance(value, int | float | np.number | np.bool_) for value in values.flat)
    else:
        is_numbers = values.dtype.kind in "biuf"
    if not is_numbers:
        raise TypeError(f"{name} must hold numbers alone, but starts with {quoted(values.ravel()[:3].tolist())}")
    return values.astype(float)


def _for_each(values: np.ndarray, name: str, origins: Origins) -> np.ndarray:
    count = len(values) if values.ndim else 1
    if count != len(origins.row) or not values.ndim:
        raise ValueError(
            f"there are {count:,} values of {name}, but {len(origins.row):,} are scored: give one for each scored "
            "(row, fold), sorted by row and then by fold"
        )
    return values
