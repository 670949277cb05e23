"""The distribution of the observations given the function f, as a likelihood's ``forward`` gives it.

That torch distribution is called the law, to tell it from q and from the held-out distributions.
"""

from __future__ import annotations

from contextlib import suppress
from typing import Any, NamedTuple

import scipy
import torch
from gpytorch import likelihoods
from gpytorch.likelihoods import Likelihood
from torch import Tensor, distributions
from torch.distributions import Distribution

from ..._support.host import to_numpy
from ...aliases import Keywords

Rows = slice | Tensor


class Conditional(NamedTuple):
    """A likelihood, with the values that it needs for each row. The fields are part of the stored format.

    Values of f have the rows in their last dimension.

    Attributes:
        likelihood: A copy of the user's.
        keywords: The keywords of its ``forward``, such as an exposure.
        kept: The tensors that it holds with a value for each row, by their paths.
    """

    likelihood: Likelihood
    keywords: Keywords
    kept: dict[str, Tensor]

    @property
    def is_probit(self) -> bool:
        """Whether the likelihood is GPyTorch's own ``BernoulliLikelihood``."""
        return type(self.likelihood).forward is likelihoods.BernoulliLikelihood.forward

    def take(self, rows: Rows) -> Conditional:
        kept = {path: values[rows] for path, values in self.kept.items()}
        return Conditional(self.likelihood, self.keywords_at(rows), kept)

    def law(self, f: Tensor, rows: Rows) -> Distribution:
        """Give the torch distribution of the observations of some rows."""
        self.keep_rows(rows)
        return self.likelihood.forward(f, **self.keywords_at(rows))

    def log_prob(self, f: Tensor, y: Tensor, rows: Rows) -> Tensor:
        if self.is_probit:  # GPyTorch's own approximation of this jumps at −1.
            return torch.special.log_ndtr((2 * y - 1) * f)
        if type(self.likelihood).forward is likelihoods.PoissonLikelihood.forward:
            # The rate underflows where its logarithm is just f.
            rate = torch.nn.functional.softplus(f.clamp_min(-30))
            return y * (rate.log() + (f + 30).clamp_max(0)) - rate - torch.lgamma(y + 1)
        return self.law(f, rows).log_prob(y)

    def keep_rows(self, rows: Rows) -> None:
        """Make the likelihood hold the values of these rows alone."""
        for path, values in self.kept.items():
            owner, _, name = path.rpartition(".")
            setattr(self.likelihood.get_submodule(owner), name, values[rows])

    def keywords_at(self, rows: Rows) -> Keywords:
        return {name: value[rows] if is_per_row(value) else value for name, value in self.keywords.items()}


def is_per_row(value: object) -> bool:
    return isinstance(value, Tensor) and value.ndim > 0


def kind_of(law: object) -> type:
    """Give its class. Where Pyro is installed, GPyTorch uses Pyro's subclasses, which mean the same as torch's own."""
    return next(own for own in type(law).__mro__ if not own.__module__.startswith("pyro."))


def _is_mixture(law: object) -> bool:
    return kind_of(law) is distributions.MixtureSameFamily


def can_be_summed(law: Distribution) -> bool:
    """Say whether it is a count that starts at 0, whose probabilities can be added up."""
    support = support_of(law)
    return getattr(support, "is_discrete", False) and getattr(support, "lower_bound", None) == 0


def support_of(law: Any) -> Any:
    with suppress(NotImplementedError):
        return support_of(law.component_distribution) if _is_mixture(law) else law.support
    return None


def distribution_function(law: Any, y: Tensor) -> Tensor | None:
    """Compute P(Y ≤ y), if that is known. Torch lacks it for most stock distributions, so SciPy does it on the host."""
    if _is_mixture(law):
        parts = distribution_function(law.component_distribution, y.unsqueeze(-1))
        return None if parts is None else (law.mixture_distribution.probs * parts).sum(-1)
    inside = _within_support(law, y)
    if inside is None:
        return None
    support = support_of(law)
    lowest = getattr(support, "lower_bound", None)
    highest = getattr(support, "upper_bound", None)
    if lowest is not None:
        inside = torch.where(y < lowest if support.is_discrete else y <= lowest, 0, inside)
    return inside if highest is None else torch.where(y >= highest, 1, inside)


def _within_support(law: Any, y: Tensor) -> Tensor | None:
    """Compute P(Y ≤ y) for y inside the support, or return ``None`` if there is no formula."""
    target = to_numpy(y)
    kind = kind_of(law)
    if kind is distributions.Poisson:
        values = scipy.special.pdtr(target, to_numpy(law.rate))
    elif kind is distributions.NegativeBinomial:
        values = scipy.special.betainc(to_numpy(law.total_count.clamp_min(1e-300)), target + 1, to_numpy(1 - law.probs))
    elif kind is distributions.Binomial:
        values = scipy.special.betainc(to_numpy(law.total_count - y), target + 1, to_numpy(1 - law.probs))
    elif kind is distributions.Beta:
        values = scipy.special.betainc(to_numpy(law.concentration1), to_numpy(law.concentration0), target)
    elif kind is distributions.StudentT:
        values = scipy.special.stdtr(to_numpy(law.df), to_numpy((y - law.loc) / law.scale))
    else:
        try:
            return law.cdf(y)
        except NotImplementedError:
            return None
    return y.new_tensor(values)


def summed_probabilities(law: Distribution, y: Tensor) -> Tensor:
    """Compute P(Y ≤ y) of a count by adding up its probabilities, which takes time in proportion to the largest y."""
    total = y.new_zeros(law.batch_shape)
    for count in range(int(y.max()) + 1):
        mass = law.log_prob(torch.full_like(y, count)).exp().nan_to_num(0.0, 0.0)
        total += mass * (count <= y)
    return total.clamp_max(1)
