"""The summary of a result: its advice and its figures."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from .._support.storage import formats
from ..aliases import State
from .scores.table import Printout, Table
from .scores.verdict import ChiSquare

ON_DETAILS = "Call .details() for every test, the worst folds and what each figure means."


@dataclass(frozen=True, repr=False)
class Summary:
    """Advice and figures, which print as text or HTML. :meth:`CVResult.summary` makes it.

    It prints the advice, the figures, and any test that a finding points at. :meth:`details` shows the rest.

    Each figure has the result's batch shape, and a last dimension of tasks for a multitask model. Point predictions
    have NaN as their log score, CRPS and coverage.

    Attributes:
        advice: Each finding with its remedy, from the most serious, on a line of its own. Then come the size of the
            errors, and what could not be checked.
        flags: A code for each finding, such as "flattered" or "uneven_noise". It is empty if nothing was found.
        skill: The share of the baseline's squared error that the model removes, or NaN if there is no baseline.
        baseline: What the baseline predicts. It knows each fold's training rows alone.
        rmse: The root mean square error.
        rmse_standard_error: The standard error of the RMSE, from the spread between folds. It is NaN for one fold.
        mae: The mean absolute error.
        bias: The mean of prediction − target, which is minus that of the residuals.
        q2: 1 − MSE / variance of the scored targets, or NaN if they are all equal.
        log_score: The mean log density of a held-out value, each on its own. Larger is better.
        crps: The mean continuous ranked probability score, an absolute error for whole distributions. Smaller is
            better. It is NaN for classes.
        coverage: The share of targets inside their central ``level`` intervals; NaN for classes.
        level: The probability of those intervals.
        brier: For classes, the mean squared error of the probabilities, summed over the classes if there are more
            than two. Otherwise ``None``.
        auc: For two classes, the area under the ROC curve: how often a 1 gets a higher probability than a 0.
        auc_within_folds: The AUC among the rows of one fold, averaged over the folds that hold both classes.
        accuracy: For classes, the share of rows whose most probable class is right.
        verdict: "consistent", "errors too large" or "errors too small"; for a batch, an array of them. It is ``None``
            unless the predictions are normal.
        chi_square: The test of the whole model, or ``None`` if the route lacks it or it would take too long.
        worst_folds: The numbers of the folds with the smallest p-values, ``(..., worst)``. Where each row is predicted
            on its own, they have the lowest log scores, or else the largest errors.
        notes: Anything else that a reader must know.
    """

    __module__ = "gpytorch_mfcv"  # the name under which it is pickled

    rmse: Tensor
    rmse_standard_error: Tensor
    mae: Tensor
    q2: Tensor
    log_score: Tensor
    crps: Tensor
    coverage: Tensor
    level: float
    verdict: str | np.ndarray | None
    chi_square: ChiSquare | None
    worst_folds: Tensor
    notes: tuple[str, ...]
    _tables: tuple[Table, ...]
    advice: str = ""
    bias: Tensor = torch.tensor(torch.nan, device="cpu")
    brier: Tensor | None = None
    auc: Tensor | None = None
    accuracy: Tensor | None = None
    flags: tuple[str, ...] = ()
    skill: Tensor = torch.tensor(torch.nan, device="cpu")
    baseline: str = ""
    auc_within_folds: Tensor | None = None
    _other_figures: dict[str, Tensor] = field(default_factory=dict)  # These have no field of their own.

    def __getattr__(self, name: str) -> Tensor:
        try:
            return vars(self)["_other_figures"][name]
        except KeyError:
            raise AttributeError(f"'Summary' object has no attribute {name!r}") from None

    def details(self) -> Printout:
        """Show the summary in full, with every test, the worst folds and the definition of each figure.

        Returns:
            A report that prints as text or, in a notebook, as HTML.
        """
        return Printout(self.advice, [table.explained() for table in self._tables], self.notes)

    def __repr__(self) -> str:
        return repr(self._brief())

    def _repr_html_(self) -> str:
        return self._brief()._repr_html_()

    def _brief(self) -> Printout:
        tables = [table for table in self._tables if not table.is_detail]
        notes = [note for note in self.notes if note not in self.advice]
        return Printout(self.advice, tables, [*notes, ON_DETAILS])

    def __getstate__(self) -> State:
        state = {name: value for name, value in vars(self).items() if name != "_tables"}
        whole = None if self.chi_square is None else tuple(self.chi_square)
        return formats.stamped(state | {"chi_square": whole, "tables": list(map(tuple, self._tables))}, on_host=True)

    def __setstate__(self, state: State) -> None:
        fields = formats.opened(state, "summary")
        tables = tuple(Table(*table) for table in fields.pop("tables"))
        whole = None if fields["chi_square"] is None else ChiSquare(*fields["chi_square"])
        vars(self).update(fields, chi_square=whole, _tables=tables)
