import re
from contextlib import suppress

import gpytorch
import pytest
import torch
from gpytorch import kernels, likelihoods, means
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal

from gpytorch_mfcv import Comparison, MultiFoldCVLoss, Ranking, cross_validate
from gpytorch_mfcv.held_out.predictive import Unavailable

from . import oracle

CRITERIA = ["blend", "pseudo", "joint", "marginal", "mse", "crps"]
# For 14 rows.
PARTITION = [[0, 5, 9], [1, 2, 3, 13], [4], [6, 7, 8], [10], [11, 12]]
FOLDS = {
    "partition": PARTITION,
    "singletons": [[i] for i in range(14)],
    "partial": [[3, 1], [7], [8, 9, 12]],
    "overlapping": [[0, 1, 2], [2, 3], [3, 0, 9, 13]],
    "buffered": [(range(7), [8, 9]), (range(9), [10, 11]), (range(3, 14), [0]), (range(12), [12, 13])],
}


class GP(gpytorch.models.ExactGP):
    def __init__(self, x, y, likelihood, mean, kernel, output=MultivariateNormal):
        super().__init__(x, y, likelihood)
        self.mean_module, self.covar_module, self.output = mean, kernel, output

    def forward(self, x):
        return self.output(self.mean_module(x), self.covar_module(x))


def data(n=14, d=2, batch=(), tasks=()):
    x = torch.rand(n, d)
    signal = torch.sin(5 * x.sum(-1)).view(n, *[1] * len(tasks))
    return x, signal + 0.3 * torch.randn(*batch, n, *tasks)


def unsettle(model):
    """Move off the defaults, where equal parameters would hide a mix-up."""
    with torch.no_grad():
        for name, parameter in model.named_parameters():
            if "inducing" not in name:
                parameter.add_(0.3 * torch.randn_like(parameter) - int("noise" in name or "lengthscale" in name))
    return model


def make_gp(n=14, d=2, batch=(), kernel=None, likelihood=None, mean=None, xy=None):
    shape = torch.Size(batch)
    x, y = xy or data(n, d, batch)
    if kernel is None:
        kernel = kernels.ScaleKernel(kernels.MaternKernel(ard_num_dims=x.shape[-1], batch_shape=shape))
    likelihood = likelihood or likelihoods.GaussianLikelihood(batch_shape=shape)
    return unsettle(GP(x, y, likelihood, mean or means.ConstantMean(batch_shape=shape), kernel))


def make_multitask(n=14, tasks=3, batch=(), kind="kronecker", **noise):
    shape = torch.Size(batch)
    likelihood = likelihoods.MultitaskGaussianLikelihood(tasks, batch_shape=shape, **noise)
    if kind == "independent":
        shape += (tasks,)
        mean, kernel = means.ConstantMean(batch_shape=shape), kernels.ScaleKernel(kernels.RBFKernel(batch_shape=shape))
        output = independent_tasks
    else:
        mean = means.MultitaskMean(means.ConstantMean(batch_shape=shape), tasks)
        kernel = kernels.MultitaskKernel(kernels.MaternKernel(batch_shape=shape), tasks, batch_shape=shape)
        output = MultitaskMultivariateNormal if kind == "kronecker" else by_task
    return unsettle(GP(*data(n, 2, batch, (tasks,)), likelihood, mean, kernel, output))


def independent_tasks(mean, covariance):
    return MultitaskMultivariateNormal.from_batch_mvn(MultivariateNormal(mean, covariance))


def by_task(mean, covariance):
    """The same distribution, not interleaved."""
    rows, tasks = mean.shape[-2:]
    order = torch.arange(rows * tasks).view(rows, tasks).T.flatten()
    return MultitaskMultivariateNormal(mean, covariance.to_dense()[..., order, :][..., order], interleaved=False)


def close(actual, expected, tolerance=1e-9):
    """Equal, relative to the largest expected value."""
    actual, expected = (torch.as_tensor(x, dtype=torch.float64).detach().cpu() for x in (actual, expected))
    assert actual.shape == expected.shape
    assert (actual - expected).abs().max() <= tolerance * expected.abs().max(), (actual, expected)


def gradient(value, parameters, **options):
    grads = torch.autograd.grad(value.sum(), list(parameters), materialize_grads=True, **options)
    return torch.cat([grad.flatten() for grad in grads])


def same_with_gradient(actual, expected, parameters, tolerance=1e-9):
    parameters, weights = list(parameters), torch.randn_like(expected)
    close(actual, expected, tolerance)
    close(*(gradient(x * weights, parameters, retain_graph=True) for x in (actual, expected)), tolerance)


def loss(model, *params, **options):
    return MultiFoldCVLoss(model.likelihood, model, **options)(model(*model.train_inputs), model.train_targets, *params)


