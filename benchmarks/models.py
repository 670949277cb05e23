"""The models and the training steps that are measured."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from functools import partial
from typing import Any

import gpytorch
import torch
from gpytorch import kernels, likelihoods, means, variational
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from gpytorch.mlls import ExactMarginalLogLikelihood

from gpytorch_mfcv import MultiFoldCVLoss
from gpytorch_mfcv._support import memory

from .measure import Work


class GP(gpytorch.models.ExactGP):
    def __init__(self, x: torch.Tensor, y: torch.Tensor, likelihood: Any, mean: Any, kernel: Any) -> None:
        super().__init__(x, y, likelihood)
        self.mean_module, self.covar_module = mean, kernel

    def forward(self, x: torch.Tensor) -> MultivariateNormal:
        multitask = isinstance(self.mean_module, means.MultitaskMean)
        return (MultitaskMultivariateNormal if multitask else MultivariateNormal)(
            self.mean_module(x), self.covar_module(x)
        )


class SVGP(gpytorch.models.ApproximateGP):
    def __init__(self, inducing: torch.Tensor, learns_points: bool = False) -> None:
        q = variational.CholeskyVariationalDistribution(len(inducing))
        super().__init__(variational.VariationalStrategy(self, inducing, q, learns_points))
        self.mean_module = means.ConstantMean()
        self.covar_module = kernels.ScaleKernel(kernels.MaternKernel())

    def forward(self, x: torch.Tensor) -> MultivariateNormal:
        return MultivariateNormal(self.mean_module(x), self.covar_module(x))


class Rate(likelihoods._OneDimensionalLikelihood):
    def forward(self, f: torch.Tensor) -> torch.distributions.Poisson:
        return torch.distributions.Poisson(f.exp(), validate_args=False)


def data(n: int, *batch: int, d: int = 4) -> tuple[torch.Tensor, torch.Tensor]:
    torch.manual_seed(0)
    x = torch.rand(*batch, n, d)
    return x, torch.sin(3 * x.sum(-1)) + 0.1 * torch.randn(*batch, n)


def matern(device: torch.device, n: int, *batch: int, inducing: int = 0, ard: bool = False, d: int = 4) -> GP:
    shape = torch.Size(batch)
    x, y = data(n, *batch, d=d)
    likelihood = likelihoods.GaussianLikelihood(batch_shape=shape)
    likelihood.noise = 0.01
    kernel = kernels.ScaleKernel(kernels.MaternKernel(2.5, ard_num_dims=d if ard else None, batch_shape=shape))
    if inducing:
        kernel = kernels.InducingPointKernel(kernel, x[:inducing].clone(), likelihood)
    return GP(x, y, likelihood, means.ConstantMean(batch_shape=shape), kernel).to(device)


def step(model: GP, objective: Any, setting: Any = nullcontext) -> Work:
    def work() -> None:
        model.zero_grad()
        with setting():
            objective(model(*model.train_inputs), model.train_targets).sum().backward()

    return work


def maximise(model: GP, mll: Any, steps: int = 40) -> GP:
    """A user's own loop, from the present values. ``fit`` would begin with the likelihood."""
    optimiser = torch.optim.LBFGS(model.parameters(), max_iter=steps, line_search_fn="strong_wolfe")

    def closure() -> torch.Tensor:
        optimiser.zero_grad()
        loss = -mll(model(*model.train_inputs), model.train_targets)
        loss.backward()
        return loss

    optimiser.step(closure)
    return model


@contextmanager
def cholesky_up_to(size: int) -> Iterator[None]:
    """GPyTorch's own solvers, whose defaults importing BoTorch changes for the whole process."""
    with gpytorch.settings.fast_computations(True, True, True), gpytorch.settings.max_cholesky_size(size):
        yield


cholesky_only, gpytorch_default = partial(cholesky_up_to, 10**9), partial(cholesky_up_to, 800)


def exact_step(model: GP) -> Work:
    return step(model, ExactMarginalLogLikelihood(model.likelihood, model), cholesky_only)


def default_step(model: GP) -> Work:
    return step(model, ExactMarginalLogLikelihood(model.likelihood, model), gpytorch_default)


def cv_step(model: GP, folds: Any, **options: Any) -> Work:
    return step(model, MultiFoldCVLoss(model.likelihood, model, folds, **options))


def make_step(device: torch.device, n: int, inducing: int, folds: Any) -> Work:
    """Our step or, with no folds, the exact one. For a process of its own."""
    model = matern(device, n, inducing=inducing)
    return exact_step(model) if folds is None else cv_step(model, folds)


def expected_mebibytes(device: torch.device, n: int, folds: int) -> float:
    """Give what the package's own rule expects of a step in float64. A small matrix is evaluated whole on a GPU."""
    is_whole = device.type != "cpu" and n**2 <= 2 * memory.working_size(device)
    matrices = memory.WHOLE_WITH_GRADIENTS if is_whole else memory.tiled_matrices(n, device)
    return (matrices + memory.BLOCKS_WITH_GRADIENTS / folds) * 8 * n**2 / 2**20
