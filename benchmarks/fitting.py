"""``fit`` against scikit-learn and BoTorch, on the same models from the same starting values."""

import warnings
from argparse import Namespace

import torch
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from gpytorch import kernels, likelihoods, means
from gpytorch.mlls import ExactMarginalLogLikelihood
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import ConstantKernel, Matern, WhiteKernel

from gpytorch_mfcv import fit

from .measure import header, race, row, verdict
from .models import GP, data

D = 4
START = 0.6931  # GPyTorch's own, for every hyperparameter


def against_scikit_learn(x: torch.Tensor, y: torch.Tensor) -> tuple[list[float], dict[str, float]]:
    values = {}

    def ours() -> None:
        kernel = kernels.ScaleKernel(kernels.MaternKernel(2.5, ard_num_dims=D))
        model = GP(x, y, likelihoods.GaussianLikelihood(), means.ZeroMean(), kernel).to(x.device)
        values["ours"] = fit(model, progress=False).value.item()

    def theirs() -> None:
        kernel = ConstantKernel(START) * Matern([START] * D, nu=2.5) + WhiteKernel(START)
        peer = GaussianProcessRegressor(kernel).fit(x.cpu().numpy(), y.cpu().numpy())
        values["theirs"] = peer.log_marginal_likelihood_value_ / len(y)

    return race(ours, theirs, least=3), values


def against_botorch(x: torch.Tensor, y: torch.Tensor) -> tuple[list[float], dict[str, float]]:
    models = {}

    def ours() -> None:
        models["ours"] = fit(SingleTaskGP(x, y[:, None]), progress=False).model

    def theirs() -> None:
        model = models["theirs"] = SingleTaskGP(x, y[:, None])
        fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))

    def value(model: SingleTaskGP) -> float:
        return ExactMarginalLogLikelihood(model.likelihood, model.train())(model(x), model.train_targets).item()

    times = race(ours, theirs, least=3)
    return times, {name: value(model) for name, model in models.items()}


def run(options: Namespace) -> None:
    warnings.filterwarnings("ignore", module="botorch|sklearn")
    header("Rows", "Against", "Ours", "Theirs", "Speed-up", "Target", "Log likelihood per row, less theirs", "Target")
    for n in (100, 1000):
        x, y = (values.to(options.device) for values in data(n, d=D))
        for name, contest, least in (
            ("`GaussianProcessRegressor`", against_scikit_learn, {1000: 2.5}.get(n)),
            ("`fit_gpytorch_mll`", against_botorch, {100: 1, 1000: 2.5}[n]),
        ):
            (ours, theirs), values = contest(x, y)
            gain = values["ours"] - values["theirs"]
            speed = "" if least is None else f"{least}, {verdict(theirs >= least * ours)}"
            figures = [f"{ours:.3g} s", f"{theirs:.3g} s", theirs / ours, speed]
            row(n, name, *figures, f"{gain:+.5f}", f"−0.001, {verdict(gain >= -0.001)}")
