"""Variational models, against training q again in each fold. There are 64 inducing points and 10 blocks."""

import copy
from argparse import Namespace
from typing import Any

import gpytorch
import torch
from gpytorch import likelihoods

from gpytorch_mfcv import CVResult, Folds, cross_validate

from ..measure import Work, header, peak_mebibytes, race, ratio_header, ratio_row, row, seconds, verdict
from ..models import SVGP

ADAM_STEPS = 300


class Case:
    def __init__(self, device: torch.device, n: int, likelihood: Any) -> None:
        torch.manual_seed(0)
        self.x = torch.rand(n, 2).to(device)
        self.likelihood = likelihood.to(device).requires_grad_(False)
        self.y = likelihood.forward(2 * torch.sin(7 * self.x[:, 0]) * torch.cos(5 * self.x[:, 1])).sample()
        self.model = SVGP(torch.cartesian_prod(*[torch.linspace(0, 1, 8)] * 2)).to(device)
        self.model.initialize(**{"covar_module.outputscale": 2.0, "covar_module.base_kernel.lengthscale": 0.25})
        self.model.covar_module.requires_grad_(False)
        self.folds = Folds.blocks(self.x, (0.2, 0.5))

    def ours(self) -> CVResult:
        return cross_validate(self.model, self.folds, data=(self.x, self.y), likelihood=self.likelihood, progress=False)

    def retrained(self, by_adam: bool) -> tuple[torch.Tensor, torch.Tensor]:
        """The held-out means and variances of f."""
        mean = torch.empty_like(self.y)
        variance = torch.empty_like(self.y)
        for train, test in self.folds.split():
            model = self._trained(self.x[train], self.y[train], by_adam).eval()
            with torch.no_grad():
                latent = model(self.x[test])
                mean[test] = latent.mean
                variance[test] = latent.variance
        return mean, variance

    def _trained(self, x: torch.Tensor, y: torch.Tensor, by_adam: bool) -> SVGP:
        model = copy.deepcopy(self.model)
        elbo = gpytorch.mlls.VariationalELBO(self.likelihood, model, len(y))

        def closure() -> torch.Tensor:
            model.zero_grad()
            loss = -elbo(model(x), y) * len(y)
            loss.backward()
            return loss

        parameters = list(model.variational_parameters())
        if by_adam:
            adam = torch.optim.Adam(parameters, lr=0.05)
            for _ in range(ADAM_STEPS):
                adam.step(closure)
        else:
            torch.optim.LBFGS(parameters, max_iter=1500, history_size=20, line_search_fn="strong_wolfe").step(closure)
        return model

    def log_score(self, mean: torch.Tensor, variance: torch.Tensor) -> float:
        z = torch.linspace(-10, 10, 4001, device=mean.device)[:, None]
        values = self.likelihood.forward(mean + variance.sqrt() * z).log_prob(self.y)
        return (values + (-z.square() / 2).log_softmax(0)).logsumexp(0).mean().item()


def classes(device: torch.device, n: int) -> Work:
    return Case(device, n, likelihoods.BernoulliLikelihood()).ours


def accuracy(device: torch.device) -> None:
    header("Likelihood", "Largest error of a latent mean, in s.d.", "Error of the log score", "Targets (0.02; 0.001)")
    for likelihood in (
        likelihoods.GaussianLikelihood(),
        likelihoods.BernoulliLikelihood(),
        likelihoods.PoissonLikelihood(),
        likelihoods.NegativeBinomialLikelihood(),
        likelihoods.BetaLikelihood().initialize(scale=10.0),
        likelihoods.StudentTLikelihood(),
    ):
        case = Case(device, 500, likelihood)
        result = case.ours()
        mean, variance = case.retrained(by_adam=False)
        of_mean = ((result.latent_mean - mean) / variance.sqrt()).abs().max().item()
        of_score = abs(result.score("log").item() - case.log_score(mean, variance))
        name = type(likelihood).__name__.removesuffix("Likelihood")
        row(name, f"{of_mean:.0e}", f"{of_score:.0e}", verdict(of_mean <= 0.02 and of_score <= 0.001))


def run(options: Namespace) -> None:
    device = options.device
    accuracy(device)
    print()
    ratio_header()
    for n in (1500, 20_000):
        case = Case(device, n, likelihoods.BernoulliLikelihood())
        (ours,) = race(case.ours, least=3)
        theirs = seconds(lambda case=case: case.retrained(by_adam=True))
        ratio_row(f"Bernoulli, n = {n:,}", f"{ADAM_STEPS} steps of Adam in each fold, timed once", ours, theirs, 1 / 20)
    sizes = (200_000, 20_000)
    ratio_row("Bernoulli, n = 200,000", "n = 20,000", *race(*(classes(device, n) for n in sizes), least=3), 12)
    ratio_row("its peak memory", "n = 20,000", *(peak_mebibytes(classes, device, n) for n in sizes), 12, "MiB")
