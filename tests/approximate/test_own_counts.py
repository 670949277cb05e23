"""Counts under a user's own distribution, against sums over their predicted probabilities."""

import math

import gpytorch
import pytest
import torch
from torch import distributions

from gpytorch_mfcv import fit

from ..helpers import close


class Inflated(distributions.Distribution):
    """A Poisson count with further zeros, which has neither a sample nor a cdf method."""

    arg_constraints = {}
    support = distributions.constraints.nonnegative_integer
    mean = property(lambda self: 0.6 * self.rate)
    variance = property(lambda self: 0.6 * self.rate * (1 + 0.4 * self.rate))

    def __init__(self, rate):
        self.rate = rate
        super().__init__(rate.shape, validate_args=False)

    def log_prob(self, y):
        plain = distributions.Poisson(self.rate, validate_args=False).log_prob(y) + math.log(0.6)
        return torch.where(y == 0, plain.logaddexp(torch.tensor(math.log(0.4))), plain)


class WithoutMoments(Inflated):
    mean = distributions.Distribution.mean


def mixture(rate):
    weights = distributions.Categorical(rate.new_tensor([0.4, 0.6]).expand(*rate.shape, 2))
    return distributions.MixtureSameFamily(weights, distributions.Poisson(torch.stack([0.1 + 0 * rate, rate], -1)))


class Sparse(gpytorch.models.ApproximateGP):
    def __init__(self):
        q = gpytorch.variational.CholeskyVariationalDistribution(5)
        super().__init__(gpytorch.variational.VariationalStrategy(self, torch.linspace(0, 1, 5)[:, None], q, False))
        self.level = gpytorch.means.ConstantMean()
        self.kernel = gpytorch.kernels.ScaleKernel(gpytorch.kernels.RBFKernel())

    def forward(self, x):
        return gpytorch.distributions.MultivariateNormal(self.level(x), self.kernel(x))


def fitted(law):
    class Likelihood(gpytorch.likelihoods._OneDimensionalLikelihood):
        def forward(self, f):
            return law(f.exp())

    x = torch.rand(40, 1)
    y = torch.poisson(torch.exp(1.5 + torch.sin(6 * x[:, 0]))) * (torch.rand(40) > 0.4)
    return fit(Sparse(), data=(x, y), likelihood=Likelihood(), starts=1)


@pytest.mark.slow
@pytest.mark.parametrize("law", [Inflated, mixture])
def test_intervals_and_the_crps_are_sums_of_the_probabilities(law):
    result = fitted(law).cross_validate(4, refit=False)
    counts = torch.arange(150.0)[:, None]
    predictive = result._held.predictive
    at_most = torch.stack([predictive.log_density(count.expand(40)).exp() for count in counts]).cumsum(0)
    close(result.interval(0.8)[1], (at_most < 0.9).sum(0).double())
    crps = (at_most - 1.0 * (counts >= result.target)).square().sum(0).mean()
    assert result.summary().crps.item() == pytest.approx(crps.item(), rel=2e-3)
    assert result.quantile_residuals().std().item() == pytest.approx(1, abs=0.35)


def test_a_distribution_without_moments_or_samples_is_refused_by_name():
    with pytest.raises(TypeError, match="WithoutMoments of this likelihood has no sample method"):
        fitted(WithoutMoments).cross_validate(4, refit=False)
