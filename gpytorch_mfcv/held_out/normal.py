"""The normal distribution."""

from __future__ import annotations

import math
from statistics import NormalDist

import torch
from torch import Tensor

from ..algebra.triangular import LOG_2PI
from .predictive import Predictive


def log_density(errors: Tensor, variance: Tensor) -> Tensor:
    """Compute the log density of each error on its own."""
    return -0.5 * (errors.square() / variance + variance.log() + LOG_2PI)


def crps(errors: Tensor, variance: Tensor) -> Tensor:
    """Compute σ (z erf(z/√2) + 2φ(z) − 1/√π), where z is the error over σ."""
    deviation = variance.sqrt()
    z = errors / deviation
    density = torch.exp(-0.5 * (z.square() + LOG_2PI))
    return deviation * (z * torch.erf(z / math.sqrt(2)) + 2 * density - 1 / math.sqrt(math.pi))


class Normal(Predictive):
    """Normal distributions of given means and variances.

    Args:
        latent_variance: The part of the variance that is not noise, if that is known.
    """

    kind = "normal"
    is_normal = True
    can_be_warped = True
    limitation = (
        "where each row is predicted on its own, as by a variational model or another library's: use score('log'), "
        "or the summary"
    )

    def __init__(
        self, mean: Tensor, variance: Tensor, target: Tensor | None = None, latent_variance: Tensor | None = None
    ) -> None:
        self.mean = mean
        self.variance = variance
        self.target = target
        self._latent_variance = latent_variance

    def log_density(self, y: Tensor | None = None) -> Tensor:
        return log_density(self.errors(y), self.variance)

    def quantile(self, q: float) -> Tensor:
        return self.mean + NormalDist().inv_cdf(q) * self.variance.sqrt()

    def quantile_residual(self, y: Tensor | None = None) -> Tensor:
        return self.errors(y) * self.variance.rsqrt()

    def crps(self, y: Tensor | None = None) -> Tensor:
        return crps(self.errors(y), self.variance)

    def latent_variance(self) -> Tensor:
        return super().latent_variance() if self._latent_variance is None else self._latent_variance.clone()

    def fields(self) -> dict[str, object]:
        return {
            "mean": self.mean,
            "variance": self.variance,
            "target": self.target,
            "latent_variance": self._latent_variance,
        }
