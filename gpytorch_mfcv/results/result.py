"""What cross-validation returns."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import torch
from torch import Tensor

from ..aliases import ArrayLike, CriterionName
from ..folds.folds import Folds, rows_of
from ..routes.base import Predictions
from ..routes.mixture import mixture
from ..routes.other_units import rescaled
from ..routes.stored_predictions import predictions_state, restore_predictions
from ..runtime.lazy import lazy
from ..runtime.precision import full_precision
from . import criteria, formats
from .chi_square import ChiSquare, chi_square
from .comparison import Comparison, compare
from .entries import shaped, with_gaps
from .frame import to_frame
from .summarising import describe, summarise
from .summary import Summary
from .units import per_cell


class CVResult:
    """Held-out predictions, from :func:`cross_validate` or :func:`fold_residuals`.

    There is one entry for each scored (row, fold), sorted by row and then fold, so a partition comes
    back in the order of the data. Batch dimensions lead. A multitask model adds a last dimension of
    tasks, in which a missing target gives NaN; its matrices run by entry and then task.

    Attributes:
        folds: The :class:`Folds`, which hold the user's labels.
        index, fold: The row and the fold number of each entry, ``(t,)``.
        target, mean, residuals: ``(..., t)``, with residuals = target − mean.
        variance: Of each residual, noise included, ``(..., t)``.
        notes: Anything that a reader of the results must know.
    """

    __module__ = "gpytorch_mfcv"  # the name under which it is pickled

    def __init__(
        self, held: Predictions, folds: Folds, notes: Sequence[str] = (), hints: dict[str, str] | None = None
    ) -> None:
        self._hints = hints or {}
        self._held, self.folds, self.notes = held, folds, tuple(notes)
        self.index, self.fold = held.layout.index.clone(), held.layout.fold.clone()
        self.target, self.mean = self._shaped(held.target), self._shaped(held.target - held.residuals)
        self.residuals, self.variance = self._shaped(held.residuals), self._shaped(held.variance)

    @property
    def batch_shape(self) -> torch.Size:
        """The leading dimensions of every figure."""
        return self._held.batch

    @lazy
    def latent_variance(self) -> Tensor:
        """The held-out variance of the function without its noise, ``(..., t)``."""
        return self._shaped(self._held.latent_variance())

    @full_precision
    def covariance(self) -> Tensor:
        """The covariance of all residuals, within and across folds, ``(..., t, t)``."""
        covariance, slots = self._held.covariance().expand(*self.batch_shape, -1, -1), self._held.layout.slots
        return covariance if slots is None else with_gaps(covariance, slots, self._width * len(self.index), 2)

    def correlation(self) -> Tensor:
        """The correlation of all residuals, ``(..., t, t)``."""
        covariance = self.covariance()
        scale = covariance.diagonal(dim1=-2, dim2=-1).nan_to_num(1.0).rsqrt()
        return covariance * scale.unsqueeze(-1) * scale.unsqueeze(-2)

    @full_precision
    def fold_covariance(self, j: int) -> Tensor:
        """The covariance of the entries with ``fold == j``, ``(..., size, size)``."""
        j, layout = self._held.folds.position(j), self._held.layout
        covariance = self._held.fold_covariance(j).expand(*self.batch_shape, -1, -1)
        if layout.slots is None:
            return covariance
        own = (self.fold == j).repeat_interleave(self._width)
        return with_gaps(covariance, own.cumsum(0)[layout.slots[layout.values_of(j)]] - 1, int(own.sum()), 2)

    @full_precision
    def score(self, criterion: str | Callable[[CVResult], Tensor] = "pseudo") -> Tensor:
        """The value of :class:`MultiFoldCVLoss` without priors or added terms. Larger is better."""
        criteria.check_criterion(criterion)
        if not callable(criterion):
            return criteria.score(self._held, criterion)
        value = criterion(self)
        if not isinstance(value, Tensor):
            raise TypeError(f"a criterion must return a tensor, got a {type(value).__name__}")
        if value.isnan().any():
            raise ValueError("the criterion returned NaN (missing cells of a multitask target are NaN: use nansum)")
        return value

    def standardized(self) -> Tensor:
        """Residuals over their standard deviations: standard normal under the model, but correlated."""
        return self._shaped(self._held.residuals * self._held.variance.rsqrt())

    @full_precision
    def whitened(self) -> Tensor:
        """Independent standard normal values under the model, ``(..., rank)``. They do not belong to rows."""
        return self._held.whitening.values()

    @full_precision
    def chi_square(self) -> ChiSquare:
        """The test of the whole model, on the sum of the squared whitened residuals."""
        return chi_square(self._held.whitening.quadratic(), self._held.whitening.rank)

    def fold_chi_square(self) -> ChiSquare:
        """The test of each fold, ``(..., folds)``. A fold emptied by a mask has a p-value of 1."""
        return chi_square(self._held.fold_quadratic, self._held.layout.sizes)

    @full_precision
    def scale_estimate(self, method: str = "ml") -> Tensor:
        """The factor on the whole covariance, noise included, that would fit the residuals best.

        Args:
            method: ``"cv"`` is the mean square of the standardised residuals, and ``"ml"`` that of the
                whitened ones, which for a partition is the maximum likelihood estimate.
        """
        if _is_ml(method):
            return self._held.whitening.quadratic() / self._held.whitening.rank
        return (self._held.residuals.square() / self._held.variance).mean(-1)

    @full_precision
    def scale_variance(self, method: str = "ml") -> Tensor:
        """The variance of :meth:`scale_estimate` if the true factor is 1; if it is c, c² times this."""
        held = self._held
        if _is_ml(method):
            return held.variance.new_full(held.batch, 2 / self._held.whitening.rank)
        weights = held.variance.reciprocal().unsqueeze(-1)
        return 2 * (weights.mT @ held.covariance().square() @ weights)[..., 0, 0] / held.layout.count**2

    def compare(self, other: CVResult, criterion: str = "pseudo") -> Comparison:
        """How much better this model scores than another on the same folds, with a standard error.

        Args:
            criterion: ``"pseudo"``, ``"log"``, ``"mse"`` or ``"crps"``.
        """
        if not isinstance(other, CVResult):
            raise TypeError(f"can compare only with another CVResult, got a {type(other).__name__}")
        return compare(self._held, other._held, criterion)

    @full_precision
    def summary(self, level: float = 0.95, worst: int = 5) -> Summary:
        """Errors, coverage of ``level`` intervals, a verdict and the ``worst`` folds, as text or HTML."""
        return summarise(self._held, [*self.notes, *self._hints.values()], level, worst)

    @full_precision
    def unstandardize(self, mean: float | ArrayLike, std: float | ArrayLike) -> CVResult:
        """The same result for the targets ``mean + std * y``. Each is a number, or one for each member or task."""
        held = rescaled(self._held, per_cell(self._held, std, "std"), per_cell(self._held, mean, "mean"))
        return CVResult(held, self.folds, self.notes, self._hints)

    @full_precision
    def mixture(self, dim: int = -1) -> CVResult:
        """One result from the members of an ensemble along a batch dimension, as a Gaussian with the mean and the
        variance of their equal mixture. It has no covariance across folds.
        """
        hints = {name: text for name, text in self._hints.items() if name != "mixture"}
        return CVResult(mixture(self._held, dim), self.folds, self.notes, hints)

    def to_frame(self) -> Any:
        """A pandas ``DataFrame`` with a row for each entry, task and batch member."""
        return to_frame(self._held, self.folds.labels)

    def __repr__(self) -> str:
        return f"CVResult({describe(self._held)})"

    def __getstate__(self) -> dict[str, Any]:
        return formats.stamped(
            {"folds": self.folds, "notes": self.notes, "hints": self._hints, "held": predictions_state(self._held)}
        )

    def __setstate__(self, state: dict[str, Any]) -> None:
        formats.check_format(state, "result")
        held = restore_predictions(state["held"], rows_of(state["folds"]))
        CVResult.__init__(self, held, state["folds"], state["notes"], state["hints"])

    @property
    def _width(self) -> int:
        return self._held.cells.width

    def _shaped(self, values: Tensor) -> Tensor:
        return shaped(self._held.layout, values)


Criterion: TypeAlias = CriterionName | Callable[[CVResult], Tensor]


def predictions_of(result: CVResult) -> Predictions:
    return result._held


def _is_ml(method: str) -> bool:
    if method not in ("cv", "ml"):
        raise ValueError(f"unknown method {method!r}: give 'cv' or 'ml'")
    return method == "ml"
