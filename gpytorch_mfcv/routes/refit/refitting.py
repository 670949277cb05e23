"""Fitting a copy of the model for each fold, predicting with it, and saying where that was no true refit."""

from __future__ import annotations

import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...indexing.fold_rows import FoldRows
from ...indexing.layout import layout_of
from ...indexing.training import training_sizes
from ...models import transforms
from ...models.reading import Reading
from ...models.trend import Trend, check_rank, loses_rank
from ...runtime import progress
from ...runtime.advice import warn
from ...runtime.shadow import own_copy, shadow
from ..base import Predictions
from ..exact.methods import exact_of
from ..other_units import rescaled
from ..tabulated import FoldPrediction, from_folds
from .copies import Conversion, RawData
from .optimiser import FitError, chunk_size, fit_copies, is_at_optimum
from .space import trainable
from .user_function import fit_by_function

LIMITATION = "with refit=, where each fold has its own model: use the variances and the tests of each fold"
# What can go wrong: a note for the summary, and the cure that the warning adds.
PROBLEMS = {
    "frozen": (
        "No hyperparameter was fitted, since the model has none that requires a gradient.",
        "Unfreeze those that were learnt from the data, or drop refit=",
    ),
    "unchanged": (
        "The function given as refit= left the hyperparameters unchanged in {folds}, so nothing was fitted there.",
        "It must fit the copy that it is given, and not a global model, or return the model that it fitted",
    ),
    "foreign": (
        "In {folds}, the function given as refit= returned a model of other data than the fold's training rows, so "
        "its predictions may be in other units, or have seen the held-out rows.",
        "Fit the copy that the function is given, or build the model on copy.train_inputs and copy.train_targets",
    ),
    "fitted": (
        "The model was already fitted to all rows, so each fold's fit started from values that had seen its "
        "held-out rows, and the errors may be too hopeful.",
        "Pass a model that is not yet fitted",
    ),
    "unsettled": (
        "The fit did not converge in {folds}.",
        "Start from better values, give the parameters priors, or pass your own fit as refit=",
    ),
    "plateau": (
        "The fit ended flat in {folds}: the likelihood does not depend on the lengthscales there.",
        "Either the inputs explain nothing, or a constraint or a prior keeps the lengthscales or the noise far from "
        "the scales of the data: check their units, or standardise the inputs and the targets",
    ),
}
MOST_NAMED = 5  # folds in one message


def refitted(reading: Reading, folds: FoldRows, trend: Any, how: bool | Callable[..., Any]) -> Predictions:
    """The predictions in the user's units.

    Args:
        how: ``True``, or the user's function.
    """
    return _Refit(reading, folds, trend).run(how)


