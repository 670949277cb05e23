"""Predictions at new inputs, each on its own."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._support.host import to_numpy
from .._support.lazy import cached
from .._support.storage import formats
from ..aliases import ArrayLike, State
from ..held_out.categorical import Categorical
from ..held_out.normal import Normal
from ..held_out.predictive import Predictive, Unavailable
from ..held_out.stored import predictive_state, restore_predictive
from ..models.inputs import as_tensor
from ..models.support import check_finite

TWO_DEVIATIONS = math.erf(math.sqrt(2))  # A normal distribution has this probability within two standard deviations.

JOINT = [
    "covariance_matrix",
    "lazy_covariance_matrix",
    "precision_matrix",
    "scale_tril",
    "sample",
    "rsample",
    "log_prob",
    "entropy",
]


class NoJointDistribution(AttributeError, ValueError):
    """A joint distribution was asked of predictions that were made one point at a time."""


@dataclass(frozen=True)
class Marginals:
    """The predicted distribution of each point on its own. The covariance between points is not known.

    :func:`predict` gives it with ``neighbors=`` and for new observations of a variational model, and so does
    ``GPRegressor.predict_distribution``. It need not be normal: that of counts has whole numbers as its quantiles.

    Attributes:
        mean: The mean of each point, ``(..., points)``.
        variance: Its variance, with noise only if ``observation_noise`` was given.
        probabilities: The probability of each class, ``(points, classes)``, if the observations are classes.
    """

    __module__ = "gpytorch_mfcv"  # the name under which it is pickled

    mean: Tensor
    variance: Tensor
    probabilities: Tensor | None = None

    @property
    def stddev(self) -> Tensor:
        """The standard deviation of each point."""
        return self.variance.sqrt()

    def interval(self, level: float = 0.95) -> tuple[Tensor, Tensor]:
        """Give a central interval for each point. Classes have none.

        Args:
            level: The probability of each interval. That of a count includes its ends, and so holds at least this.

        Returns:
            The lower and the upper ends, each in the shape of ``mean``.

        Example:
            >>> import numpy as np
            >>> from gpytorch_mfcv.estimators import GPRegressor
            >>> x = np.linspace(0, 1, 40)[:, None]
            >>> y = np.exp(3 * x[:, 0] + np.cos(40 * x[:, 0] ** 2))
            >>> low, high = GPRegressor(transform="log").fit(x, y).predict_distribution(x).interval(0.9)
            >>> bool(low.min() > 0)
            True
        """
        return self._predictive.interval(level)

    def quantile(self, q: float | ArrayLike) -> Tensor:
        """Find the value that each point stays at or below with a given probability. Classes have none.

        Args:
            q: A probability between 0 and 1, or a list of them.

        Returns:
            The quantiles in the shape of ``mean``. A list adds a first dimension, as in ``torch.quantile``.
        """
        levels = to_numpy(q)
        is_numbers = levels.dtype.kind in "iuf" and levels.ndim <= 1 and levels.size > 0
        if not (is_numbers and ((levels > 0) & (levels < 1)).all()):
            raise ValueError(f"q must lie between 0 and 1, such as 0.9, or list such numbers; got {q!r}")
        quantiles = [self._predictive.quantile(float(level)) for level in np.ravel(levels)]
        return torch.stack(quantiles) if levels.ndim else quantiles[0]

    def log_density(self, y: float | ArrayLike) -> Tensor:
        """Score an observation of each point, on its own.

        Args:
            y: A value for each point, or one for all. Classes are given by their numbers, from 0.

        Returns:
            The log density or, for counts and classes, the log probability, in the shape of ``mean``. It is minus
            infinity for a value that the distribution cannot give.
        """
        values = as_tensor(y, self.mean, "y").to(self.mean.dtype)
        if values.shape != self.mean.shape[max(self.mean.ndim - values.ndim, 0) :]:
            raise ValueError(
                f"y has shape {tuple(values.shape)}, but the predictions have {tuple(self.mean.shape)}: give one "
                "value for each point"
            )
        check_finite(values.reshape(values.shape or 1), "y", "drop that point")
        return self._predictive.log_density(values.expand_as(self.mean))

    def confidence_region(self) -> tuple[Tensor, Tensor]:
        """Give two standard deviations on either side of the mean, as GPyTorch does.

        A distribution that is not normal gives its central interval of the same probability, 95.4%, if it has one.

        Returns:
            The lower and the upper ends.
        """
        if not self._predictive.is_normal:
            with suppress(Unavailable):
                return self.interval(TWO_DEVIATIONS)
        return self.mean - 2 * self.stddev, self.mean + 2 * self.stddev

    @cached
    def _predictive(self) -> Predictive:
        """The distribution of marginals that were built from their fields alone."""
        return Normal(self.mean, self.variance) if self.probabilities is None else Categorical(self.probabilities)

    def __getstate__(self) -> State:
        return formats.stamped({"predictive": predictive_state(self._predictive)})

    def __setstate__(self, state: State) -> None:
        predictive = restore_predictive(formats.opened(state, "prediction")["predictive"])
        vars(self).update(vars(marginals_of(predictive)))

    def __getattr__(self, name: str) -> Any:
        if name in JOINT:
            raise NoJointDistribution(
                f"there is no joint covariance, and so no {name}: each point is predicted on its own here, as with "
                "neighbors=. Use mean and variance, or the exact route"
            )
        raise AttributeError(f"'Marginals' object has no attribute {name!r}")


def marginals_of(predictive: Predictive) -> Marginals:
    marginals = Marginals(predictive.mean, predictive.variance, predictive.probabilities)
    vars(marginals)["_predictive"] = predictive
    return marginals
