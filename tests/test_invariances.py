"""What must not change the answer of any route. A new route joins ROUTES."""

from dataclasses import dataclass, replace

import numpy as np
import pytest
import torch
from gpytorch import kernels, likelihoods, means

from gpytorch_mfcv import Folds, Informative, cross_validate
from gpytorch_mfcv.exact import closed_form

from .helpers import GP, close, gradient, loss, with_values
from .svgp import SVGP


@dataclass(frozen=True)
class Problem:
    """Space in the first two columns and time in the third. The last column is ignored by the kernel."""

    x: torch.Tensor
    y: torch.Tensor
    labels: np.ndarray
    inducing: torch.Tensor
    metre: float = 1.0
    unit: float = 1.0
    level: float = 0.0
    spelling: str = "one kernel"

    def kernel(self):
        def rbf(columns, lengths):
            made = kernels.RBFKernel(ard_num_dims=len(columns), active_dims=columns)
            return with_values(made, lengthscale=self.metre * torch.tensor(lengths))

        def scaled(kernel, variance):
            return with_values(kernels.ScaleKernel(kernel), outputscale=variance * self.unit**2)

        whole = ([0, 1, 2], [0.2, 0.3, 0.8])
        return {
            "one kernel": lambda: scaled(rbf(*whole), 1.5),
            "product": lambda: scaled(rbf([0, 1], [0.2, 0.3]) * rbf([2], [0.8]), 1.5),
            "sum": lambda: scaled(rbf(*whole), 0.5) + scaled(rbf([2, 0, 1], [0.8, 0.2, 0.3]), 1.0),
        }[self.spelling]()

    def parts(self):
        mean = means.ConstantMean().initialize(constant=self.level + 0.1 * self.unit)
        return likelihoods.GaussianLikelihood().initialize(noise=0.05 * self.unit**2), mean

    def exact(self):
        return GP(self.x, self.y, *self.parts(), self.kernel())


def sparse(problem):
    likelihood, mean = problem.parts()
    kernel = kernels.InducingPointKernel(problem.kernel(), problem.inducing, likelihood)
    kernel.active_dims = None
    return cross_validate(GP(problem.x, problem.y, likelihood, mean, kernel), problem.labels)


def variational(problem):
    model = SVGP(problem.inducing, problem.kernel())
    model.mean_module = problem.parts()[1]
    model.variational_strategy.jitter_val = 1e-6 * problem.unit**2
    likelihood = likelihoods.StudentTLikelihood().initialize(noise=0.3 * problem.unit**2)
    return cross_validate(model, problem.labels, data=(problem.x, problem.y), likelihood=likelihood)


def refit(problem):
    """The lengthscales stay, since the likelihood of so few rows has several optima in them."""
    model = problem.exact()
    for name, parameter in model.named_parameters():
        parameter.requires_grad_("lengthscale" not in name)
    return cross_validate(model, problem.labels, refit=True)


# Each with its tolerance, in standard deviations. That of an iterative route is what its optimiser leaves.
ROUTES = {
    "exact": (lambda p: cross_validate(p.exact(), p.labels), 1e-6),
    "trend": (lambda p: cross_validate(p.exact(), p.labels, lambda x: torch.cat([x[:, :1] ** 0, x[:, :2]], 1)), 1e-5),
    "buffered": (lambda p: cross_validate(p.exact(), Folds(p.labels).buffered(p.x[:, :2], 0.05 * p.metre)), 1e-6),
    "forecasts": (lambda p: cross_validate(p.exact(), Folds.forecasts(p.x[:, 2], 0.15 * p.metre, 3)), 1e-6),
    "sparse": (sparse, 1e-5),
    "neighbours": (lambda p: cross_validate(p.exact(), p.labels, neighbors=12), 1e-6),
    "informative": (lambda p: cross_validate(p.exact(), p.labels, neighbors=Informative(12)), 1e-6),
    "refit": (refit, 5e-3),
    "variational": (variational, 5e-3),
}


def make_problem(n, seed):
    torch.manual_seed(seed)
    x = torch.rand(n, 4)
    y = torch.sin(6 * x[:, 0]) + x[:, 1] * x[:, 2] + 0.2 * torch.randn(n)
    return Problem(x, y, np.random.default_rng(seed).integers(4, size=n) ** 2 % 7, x[:10] + 0.01)


def moved(problem, offset):
    return replace(problem, x=problem.x + offset, inducing=problem.inducing + offset)


