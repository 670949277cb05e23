"""Standard errors, comparisons and verdicts on data drawn from the model, where folds err together."""

import numpy as np
import pytest
import torch
from gpytorch import kernels, likelihoods
from gpytorch.distributions import MultivariateNormal
from linear_operator.operators import DiagLinearOperator

from gpytorch_mfcv import Folds, cross_validate, fold_residuals

from ..helpers import GP, make_gp, sampled_gp, with_values


def buffered():
    x = torch.rand(240, 2)
    return x, Folds("loo", 240).buffered(x, 0.15)


def forecasts_with_a_gap():
    return torch.arange(260.0)[:, None] / 60, Folds.forecasts(np.arange(260), 1, 210, gap=12)


def one_large_site():
    site = (torch.arange(260) - 155).clamp_min(0) // 5
    return torch.rand(21, 2)[site] + 0.01 * torch.randn(260, 2), site


def plain():
    return torch.rand(240, 2), 10


def kernel_for(route, x, lengthscale):
    kernel = with_values(kernels.MaternKernel(), lengthscale=lengthscale)
    if route == "low rank":
        return kernels.InducingPointKernel(kernel, x[::5].clone(), likelihoods.GaussianLikelihood())
    return kernel


@pytest.mark.slow
@pytest.mark.parametrize("route", ["exact", "low rank", "neighbours"])
@pytest.mark.parametrize("design", [buffered, forecasts_with_a_gap, one_large_site, plain])
def test_the_stated_uncertainty_is_the_real_one(design, route):
    x, folds = design()
    options = {"neighbors": 30} if route == "neighbours" else {}
    model = sampled_gp(x, kernel_for(route, x, 0.2), draws=(500,))
    result = cross_validate(model, folds, **options)
    summary = result.summary()
    assert 0.7 < summary.rmse_standard_error.square().mean().sqrt() / summary.rmse.std() < 1.4
    assert np.mean(summary.verdict != "consistent") <= 0.1
    other = GP(x, model.train_targets, model.likelihood, model.mean_module, kernel_for(route, x, 0.3))
    for criterion in ("mse", "log"):
        found = result.compare(cross_validate(other, folds, **options), criterion)
        truth = found.difference.mean()
        assert ((found.low > truth) | (found.high < truth)).double().mean() <= 0.1


def test_plain_folds_keep_their_power_without_a_covariance():
    model = sampled_gp(torch.rand(300, 2), kernel_for("exact", None, 0.2), draws=(200,))
    model.set_train_data(targets=1.3 * model.train_targets)
    assert np.mean(cross_validate(model, 10, neighbors=30).summary().verdict == "errors too large") > 0.95


@pytest.mark.slow
@pytest.mark.parametrize("factor", [0.995, 1.005])
def test_half_a_percent_is_no_verdict_however_many_rows(factor):
    y = torch.randn(400_000)
    normal = MultivariateNormal(0 * y, DiagLinearOperator(torch.ones_like(y)))
    assert fold_residuals(normal, factor * y / y.std(), 10).summary().verdict == "consistent"


def test_a_comparison_across_routes_says_so():
    model = make_gp(30)
    exact = cross_validate(model, 5)
    assert "different routes" in repr(exact.compare(cross_validate(model, 5, neighbors=10)))
    assert "routes" not in repr(exact.compare(exact))
