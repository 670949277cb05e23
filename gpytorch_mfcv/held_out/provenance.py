"""What a result knows of its model and its data, beyond the held-out predictions."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

from torch import Tensor

from ..runtime.problems import Problem

FITTED_REFIT = "fitted.cross_validate(folds, refit=True)"


class Context(NamedTuple):
    """The fields are part of the stored format. ``None`` means that something is not known.

    Attributes:
        series: The targets of all rows, ``(..., cells)``, if the result's own lack some.
        inputs: Of all rows, ``(..., rows, columns)``.
        columns, index: The user's names for those columns, and for the rows.
        classes: The user's names for the classes.
        fitted_numbers: How many numbers of each batch member may have been fitted to the held-out rows.
        refit_call: The call that assesses the same model with refits.
        log_advice: How to model the logarithm of the targets.
        factors: The range of those that ``rescale`` takes, if it takes any.
        problems: What the route, or the fit, has found wrong.
        is_ensemble, is_dirichlet: What the batch holds: the members of an ensemble, or a regression for each class.
        has_fitted_level: Whether the model's mean, or the centring of its targets, has seen the held-out rows.
        is_estimator: Whether an estimator built the model, so that its user cannot change it.
    """

    series: Tensor | None = None
    inputs: Tensor | None = None
    columns: Sequence[str] | None = None
    index: Any = None
    classes: Sequence[object] | None = None
    fitted_numbers: int | None = None
    refit_call: str = FITTED_REFIT
    log_advice: str = (
        "Fit the model to y.log() instead, and rank result.transformed(torch.distributions.ExpTransform()) beside "
        "this one."
    )
    factors: tuple[float, float] | None = None
    problems: tuple[Problem, ...] = ()
    is_ensemble: bool = False
    is_dirichlet: bool = False
    has_fitted_level: bool = False
    is_estimator: bool = False
    is_tuned: bool = False

    def change_to_model(self, remedy: str) -> str:
        """A remedy that no option of an estimator can follow."""
        return f"The remedy needs a GPyTorch model of your own. {remedy}" if self.is_estimator else remedy

    def state(self) -> dict[str, Any]:
        return self._asdict() | {"problems": list(map(tuple, self.problems))}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Context:
        return cls(**state)._replace(problems=tuple(Problem(*fields) for fields in state["problems"]))
