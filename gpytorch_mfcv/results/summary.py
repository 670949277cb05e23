"""A result in a few numbers."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from torch import Tensor

from . import formats
from .chi_square import ChiSquare
from .table import Table, paragraph


@dataclass(frozen=True, repr=False)
class Summary:
    """Prints as a table. Figures are ``(...)``, or ``(..., tasks)`` for a multitask model.

    Attributes:
        rmse_standard_error: From the spread between folds; NaN if there is only one.
        q2: One less the squared error over the variance of the scored targets; NaN if they are all equal.
        log_score: The mean log density of a held-out value, each on its own. Larger is better.
        crps: The mean continuous ranked probability score. Smaller is better.
        coverage: The share of targets inside their central ``level`` intervals.
        verdict: "consistent", "errors too large" or "errors too small"; for a batch, an array of them.
        chi_square: The test of the whole model, or ``None`` if the route lacks it or it would take too long.
        worst_folds: The numbers of the folds with the smallest p-values, ``(..., worst)``.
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
    verdict: Any
    chi_square: ChiSquare | None
    worst_folds: Tensor
    notes: tuple[str, ...]
    _tables: tuple[Table, ...]

    def __repr__(self) -> str:
        return "\n\n".join([*(table.text() for table in self._tables), *self.notes])

    def _repr_html_(self) -> str:
        return "".join([*(table.html() for table in self._tables), *map(paragraph, self.notes)])

    def __getstate__(self) -> dict[str, Any]:
        state = {name: value for name, value in vars(self).items() if name != "_tables"}
        whole = None if self.chi_square is None else tuple(self.chi_square)
        return formats.stamped(state | {"chi_square": whole, "tables": list(map(tuple, self._tables))})

    def __setstate__(self, state: dict[str, Any]) -> None:
        formats.check_format(state, "summary")
        fields = {name: value for name, value in state.items() if name not in ("format", "tables")}
        whole = None if state["chi_square"] is None else ChiSquare(*state["chi_square"])
        vars(self).update(fields, chi_square=whole, _tables=tuple(Table(*table) for table in state["tables"]))
