"""A likelihood with its targets and keywords, as a function of f at any of the rows."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import NamedTuple

import numpy as np
import torch
from gpytorch import likelihoods
from gpytorch.distributions import MultivariateNormal
from gpytorch.likelihoods import Likelihood
from linear_operator.operators import DiagLinearOperator
from torch import Tensor, distributions
from torch.distributions import Distribution

from ..._support.process import SharedChange
from ...aliases import Keywords
from ...held_out.normal import log_density
from ...models.inputs import as_tensor
from ...models.keywords import named_by, refuse
from ...models.noise import noise_alone
from ...models.support import check_finite
from .conditional import Conditional, Rows, is_per_row, support_of
from .latent import DIRICHLET, RETRAIN, Normals

NEGLIGIBLE = 1e-6  # The likelihood may overflow without harm at a node whose weight is below this.
GAUSSIAN = (likelihoods.GaussianLikelihood, likelihoods.FixedNoiseGaussianLikelihood)


class Expected(NamedTuple):
    """The expectation of log p(y | f) under a normal f, and its derivatives by the mean and by the variance."""

    value: Tensor
    by_mean: Tensor
    by_variance: Tensor


@contextmanager
def _without_validation() -> Iterator[None]:
    before = distributions.Distribution._validate_args
    distributions.Distribution.set_default_validate_args(False)
    try:
        yield
    finally:
        distributions.Distribution.set_default_validate_args(before)


_UNVALIDATED = SharedChange(_without_validation)


def unvalidated() -> SharedChange:
    """Switch off torch's validation, which refuses a rate that underflows to 0.

    The targets are checked once instead.
    """
    return _UNVALIDATED


def peak_of(function: Callable[[Tensor], Tensor], like: Tensor) -> Tensor:
    """Find where each of some functions is highest, ``(1, functions)``, by ever finer grids in asinh z."""
    grid = like.new_tensor([0, -0.25, 0.25, -0.5, 0.5, -0.75, 0.75]).unsqueeze(-1)
    centre = torch.zeros_like(like)
    for level in range(10):
        points = centre + 12 * 4.0**-level * grid
        heights = function(points.sinh()).nan_to_num(-torch.inf, -torch.inf, -torch.inf)
        centre = points.gather(0, heights.argmax(0, keepdim=True))
    return centre.sinh()


def check_likelihood(likelihood: Likelihood) -> None:
    if not isinstance(likelihood, torch.nn.Module):
        raise TypeError(f"likelihood= must be the model's GPyTorch likelihood, got a {type(likelihood).__name__}")
    if not isinstance(likelihood, (likelihoods._OneDimensionalLikelihood, *GAUSSIAN)):
        raise TypeError(
            f"{type(likelihood).__name__} is not supported: it needs several latent functions, or is integrated by "
            f"Monte Carlo. Use a Gaussian likelihood or a subclass of _OneDimensionalLikelihood, or {RETRAIN}. "
            f"{DIRICHLET}"
        )


class RowLikelihood:
    """A likelihood with the targets of some rows. Values of f have the rows in their last dimension.

    Attributes:
        target: The targets in float64, with two classes as 0 and 1.
        noise: The variance of each row, if the likelihood is Gaussian.
        has_classes, is_discrete: Whether the observations are classes, and whether they are classes or counts.
        is_location: Whether f is the mean of the observation, and so has its units.
        notes: What a reader of the results must be told.
    """

    def __init__(self, likelihood: Likelihood, target: Tensor, keywords: Keywords, marginals: Normals) -> None:
        self.name = type(likelihood).__name__
        self.conditional = Conditional(likelihood, _read_keywords(likelihood, keywords, target), {})
        self.target = target
        self.notes: tuple[str, ...] = ()
        self._latent_targets: Tensor | None = None
        # A likelihood with a fixed noise gives that of all rows or none.
        self._noise_source = (marginals, self.conditional.keywords)
        self._noise_rows: Rows = slice(None)
        self.noise = self._read_noise() if isinstance(likelihood, GAUSSIAN) else None
        if self.noise is None:
            self._find_kept_values(marginals.mean)
        if isinstance(likelihood, likelihoods.BernoulliLikelihood) and (target.abs() == 1).all():
            self.target = (target + 1) / 2
        # This is GPyTorch's own rule, so that the optimum is that of its own ELBO.
        count = len(likelihood.quadrature.locations) if hasattr(likelihood, "quadrature") else 20
        nodes, weights = np.polynomial.hermite_e.hermegauss(count)
        self._nodes = torch.tensor(nodes, device=target.device)
        self._weights = torch.tensor(weights / weights.sum(), device=target.device)
        self._outer = int(np.count_nonzero(weights < NEGLIGIBLE * weights.sum())) // 2
        law = self.law(marginals.mean, slice(None))
        self._check_law(law, marginals.mean)
        self.has_classes = isinstance(law, distributions.Bernoulli | distributions.Categorical)
        self.is_discrete = getattr(support_of(law), "is_discrete", False)
        self._is_ordinal = isinstance(law, distributions.Categorical)
        self.is_location = self.noise is not None or _is_location(law, marginals.mean)
        self._check_expectation(marginals)

    @property
    def needs_constant(self) -> bool:
        """Whether a constant f predicts something other than the mean of the targets, or the shares of the classes."""
        if self.noise is not None or self._is_ordinal:
            return False
        return not self.has_classes or bool(self.conditional.keywords or self.conditional.kept)

    def with_module(self, likelihood: Likelihood, rows: Tensor) -> RowLikelihood:
        """Take some of all the rows, under another copy of the likelihood."""
        twin = copy.copy(self)
        twin.conditional = self.conditional._replace(likelihood=likelihood).take(rows)
        twin.target = self.target[rows]
        twin._noise_rows = rows
        twin._latent_targets = None
        with torch.no_grad():
            twin.read_noise_again()
        return twin

    def for_new_rows(self, marginals: Normals, keywords: Keywords) -> RowLikelihood:
        """Make the likelihood of new rows, which have no targets. Keywords with one value for all rows are kept."""
        twin = copy.copy(self)
        twin.target = torch.full_like(marginals.mean, torch.nan)
        per_row = [name for name, value in self.conditional.keywords.items() if is_per_row(value)]
        missing = [name for name in per_row if name not in keywords]
        has_fixed_noise = isinstance(self.conditional.likelihood, likelihoods.FixedNoiseGaussianLikelihood)
        if has_fixed_noise and "noise" not in keywords:
            missing.append("noise")
        if missing:
            raise ValueError(f"the fit had a value of {missing[0]}= for each row: give one for each new row too")
        if self.conditional.kept:
            raise ValueError(self._on_kept_values("so it cannot predict new rows"))
        keywords = self.conditional.keywords | _read_keywords(self.conditional.likelihood, keywords, twin.target)
        twin.conditional = self.conditional._replace(keywords=keywords)
        twin._noise_source = (marginals, keywords)
        twin.read_noise_again()
        return twin

    def read_noise_again(self) -> None:
        if self.noise is not None:
            self.noise = self._read_noise()

    def latent_targets(self) -> Tensor:
        """Find the f that each row's target points to, drawn towards the best constant to keep it finite."""
        if self.is_location:
            return self.target
        if self._latent_targets is None:
            with torch.no_grad():
                every = slice(None)
                ones = torch.ones_like(self.target)
                centre = peak_of(lambda f: self.log_prob(f * ones, every).sum(-1, keepdim=True), self.target[:1])
                variance = 4 + centre.square()
                offsets = peak_of(lambda z: self.log_prob(centre + z, every) - z.square() / (2 * variance), self.target)
                self._latent_targets = (centre + offsets)[0]
        return self._latent_targets

    def law(self, f: Tensor, rows: Rows) -> Distribution:
        """Give the distribution of the observations for given values of f."""
        if self.noise is not None:
            return distributions.Normal(f, self.noise[rows].sqrt())
        return self.conditional.law(f, rows)

    def log_prob(self, f: Tensor, rows: Rows) -> Tensor:
        if self.noise is not None:
            return self.law(f, rows).log_prob(self.target[rows])
        return self.conditional.log_prob(f, self.target[rows], rows)

    def expected(self, marginals: Normals, rows: Rows) -> Expected:
        """Compute each row's expected log likelihood, and its derivatives by the mean and the variance of f."""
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
        slopes = torch.where(values == 0, 0, slopes)  # A certain outcome, as under no exposure, may give 0 / 0.
        for table in (values, slopes):
            table[: self._outer].nan_to_num_(0, 0, 0)
            table[len(table) - self._outer :].nan_to_num_(0, 0, 0)
        return Expected(
            torch.tensordot(self._weights, values, 1),
            torch.tensordot(self._weights, slopes, 1),
            torch.tensordot(self._weights * self._nodes, slopes, 1) / (2 * deviation),
        )

    def expected_total(self, marginals: Normals) -> Tensor:
        """Sum the expected values, with a gradient by the likelihood's own parameters."""
        if self.noise is not None:
            noise = self._read_noise()
            return (log_density(self.target - marginals.mean, noise) - marginals.variance / (2 * noise)).sum()
        inner = slice(self._outer, len(self._nodes) - self._outer)
        f = torch.addcmul(marginals.mean, self._nodes[inner, None], marginals.variance.clamp_min(0).sqrt())
        return self._weights[inner] @ self.log_prob(f, slice(None)).sum(-1)

    def _find_kept_values(self, f: Tensor) -> None:
        """Find the tensors that a likelihood keeps for each row, if it fails on fewer rows.

        They must follow the rows.
        """

        def takes_fewer() -> bool:
            if len(f) < 3:
                return True
            with suppress(RuntimeError, ValueError):
                shape = getattr(self.law(f[1:], slice(1, None)), "batch_shape", None)
                return shape in (None, f[1:].shape)
            return False

        if takes_fewer():
            return
        self.law(f, slice(None))  # An error here is the likelihood's own.
        for path, module in self.conditional.likelihood.named_modules():
            for name, value in (vars(module) | module._buffers).items():
                if isinstance(value, Tensor) and value.shape[:1] == f.shape and "quadrature" not in path:
                    self.conditional.kept[f"{path}.{name}"] = value.to(f.device)
        if self.law(f, slice(None)).batch_shape == f.shape and not takes_fewer():
            raise TypeError(self._on_kept_values("and does not work on fewer rows"))

    def _on_kept_values(self, consequence: str) -> str:
        return (
            f"{self.name} keeps a value for each row, {consequence}: let its forward take that value as a keyword, and "
            "pass the keyword to us"
        )

    def _read_noise(self) -> Tensor:
        marginals, keywords = self._noise_source
        latent = MultivariateNormal(marginals.mean, DiagLinearOperator(marginals.variance))
        noise = noise_alone(self.conditional.likelihood, latent, (), keywords).diagonal(dim1=-2, dim2=-1).double()
        if not (noise > 0).all():
            raise ValueError(f"the noise of {self.name} must be positive in every row")
        return noise[self._noise_rows]

    def _check_law(self, law: Distribution, f: Tensor) -> None:
        """Refuse a likelihood whose distribution has the wrong shape or no mean, or excludes some target."""
        if not isinstance(law, distributions.Distribution):
            raise TypeError(f"the forward of {self.name} must return a distribution, got a {type(law).__name__}")
        if law.batch_shape != f.shape or law.event_shape:
            raise TypeError(
                f"{self.name} gives observations of shape {(*law.batch_shape, *law.event_shape)} for {len(f)} rows, "
                "but batches and tasks are not supported: give one value for each row, also in any keyword"
            )
        with suppress(NotImplementedError):
            if not isinstance(law, distributions.Categorical) and law.mean.isnan().all():
                raise TypeError(
                    f"the {type(law).__name__} of {self.name} has no mean, and so no residuals: use Student's t"
                )
        support = support_of(law)
        allowed = self.target.isfinite() if support is None else support.check(self.target)
        if allowed.all():
            allowed = self.log_prob(f, slice(None)).isfinite() | self.log_prob(0 * f, slice(None)).isfinite()
        if not allowed.all():
            row = int((~allowed).nonzero()[0])
            raise ValueError(
                f"the target of row {row} is {self.target[row].item():g}, which {self.name} does not support: "
                f"{_advice_on(law)}"
            )

    def _check_expectation(self, marginals: Normals) -> None:
        """Check, by its slopes, that a subclass's own ``expected_log_prob`` agrees with its ``forward``."""
        own = type(self.conditional.likelihood).expected_log_prob
        stock = (likelihoods.GaussianLikelihood, likelihoods._OneDimensionalLikelihood)
        if any(own is kind.expected_log_prob for kind in stock):
            return
        rows = slice(0, 64) if self.noise is None else slice(None)  # A fixed noise is for all rows.
        deviation = marginals.variance[rows].clamp_min(1e-12).sqrt()
        mean = marginals.mean[rows] + 0.5 * deviation

        def agrees(variance: Tensor) -> bool:
            self.conditional.keep_rows(rows)
            with torch.enable_grad():
                point = mean.clone().requires_grad_()
                normal = MultivariateNormal(point, DiagLinearOperator(variance))
                keywords = self.conditional.keywords_at(rows)
                total = self.conditional.likelihood.expected_log_prob(self.target[rows], normal, **keywords).sum()
                (theirs,) = torch.autograd.grad(total, point)
            ours = self.expected(Normals(mean, variance), rows).by_mean
            tolerance = 0.02 / deviation.clamp_min(1) + 0.02 * ours.abs()
            return bool(((theirs - ours).abs() <= tolerance).all())

        if agrees(deviation.square()):
            return
        if not agrees(1e-8 * deviation.square()):
            raise TypeError(
                f"the expected_log_prob of {self.name}, on which it trains, is not the expectation of the log density "
                "that its forward gives: subclass _OneDimensionalLikelihood, and write forward alone"
            )
        self.notes = (
            f"The expected_log_prob of {self.name} is an approximation, as a Polya-Gamma bound is. The exact "
            "expectation of the log density that its forward gives was used instead.",
        )


def _read_keywords(likelihood: Likelihood, keywords: Keywords, target: Tensor) -> Keywords:
    """Read the keywords, and refuse unknown ones. Stock likelihoods would ignore an exposure without a word."""
    known = named_by(likelihood) | ({"noise"} if isinstance(likelihood, GAUSSIAN) else set())
    read = {}
    for name, value in keywords.items():
        if name not in known:
            refuse({name: value}, f"{type(likelihood).__name__}, the model's likelihood,")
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


def _is_location(law: object, f: Tensor) -> bool:
    location = getattr(law, "loc", None)
    return isinstance(location, Tensor) and not hasattr(law, "base_dist") and torch.equal(location, f)


def _advice_on(law: Distribution) -> str:
    if isinstance(law, distributions.Bernoulli):
        return "label the two classes 0 and 1"
    if isinstance(law, distributions.Categorical):
        return f"number the ordered classes from 0 to {law.probs.shape[-1] - 1}"
    if isinstance(law, distributions.Poisson | distributions.NegativeBinomial):
        return "counts must be whole numbers, at least 0"
    if isinstance(law, distributions.Beta):
        return "proportions must lie strictly between 0 and 1"
    return f"it has no density under {type(law).__name__}"
