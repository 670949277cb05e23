"""``fit`` against scikit-learn and BoTorch, on the same models from the same starting values."""

import warnings
from argparse import Namespace
from functools import partial

import torch
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from gpytorch import kernels, likelihoods, means
from gpytorch.mlls import ExactMarginalLogLikelihood
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import ConstantKernel, Matern, WhiteKernel

from gpytorch_mfcv import fit

from ..measure import header, race, ratio_header, ratio_row, row, verdict
from ..models import GP, cv_step, data, matern

D = 4
START = 0.6931  # GPyTorch's own, for every hyperparameter


def unfitted(x: torch.Tensor, y: torch.Tensor) -> GP:
    kernel = kernels.ScaleKernel(kernels.MaternKernel(2.5, ard_num_dims=D))
    return GP(x, y, likelihoods.GaussianLikelihood(), means.ZeroMean(), kernel).to(x.device)


def against_scikit_learn(x: torch.Tensor, y: torch.Tensor, starts: int = 1) -> tuple[list[float], dict[str, float]]:
    values = {}

    def ours() -> None:
        values["ours"] = fit(unfitted(x, y), progress=False).value.item()

    def theirs() -> None:
        kernel = ConstantKernel(START) * Matern([START] * D, nu=2.5) + WhiteKernel(START)
        peer = GaussianProcessRegressor(kernel, n_restarts_optimizer=starts - 1, random_state=0)
        peer.fit(x.cpu().numpy(), y.cpu().numpy())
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
            ("`GaussianProcessRegressor`", against_scikit_learn, None),
            ("the same, five starts", partial(against_scikit_learn, starts=5), {100: 1}.get(n)),
            ("`fit_gpytorch_mll`", against_botorch, None),
        ):
            (ours, theirs), values = contest(x, y)
            gain = values["ours"] - values["theirs"]
            speed = "" if least is None else f"{least}, {verdict(theirs >= least * ours)}"
            figures = [f"{ours:.3g} s", f"{theirs:.3g} s", theirs / ours, speed]
            row(n, name, *figures, f"{gain:+.5f}", f"−0.001, {verdict(gain >= -0.001)}")
    print()
    ratio_header()
    x, y = (values.to(options.device) for values in data(2000, d=D))
    step = cv_step(matern(options.device, 2000, ard=True), 10)
    default, single, one_step = race(
        lambda: fit(unfitted(x, y), progress=False),
        lambda: fit(unfitted(x, y), starts=1, progress=False),
        step,
        least=3,
    )
    ratio_row("`fit`, 2,000 rows", "one exact training step", default, one_step, 8)
    ratio_row("the same with `starts=1`", "one exact training step", single, one_step)
