"""Variational models, data for each likelihood, and the slow answer: GPyTorch's own ELBO, maximised without a fold."""

import copy

import gpytorch
import numpy as np
import torch
from gpytorch import kernels, likelihoods, means, variational
from gpytorch.distributions import MultivariateNormal
from scipy import integrate, stats


class SVGP(gpytorch.models.ApproximateGP):
    def __init__(self, inducing, kernel=None, strategy=None, distribution=None, network=None):
        q = (distribution or variational.CholeskyVariationalDistribution)(len(inducing))
        super().__init__((strategy or variational.VariationalStrategy)(self, inducing.clone(), q))
        self.mean_module = means.ConstantMean()
        self.covar_module = kernel or kernels.ScaleKernel(kernels.MaternKernel())
        self.network = network or torch.nn.Identity()
        if kernel is None:
            self.mean_module.constant = 0.3
            self.covar_module.outputscale = 2.0
            self.covar_module.base_kernel.lengthscale = 0.4

    def forward(self, x):
        x = self.network(x)
        return MultivariateNormal(self.mean_module(x), self.covar_module(x))


class Exposed(likelihoods._OneDimensionalLikelihood):
    def forward(self, f, exposure):
        return torch.distributions.Poisson(exposure * f.exp())


class Logistic(likelihoods._OneDimensionalLikelihood):
    def forward(self, f):
        return torch.distributions.Bernoulli(logits=f)


class Graded(likelihoods._OneDimensionalLikelihood):
    """Three ordered classes."""

    def forward(self, f):
        return torch.distributions.Categorical(logits=torch.stack([-2 * f, torch.ones_like(f), 2 * f], -1))


LIKELIHOODS = {
    "gaussian": lambda: likelihoods.GaussianLikelihood().initialize(noise=0.05),
    "bernoulli": likelihoods.BernoulliLikelihood,
    "logistic": Logistic,
    "poisson": likelihoods.PoissonLikelihood,
    "negative binomial": likelihoods.NegativeBinomialLikelihood,
    "beta": lambda: likelihoods.BetaLikelihood().initialize(scale=10.0),
    "student": lambda: likelihoods.StudentTLikelihood().initialize(noise=0.2),
    "exposure": Exposed,
}


def make_case(kind="bernoulli", n=90, inducing=8, **options):
    """A model, and the keywords of cross_validate."""
    x = torch.rand(n, 2)
    likelihood = LIKELIHOODS[kind]()
    keywords = {"exposure": 1 + 20 * torch.rand(n)} if kind == "exposure" else {}
    with torch.no_grad():
        y = likelihood.forward(2 * torch.sin(5 * x[:, 0]) + x[:, 1], **keywords).sample()
    return SVGP(x[:inducing] + 0.01, **options), {"data": (x, y), "likelihood": likelihood, **keywords}


def train_q(model, data, likelihood, rows=slice(None), **keywords):
    """In place, by L-BFGS."""
    x, y = (values[rows] for values in data)
    keywords = {name: values[rows] for name, values in keywords.items()}
    model.train()
    model(x)
    elbo = gpytorch.mlls.VariationalELBO(likelihood, model, len(y))
    parameters = list(model.variational_parameters())
    optimiser = torch.optim.LBFGS(
        parameters, max_iter=400, tolerance_grad=1e-7, tolerance_change=1e-12, line_search_fn="strong_wolfe"
    )

    def closure():
        optimiser.zero_grad()
        loss = -elbo(model(x), y, **keywords) * len(y)
        loss.backward(inputs=parameters)
        return loss

    optimiser.step(closure)
    return model


def retrained(model, result, case, folds=None):
    """The latent mean and variance of each entry of some folds, by default all. The others are NaN."""
    mean, variance = (torch.full_like(result.mean, torch.nan) for _ in range(2))
    for j, (train, test) in enumerate(result.folds.split()):
        if folds is None or j in folds:
            twin = train_q(copy.deepcopy(model), rows=train, **case).eval()
            with torch.no_grad():
                latent = twin(case["data"][0][test])
            mean[result.fold == j] = latent.mean
            variance[result.fold == j] = latent.variance
    return mean, variance


def log_density(likelihood, y, mean, variance, **keywords):
    """Of one row, by the trapezoid rule on a very fine grid."""
    z = np.linspace(-14, 14, 100_001)
    with torch.no_grad():
        values = likelihood.forward(mean + variance.sqrt() * torch.tensor(z), **keywords).log_prob(y).numpy()
    values = values + stats.norm.logpdf(z)
    return values.max() + np.log(integrate.trapezoid(np.exp(values - values.max()), z))
