"""The normal distribution, and Student's t, whose tails are heavier."""

from __future__ import annotations

import math
from statistics import NormalDist

import numpy as np
import scipy
import torch
from torch import Tensor

from .._support.host import to_numpy
from .._support.lazy import cached
from ..exact.algebra.triangular import LOG_2PI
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


class Student(Predictive):
    """Student's t about given means. Torch lacks its distribution function, so SciPy computes that on the host.

    Args:
        scale: The width of each distribution, which is less than its standard deviation.
        freedom: The degrees of freedom of each, above 2.
        latent_variance: The variance of the function behind the observations, if that is known.
    """

    kind = "student"
    can_be_warped = True
    limitation = "after calibration, which describes each row on its own: use score('log'), or the uncalibrated fit"

    def __init__(
        self,
        mean: Tensor,
        scale: Tensor,
        freedom: Tensor,
        target: Tensor | None = None,
        latent_variance: Tensor | None = None,
    ) -> None:
        self.mean = mean
        self.variance = scale.square() * freedom / (freedom - 2)
        self.target = target
        self._scale = scale
        self._freedom = freedom
        self._latent_variance = latent_variance

    def log_density(self, y: Tensor | None = None) -> Tensor:
        return (self._log_kernel(self._standard(y)) - self._scale.log()).to(self.mean.dtype)

    def quantile(self, q: float) -> Tensor:
        distinct, codes = self._distinct
        return self.mean + self._scale * self.mean.new_tensor(scipy.special.stdtrit(distinct, q)[codes])

    def at_residuals(self, residuals: Tensor) -> Tensor:
        """Give the observations that have these quantile residuals, ``(..., values)``."""
        tails = to_numpy(torch.special.ndtr(-residuals.abs()))
        t = scipy.special.stdtrit(to_numpy(self._freedom.double()), tails)
        return self.mean - residuals.sign() * self._scale * self.mean.new_tensor(t)

    def quantile_residual(self, y: Tensor | None = None) -> Tensor:
        t = self._standard(y)
        return (-t.sign() * torch.special.ndtri(self._tail(t).clamp_min(1e-300))).to(self.mean.dtype)

    def crps(self, y: Tensor | None = None) -> Tensor:
        """Compute E|Y − y| − E|Y − Y'| / 2, each of which has a closed form."""
        t = self._standard(y)
        freedom = self._freedom.double()
        density = self._log_kernel(t).exp()
        to_observation = t.abs() * (1 - 2 * self._tail(t)) + 2 * density * (freedom + t.square()) / (freedom - 1)
        log_ratio = _log_half_beta(freedom - 0.5) - 2 * _log_half_beta(freedom / 2)
        to_another = 2 * freedom.sqrt() * log_ratio.exp() / (freedom - 1)
        return self._scale * (to_observation - to_another).to(self.mean.dtype)

    def latent_variance(self) -> Tensor:
        return super().latent_variance() if self._latent_variance is None else self._latent_variance.clone()

    def fields(self) -> dict[str, object]:
        shape = {"mean": self.mean, "scale": self._scale, "freedom": self._freedom}
        return shape | {"target": self.target, "latent_variance": self._latent_variance}

    @cached
    def _distinct(self) -> tuple[np.ndarray, np.ndarray]:
        """The few different degrees of freedom, and which of them each value has."""
        distinct, codes = np.unique(to_numpy(self._freedom.double()), return_inverse=True)
        return distinct, codes.reshape(self._freedom.shape)

    def _standard(self, y: Tensor | None) -> Tensor:
        return (self.errors(y) / self._scale).double()

    def _log_kernel(self, t: Tensor) -> Tensor:
        """Compute the log density at a scale of 1."""
        return torch.distributions.StudentT(self._freedom.double(), validate_args=False).log_prob(t)

    def _tail(self, t: Tensor) -> Tensor:
        return t.new_tensor(scipy.special.stdtr(to_numpy(self._freedom.double()), -np.abs(to_numpy(t))))


def _log_half_beta(x: Tensor) -> Tensor:
    """Compute log B(1/2, x)."""
    return math.lgamma(0.5) + x.lgamma() - (x + 0.5).lgamma()
