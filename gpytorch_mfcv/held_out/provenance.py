"""The facts about where held-out predictions came from, from which advice is worded.

The fields of each record are part of the stored format. ``None`` means that something is not known.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

from torch import Tensor

from ..runtime.problems import Problem

TUNED = "The model was trained or fine-tuned on these same folds, so these figures are too hopeful."


class Route(NamedTuple):
    """The way in which the predictions were computed.

    Attributes:
        name: Its name for a reader, such as "exact" or "refit".
        notes: What a reader of the results must be told.
        problems: What went wrong on the way.
        is_refitted: Whether nothing that was fitted has seen the held-out rows.
    """

    name: str = "exact"
    notes: tuple[str, ...] = ()
    problems: tuple[Problem, ...] = ()
    is_refitted: bool = False


class Names(NamedTuple):
    """The user's names for the input columns and for the classes, and the pandas index of the rows."""

    columns: Sequence[str] | None = None
    classes: Sequence[object] | None = None
    index: Any = None


class Caller(NamedTuple):
    """The facts that an entry point knows, and the model does not.

    Attributes:
        holds: What the user has in hand, and so which calls a remedy may name. A "rival" is another library's
            estimator, and "predictions" were made elsewhere.
        is_tuned: Whether the model was trained or fine-tuned on these same folds.
        is_calibrated: Whether its predictions are corrected by a calibration.
        has_fitted_power: Whether a power of the targets was fitted beside the model's own parameters.
    """

    holds: Literal["model", "fit", "estimator", "distribution", "rival", "predictions"] = "distribution"
    is_tuned: bool = False
    names: Names = Names()
    is_calibrated: bool = False
    has_fitted_power: bool = False

    @property
    def notes(self) -> tuple[str, ...]:
        return (TUNED,) if self.is_tuned else ()


class Provenance(NamedTuple):
    """The facts about the model and its data that are known before any fold is held out.

    Attributes:
        series: The targets of all rows, ``(..., cells)``.
        inputs: The inputs of all rows, ``(..., rows, columns)``.
        free_numbers: The number of scalar parameters that a fit sets for each batch member.
        level: Where the model's mean comes from: it is estimated "per fold", "fitted" with the other parameters, or
            "fixed" by the user, who may have centred the targets.
        arguments: The keyword arguments that ``cross_validate`` needs for this model, as a user would write them.
        can_calibrate: Whether a fit of the model is known to take ``calibrate``.
        is_ensemble, is_dirichlet: Whether the batch holds the members of an ensemble, or a regression for each class.
        notes: What a reader of the results must be told.
        has_ranks: Whether ``inputs`` holds only the rank of each cell in its column.
        has_slopes, is_variational: Whether the model has a trend that is no constant, and whether it is variational.
    """

    caller: Caller = Caller()
    series: Tensor | None = None
    inputs: Tensor | None = None
    free_numbers: int | None = None
    level: Literal["per fold", "fitted", "fixed"] = "per fold"
    arguments: tuple[str, ...] = ()
    can_calibrate: bool = False
    is_ensemble: bool = False
    is_dirichlet: bool = False
    notes: tuple[str, ...] = ()
    has_ranks: bool = False
    has_slopes: bool = False
    is_variational: bool = False


UNKNOWN = Provenance()