def with_other_idle_column(problem):
    return replace(problem, x=torch.cat([problem.x[:, :3], 1e3 * torch.randn(len(problem.x), 1)], 1))


CHANGES = {
    "origin": lambda p: moved(p, torch.tensor([6e5, 5.2e6, 2.46e6, 0.0])),
    "input units": lambda p: replace(p, x=1e4 * p.x, inducing=1e4 * p.inducing, metre=1e4),
    "target units": lambda p: replace(p, y=1e5 + 3e3 * p.y, unit=3e3, level=1e5),
    "product": lambda p: replace(p, spelling="product"),
    "sum": lambda p: replace(p, spelling="sum"),
    "idle column": with_other_idle_column,
}


def agree(result, expected, tolerance, unit=1.0, order=slice(None)):
    deviation = expected.variance.sqrt()
    assert ((result.residuals[order] / unit - expected.residuals) / deviation).abs().max() < tolerance
    assert (result.variance[order].sqrt() / unit / deviation - 1).abs().max() < tolerance


@pytest.mark.slow
@pytest.mark.parametrize("n", [60, 300])  # whole kernels, and tiles
@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize("route", ROUTES)
def test_the_same_problem_written_in_another_way(route, change, n):
    run, tolerance = ROUTES[route]
    problem = make_problem(n, len(change))
    other = CHANGES[change](problem)
    result, expected = run(other), run(problem)
    agree(result, expected, tolerance, other.unit)
    close(result.summary().rmse_standard_error / other.unit, expected.summary().rmse_standard_error, 100 * tolerance)


# Informative draws its far candidates by position, so another order gives another approximation.
@pytest.mark.parametrize("route", [name for name in ROUTES if name != "informative"])
def test_the_order_of_the_rows(route):
    run, tolerance = ROUTES[route]
    problem = make_problem(80, 0)
    order = torch.randperm(80)
    result = run(replace(problem, x=problem.x[order], y=problem.y[order], labels=problem.labels[order]))
    agree(result, run(problem), tolerance, order=order[result.index].argsort())


@pytest.mark.slow
@pytest.mark.parametrize("n", [128, 200, 256, 800, 1000])
@pytest.mark.parametrize("route", ["exact", "sparse", "neighbours", "variational"])
def test_both_sides_of_a_size_at_which_the_method_changes(route, n):
    """One more row, which lies too far away to matter."""
    run, tolerance = ROUTES[route]
    more = make_problem(n + 1, n)
    more.x[-1] = 100.0
    fewer = replace(more, x=more.x[:-1], y=more.y[:-1], labels=more.labels[:-1])
    agree(run(more), run(fewer), tolerance, order=slice(-1))


@pytest.mark.parametrize("route", ["exact", "buffered", "sparse"])
def test_a_summary_with_and_without_the_covariance_at_hand(route, monkeypatch):
    problem = make_problem(180, 0)
    expected = ROUTES[route][0](problem).summary()
    monkeypatch.setattr(closed_form, "AT_HAND", 0)
    monkeypatch.setattr(closed_form, "AT_HAND_IF_STRUCTURED", 0)
    summary = ROUTES[route][0](problem).summary()
    close(summary.rmse_standard_error, expected.rmse_standard_error, 0.05)
    assert summary.verdict == expected.verdict


@pytest.mark.parametrize("route", ["exact", "buffered", "sparse"])
def test_a_summary_from_a_sketch_of_the_covariance(route, monkeypatch):
    problem = make_problem(180, 0)
    expected = ROUTES[route][0](problem).summary()
    monkeypatch.setattr(closed_form, "MOST_WHOLE", 0)
    summary = ROUTES[route][0](problem).summary()
    close(summary.rmse_standard_error, expected.rmse_standard_error, 0.02)
    assert summary.verdict == expected.verdict


@pytest.mark.parametrize("spelling", ["one kernel", "product", "sum"])
@pytest.mark.parametrize("criterion", ["pseudo", "log", "marginal"])
def test_every_way_to_solve_neighbourhoods(spelling, criterion, compile_always):
    model = replace(CHANGES["origin"](make_problem(250, 0)), spelling=spelling).exact()

    def evaluate():
        value = loss(model, folds=5, criterion=criterion, neighbors=9)
        return torch.cat([value[None], gradient(value, model.parameters())])

    expected = evaluate()
    compile_always()
    close(evaluate(), expected, 1e-7)
