"""The way back from a Box-Cox power of the targets."""

from __future__ import annotations

import math

import torch
from torch import Tensor
from torch.distributions import Transform, constraints

MARGIN = 0.1  # Targets that are not all positive are shifted to this many standard deviations above 0.


class InversePower(Transform):
    """The transform from w = (((y + shift) / unit)^power − 1) / power back to y. Stored results name this class.

    Args:
        knee: If targets may be negative, the least of those that were seen. Below it the transform goes on as a
            straight line, so that every number has a density. If it is ``None``, nothing negative is predicted.

    Attributes:
        mean_factor: The factor on the predicted means. No power makes targets with many zeros normal, and the means
            would then miss their total.
    """

    domain = constraints.real
    sign = 1
    mean_factor = 1.0

    def __init__(self, power: float, shift: float, unit: float, knee: float | None) -> None:
        super().__init__()
        self.power = power
        self.shift = shift
        self.unit = unit
        self.knee = knee
        self.codomain = constraints.nonnegative if knee is None else constraints.real

    @classmethod
    def for_targets(cls, y: Tensor, power: float, least: float) -> InversePower:
        """Take the geometric mean as the unit, so that the Jacobian of the targets is the same for every power.

        Args:
            least: A number with the sign of the least target that must have a density.
        """
        lowest = min(y.min().item(), 0.0)
        shift = 0.0 if least > 0 else MARGIN * (y.std(correction=0).item() or 1.0) - lowest
        return cls(power, shift, (y + shift).log().mean().exp().item(), lowest if least < 0 else None)

    def with_power(self, power: float) -> InversePower:
        return InversePower(power, self.shift, self.unit, self.knee)

    def is_zero(self, x: Tensor) -> Tensor:
        """Flag the values that are taken to 0 together with all below them, so that 0 has a probability of its own."""
        if self.knee is not None:
            return torch.zeros_like(x, dtype=torch.bool)
        return x <= self._inverse(x.new_zeros(())) + 100 * torch.finfo(x.dtype).eps

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        return math.log(self.unit) + (1 - self.power) * self._log_ratio(y)

    def __repr__(self) -> str:
        return f"the power {self.power:.3g}"

    def _inverse(self, y: Tensor) -> Tensor:
        logs = self._log_ratio(y)
        curved = torch.expm1(self.power * logs) / self.power if self.power else logs
        if self.knee is None:
            return curved
        return curved + (y - self.knee).clamp_max(0) / self.log_abs_det_jacobian(curved, y).exp()

    def _call(self, x: Tensor) -> Tensor:
        logs = (self.power * x).clamp_min(-1).log1p() / self.power if self.power else x
        curved = self.unit * logs.exp() - self.shift
        if self.knee is None:
            return curved.clamp_min(0)
        knee = x.new_tensor(self.knee)
        bend = self._inverse(knee)
        return torch.where(x < bend, knee + (x - bend) * self.log_abs_det_jacobian(bend, knee).exp(), curved)

    def _log_ratio(self, y: Tensor) -> Tensor:
        above_knee = y if self.knee is None else y.clamp_min(self.knee)
        return ((above_knee + self.shift) / self.unit).log()
