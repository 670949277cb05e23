"""Turning a normal distribution of the function f into that of the observations, for held-out rows or new ones."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from gpytorch.constraints import Positive
from gpytorch.distributions import MultivariateNormal
from gpytorch.likelihoods import GaussianLikelihood
from gpytorch.models import ExactGP
from linear_operator.operators import (
    DiagLinearOperator,
    LowRankRootLinearOperator,
    MatmulLinearOperator,
    SumLinearOperator,
)
from torch import Tensor

from ..._support.host import to_numpy
from ..._support.lazy import cached
from ..._support.storage.formats import LOST, sealed, unsealed
from ...aliases import Keywords
from ...held_out.categorical import Categorical
from ...held_out.from_cdf import Distributions
from ...held_out.normal import Normal
from ...held_out.predictive import Predictive, Unavailable
from ...models.kernels.terms import exactly
from .conditional import Conditional, can_be_summed, distribution_function, support_of
from .elbo import Elbo
from .inputs import VariationalInputs
from .latent import Normals, features_at, gp_of, reaching
from .likelihood import RowLikelihood, unvalidated
from .quadrature import Integrals
from .removal import fit_all_rows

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


def latent_at(inputs: VariationalInputs, new: tuple[Tensor, ...]) -> MultivariateNormal:
    """Predict the function as ``model(x)`` does in eval mode, in float64 and in the model's own units."""
    model = inputs.working_copy()["model"].requires_grad_(False)
    gp = gp_of(model)
    with exactly():
        x, points = reaching(model, new)
        features, inducing = features_at(gp, x, points)
        prior = gp.forward(x).lazy_covariance_matrix
    mean, covariance = inducing.whitened_q(gp)
    root = features.root
    values, vectors = torch.linalg.eigh(covariance)
    spread = LowRankRootLinearOperator(root @ (vectors * values.clamp_min(0).sqrt()))
    jitter = DiagLinearOperator(torch.full_like(features.prior_mean, gp.variational_strategy.jitter_val))
    terms = [prior, MatmulLinearOperator(root, -root.mT)]
    if inducing.family.is_whitened:
        terms.append(jitter)
    rest = SumLinearOperator(*terms)
    return MultivariateNormal(features.prior_mean + root @ mean, SumLinearOperator(rest, spread))


def observed_at(inputs: VariationalInputs, latent: MultivariateNormal, keywords: Keywords) -> Predictive:
    """Predict new observations, in the model's own units. ``keywords`` are the likelihood's for the new rows."""
    marginals = Normals(latent.mean, latent.variance)
    likelihood = inputs.row_likelihood.for_new_rows(marginals, keywords)
    return predictive_of(likelihood, marginals, None, inputs.dtype)


class StandIn(ExactGP):
    """An exact GP of the same kernel and inputs, whose noise carries as much information as the likelihood does."""

    def __init__(self, inputs: VariationalInputs) -> None:
        features, _, _ = inputs.features
        with unvalidated():
            precision = fit_all_rows(Elbo(features, inputs.row_likelihood)).pseudo_data.precision
        likelihood = GaussianLikelihood(noise_constraint=Positive()).to(precision)
        likelihood.noise = 1 / precision.clamp_min(0).mean().clamp_min(1e-12)
        super().__init__(inputs.model_inputs, features.prior_mean, likelihood)
        model = inputs.working_copy()["model"]
        self._prior = lambda *x: gp_of(model).forward(reaching(model, x)[0])

    def forward(self, *inputs: Tensor) -> MultivariateNormal:
        return self._prior(*inputs)
