"""Weighted sums of criteria, of which the loss's default is one."""

import math
import pickle

import pytest
import torch
from gpytorch import kernels, likelihoods, means, priors
from gpytorch.mlls import ExactMarginalLogLikelihood

from gpytorch_mfcv import Folds, Informative, MultiFoldCVLoss, compare, cross_validate, fit
from gpytorch_mfcv.exact.algebra import factorisation, lapack, symmetric

from . import oracle
from .helpers import (
    FOLDS,
    GP,
    close,
    clustered,
    data,
    gradient,
    loss,
    make_gp,
    make_multitask,
    same_with_gradient,
    unfitted_gp,
    unsettle,
)

MIXED = {"marginal": 0.6, "log": 0.3, "crps": 2}


def sparse_gp():
    likelihood = likelihoods.GaussianLikelihood()
    kernel = kernels.InducingPointKernel(kernels.ScaleKernel(kernels.RBFKernel()), torch.rand(4, 2), likelihood)
    return make_gp(kernel=kernel, likelihood=likelihood)


MODELS = {
    "dense": make_gp,
    "priors": lambda: make_gp(kernel=kernels.MaternKernel(lengthscale_prior=priors.GammaPrior(3.0, 6.0))),
    "sum": lambda: make_gp(kernel=kernels.ScaleKernel(kernels.RQKernel()) + kernels.LinearKernel()),
    "batch": lambda: make_gp(batch=(2,)),
    "kronecker": make_multitask,
    "independent": lambda: make_multitask(kind="independent"),
    "low rank, with an added term": sparse_gp,
}


@pytest.mark.slow
@pytest.mark.parametrize("trend", [None, "constant"])
@pytest.mark.parametrize("folds", FOLDS)
@pytest.mark.parametrize("kind", MODELS)
def test_a_blend_is_its_weighted_sum_with_the_priors_once(kind, folds, trend):
    model = MODELS[kind]()

    def value(criterion):
        return loss(model, folds=FOLDS[folds], trend=trend, criterion=criterion)

    added = value("marginal") - value(lambda result: result.score("marginal"))
    for criterion, weights in (("blend", {"pseudo": 0.5, "marginal": 0.5}), (MIXED, MIXED)):
        parts = [weight * value(lambda result, name=name: result.score(name)) for name, weight in weights.items()]
        same_with_gradient(value(criterion), sum(parts) + added, model.parameters())


@pytest.mark.parametrize("sizes", [[150, 150], [100, 90, 70, 1, 9], [40] * 7, [1] * 300], ids=len)
@pytest.mark.parametrize("batch", [(), (2,)])
def test_unequal_weights_across_several_bands(sizes, batch):
    model = make_gp(300, batch=batch)
    folds = [rows.tolist() for rows in torch.randperm(300)[: sum(sizes)].split(sizes)]
    weights = {"pseudo": 0.2, "marginal": 1.5}
    expected = loss(model, folds=folds, trend="linear", criterion=lambda result: result.score(weights))
    same_with_gradient(loss(model, folds=folds, trend="linear", criterion=weights), expected, model.parameters())


@pytest.mark.parametrize("options", [{}, {"trend": "linear"}, {"batch_size": 40}], ids=str)
def test_with_neighbours(options):
    model = make_gp(30)
    parts = [loss(model, folds=5, neighbors=8, criterion=name, **options) for name in ("pseudo", "marginal")]
    same_with_gradient(loss(model, folds=5, neighbors=8, **options), sum(parts) / 2, model.parameters())


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"probes": 50}, {"neighbors": 13, "batch_size": 7}], ids=str)
def test_random_estimates_of_its_gradient_are_unbiased(options):
    model = make_gp()
    mll = MultiFoldCVLoss(model.likelihood, model, FOLDS["partition"], **options)
    values = (mll(model(*model.train_inputs), model.train_targets) for _ in range(150))
    draws = torch.stack([gradient(value, model.parameters()) for value in values])
    expected = gradient(oracle.refit(model, FOLDS["partition"]).score("blend"), model.parameters())
    assert ((draws.mean(0) - expected).abs() < 4 * draws.std(0) / 150**0.5 + 1e-12).all()