class _Refit:
    def __init__(self, reading: Reading, folds: FoldRows, trend: Any) -> None:
        self._model = reading.original
        self._reading = reading
        self._folds = folds
        self._trend = trend
        self._raw = RawData(reading.original, reading, trend, reading.kwargs)
        self._layout = layout = layout_of(folds, reading.data.cells, reading.data.target.device)
        self._problems: dict[str, list[int]] = defaultdict(list)
        self._parts: dict[int, FoldPrediction] = {}
        self._dependence: Any = None
        if trend is not None:
            basis = Trend(trend, reading.inputs, layout.cells, reading.data.target).basis
            numbers = torch.cat([bucket.folds for bucket in layout.buckets()])
            check_rank(loses_rank(basis, layout.buckets()), numbers, folds.name, basis.shape[-1])
        self._known = training_sizes(layout)
        live = np.flatnonzero(layout.sizes)
        self._order = live[np.argsort(-self._known[live], kind="stable")].tolist()
        if not self._known[self._order[-1]]:
            raise ValueError(f"refit= has nothing to fit in {folds.name(self._order[-1])}, which trains on no rows")

    def run(self, how: bool | Callable[..., Any]) -> Predictions:
        with progress.bar(len(self._order), "Fitting", "fold") as bar:
            for chunk in ([j] for j in self._order) if callable(how) else self._chunks():
                with torch.inference_mode(False), torch.enable_grad():
                    fitted = [self._by_function(how, chunk[0])] if callable(how) else self._fit(chunk, bar.update)
                bar.update(int(callable(how)))
                for j, (model, units) in zip(chunk, fitted, strict=True):
                    try:
                        self._predict(j, model, units)
                    except RuntimeError as error:
                        raise FitError.of(self._folds.name(j), error) from error
        if self._was_fitted():
            self._problems["fitted"] = []
        target = self._reading.user_target()
        predictions = from_folds(self._folds, self._layout, target[..., self._layout.cell], self._parts, LIMITATION)
        predictions.describe_as("refit", self._dependence)
        predictions.notes = tuple(self._notes())
        return predictions

    def _chunks(self) -> Iterator[list[int]]:
        """Of folds in falling order of their training sets. Padding may at most double a set."""
        like = self._reading.data.deviation
        start = 0
        while start < len(self._order):
            largest = int(self._known[self._order[start]])
            chunk = self._order[start : start + chunk_size(largest, like.shape[:-1].numel(), like)]
            chunk = [j for j in chunk if 2 * self._known[j] >= largest]
            start += len(chunk)
            yield chunk

    def _fit(self, chunk: list[int], done: Callable[[int], Any]) -> list[tuple[Any, None]]:
        copies = [self._raw.copy_for(self._folds.training(j)) for j in chunk]
        if not trainable(self._model):
            self._problems["frozen"] += chunk
            done(len(chunk))
        else:
            for j, ending in zip(chunk, fit_copies(copies, list(map(self._folds.name, chunk)), done), strict=True):
                if ending.on_plateau or not ending.converged:
                    self._problems["plateau" if ending.converged else "unsettled"].append(j)
        return [(copy.model, None) for copy in copies]

    def _by_function(self, function: Callable[..., Any], j: int) -> tuple[Any, Conversion | None]:
        rows = self._folds.training(j)
        copy = self._raw.copy_for(rows)
        returned = fit_by_function(function, copy, rows, self._folds.name(j))
        if returned.is_unchanged:
            self._problems["unchanged" if trainable(self._model) else "frozen"].append(j)
        if returned.model is copy.model:
            return copy.model, None
        with torch.no_grad():
            units = self._raw.units_of(returned.model, rows)
        if units is None:
            self._problems["foreign"].append(j)
        return shadow(returned.model, own_copy), units  # it may be a model that the user keeps

    def _predict(self, j: int, model: Any, units: Conversion | None) -> None:
        """The fold's targets are hidden even from rounding."""
        fold = self._folds.only(j)
        reading, targets = self._raw.widen(model, fold.removed(0), units)
        predictions: Predictions = exact_of(reading, fold, self._trend)
        back = None if units is None else units.inverse()
        if transforms.non_linear_transform(model):
            back = self._to_model_space(targets, fold)
        if back is not None:
            by_cell = [x.expand_as(targets).flatten(-2 if self._layout.cells.tasks else -1) for x in back]
            predictions = rescaled(predictions, *map(self._layout.cells.select, by_cell))
        mean = predictions.target - predictions.residuals
        self._parts[j] = FoldPrediction(mean, predictions.fold_covariance(0), predictions.latent_variance())
        if j == self._order[0]:
            # How the folds err together is taken from the closed form, at the fit of the largest training set.
            with warnings.catch_warnings(), suppress(MemoryError, RuntimeError):
                warnings.simplefilter("ignore")
                self._dependence = exact_of(reading, self._folds, self._trend).dependence

    def _to_model_space(self, targets: Tensor, fold: FoldRows) -> Conversion:
        """From a fold's transformed targets to the model's, which results are given in."""
        row_dim = -2 if self._layout.cells.tasks else -1
        rows = torch.as_tensor(fold.training(0), device=targets.device)
        pair = [y.index_select(row_dim, rows) for y in (targets, self._reading.model.train_targets)]
        conversion = Conversion.between(pair[0], pair[1], row_dim)
        if conversion is None:
            raise ValueError(
                f"under refit=, the outcome transform {transforms.non_linear_transform(self._model)} gives each fold "
                "other units: put it ahead of any step that is learnt, or transform the targets yourself"
            )
        return conversion

    def _was_fitted(self) -> bool:
        """It is not asked where all rows together would cost far more than any fold did."""
        if not trainable(self._model) or self._layout.cells.count > max(2000, 3 * self._known[self._order[0]]):
            return False
        with torch.inference_mode(False), torch.enable_grad(), suppress(MemoryError):
            return is_at_optimum(self._raw.copy_for(np.arange(self._folds.n)))
        return False

    def _notes(self) -> list[str]:
        notes = []
        for kind, numbers in self._problems.items():
            names = ", ".join(map(self._folds.name, sorted(numbers)[:MOST_NAMED]))
            if len(numbers) > MOST_NAMED:
                names += f" and {len(numbers) - MOST_NAMED} more"
            note, cure = PROBLEMS[kind]
            notes.append(note.format(folds=names))
            warn(f"{notes[-1]} {cure}")
        if self._problems.keys() & {"frozen", "unchanged", "foreign", "fitted"}:
            return notes
        return ["The model was fitted again in each fold.", *notes]
