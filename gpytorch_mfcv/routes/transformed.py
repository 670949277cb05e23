"""Gaussian predictions of y as predictions of t(y), for a monotone t."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Transform, constraints

from ..held_out.dependence import Dependence
from ..runtime.lazy import lazy
from ..runtime.memory import chunk_length
from .base import LOG_2PI, Predictions

NODES = 96  # enough for the variance of a log-normal distribution whose logarithm has a standard deviation of 4
NODES_BELOW = 48
REACH = 9.0  # standard deviations


class Transformed(Predictions):
    """
    Args:
        numbers: "target", "mean", "variance", "crps", "log_slope" (log |t'| at the target) and "sign" (that of t').
            The keys are part of the stored format.
    """

    family = "continuous"
    limitation = "after transformed(), where the residuals are not Gaussian: ask the result that it was made from"

    def __init__(self, inner: Predictions, numbers: dict[str, Tensor]) -> None:
        super().__init__(inner.folds, inner.cells, inner.batch, inner.device)
        self.inner = inner
        self.numbers = numbers
        self.route = inner.route
        self.has_fold_density = inner.has_fold_density
        self.target = numbers["target"]
        self.mean = numbers["mean"]
        self.variance = numbers["variance"]
        self.residuals = self.target - self.mean

    @classmethod
    def of(cls, inner: Predictions, transform: Any) -> Transformed:
        if not isinstance(transform, Transform) or transform.domain.event_dim:
            raise TypeError(
                "transformed takes a torch.distributions.Transform of each value on its own, such as ExpTransform(); "
                f"got {transform!r}"
            )
        if isinstance(inner, Transformed):
            raise ValueError("this result is already transformed: join the two in a ComposeTransform, and give that")
        inner.require_gaussian("transformed()")
        target = inner.target.double()
        moved = transform(target)
        log_slope = transform.log_abs_det_jacobian(target, moved).expand_as(target)
        sign = _direction(transform, target, moved)
        length = chunk_length(target, target[..., 0].numel() * NODES, 2, 8)
        given = (inner.mean.double(), inner.variance.double().sqrt().expand_as(target), target)
        parts = [_moments(transform, sign, *chunk) for chunk in zip(*(x.split(length, -1) for x in given), strict=True)]
        mean, variance, crps = (torch.cat(column, -1) for column in zip(*parts, strict=True))
        if not (mean + log_slope).isfinite().all():
            raise ValueError(
                f"{transform} gives no finite mean or slope for some predictions: is it the transform from the "
                "model's targets to yours, and not the reverse? If you also standardised them, call unstandardize first"
            )
        numbers = {"target": moved, "mean": mean, "variance": variance, "crps": crps, "log_slope": log_slope}
        return cls(inner, {name: x.to(inner.residuals.dtype) for name, x in (numbers | {"sign": sign}).items()})

    @property
    def in_model_space(self) -> Predictions:
        return self.inner

    @lazy
    def fold_quadratic(self) -> Tensor:
        return self.inner.fold_quadratic

    @lazy
    def fold_logdet(self) -> Tensor:
        return self.inner.fold_logdet + 2 * self.layout.sum_by_fold(self.numbers["log_slope"])

    def log_scores(self) -> Tensor:
        return self.inner.log_scores() - self.numbers["log_slope"]

    def crps(self) -> Tensor:
        return self.numbers["crps"]

    def quantile_residuals(self) -> Tensor:
        return self.numbers["sign"] * self.inner.quantile_residuals()

    def latent_mean(self) -> Tensor:
        return self.inner.latent_mean()

    def latent_variance(self) -> Tensor:
        return self.inner.latent_variance()

    def fold_covariance(self, j: int) -> Tensor:
        raise self.lacks("the covariance within a fold")

    def measure_dependence(self) -> Dependence | None:
        return None if self.inner.dependence is None else self.inner.dependence.for_other_errors()

    def in_units(self, scale: Tensor, shift: Tensor) -> Transformed:
        scale, shift = (x[..., self.layout.cell].to(self.target) for x in (scale, shift))
        numbers = {name: shift + scale * self.numbers[name] for name in ("target", "mean")}
        numbers |= {"variance": scale.square() * self.variance, "crps": scale * self.numbers["crps"]}
        return Transformed(self.inner, self.numbers | numbers | {"log_slope": self.numbers["log_slope"] + scale.log()})


def _direction(transform: Transform, target: Tensor, moved: Tensor) -> Tensor:
    """1 or −1 for each value. A transform may have parameters for each batch member."""
    steps = moved.detach().gather(-1, target.argsort(-1)).diff(dim=-1)
    slack = 1e-9 * moved.detach().abs().amax(-1, keepdim=True)
    rises, falls = ((sign * steps >= -slack).all(-1, keepdim=True) for sign in (1, -1))
    if not (moved.isfinite().all() and (rises | falls).all()):
        raise ValueError(f"{transform} is not finite and monotone on the targets, so it cannot change their units")
    return torch.where(rises, 1.0, -1.0).to(target).expand_as(target)


def _moments(transform: Transform, sign: Tensor, mean: Tensor, deviation: Tensor, target: Tensor) -> tuple[Tensor, ...]:
    """The mean, the variance and the CRPS. For a rising t, that is 2 E(y − X)⁺ + E X − y − E X (2 F(X) − 1)."""

    def column(values: np.ndarray) -> Tensor:
        return mean.new_tensor(values).view(-1, *[1] * mean.ndim)

    def at(z: Tensor) -> Tensor:
        points = mean + deviation * z
        return transform(points.clamp_min(0) if transform.domain is constraints.positive else points)

    z, weights = map(column, np.polynomial.hermite_e.hermegauss(NODES))
    weights = weights / weights.sum()
    values = at(z)
    average = (weights * values).sum(0)
    variance = (weights * (values - average).square()).sum(0)
    spread = (weights * (values - average) * torch.erf(z / 2**0.5)).sum(0)
    y = transform(target)
    half = (((target - mean) / deviation).clamp(-REACH, REACH) + REACH) / 2
    nodes, widths = map(column, np.polynomial.legendre.leggauss(NODES_BELOW))
    z = half * (1 + nodes) - REACH
    below = (half * widths * (-(z.square() + LOG_2PI) / 2).exp() * (y - at(z))).sum(0)
    return average, variance, sign[..., :1] * (2 * below + average - y - spread)