@pytest.mark.slow
@pytest.mark.parametrize("neighbors", [7, 60, Informative(7)], ids=str)
@pytest.mark.parametrize("folds", [2, "loo", Folds.forecasts(range(40), 5, 4, window=6)], ids=type)
@pytest.mark.parametrize("batch", [(), (2,)])
def test_a_minibatch_is_shared_between_the_folds_and_the_likelihood(batch, folds, neighbors):
    columns = [kernels.MaternKernel(active_dims=[i], batch_shape=torch.Size(batch)) for i in range(2)]
    model = make_gp(40, batch=batch, kernel=columns[0] + columns[1])
    mll = MultiFoldCVLoss(model.likelihood, model, folds, MIXED, neighbors=neighbors, batch_size=15)
    with torch.no_grad():
        draws = torch.stack([mll(model(*model.train_inputs), model.train_targets) for _ in range(25)])
    expected = loss(model, folds=folds, criterion=MIXED, neighbors=neighbors)
    assert ((draws.mean(0) - expected).abs() < 4 * draws.std(0) / 25**0.5).all()


@pytest.mark.parametrize("criterion", ["blend", MIXED], ids=str)
@pytest.mark.parametrize("folds", ["partition", "repeats", "buffers", "forecasts"])
def test_it_takes_one_factorisation_and_one_pass_back(criterion, folds, monkeypatch):
    calls = []

    def count(owner, name, size):
        function = getattr(owner, name)

        def counted(*arguments):
            calls.extend([name] * (size(*arguments) > 150))
            return function(*arguments)

        monkeypatch.setattr(owner, name, counted)

    count(lapack, "factorise_", len)
    count(symmetric.triangular, "cholesky_upper_", lambda upper: upper.shape[-1])
    count(factorisation.DenseLinearOperator, "cholesky", lambda operator: operator.shape[-1])
    count(factorisation.adjoint, "by_panels", lambda inverse, *_: inverse.shape[-1])
    model = make_gp(200)
    designs = {
        "partition": 5,
        "repeats": Folds.kfold(200, 5, repeats=2),
        "buffers": Folds("loo", 200).buffered(model.train_inputs[0], 0.03),
        "forecasts": Folds.forecasts(range(200), 10, cutoffs=[160, 170]),
    }
    loss(model, folds=designs[folds], criterion=criterion).backward()
    assert calls in (["factorise_"], ["cholesky_upper_"], ["cholesky_upper_", "by_panels"], ["cholesky", "by_panels"])


def test_where_the_likelihood_cannot_be_had_the_error_names_the_folds_alone():
    time = torch.arange(20_000.0)[:, None]
    long, windows = make_gp(xy=(time, torch.randn(20_000))), Folds.forecasts(time, 20, 10, window=100)
    refitted = cross_validate(unfitted_gp(*data(20)), 2, refit=True)
    for call in (
        lambda: loss(long, folds=windows),
        lambda: loss(long, folds=windows, criterion={"log": 1, "marginal": 1}),
        lambda: loss(long, trend="linear", neighbors=10, batch_size=100),
        lambda: refitted.score("blend"),
    ):
        with pytest.raises(ValueError, match='criterion="pseudo"'):
            call()
    assert loss(long, folds=windows, criterion="pseudo").isfinite()


@pytest.mark.parametrize(
    ("criterion", "message"),
    [
        ({}, "scores nothing"),
        ({"log": 0}, "scores nothing"),
        ({"logs": 1}, "unknown criterion 'logs'"),
        ({"log": -1}, "at least 0"),
        ({"log": math.nan}, "at least 0"),
        ({"log": "half"}, "at least 0"),
        ({abs: 1}, "are names"),
    ],
    ids=str,
)
def test_a_bad_mapping_is_refused_before_the_work(criterion, message):
    model = make_gp()
    for call in (MultiFoldCVLoss, lambda _, model, *arguments: fit(model, *arguments)):
        with pytest.raises((ValueError, TypeError), match=message):
            call(model.likelihood, model, 3, criterion)


def test_the_mapping_is_the_losses_own_and_is_stored():
    model, weights = make_gp(), {"blend": 1, "mse": 0.5}
    mll = MultiFoldCVLoss(model.likelihood, model, 3, weights)
    weights.clear()
    again = pickle.loads(pickle.dumps(mll))
    expected = loss(model, folds=3) + 0.5 * loss(model, folds=3, criterion="mse")
    close(again(again.model(*model.train_inputs), model.train_targets), expected)


