"""``fit`` of a variational model with 64 inducing points, against a usual loop of Adam and against scikit-learn."""

from argparse import Namespace
from typing import Any

import torch
from gpytorch.likelihoods import BernoulliLikelihood
from gpytorch.mlls import VariationalELBO
from sklearn.gaussian_process import GaussianProcessClassifier
from sklearn.gaussian_process.kernels import ConstantKernel, Matern
from sklearn.metrics import log_loss

from gpytorch_mfcv import fit

from ..measure import header, row, seconds, verdict
from ..models import SVGP, Rate

STEPS, RATE = 1000, 0.05


def draw(n: int, likelihood: Any, device: torch.device) -> tuple[torch.Tensor, torch.Tensor]:
    x = torch.rand(n, 2, device=device)
    return x, likelihood.forward(0.5 + 2 * torch.sin(7 * x[:, 0]) * torch.cos(5 * x[:, 1])).sample()


def against_adam(name: str, n: int, learns: bool, device: torch.device) -> None:
    likelihood = (BernoulliLikelihood() if name == "classes" else Rate()).to(device)
    x, y = draw(n, likelihood, device)
    ours, theirs = (SVGP(x[:64], learns).to(device) for _ in range(2))

    def by_adam() -> None:
        elbo = VariationalELBO(likelihood, theirs, n)
        adam = torch.optim.Adam(theirs.parameters(), RATE)
        for _ in range(STEPS):
            adam.zero_grad()
            (-elbo(theirs(x), y)).backward()
            adam.step()

    times = [seconds(lambda: fit(ours, data=(x, y), likelihood=likelihood, progress=False)), seconds(by_adam)]
    values = [VariationalELBO(likelihood, model, n)(model(x), y).item() for model in (ours, theirs)]
    is_met = times[0] <= times[1] / 4 and values[0] >= values[1]
    figures = [f"{time:.2f} s" for time in times]
    row(
        name,
        f"{n:,}",
        "learnt" if learns else "fixed",
        *figures,
        times[0] / times[1],
        f"{values[0] - values[1]:+.4f}",
        verdict(is_met),
    )


def against_scikit_learn(device: torch.device) -> None:
    likelihood = BernoulliLikelihood().to(device)
    (x, y), (new_x, new_y) = (draw(n, likelihood, device) for n in (1500, 5000))
    peer = GaussianProcessClassifier(ConstantKernel() * Matern(nu=2.5))
    fits = []
    ours = seconds(
        lambda: fits.append(fit(SVGP(x[:64]).to(device), data=(x, y), likelihood=likelihood, progress=False))
    )
    theirs = seconds(lambda: peer.fit(x.cpu(), y.cpu()))
    predicted = [fits[0].predict(new_x, observation_noise=True).probabilities.cpu(), peer.predict_proba(new_x.cpu())]
    print()
    header("1,500 rows of classes", "Time", "Test log loss", "Target: 10 times faster")
    row(
        "`fit`",
        f"{ours:.2f} s",
        log_loss(new_y.cpu(), predicted[0]),
        f"{theirs / ours:.0f}, {verdict(theirs >= 10 * ours)}",
    )
    row("`GaussianProcessClassifier`", f"{theirs:.1f} s", log_loss(new_y.cpu(), predicted[1]), "")


def run(options: Namespace) -> None:
    torch.manual_seed(0)
    print(f"Adam takes {STEPS:,} steps on all rows, at a rate of {RATE}.\n")
    header(
        "Targets",
        "Rows",
        "Inducing points",
        "`fit`",
        "Adam",
        "Ratio",
        "ELBO per row, less Adam's",
        "Target: 0.25, and 0",
    )
    for name in ("classes", "counts"):
        for n, learns in ((500, False), (1500, False), (5000, False), (1500, True)):
            against_adam(name, n, learns, options.device)
    against_scikit_learn(options.device)
