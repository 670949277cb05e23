"""The predicted distribution of each observation on its own, for held-out rows and for new rows alike."""

from __future__ import annotations

from typing import ClassVar

from torch import Tensor

from .._support.lazy import lazy


class Unavailable(ValueError):
    """The error for asking a route or a distribution for something that it does not give."""


class Predictive:
    """A distribution for each of some values, ``(..., values)``. A subclass overrides what it can give.

    The methods that take observations ``y`` use ``target`` when they are given none. That keeps what a solver knows
    of the errors more exactly than a subtraction would, and spares a training step the means.

    Attributes:
        kind: The name under which it is stored.
        target: The observations that were held out. New rows have none.
        probabilities: The probability of each class, ``(values, classes)``, if the observations are classes.
        is_normal: Whether the errors are Gaussian.
        is_discrete: Whether :meth:`log_density` gives the logarithm of a probability, and not of a density.
        is_ordered: Whether the difference of two observations means something.
        is_location: Whether the latent function has the units of the observations.
        has_spread: Whether it says more than its mean, and so has a variance and a density.
        can_be_warped: Whether it lies on the whole line, and its quantiles are quick to find.
        limitation: The end of the message of :class:`Unavailable`: what this is, and what to do instead.
    """

    kind: ClassVar[str]
    mean: Tensor
    variance: Tensor
    target: Tensor | None = None
    probabilities: Tensor | None = None
    is_normal = False
    is_discrete = False
    is_ordered = True
    is_location = True
    has_spread = True
    can_be_warped = False
    limitation = ""

    @property
    def has_crps(self) -> bool:
        return self.has_spread and self.is_ordered

    @property
    def unwarped(self) -> Predictive:
        """The distribution before any transform that is not linear."""
        return self

    def observed(self, y: Tensor | None) -> Tensor:
        observations = self.target if y is None else y
        assert observations is not None
        return observations

    def errors(self, y: Tensor | None = None) -> Tensor:
        """Subtract the means from the observations."""
        return self.observed(y) - self.mean

    def squared_errors(self, y: Tensor | None = None) -> Tensor:
        return self.errors(y).square()

    def log_density(self, y: Tensor | None = None) -> Tensor:
        raise self.lacks("a log density")

    def quantile(self, q: float) -> Tensor:
        """Find the least value at which each distribution function reaches ``q``, which lies between 0 and 1."""
        raise self.lacks("a quantile or an interval")

    def quantile_residual(self, y: Tensor | None = None) -> Tensor:
        """Say where each observation lies in its distribution, as a quantile of the standard normal one."""
        raise self.lacks("a quantile residual or an interval")

    def crps(self, y: Tensor | None = None) -> Tensor:
        """Compute the continuous ranked probability score of each observation."""
        raise self.lacks("the criterion 'crps'")

    def interval(self, level: float) -> tuple[Tensor, Tensor]:
        """Find the ends of the central intervals of this probability."""
        check_level(level)
        return self.quantile((1 - level) / 2), self.quantile((1 + level) / 2)

    def latent_mean(self) -> Tensor:
        """Give the mean of the function f, from which the observations come."""
        return self.mean.clone()

    def latent_variance(self) -> Tensor:
        raise self.lacks("the variance of a latent function")

    def known_latent_variance(self) -> Tensor | None:
        try:
            return self.latent_variance()
        except Unavailable:
            return None

    def affine(self, scale: Tensor, shift: Tensor) -> Predictive:
        """Give the distribution of ``shift + scale * y``, for a positive scale."""
        if self.is_discrete:
            kind = "counts" if self.probabilities is None else "classes"
            raise ValueError(f"the targets are {kind}, which have no other units")
        return Affine(self, scale, shift)

    def fields(self) -> dict[str, object]:
        """Give the arguments that build it again. Their names are part of the stored format."""
        raise NotImplementedError

    def lacks(self, what: str) -> Unavailable:
        return Unavailable(f"{what} is not available {self.limitation}")


class Point(Predictive):
    """A prediction of the mean alone, as most regressors give."""

    kind = "point"
    has_spread = False
    limitation = "for point predictions, which have no variance and so no distribution: use the criterion 'mse'"

    def __init__(self, mean: Tensor, target: Tensor | None = None) -> None:
        self.mean = mean
        self.target = target

    @lazy
    def variance(self) -> Tensor:
        raise self.lacks("a variance")

    def fields(self) -> dict[str, object]:
        return {"mean": self.mean, "target": self.target}


class Derived(Predictive):
    """A distribution that is made from others, and can give whatever they can."""

    def __init__(self, like: Predictive) -> None:
        self.is_normal = like.is_normal
        self.is_discrete = like.is_discrete
        self.is_ordered = like.is_ordered
        self.is_location = like.is_location
        self.has_spread = like.has_spread
        self.can_be_warped = like.can_be_warped
        self.limitation = like.limitation


class Affine(Derived):
    """Another distribution in other units."""

    kind = "affine"

    def __init__(self, inner: Predictive, scale: Tensor, shift: Tensor) -> None:
        super().__init__(inner)
        self._inner = inner
        self._scale = scale.to(inner.mean)
        self._shift = shift.to(inner.mean)
        self.mean = self._outward(inner.mean)
        self.target = None if inner.target is None else self._outward(inner.target)

    @lazy
    def variance(self) -> Tensor:
        return self._scale.square() * self._inner.variance

    @property
    def has_crps(self) -> bool:
        return self._inner.has_crps

    @property
    def unwarped(self) -> Predictive:
        is_warped = self._inner.unwarped is not self._inner
        return self._inner.unwarped if is_warped else self

    def errors(self, y: Tensor | None = None) -> Tensor:
        return self._scale * self._inner.errors(self._inward(y))

    def log_density(self, y: Tensor | None = None) -> Tensor:
        return self._inner.log_density(self._inward(y)) - self._scale.log()

    def quantile(self, q: float) -> Tensor:
        return self._outward(self._inner.quantile(q))

    def quantile_residual(self, y: Tensor | None = None) -> Tensor:
        return self._inner.quantile_residual(self._inward(y))

    def crps(self, y: Tensor | None = None) -> Tensor:
        return self._scale * self._inner.crps(self._inward(y))

    def latent_mean(self) -> Tensor:
        mean = self._inner.latent_mean()
        return self._outward(mean) if self.is_location else mean

    def latent_variance(self) -> Tensor:
        variance = self._inner.latent_variance()
        return self._scale.square() * variance if self.is_location else variance

    def fields(self) -> dict[str, object]:
        return {"inner": self._inner, "scale": self._scale, "shift": self._shift}

    def _outward(self, values: Tensor) -> Tensor:
        return self._shift + self._scale * values

    def _inward(self, y: Tensor | None) -> Tensor | None:
        return None if y is None else (y - self._shift) / self._scale


def check_level(level: float) -> None:
    if not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, such as 0.95; got {level}")