def test_models_are_compared_by_a_weighted_sum_over_folds():
    model, weights = make_gp(40), {"log": 0.5, "crps": 2}
    first, second = cross_validate(model, 8), cross_validate(model, 8, "linear")
    difference = first.score(weights) - second.score(weights)
    close(first.compare(second, weights).difference, difference)
    ranking = pickle.loads(pickle.dumps(compare({"first": first, "second": second}, weights)))
    close(ranking.to_frame()["difference"].min(), -difference.abs())
    assert "2 times minus the continuous" in " ".join(str(ranking.details()).split())
    with pytest.raises(ValueError, match="'blend' is not a sum over folds"):
        compare({"first": first, "second": second}, "blend")


def test_the_default_swap_forecasts_about_as_well_as_the_likelihood():
    time = torch.arange(162.0)
    y = (2 * math.pi * time / 12).sin() + 0.1 * torch.randn(162).cumsum(0) + 0.05 * torch.randn(162)
    x, y = ((values - values[:150].mean()) / values[:150].std() for values in (time[:, None], y))

    def error(objective):
        model = unfitted_gp(x[:150], y[:150])
        model.covar_module.base_kernel.lengthscale, model.likelihood.noise = 0.3, 0.05
        mll = objective(model.likelihood, model)
        optimiser = torch.optim.LBFGS(model.parameters(), max_iter=40, line_search_fn="strong_wolfe")

        def closure():
            optimiser.zero_grad()
            value = -mll(model(x[:150]), y[:150])
            value.backward()
            return value

        optimiser.step(closure)
        return (model.eval()(x[150:]).mean - y[150:]).square().mean().sqrt()

    assert error(MultiFoldCVLoss) < 1.3 * error(ExactMarginalLogLikelihood)


@pytest.mark.slow
def test_fine_tuning_by_minibatches_takes_a_trend_and_the_likelihood_together():
    site, x = clustered(60, 5, 0.03)
    y = 4 * x[:, 0] + torch.sin(7 * x[:, 1]) + 0.1 * torch.randn(300)
    whole, sampled = (
        fit(GP(x, y, likelihoods.GaussianLikelihood(), means.ZeroMean(), kernel), site, trend="linear", **options)
        for kernel, options in (
            (kernels.ScaleKernel(kernels.MaternKernel()), {"neighbors": 12}),
            (kernels.ScaleKernel(kernels.MaternKernel()), {"neighbors": 12, "batch_size": 100}),
        )
    )
    assert sampled.value.item() == pytest.approx(whole.value.item(), abs=0.02)
    assert len(list(sampled.model.parameters())) == 3


@pytest.mark.slow
@pytest.mark.parametrize("criterion", ["mse", {"mse": 3}, lambda result: -result.residuals.pow(4).mean()], ids=type)
@pytest.mark.parametrize("kind", ["scaled", "no scale", "fixed noise", "tasks", "batch"])
def test_a_criterion_that_ignores_the_variances_leaves_honest_intervals(kind, criterion):
    x = torch.rand(80, 2)
    y = torch.sin(6 * x[:, 0]) + 2 * (x[:, 0] > 0.5) + 0.1 * torch.randn(80)
    both = torch.stack([y, x[:, 1] + 0.3 * torch.randn(80)])
    model = {
        "scaled": lambda: unfitted_gp(x, 1e4 * y),
        "no scale": lambda: make_gp(xy=(x, y), kernel=kernels.MaternKernel()),
        "fixed noise": lambda: make_gp(xy=(x, y), likelihood=likelihoods.FixedNoiseGaussianLikelihood(0.01 + 0 * y)),
        "tasks": lambda: unsettle(make_multitask(80, 2, kind="independent")),
        "batch": lambda: make_gp(xy=(x, both), batch=(2,)),
    }[kind]()
    if kind == "tasks":
        model.set_train_data(x, both.T)
    before = fit(model).cross_validate(5, refit=False).score(criterion)
    tuned = fit(model, 5, criterion)
    result = tuned.cross_validate(5, refit=False)
    ratio = result.standardized().square().mean(0 if kind == "tasks" else -1).sqrt()
    assert ((ratio - 1).abs() < 0.1).all()
    close(tuned.value, result.score(criterion))
    assert kind in ("no scale", "fixed noise") or (tuned.value > before).all()
