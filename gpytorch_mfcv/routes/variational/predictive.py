"""Turning a normal distribution of the function f into that of the observations, under any likelihood."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...held_out.categorical import Categorical
from ...held_out.from_cdf import Distributions
from ...held_out.normal import Normal
from ...held_out.predictive import Predictive, Unavailable
from ...runtime.host import to_numpy
from ...runtime.lazy import cached
from ...storage.sealed import LOST, sealed, unsealed
from .conditional import Conditional, can_be_summed, distribution_function, support_of
from .latent import Normals
from .likelihood import RowLikelihood, unvalidated
from .quadrature import Integrals

# A source holds the fields of a conditional, and then the mean and the variance of f in float64.
Source = tuple[Any, dict[str, Any], dict[str, Tensor], Tensor, Tensor]


def predictive_of(likelihood: RowLikelihood, latent: Normals, rows: Tensor | None, dtype: torch.dtype) -> Predictive:
    """Integrate the likelihood over f, in float64.

    Args:
        rows: The row of each distribution of f, whose target is then scored. ``None`` stands for all rows of a
            likelihood that has no targets.
        dtype: The type of the figures.
    """
    every = torch.arange(len(latent.mean), device=latent.mean.device)
    own = every if rows is None else rows
    target = None if rows is None else likelihood.target[rows]
    numbers = {"latent_mean": latent.mean, "latent_variance": latent.variance}
    numbers |= {} if target is None else {"target": target}

    def cast() -> dict[str, Any]:
        return {name: values.to(dtype) for name, values in numbers.items()}

    if likelihood.noise is not None:
        numbers["mean"] = numbers.pop("latent_mean")
        numbers["variance"] = latent.variance + likelihood.noise[own]
        return Normal(**cast())
    conditional = likelihood.conditional.take(own)
    integrals = Integrals(conditional, latent, every)
    if likelihood.has_classes:
        numbers |= _of_probit(latent, target) if conditional.is_probit else _of_classes(integrals, target)
        return Categorical(**cast(), is_ordinal=True)
    numbers["mean"], numbers["variance"] = _chunked(integrals, Integrals.moments)
    if target is not None:
        # The shares are drawn by row, so that a row gets the same one in every fold that scores it.
        shares = _shares(likelihood.target)[own]
        numbers["log_scores"], numbers["quantile_residuals"] = _chunked(integrals, Integrals.scores, target, shares)
    return UnderLikelihood(cast(), likelihood.is_discrete, likelihood.is_location, (*conditional, *latent))


def _of_probit(latent: Normals, target: Tensor | None) -> dict[str, Tensor]:
    z = latent.mean * (1 + latent.variance).rsqrt()
    numbers = {"probabilities": torch.special.log_ndtr(torch.stack([-z, z], -1)).exp()}
    return numbers if target is None else numbers | {"log_scores": torch.special.log_ndtr((2 * target - 1) * z)}


def _of_classes(integrals: Integrals, target: Tensor | None) -> dict[str, Tensor]:
    numbers = {"probabilities": _chunked(integrals, lambda part: part.probabilities().T).T.contiguous()}
    return numbers if target is None else numbers | {"log_scores": _chunked(integrals, Integrals.log_density, target)}


def _chunked(integrals: Integrals, work: Callable[..., Tensor], *columns: Tensor) -> Tensor:
    """Call a function of the integrals and of some tensors with a value for each row, on some rows at a time."""
    with unvalidated(), torch.no_grad():
        return torch.cat([work(part, *(x[some] for x in columns)) for some, part in integrals.in_chunks()], -1)


def _shares(like: Tensor) -> Tensor:
    """Draw a number between 0 and 1 for each row, with a private seed."""
    return torch.tensor(np.random.default_rng(0).random(len(like)), device=like.device)


class UnderLikelihood(Predictive):
    """Counts, or numbers whose noise is not Gaussian. :func:`predictive_of` makes it.

    Args:
        numbers: The "mean", "variance", "latent_mean" and "latent_variance". With held-out targets, also the "target",
            its "log_scores" and "quantile_residuals", and once it is known its "crps". The keys are part of the stored
            format.
        source: What the integrals for anything else need.
    """

    kind = "under a likelihood"
    limitation = "for this variational model, whose residuals are not Gaussian: use score('log'), or the summary"

    def __init__(
        self, numbers: dict[str, Tensor], is_discrete: bool, is_location: bool, source: Source | bytes | None
    ) -> None:
        self._numbers = dict(numbers)
        self._source = source
        self.is_discrete = is_discrete
        self.is_location = is_location
        self.mean = numbers["mean"]
        self.variance = numbers["variance"]
        self.target = numbers.get("target")

    @property
    def has_crps(self) -> bool:
        return "crps" in self._numbers or self._has_distribution_function

    def log_density(self, y: Tensor | None = None) -> Tensor:
        if y is None:
            return self._numbers["log_scores"]
        integrals = self._opened("the density of other observations")
        y = y.double()
        density = _chunked(integrals, Integrals.log_density, y)
        with unvalidated():
            support = support_of(integrals.law_at_mean())
        possible = density if support is None else torch.where(support.check(y), density, -torch.inf)
        return possible.to(self.mean.dtype)

    def quantile(self, q: float) -> Tensor:
        return self.mean.new_tensor(self._distributions("a quantile or an interval").quantile(q))

    def quantile_residual(self, y: Tensor | None = None) -> Tensor:
        if y is None:
            return self._numbers["quantile_residuals"].clone()
        integrals = self._opened("the quantile residual of other observations")
        return _chunked(integrals, Integrals.scores, y.double(), _shares(y))[1].to(self.mean.dtype)

    def crps(self, y: Tensor | None = None) -> Tensor:
        if y is not None:
            return self.mean.new_tensor(self._distributions("the criterion 'crps'").crps(to_numpy(y.double())))
        if "crps" not in self._numbers:
            self._numbers["crps"] = self.crps(self.observed(None))
        return self._numbers["crps"]

    def latent_mean(self) -> Tensor:
        return self._numbers["latent_mean"].clone()

    def latent_variance(self) -> Tensor:
        return self._numbers["latent_variance"].clone()

    def fields(self) -> dict[str, object]:
        """Give the fields, with the CRPS, so that a summary is the same where the likelihood cannot be opened."""
        if self.target is not None and self.has_crps:
            self.crps()
        kinds = {"is_discrete": self.is_discrete, "is_location": self.is_location}
        return {"numbers": self._numbers, "source": sealed(self._source), **kinds}

    @cached
    def _integrals(self) -> Integrals | None:
        source = unsealed(self._source, self.mean.device)
        if source is None:
            return None
        likelihood, keywords, kept, mean, variance = source
        rows = torch.arange(len(mean), device=mean.device)
        return Integrals(Conditional(likelihood, keywords, kept), Normals(mean, variance), rows)

    @cached
    def _has_distribution_function(self) -> bool:
        """Whether P(Y ≤ y) can be computed. For a count that starts at 0 it can always be summed."""
        if self._integrals is None:
            return False
        with unvalidated(), torch.no_grad():
            law = self._integrals.law_at_mean()
            return can_be_summed(law) or distribution_function(law, self.mean.double().round()) is not None

    def _opened(self, what: str) -> Integrals:
        if self._integrals is None:
            raise Unavailable(f"{what} is not available {LOST}")
        return self._integrals

    def _distributions(self, what: str) -> Distributions:
        """Give the distribution functions in the form from which quantiles and the CRPS are computed."""
        integrals = self._opened(what)
        if not self._has_distribution_function:
            raise Unavailable(f"{what} needs a cdf method, which the distribution that this likelihood gives lacks")

        def at_most(points: np.ndarray, which: np.ndarray, error: float) -> np.ndarray:
            if not len(points):
                return points
            some = integrals.take(torch.tensor(which, device=self.mean.device))
            y = torch.tensor(points, device=self.mean.device)
            return to_numpy(_chunked(some, lambda part, own: part.at_most(own, error), y))

        centre, scale = (to_numpy(x.double().nan_to_num(0.0, 0.0, 0.0)) for x in (self.mean, self.variance.sqrt()))
        return Distributions(at_most, centre, np.where(scale > 0, scale, 1.0), self.is_discrete)