def train(model, objective=MultiFoldCVLoss, steps=30, rate=0.1, **options):
    mll = objective(model.likelihood, model.train(), **options)
    optimiser = torch.optim.Adam(model.parameters(), rate)
    for _ in range(steps):
        optimiser.zero_grad()
        (-mll(model(*model.train_inputs), model.train_targets)).backward()
        optimiser.step()
    return model


class Deep(GP):
    def __init__(self, x, y):
        kernel = kernels.ScaleKernel(kernels.RBFKernel())
        super().__init__(x, y, likelihoods.GaussianLikelihood().initialize(noise=0.1), means.ConstantMean(), kernel)
        self.network = torch.nn.Sequential(torch.nn.Linear(6, 40), torch.nn.ReLU(), torch.nn.Linear(40, 2))

    def forward(self, x):
        return super().forward(self.network(x))


def present(values):
    return values[~values.isnan()]


def check_against_refit(model, folds, trend=None, member=(), params=(), criteria=CRITERIA):
    """Every number of a result, and the value and gradient of every criterion."""
    expected = oracle.refit(model, folds, trend, member, params)
    result = cross_validate(model, folds, trend)
    close(present(result.residuals[member]), expected.residuals)
    close(present(result.variance[member]), expected.variance)
    close(present(result.covariance()[member]), expected.covariance.flatten())
    for j in expected.fold.unique().tolist():
        close(present(result.fold_covariance(j)[member]), expected.fold_covariance(j).flatten())
    for criterion in criteria:
        if criterion == "joint" and len(expected.cell.unique()) < len(expected.cell):
            continue
        close(result.score(criterion)[member], expected.score(criterion))
        value = loss(model, *params, folds=folds, trend=trend, criterion=lambda r, name=criterion: r.score(name))
        same_with_gradient(value[member], expected.score(criterion), model.parameters())
    return result, expected


def figures_of(result):
    """Whichever figures the result's route gives, as arrays."""
    readers = {
        "mean": lambda: result.mean,
        "variance": lambda: result.variance,
        "covariance": result.covariance,
        "whitened": result.whitened,
        "fold": lambda: result.fold_covariance(0),
        "pseudo": result.score,
        "marginal": lambda: result.score("marginal"),
        "chi": lambda: result.fold_chi_square().statistic,
        "latent": lambda: result.latent_variance,
    }
    figures = {}
    for name, read in readers.items():
        with suppress(Unavailable):
            figures[name] = read().detach().cpu().numpy()
    return figures


# For tests whose folds or refit functions are degenerate on purpose.
may_train_on_nothing = pytest.mark.filterwarnings("ignore:fold .* has no rows to train on")
may_fit_nothing = pytest.mark.filterwarnings("ignore:No hyperparameter was fitted")


def idle_refit(model, *arguments, **options):
    """Go through a refit that has nothing to fit, and so must give the answer at fixed hyperparameters."""
    return cross_validate(model.requires_grad_(False), *arguments, refit=lambda _: None, **options)


def with_values(kernel, **values):
    return kernel.initialize(**{name: torch.as_tensor(value) for name, value in values.items()})


def sampled_gp(x, kernel, noise=0.01, draws=()):
    """A model of zero mean whose targets, or batch of targets, come from its own prior."""
    likelihood = likelihoods.GaussianLikelihood().initialize(noise=noise)
    model = GP(x, torch.zeros(len(x)), likelihood, means.ZeroMean(), kernel)
    with torch.no_grad():
        root = torch.linalg.cholesky(likelihood(model(x)).covariance_matrix)
    model.set_train_data(targets=torch.randn(*draws, len(x)) @ root.T, strict=False)
    return model


def unfitted_gp(x, y, **options):
    kernel = kernels.ScaleKernel(kernels.MaternKernel(**options))
    return GP(x, y, likelihoods.GaussianLikelihood(), means.ConstantMean(), kernel)


def clustered(sites, readings, spread=0.01):
    """The site of each row, and its place."""
    site = torch.arange(sites * readings) // readings
    return site, torch.rand(sites, 2)[site] + spread * torch.randn(len(site), 2)


def rmse(result):
    return result.residuals.square().mean().sqrt().item()


def words(report):
    """The text of anything that prints, on one line."""
    return " ".join(str(report).split())


def assert_prints_as(stored, text):
    """A ranking stores its figures and notes, and is printed under today's headings. A summary keeps every word."""
    if isinstance(stored, Comparison):
        printed, old = (list(map(float, own.splitlines()[2].split()[-5:-1])) for own in (repr(stored), text))
        assert printed == pytest.approx(old, abs=1e-3 * max(map(abs, old)))
        return
    if not isinstance(stored, Ranking):
        assert words(stored).startswith(words(text))
        return
    assert stored.conclusion in words(text)
    assert all(note in words(text) and note in words(stored) for note in stored.notes)
    assert re.findall(r"-?\d+\.\d+", repr(stored)) == re.findall(r"-?\d+\.\d+", text)
