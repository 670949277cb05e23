"""The interface that the entry points use for a model of any kind, which they call a subject."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np
import torch
from gpytorch.distributions import MultivariateNormal
from gpytorch.models import GP
from torch import Tensor

from ..aliases import ArrayLike, InputsLike, Keywords, TrendLike
from ..approximate.neighbors.neighborhoods import Neighbors
from ..exact.algebra.symmetric import KeptFactor
from ..folds.cells import Cells
from ..folds.fold_rows import FoldRows
from ..held_out.predictive import Predictive
from ..held_out.record import Caller, HeldOut
from ..models.kernels.points import side_by_side
from ..models.support import broadcasts
from ..results.calibration.calibration import Calibration
from ..tables.copies import Copies
from .fit import Fit, Kept
from .recipe import Recipe, Refit


class Rows(NamedTuple):
    """The data as far as folds need them.

    Attributes:
        inputs: The inputs of the model, if they are tensors.
        x, y: What a splitter is shown.
    """

    cells: Cells
    device: torch.device
    inputs: Sequence[Tensor]
    x: Any
    y: Any


ReadFolds = Callable[[Rows], FoldRows]
Designs = Callable[[np.ndarray], list[FoldRows]]  # It takes the rows as points, and gives the folds to choose among.


@dataclass(frozen=True, eq=False)
class Subject:
    """A model with the arguments of one call. ``subject_of`` chooses the subclass, which refuses what it cannot use.

    It may keep what it has read of the model, so it must not outlive the call.

    Attributes:
        keywords: Any ``data`` and ``likelihood``, and the keywords of that likelihood.
        calibration: The calibration of a calibrated fit. The methods here ignore it, and those in ``calibrated`` apply
            it.
        is_for_calibration: Whether folds must be predicted just as new rows are. Inducing points then get the
            diagonal correction that GPyTorch adds in eval mode.
        inducing: The number of inducing points through which an estimator's fit predicts, if it does.
        copies: The copied rows of a fit, which its predictions count once.
        groups: The number of each row's group, for an estimator that asks for them through scikit-learn's routing.
        kept: What a fit keeps between its predictions.
        shares_factor: Whether folds use the factor that it keeps. Their result then holds on to that.
        objective: What a fit without folds maximises, for a reader.
        takes_values_of_new_rows: Whether the keywords of :meth:`predict` describe the new rows.
    """

    model: GP
    trend: TrendLike
    neighbors: Neighbors | None
    keywords: Keywords
    calibration: Calibration | None = None
    is_for_calibration: bool = False
    inducing: int | None = None
    copies: Copies | None = None
    groups: np.ndarray | None = None
    kept: Kept | None = None
    shares_factor: bool = False

    objective: ClassVar[str] = "log likelihood"
    takes_values_of_new_rows: ClassVar[bool] = False

    @property
    def kept_factor(self) -> KeptFactor | None:
        return None if self.kept is None else self.kept.factor

    @property
    def assesses_itself(self) -> bool:
        """Whether it is one of our estimators without new data, whose own ``cross_validate`` is then called."""
        return False

    @property
    def is_dirichlet(self) -> bool:
        """Whether it is a classifier that is made of a regression for each class."""
        return False

    def members(self) -> list[Subject] | None:
        """Give a subject for each model of a list, or ``None`` if this is one model."""
        return None

    def refit_for(self, refit: bool | Callable[..., object] | None, n_jobs: int | None) -> Refit | None:
        """Check the arguments of ``cross_validate``, and say how each fold is fitted. ``refit`` may be unstated."""
        raise NotImplementedError

    def without_copies(self) -> Subject:
        """Give a subject whose model holds each copied row once."""
        return self

    def rows(self) -> Rows:
        raise NotImplementedError

    def known_targets(self) -> Tensor:
        """Give the observed targets, in the units of the model's Gaussian predictions."""
        return self.rows().y

    def hold_out(self, folds: FoldRows, refit: Refit | None, caller: Caller) -> HeldOut:
        raise NotImplementedError

    def check_fit(self, options: dict[str, object]) -> None:
        """Refuse those of the arguments of ``fit`` that this kind of model cannot use."""
        raise self._needs_gpytorch()

    def fit(self, recipe: Recipe, read_folds: ReadFolds) -> list[Fit]:
        """Fit the model in place, or each model of a list. If that fails, nothing is changed."""
        raise self._needs_gpytorch()

    def predict(
        self, x: InputsLike, observation_noise: bool | float | ArrayLike, keywords: Keywords
    ) -> MultivariateNormal | Predictive:
        """Predict at new inputs: jointly if that can be done, and else each point on its own."""
        raise self._needs_gpytorch()

    def predict_mean(self, x: Tensor) -> Tensor:
        """Predict the mean alone, at the encoded rows of an estimator."""
        return self.predict(x, False, {}).mean

    def matching(self, target_x: InputsLike, designs: Designs) -> FoldRows:
        """Choose the folds under which cross-validation is as hard as predicting at these inputs."""
        raise self._needs_gpytorch()

    def check_calibration(self) -> None:
        """Refuse a model that cannot be calibrated."""
        raise self._needs_gpytorch()

    def input_columns(self, x: InputsLike) -> Tensor | None:
        """Put new inputs side by side, as a provenance holds those of the training rows."""
        return None

    def _needs_gpytorch(self) -> TypeError:
        return TypeError(
            f"expected a GPyTorch model, got a {type(self.model).__name__}: call an estimator's own fit and predict, "
            "and assess it with cross_validate"
        )


def input_columns(inputs: Sequence[Tensor], rows: int, batch: torch.Size) -> Tensor | None:
    """Put the inputs side by side, if they have a row for each row and a batch that the result has too."""
    if not inputs or any(x.ndim < 2 or x.shape[-2] != rows for x in inputs):
        return None
    columns = side_by_side([x.detach() for x in inputs])
    is_in_batch = columns.ndim - 2 <= len(batch) and broadcasts(columns.shape[:-2], batch)
    return columns if is_in_batch else None
