"""What ``fit`` returns."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from gpytorch import Module
from gpytorch.distributions import MultivariateNormal
from torch import Tensor

from ..aliases import ArrayLike, FoldsLike, InputsLike, LabelsLike, TrendLike
from ..cross_validation import cross_validate
from ..folds.folds import Folds, rows_of
from ..prediction import predict
from ..results import formats
from ..results.marginals import Marginals
from ..results.result import CVResult
from ..routes.neighbors.rule import Neighbors

TOO_HOPEFUL = (
    "The model was fine-tuned on these same folds, so this score is too hopeful: assess it on other folds, or fit it "
    "again in each fold with refit=."
)


class Fitted:
    """A fitted model, with the trend and the neighbours that it was fitted with. :func:`fit` makes it.

    Attributes:
        model: The model that was given to :func:`fit`, and not a copy.
        converged: Whether every stage of the fit reached an optimum.
        trend: That of the fit.
        neighbors: Those of the fit.
        folds: Those that the model was fine-tuned on, or ``None``.
    """

    __module__ = "gpytorch_mfcv"  # the name under which it is pickled

    def __init__(
        self,
        model: Module,
        converged: bool,
        value: Tensor | Callable[[], Tensor],
        trend: TrendLike,
        neighbors: Neighbors | None,
        folds: Folds | None,
    ) -> None:
        self.model = model
        self.converged = converged
        self.trend = trend
        self.neighbors = neighbors
        self.folds = folds
        self._value = value

    @property
    def value(self) -> Tensor:
        """What the last stage maximised, as :class:`MultiFoldCVLoss` gives it at the fitted values, on all rows.

        After a fit by minibatches it is computed when first read, which takes one pass over the data.
        """
        if not isinstance(self._value, Tensor):
            self._value = self._value()
        return self._value

    def cross_validate(self, folds: FoldsLike = None, *, groups: LabelsLike | None = None) -> CVResult:
        """Assess the model, with the trend and the neighbours of the fit.

        Args:
            folds: Anything that :class:`Folds` takes. By default, ten random folds.
            groups: One label per row, as for :func:`~gpytorch_mfcv.cross_validate`.

        Returns:
            The held-out predictions. If the model was fine-tuned on these folds, a note says that they flatter it.
        """
        result = cross_validate(self.model, folds, self.trend, groups=groups, neighbors=self.neighbors)
        if self.folds is not None and _share_most(result.folds, self.folds):
            result.notes = (*result.notes, TOO_HOPEFUL)
        return result

    def predict(
        self, x: InputsLike, *, observation_noise: bool | float | ArrayLike = False
    ) -> MultivariateNormal | Marginals:
        """Predict at new inputs, with the trend and the neighbours of the fit.

        Args:
            x: The new inputs, with the columns of the training inputs.
            observation_noise: ``True`` adds the model's own noise. Variances in the units of the targets may be given.

        Returns:
            The posterior or, with neighbours, the mean and the variance of each point.
        """
        options: dict[str, Any] = {"trend": self.trend, "neighbors": self.neighbors}
        return predict(self.model, x, observation_noise=observation_noise, **options)

    def __repr__(self) -> str:
        parts = [type(self.model).__name__, "converged" if self.converged else "not converged"]
        if self.trend is not None:
            parts.append(f"trend={self.trend!r}" if isinstance(self.trend, str) else "with a trend")
        if self.neighbors is not None:
            parts.append(f"neighbors={self.neighbors}")
        if self.folds is not None:
            parts.append(f"fine-tuned on {len(self.folds)} folds")
        return f"Fitted({', '.join(parts)})"

    def __getstate__(self) -> dict[str, Any]:
        return formats.stamped(vars(self) | {"_value": self.value})

    def __setstate__(self, state: dict[str, Any]) -> None:
        formats.check_format(state, "fit")
        vars(self).update({name: value for name, value in state.items() if name != "format"})


def _share_most(assessed: Folds, tuned: Folds) -> bool:
    """Whether at least half of the folds of either score the same rows as a fold of the other, in any order."""
    if assessed.n != tuned.n:
        return False
    marks = np.random.default_rng(0).integers(2**62, size=assessed.n, dtype=np.uint64)
    scored = [rows_of(folds).scored for folds in (assessed, tuned)]
    sums = [np.add.reduceat(marks[rows.values], rows.starts[:-1]) for rows in scored]
    return 2 * len(np.intersect1d(sums[0], sums[1])) >= min(len(assessed), len(tuned))
