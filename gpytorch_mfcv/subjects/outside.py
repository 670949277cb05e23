"""Reading the targets and the predictions of a model that is not ours."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..aliases import ArrayLike
from ..held_out.categorical import Categorical
from ..held_out.joined import joined
from ..held_out.normal import Normal
from ..held_out.predictive import Point, Predictive
from ..held_out.provenance import Caller, Names, Provenance, Route
from ..held_out.record import HeldOut
from ..indexing.cells import Cells
from ..indexing.fold_rows import FoldRows
from ..indexing.layout import layout_of
from ..runtime.host import to_numpy
from ..tables.frames import column_names, in_order, is_reordered, missing_in, pandas_index
from ..tables.typos import warn_of_typos

ROUNDING = 0.011  # Probabilities that were written with two decimals may miss a sum of 1 by this much.


class Targets(NamedTuple):
    """One observation for each row.

    Attributes:
        given: The targets as the user gave them, in an array.
        numbers: The targets in float64, with each class as its number.
        classes: The names of the classes in sorted order, or ``None`` for numbers.
    """

    given: np.ndarray
    numbers: np.ndarray
    classes: np.ndarray | None

    @classmethod
    def of(cls, y: ArrayLike, name: str, has_classes: bool) -> Targets:
        given = _column(y, name)
        missing = missing_in(given)
        if missing.any():
            raise ValueError(f"{name} is missing (NaN) in row {missing.argmax()}: drop that row, or fill it")
        if has_classes:
            classes, codes = np.unique(given, return_inverse=True)
            warn_of_typos(classes.astype(object), f"classes of {name}")
            return cls(given, codes.astype(float), classes)
        numbers = _numbers(given, name, "; classes need probabilities")
        if np.isinf(numbers).any():
            raise ValueError(f"{name} is infinite in row {np.isinf(numbers).argmax()}: drop that row, or mend it")
        return cls(given, numbers, None)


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
    origins.require(np.abs(sums - 1) <= ROUNDING, sums, "the sum of the probabilities", "it must be 1")
    return table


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
    for name, values in {"mean": mean, "variance": variance, "probabilities": probabilities}.items():
        _check_index(values, name, target, origins)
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


def _by_class(probabilities: ArrayLike, targets: Targets, origins: Origins) -> tuple[np.ndarray, Targets]:
    """Give each class its column: by name if a frame has those names, and else in sorted order."""
    assert targets.classes is not None
    names = list(map(str, targets.classes))
    if sorted(column_names(probabilities) or ()) == sorted(names):
        probabilities = in_order(probabilities, names, "probabilities")
    table = read_probabilities(probabilities, origins)
    count = table.shape[1]
    if count == len(names):
        return table, targets
    is_numbered_from_0 = targets.given.dtype.kind in "biuf" and targets.classes[0] == 0
    if is_numbered_from_0 and np.isin(targets.classes, np.arange(count)).all():  # Some classes never occur.
        return table, Targets(targets.given, targets.given.astype(float), np.arange(count))
    raise ValueError(
        f"the probabilities have {count} columns, but target holds {len(names):,} classes: give a column for each, in "
        "their sorted order"
    )


def _check_index(values: object, name: str, target: object, origins: Origins) -> None:
    """Refuse predictions whose index has the rows' labels in another order, as when they were collected by fold."""
    own, rows = pandas_index(values), pandas_index(target)
    if own is None or rows is None or len(own) != len(origins.row) or own.tolist() == list(range(len(own))):
        return
    if is_reordered(own, rows[origins.row]):
        raise ValueError(
            f"the index of {name} has the labels of target in another order, but rows are matched by position: sort "
            f"it as target is, such as by {name}.loc[target.index]"
        )


def _column(values: Any, name: str) -> np.ndarray:
    array = np.ma.filled(values.astype(float), np.nan) if np.ma.is_masked(values) else to_numpy(values)
    array = array[:, 0] if array.shape[1:] == (1,) else array
    if array.ndim != 1 or not len(array):
        raise ValueError(f"{name} has shape {array.shape}: give one value for each row, as there is one output")
    return array


def _numbers(values: np.ndarray, name: str, advice: str = "") -> np.ndarray:
    if values.dtype == object:
        values = np.where(missing_in(values.ravel()).reshape(values.shape), np.nan, values)
        is_numbers = all(isinstance(value, int | float | np.number | np.bool_) for value in values.flat)
    else:
        is_numbers = values.dtype.kind in "biuf"
    if not is_numbers:
        raise TypeError(f"{name} must hold numbers alone, but starts with {values.ravel()[:3].tolist()}{advice}")
    return values.astype(float)


def _for_each(values: np.ndarray, name: str, origins: Origins) -> np.ndarray:
    count = len(values) if values.ndim else 1
    if count != len(origins.row) or not values.ndim:
        raise ValueError(
            f"there are {count:,} values of {name}, but {len(origins.row):,} are scored: give one for each scored "
            "(row, fold), sorted by row and then by fold"
        )
    return values
