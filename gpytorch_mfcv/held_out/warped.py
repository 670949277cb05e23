"""The distribution of t(y), for a normal or a Student y and a monotone t. The log-normal distribution is one."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np
import torch
from torch import Tensor
from torch.distributions import ExpTransform, Transform, constraints

from .._support.memory import chunk_length
from .._support.problems import warn
from .._support.storage.formats import LOST, sealed, unsealed
from .normal import LOG_2PI
from .power import InversePower
from .predictive import Predictive, Unavailable

# These nodes suffice for the variance of a log-normal distribution whose logarithm has a standard deviation of 4.
NODES = 96
NODES_BELOW = 48
REACH = 9.0  # The quadrature reaches this many standard deviations.
# A warped Student's t may have no mean. So its moments and its CRPS are those of its quantiles at these levels, none of
# which may lie further beyond the known targets, or beyond its own median, than so many times the targets' range.
LEVELS = (np.arange(100) + 0.5) / 100
MOST_RANGES = 3


class Warped(Predictive):
    """A distribution through a transform t. :meth:`of` makes it.

    Args:
        inner: The distribution before the transform.
        numbers: The "mean", the "variance" and the "sign" of t'. With held-out targets, also the "target", its "crps"
            and the "log_slope", which is log |t'| there. If the inner distribution is not normal, also the "low" and
            the "high" bound of its quantiles. Under a fitted power, "is_zero" is 1 for a target of 0 that has a
            probability of its own. The keys are part of the stored format.
    """

    kind = "warped"
    limitation = (
        "after transformed() or under a transform that is not linear, where the residuals are not Gaussian: ask the "
        "result that it was made from, or a model of the transformed targets"
    )

    def __init__(self, inner: Predictive, transform: Transform | bytes | None, numbers: dict[str, Tensor]) -> None:
        self._inner = inner
        self._transform = transform
        self._numbers = numbers
        self.mean = numbers["mean"]
        self.variance = numbers["variance"]
        self.target = numbers.get("target")

    @classmethod
    def of(cls, inner: Predictive, transform: Transform, known: Tensor | None = None) -> Warped:
        """Warp a distribution. ``known`` holds targets before the transform, by default its own."""
        if not isinstance(transform, Transform) or transform.domain.event_dim:
            raise TypeError(
                "transformed takes a torch.distributions.Transform of each value on its own, such as ExpTransform(); "
                f"got {transform!r}"
            )
        if inner.unwarped is not inner:
            raise ValueError("this result is already transformed: join the two in a ComposeTransform, and give that")
        if not inner.can_be_warped:
            raise inner.lacks("transformed()")
        bounds = {} if inner.is_normal else _bounds(transform, inner, inner.observed(known))
        if inner.target is None:
            numbers = {"sign": transform.sign * torch.ones_like(inner.mean), **_moments(transform, inner, bounds)}
        else:
            numbers = _with_targets(transform, inner, inner.target.double(), bounds)
        numbers |= bounds
        if isinstance(transform, InversePower):
            numbers["mean"] = transform.mean_factor * numbers["mean"]
        return cls(inner, transform, {name: values.to(inner.mean.dtype) for name, values in numbers.items()})

    @property
    def unwarped(self) -> Predictive:
        return self._inner

    @property
    def transform(self) -> Transform:
        return self._opened("the transform")

    def log_density(self, y: Tensor | None = None) -> Tensor:
        if y is None:
            return self._inner.log_density() - self._numbers["log_slope"]
        transform = self._opened("the density of other observations")
        x = transform.inv(y)
        density = self._inner.log_density(x) - transform.log_abs_det_jacobian(x, y)
        # No density exists at 0, but a probability does.
        if isinstance(transform, InversePower) and not transform.shift:
            density = torch.where(y == 0, torch.special.log_ndtr(self._inner.quantile_residual(x)), density)
        return torch.where(x.isfinite() & transform.codomain.check(y), density, -torch.inf)

    def quantile(self, q: float) -> Tensor:
        transform = self._opened("a quantile or an interval")
        x = torch.where(self._numbers["sign"] > 0, self._inner.quantile(q), self._inner.quantile(1 - q))
        return _applied(transform, x)

    def quantile_residual(self, y: Tensor | None = None) -> Tensor:
        x, is_zero = None, self._numbers.get("is_zero")
        if y is not None:
            transform = self._opened("the quantile residual of other observations")
            x = transform.inv(y)
            is_zero = transform.is_zero(x) if isinstance(transform, InversePower) else None
        residual = self._numbers["sign"] * self._inner.quantile_residual(x)
        # A 0 spans many quantiles. The one that is nearest to the median says which intervals hold it.
        return residual if is_zero is None else torch.where(is_zero > 0, residual.clamp_max(0), residual)

    def crps(self, y: Tensor | None = None) -> Tensor:
        if y is None:
            return self._numbers["crps"]
        transform = self._opened("the CRPS of other observations")
        return _crps(transform, self._inner, transform.inv(y.double()), self._numbers).to(self.mean.dtype)

    def fields(self) -> dict[str, object]:
        return {"inner": self._inner, "transform": sealed(self._transform), "numbers": self._numbers}

    def _opened(self, what: str) -> Transform:
        transform = unsealed(self._transform, self.mean.device)
        if transform is None:
            raise Unavailable(f"{what} is not available {LOST}")
        return transform


def warn_of_runaway(mean: Tensor, targets: Tensor, name: Callable[[int], str]) -> None:
    """Warn if a transform has carried a mean further above the targets than their range. ``name`` words its row."""
    largest = targets.amax(-1, keepdim=True)
    has_run_away = mean > largest + (largest - targets.amin(-1, keepdim=True))
    if not has_run_away.any():
        return
    worst = torch.where(has_run_away, mean, -torch.inf).argmax()
    count = int(has_run_away.sum())
    others = f", and {count - 1:,} other means are far above it too" if count > 1 else ""
    row = name(int(worst) % mean.shape[-1])
    warn(
        f"the mean of {row} is {mean.flatten()[worst].item():.6g}, but the largest target is "
        f"{largest.max().item():.6g}{others}. If its inputs lie far outside the data, the transform has blown up their "
        "uncertainty: check them, and take the median or an interval instead"
    )


def _with_targets(
    transform: Transform, inner: Predictive, target: Tensor, bounds: dict[str, Tensor]
) -> dict[str, Tensor]:
    moved = transform(target)
    log_slope = transform.log_abs_det_jacobian(target, moved).expand_as(target)
    sign = _direction(transform, target, moved)
    moments = _moments(transform, inner, bounds)
    if not (moments["mean"] + log_slope).isfinite().all():
        raise ValueError(
            f"{transform} gives no finite mean or slope for some predictions: is it the transform from the "
            "model's targets to yours, and not the reverse? If you also standardised them, call unstandardize first. "
            "A power has no slope at a target of 0, so shift such targets"
        )
    crps = _crps(transform, inner, target, bounds | {"sign": sign})
    numbers = {"target": moved, "crps": crps, "log_slope": log_slope, "sign": sign, **moments}
    if isinstance(transform, InversePower):
        numbers["is_zero"] = transform.is_zero(target)
    return numbers


def _direction(transform: Transform, target: Tensor, moved: Tensor) -> Tensor:
    """Give each value 1 if the transform rises, and −1 if it falls. It may have parameters for each batch member."""
    steps = moved.detach().gather(-1, target.argsort(-1)).diff(dim=-1)
    slack = 1e-9 * moved.detach().abs().amax(-1, keepdim=True)
    rises, falls = ((sign * steps >= -slack).all(-1, keepdim=True) for sign in (1, -1))
    if not (moved.isfinite().all() and (rises | falls).all()):
        raise ValueError(f"{transform} is not finite and monotone on the targets, so it cannot change their units")
    return torch.where(rises, 1.0, -1.0).to(target).expand_as(target)


def _applied(transform: Transform, x: Tensor) -> Tensor:
    """Apply the transform. Under a power, whatever lies below 0 is taken to 0."""
    return transform(x.clamp_min(0) if transform.domain is constraints.positive else x)


def _bounds(transform: Transform, inner: Predictive, known: Tensor) -> dict[str, Tensor]:
    targets = transform(known.double())
    median = _applied(transform, inner.mean.double())
    room = MOST_RANGES * (targets.max() - targets.min())
    return {"low": median.minimum(targets.min()) - room, "high": median.maximum(targets.max()) + room}


def _bounded_quantiles(transform: Transform, inner: Predictive, bounds: dict[str, Tensor]) -> Iterator[Tensor]:
    for level in LEVELS.tolist():
        yield _applied(transform, inner.quantile(level).double()).clamp(bounds["low"].double(), bounds["high"].double())


def _moments(transform: Transform, inner: Predictive, bounds: dict[str, Tensor]) -> dict[str, Tensor]:
    """Compute the mean and the variance after a transform: from quantiles, in closed form, or by quadrature."""
    if not inner.is_normal:
        median = _applied(transform, inner.mean.double())
        total, squares = torch.zeros_like(median), torch.zeros_like(median)
        for quantile in _bounded_quantiles(transform, inner, bounds):
            total = total + (quantile - median) / len(LEVELS)
            squares = squares + (quantile - median).square() / len(LEVELS)
        return {"mean": median + total, "variance": squares - total.square()}
    if type(transform) is ExpTransform:
        variance = inner.variance.double()
        mean = (inner.mean.double() + variance / 2).exp()
        return {"mean": mean, "variance": variance.expm1() * mean.square()}

    def by_quadrature(centre: Tensor, deviation: Tensor) -> Tensor:
        z, weights = _hermite_rule(centre)
        values = _applied(transform, centre + deviation * z)
        mean = (weights * values).sum(0)
        return torch.stack([mean, (weights * (values - mean).square()).sum(0)])

    return dict(zip(("mean", "variance"), _in_chunks(by_quadrature, inner), strict=True))


def _crps(transform: Transform, inner: Predictive, x: Tensor, numbers: dict[str, Tensor]) -> Tensor:
    """Compute the CRPS at y = t(x). Both formulas are for a rising t, and change their sign if it falls."""
    if inner.is_normal:
        return numbers["sign"] * _crps_of_normal(transform, inner, x)
    y = transform(x)
    total = torch.zeros_like(y)
    for level, quantile in zip(LEVELS.tolist(), _bounded_quantiles(transform, inner, numbers), strict=True):
        excess = numbers["sign"] * (quantile - y)
        total = total + 2 * ((excess > 0).double() - level) * excess / len(LEVELS)
    return total


def _crps_of_normal(transform: Transform, inner: Predictive, x: Tensor) -> Tensor:
    """Compute 2 E(y − Y)⁺ + E Y − y − E Y (2 F(Y) − 1)."""

    def by_quadrature(centre: Tensor, deviation: Tensor, observed: Tensor) -> Tensor:
        z, weights = _hermite_rule(centre)
        values = _applied(transform, centre + deviation * z)
        mean = (weights * values).sum(0)
        spread = (weights * (values - mean) * torch.erf(z / 2**0.5)).sum(0)
        y = transform(observed)
        half_range = (((observed - centre) / deviation).clamp(-REACH, REACH) + REACH) / 2
        nodes, widths = (_leading(own, centre) for own in np.polynomial.legendre.leggauss(NODES_BELOW))
        z = half_range * (1 + nodes) - REACH
        density = (-(z.square() + LOG_2PI) / 2).exp()
        shortfall = (half_range * widths * density * (y - _applied(transform, centre + deviation * z))).sum(0)
        return 2 * shortfall + mean - y - spread

    return _in_chunks(by_quadrature, inner, x)


def _in_chunks(work: Callable[..., Tensor], inner: Predictive, *others: Tensor) -> Tensor:
    """Call a function of the means, the standard deviations and any other tensors, on some values at a time."""
    mean = inner.mean.double()
    columns = (mean, inner.variance.double().sqrt().expand_as(mean), *others)
    length = chunk_length(mean, mean[..., 0].numel() * NODES, 2, 8)
    chunks = zip(*(column.split(length, -1) for column in columns), strict=True)
    return torch.cat([work(*chunk) for chunk in chunks], -1)


def _hermite_rule(like: Tensor) -> tuple[Tensor, Tensor]:
    nodes, weights = np.polynomial.hermite_e.hermegauss(NODES)
    return _leading(nodes, like), _leading(weights / weights.sum(), like)


def _leading(values: np.ndarray, like: Tensor) -> Tensor:
    return like.new_tensor(values).view(-1, *[1] * like.ndim)
