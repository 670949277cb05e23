"""A likelihood with its targets and keywords, as a function of f at any of the rows."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple

import numpy as np
import torch
from gpytorch import likelihoods
from gpytorch.distributions import MultivariateNormal
from linear_operator.operators import DiagLinearOperator
from torch import Tensor, distributions

from ...models.inputs import as_tensor
from ...models.keywords import named_by, refuse
from ...models.noise import noise_alone
from ...models.support import check_finite
from ..base import Family, log_density
from .latent import RETRAIN, Normals

Rows = slice | Tensor
NEGLIGIBLE = 1e-6  # the weight of a node at which the likelihood may overflow without harm
GAUSSIAN = (likelihoods.GaussianLikelihood, likelihoods.FixedNoiseGaussianLikelihood)


class Expected(NamedTuple):
    """E log p(y | f) under a normal distribution of f, and its derivatives by the mean and by the variance."""

    value: Tensor
    by_mean: Tensor
    by_variance: Tensor


@contextmanager
def unvalidated() -> Iterator[None]:
    """Far in the tails a rate may underflow to 0, which torch would refuse. The targets are checked once instead."""
    before = distributions.Distribution._validate_args
    distributions.Distribution.set_default_validate_args(False)
    try:
        yield
    finally:
        distributions.Distribution.set_default_validate_args(before)


def check_likelihood(likelihood: Any) -> None:
    if not isinstance(likelihood, torch.nn.Module):
        raise TypeError(f"likelihood= must be the model's GPyTorch likelihood, got a {type(likelihood).__name__}")
    if not isinstance(likelihood, (likelihoods._OneDimensionalLikelihood, *GAUSSIAN)):
        raise TypeError(
            f"{type(likelihood).__name__} is not supported: it needs several latent functions, or is integrated by "
            f"Monte Carlo. Use a Gaussian likelihood or a subclass of _OneDimensionalLikelihood, or {RETRAIN}"
        )


class RowLikelihood:
    """Values of f have the rows in their last dimension.

    Attributes:
        target: In float64, with classes as 0 and 1.
        noise: The variance of each row, if the likelihood is Gaussian.
        is_probit: Whether it is GPyTorch's own ``BernoulliLikelihood``.
        is_location: Whether f is the mean of the observation, and so has its units.
    """

    def __init__(self, likelihood: Any, target: Tensor, keywords: dict[str, Any], marginals: Normals) -> None:
        self.name = type(likelihood).__name__
        self._likelihood = likelihood
        self._keywords = _read_keywords(likelihood, keywords, target)
        self.target = target
        self.noise = self._read_noise(marginals) if isinstance(likelihood, GAUSSIAN) else None
        self.is_probit = type(likelihood).forward is likelihoods.BernoulliLikelihood.forward
        self._is_stock_poisson = type(likelihood).forward is likelihoods.PoissonLikelihood.forward
        if isinstance(likelihood, likelihoods.BernoulliLikelihood) and (target.abs() == 1).all():
            self.target = (target + 1) / 2
        # GPyTorch's own rule, so that the optimum is that of its own ELBO.
        count = len(likelihood.quadrature.locations) if hasattr(likelihood, "quadrature") else 20
        nodes, weights = np.polynomial.hermite_e.hermegauss(count)
        self._nodes = torch.tensor(nodes, device=target.device)
        self._weights = torch.tensor(weights / weights.sum(), device=target.device)
        self._outer = int(np.count_nonzero(weights < NEGLIGIBLE * weights.sum())) // 2
        law = self.law(marginals.mean, slice(None))
        self._check_law(law, marginals.mean)
        self.family = self._family_of(law)
        self.is_location = self.noise is not None or _is_location(law, marginals.mean)
        self._check_expectation(marginals)

    def law(self, f: Tensor, rows: Rows) -> Any:
        """The distribution of the observations, given f."""
        if self.noise is not None:
            return distributions.Normal(f, self.noise[rows].sqrt())
        return self._likelihood.forward(f, **self._keywords_at(rows))

    def log_prob(self, f: Tensor, rows: Rows) -> Tensor:
        if self.is_probit:  # GPyTorch's own approximation of this jumps at −1
            return torch.special.log_ndtr((2 * self.target[rows] - 1) * f)
        if self._is_stock_poisson:  # whose rate, softplus(f), underflows where its logarithm is just f
            y = self.target[rows]
            rate = torch.nn.functional.softplus(f.clamp_min(-30))
            return y * (rate.log() + (f + 30).clamp_max(0)) - rate - torch.lgamma(y + 1)
        return self.law(f, rows).log_prob(self.target[rows])

    def expected(self, marginals: Normals, rows: Rows) -> Expected:
        mean, variance = marginals
        if self.noise is not None:
            noise = self.noise[rows]
            error = self.target[rows] - mean
            value = log_density(error, noise) - variance / (2 * noise)
            return Expected(value, error / noise, (-0.5 / noise).expand_as(mean))
        deviation = variance.clamp_min(1e-30).sqrt()
        f = torch.addcmul(mean, self._nodes.view(-1, *[1] * mean.ndim), deviation)
        with torch.enable_grad():
            values = self.log_prob(f.requires_grad_(), rows)
            (slopes,) = torch.autograd.grad(values.sum(), f)
        values = values.detach()
        slopes = torch.where(values == 0, 0, slopes)  # a certain outcome, as under no exposure, may give 0 / 0
        for table in (values, slopes):
            table[: self._outer].nan_to_num_(0, 0, 0)
            table[len(table) - self._outer :].nan_to_num_(0, 0, 0)
        return Expected(
            torch.tensordot(self._weights, values, 1),
            torch.tensordot(self._weights, slopes, 1),
            torch.tensordot(self._weights * self._nodes, slopes, 1) / (2 * deviation),
        )

    def _keywords_at(self, rows: Rows) -> dict[str, Any]:
        return {name: value[rows] if _is_per_row(value) else value for name, value in self._keywords.items()}

    def _read_noise(self, marginals: Normals) -> Tensor:
        latent = MultivariateNormal(marginals.mean, DiagLinearOperator(marginals.variance))
        noise = noise_alone(self._likelihood, latent, (), self._keywords).diagonal(dim1=-2, dim2=-1).double()
        if not (noise > 0).all():
            raise ValueError(f"the noise of {self.name} must be positive in every row")
        return noise

    def _check_law(self, law: Any, f: Tensor) -> None:
        if not isinstance(law, distributions.Distribution):
            raise TypeError(f"the forward of {self.name} must return a distribution, got a {type(law).__name__}")
        if law.batch_shape != f.shape or law.event_shape:
            raise TypeError(
                f"{self.name} gives observations of shape {(*law.batch_shape, *law.event_shape)} for {len(f)} rows, "
                "but batches and tasks are not supported: give one value for each row, also in any keyword"
            )
        with suppress(NotImplementedError):
            if law.mean.isnan().all():
                raise TypeError(
                    f"the {type(law).__name__} of {self.name} has no mean, and so no residuals: use Student's t"
                )
        allowed = self.log_prob(f, slice(None)).isfinite() | self.log_prob(torch.zeros_like(f), slice(None)).isfinite()
        if (support := _support_of(law)) is not None:
            allowed &= support.check(self.target)
        if not allowed.all():
            row = int((~allowed).nonzero()[0])
            raise ValueError(
                f"the target of row {row} is {self.target[row].item():g}, which {self.name} does not support: "
                f"{_advice_on(law)}"
            )

    def _family_of(self, law: Any) -> Family:
        if self.noise is not None:
            return "gaussian"
        if isinstance(law, distributions.Bernoulli):
            return "classes"
        return "counts" if getattr(_support_of(law), "is_discrete", False) else "continuous"

    def _check_expectation(self, marginals: Normals) -> None:
        """The ELBO calls ``expected_log_prob``, which a subclass may have changed. A constant may differ."""
        if type(self._likelihood).expected_log_prob is likelihoods.GaussianLikelihood.expected_log_prob:
            return
        rows = slice(0, 64) if self.noise is None else slice(None)  # a fixed noise is for all rows
        mean = marginals.mean[rows]
        variance = marginals.variance[rows].clamp_min(1e-12)
        changes = []
        for some in (Normals(mean, variance), Normals(mean + 0.5 * variance.sqrt(), variance / 2)):
            normal = MultivariateNormal(some.mean, DiagLinearOperator(some.variance))
            theirs = self._likelihood.expected_log_prob(self.target[rows], normal, **self._keywords_at(rows))
            changes.append(torch.stack([theirs.double(), self.expected(some, rows).value]))
        theirs, ours = changes[1] - changes[0]
        if ((theirs - ours).abs() > 0.01 + 0.01 * ours.abs()).any():
            raise TypeError(
                f"the expected_log_prob of {self.name}, on which it trains, is not the expectation of the log density "
                "that its forward gives: subclass _OneDimensionalLikelihood, and write forward alone"
            )


def _read_keywords(likelihood: Any, keywords: dict[str, Any], target: Tensor) -> dict[str, Any]:
    """Stock likelihoods ignore what they do not know, so a forgotten exposure would go unnoticed."""
    known = named_by(likelihood) | ({"noise"} if isinstance(likelihood, GAUSSIAN) else set())
    read = {}
    for name, value in keywords.items():
        if name not in known:
            refuse({name: value}, f"cross_validate with {type(likelihood).__name__}, which does not read it,")
        if isinstance(value, list) or getattr(value, "ndim", 0) > 0:
            value = as_tensor(value, target, f"{name}=").detach()
            value = value.double() if value.is_floating_point() else value
            check_finite(value, f"{name}=")
            if len(value) not in (1, len(target)):
                raise ValueError(
                    f"{name}= has {len(value)} values, but the data have {len(target)} rows: give one each"
                )
            value = value.expand(len(target), *value.shape[1:])
        read[name] = value
    return read


def _support_of(law: Any) -> Any:
    with suppress(NotImplementedError):
        return law.support
    return None


def _is_per_row(value: Any) -> bool:
    return isinstance(value, Tensor) and value.ndim > 0


def _is_location(law: Any, f: Tensor) -> bool:
    return isinstance(getattr(law, "loc", None), Tensor) and not hasattr(law, "base_dist") and torch.equal(law.loc, f)


def _advice_on(law: Any) -> str:
    if isinstance(law, distributions.Bernoulli):
        return "label the two classes 0 and 1"
    if isinstance(law, distributions.Poisson | distributions.NegativeBinomial):
        return "counts must be whole numbers, at least 0"
    if isinstance(law, distributions.Beta):
        return "proportions must lie strictly between 0 and 1"
    return f"it has no density under {type(law).__name__}"
