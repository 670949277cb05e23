"""What ``predict`` gives with ``neighbors=``, and for new observations of a variational model."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from torch import Tensor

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
    pass


@dataclass(frozen=True)
class Marginals:
    """Predictions of each point on its own. The covariance between points is not known.

    Attributes:
        mean: ``(..., points)``.
        variance: ``(..., points)``, with noise only if ``observation_noise`` was given.
        probabilities: For new observations of classes, that of each, ``(points, classes)``.
    """

    mean: Tensor
    variance: Tensor
    probabilities: Tensor | None = None

    @property
    def stddev(self) -> Tensor:
        """The standard deviation of each point."""
        return self.variance.sqrt()

    def confidence_region(self) -> tuple[Tensor, Tensor]:
        """Two standard deviations on either side of the mean, as in GPyTorch.

        Returns:
            The lower and the upper ends.
        """
        return self.mean - 2 * self.stddev, self.mean + 2 * self.stddev

    def __getattr__(self, name: str) -> Any:
        if name in JOINT:
            raise NoJointDistribution(
                f"there is no joint covariance, and so no {name}: each point is predicted on its own here, as with "
                "neighbors=. Use mean and variance, or the exact route"
            )
        raise AttributeError(f"'Marginals' object has no attribute {name!r}")
