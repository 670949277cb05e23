"""Student's t distribution, whose tails are heavier than the normal ones."""

from __future__ import annotations

import math

import numpy as np
import scipy
import torch
from torch import Tensor

from ..runtime.host import to_numpy
from ..runtime.lazy import cached
from .predictive import Predictive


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
        freedom = self._freedom.double()
        return -(freedom + 1) / 2 * (t.square() / freedom).log1p() - freedom.log() / 2 - _log_half_beta(freedom / 2)

    def _tail(self, t: Tensor) -> Tensor:
        return t.new_tensor(scipy.special.stdtr(to_numpy(self._freedom.double()), -np.abs(to_numpy(t))))


def _log_half_beta(x: Tensor) -> Tensor:
    """Compute log B(1/2, x)."""
    return math.lgamma(0.5) + x.lgamma() - (x + 0.5).lgamma()
