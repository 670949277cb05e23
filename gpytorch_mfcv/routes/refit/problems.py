"""What can go wrong in a refit, and telling the user."""

from __future__ import annotations

from collections import defaultdict
from typing import Any

import numpy as np

from ...indexing.fold_rows import FoldRows
from ...indexing.layout import Layout
from ...indexing.training import training_sizes
from ...runtime.advice import Finding, warn
from ..base import Predictions

FROZEN = Finding(
    "flattered",
    "No hyperparameter was fitted, since the model has none that requires a gradient.",
    "Unfreeze those that were learnt from the data, or drop refit=.",
)
UNCHANGED = Finding(
    "flattered",
    "The function given as refit= left the hyperparameters unchanged{where}, so nothing was fitted there.",
    "It must fit the copy that it is given, and not a global model, or return the model that it fitted.",
)
FOREIGN = Finding(
    "flattered",
    "The function given as refit= returned a model of other data than the fold's training rows{where}, so its "
    "predictions may be in other units, or have seen the held-out rows.",
    "Fit the copy that the function is given, or build the model on copy.train_inputs and copy.train_targets.",
)
ALREADY_FITTED = Finding(
    "flattered",
    "The model was already fitted to all rows, so each fold's fit started from values that had seen its held-out "
    "rows, and the errors may be too hopeful.",
    "Pass a model that is not yet fitted, or call fitted.cross_validate(folds, refit=True) on its first fit.",
)
REFITTED = "The model was fitted again in each fold."


class FitError(RuntimeError):
    @classmethod
    def of(cls, fold: str, cause: Any) -> FitError:
        return cls(f"the fit of {fold} failed: {cause}")


def largest_first(layout: Layout, folds: FoldRows) -> list[int]:
    """The folds that score something, in falling order of their training sets, none of which may be empty."""
    known = training_sizes(layout)
    live = np.flatnonzero(layout.sizes)
    order = live[np.argsort(-known[live], kind="stable")].tolist()
    if not known[order[-1]]:
        raise ValueError(f"refit= has nothing to fit in {folds.name(order[-1])}, which trains on no rows")
    return order


def report(found: dict[int, list[Finding]], folds: FoldRows, predictions: Predictions) -> None:
    """Warn once of each problem, and note it in the predictions."""
    numbers = defaultdict(list)
    kinds: dict[str, Finding] = {}
    for j, own in sorted(found.items()):
        for problem in own:
            numbers[problem.found].append(j)
            kinds.setdefault(problem.found, problem)
    problems = [problem.placed(f" in {folds.names(numbers[text])}") for text, problem in kinds.items()]
    for problem in problems:
        warn(problem.sentences())
    # Whether a refit that was none flatters the model depends on its rows, which the summary counts.
    predictions.is_refitted = not any(problem.flag == "flattered" for problem in problems)
    predictions.findings += tuple(problem for problem in problems if problem.flag != "flattered")
    notes = [REFITTED] * predictions.is_refitted + [problem.found for problem in problems]
    predictions.notes = (*notes, *predictions.notes)
