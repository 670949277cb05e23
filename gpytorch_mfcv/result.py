"""What cross-validation returns."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import torch
from linear_operator.operators import LinearOperator
from torch import Tensor

from . import criteria
from .diagnostics.chi_square import ChiSquare, chi_square
from .diagnostics.comparison import Comparison, compare
from .diagnostics.frame import to_frame
from .diagnostics.latent import latent_variance
from .diagnostics.summary import Summary, summarise
from .evaluation import Evaluation
from .lazy import lazy
from .whitening import Whitening, whitening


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

    def __init__(self, cv: Evaluation, noise: LinearOperator | None = None, notes: Sequence[str] = ()) -> None:
        self._cv, self._noise, self.notes = cv, noise, tuple(notes)
        self.folds, self.index, self.fold = cv.folds, cv.layout.index.clone(), cv.layout.fold.clone()
        target = cv.system.target[..., cv.layout.cell]
        self.target, self.mean = self._shaped(target), self._shaped(target - cv.residuals)
        self.residuals, self.variance = self._shaped(cv.residuals), self._shaped(cv.variance)

    @lazy
    def latent_variance(self) -> Tensor:
        """The held-out variance of the function without its noise, ``(..., t)``."""
        if self._noise is None:
            raise ValueError(
                "a distribution does not say how much of its covariance is noise: use cross_validate(model), "
                "or take the noise from result.variance yourself"
            )
        return self._shaped(latent_variance(self._cv, self._noise))

    def covariance(self) -> Tensor:
        """The covariance of all residuals, within and across folds, ``(..., t, t)``."""
        covariance, slots = self._cv.system.repeat(self._cv.covariance()), self._cv.layout.slots
        return covariance if slots is None else _with_gaps(covariance, slots, self._width * len(self.index), 2)

    def correlation(self) -> Tensor:
        """The correlation of all residuals, ``(..., t, t)``."""
        covariance = self.covariance()
        scale = covariance.diagonal(dim1=-2, dim2=-1).nan_to_num(1.0).rsqrt()
        return covariance * scale.unsqueeze(-1) * scale.unsqueeze(-2)

    def fold_covariance(self, j: int) -> Tensor:
        """The covariance of the entries with ``fold == j``, ``(..., size, size)``."""
        j = self.folds._position(j)
        (covariance, values), slots = self._cv.fold_covariance(j), self._cv.layout.slots
        if slots is None:
            return covariance
        own = (self.fold == j).repeat_interleave(self._width)
        return _with_gaps(covariance, own.cumsum(0)[slots[values]] - 1, int(own.sum()), 2)

    def score(self, criterion: str | Callable[[CVResult], Tensor] = "pseudo") -> Tensor:
        """The value of :class:`MultiFoldCVLoss` without priors or added terms. Larger is better."""
        criteria.check_criterion(criterion)
        if not callable(criterion):
            return criteria.score(self._cv, criterion)
        value = criterion(self)
        if not isinstance(value, Tensor):
            raise TypeError(f"a criterion must return a tensor, got a {type(value).__name__}")
        if value.isnan().any():
            raise ValueError("the criterion returned NaN (missing cells of a multitask target are NaN: use nansum)")
        return value

    def standardized(self) -> Tensor:
        """Residuals over their standard deviations: standard normal under the model, but correlated."""
        return self._shaped(self._cv.residuals * self._cv.variance.rsqrt())

    def whitened(self) -> Tensor:
        """Independent standard normal values under the model, ``(..., rank)``. They do not belong to rows."""
        return self._whitening.values()

    def chi_square(self) -> ChiSquare:
        """The test of the whole model, on the sum of the squared whitened residuals."""
        return chi_square(self._whitening.quadratic(), self._whitening.rank)

    def fold_chi_square(self) -> ChiSquare:
        """The test of each fold, ``(..., folds)``. A fold emptied by a mask has a p-value of 1."""
        return chi_square(self._cv.fold_quadratic, self._cv.layout.sizes)

    def scale_estimate(self, method: str = "ml") -> Tensor:
        """The factor on the whole covariance, noise included, that would fit the residuals best.

        Args:
            method: ``"cv"`` is the mean square of the standardised residuals, and ``"ml"`` that of the
                whitened ones, which for a partition is the maximum likelihood estimate.
        """
        if _is_ml(method):
            return self._whitening.quadratic() / self._whitening.rank
        return (self._cv.residuals.square() / self._cv.variance).mean(-1)

    def scale_variance(self, method: str = "ml") -> Tensor:
        """The variance of :meth:`scale_estimate` if the true factor is 1; if it is c, c² times this."""
        cv = self._cv
        if _is_ml(method):
            return cv.variance.new_full(cv.system.batch, 2 / self._whitening.rank)
        weights = cv.variance.reciprocal().unsqueeze(-1)
        return 2 * (weights.mT @ cv.covariance().square() @ weights)[..., 0, 0] / cv.count**2

    def compare(self, other: CVResult, criterion: str = "pseudo") -> Comparison:
        """How much better this model scores than another on the same folds, with a standard error.

        Args:
            criterion: ``"pseudo"``, ``"mse"`` or ``"crps"``.
        """
        if not isinstance(other, CVResult):
            raise TypeError(f"can compare only with another CVResult, got a {type(other).__name__}")
        return compare(self._cv, other._cv, criterion)

    def summary(self, level: float = 0.95, worst: int = 5) -> Summary:
        """Errors, coverage of ``level`` intervals, the χ² test and the ``worst`` folds, as text or HTML."""
        return summarise(self, level, worst)

    def to_frame(self) -> Any:
        """A pandas ``DataFrame`` with a row for each entry, task and batch member."""
        return to_frame(self)

    def __repr__(self) -> str:
        return f"CVResult(residuals of shape {tuple(self.residuals.shape)}, {self.folds!r})"

    @lazy
    def _whitening(self) -> Whitening:
        return whitening(self._cv)

    @property
    def _width(self) -> int:
        return self._cv.system.cells.width

    def _shaped(self, values: Tensor) -> Tensor:
        if self._cv.layout.slots is not None:
            values = _with_gaps(values, self._cv.layout.slots, self._width * len(self.index), 1)
        return values.unflatten(-1, (-1, self._width)) if self._cv.system.cells.tasks else values


def _with_gaps(values: Tensor, slots: Tensor, size: int, dimensions: int) -> Tensor:
    for dim in range(-dimensions, 0):
        shape = list(values.shape)
        shape[dim] = size
        values = values.new_full(shape, torch.nan).index_copy(dim, slots, values)
    return values


def _is_ml(method: str) -> bool:
    if method not in ("cv", "ml"):
        raise ValueError(f"unknown method {method!r}: give 'cv' or 'ml'")
    return method == "ml"
