import copy
import pickle

import gpytorch
import pytest
import torch
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.models.transforms import Normalize
from gpytorch import constraints, kernels, likelihoods, means, priors
from gpytorch.mlls import ExactMarginalLogLikelihood
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import ConstantKernel, Matern, WhiteKernel

from gpytorch_mfcv import Folds, Informative, cross_validate, fit, predict
from gpytorch_mfcv.fitting import recipe
from gpytorch_mfcv.fitting.optimise import lbfgs

from ..helpers import GP, close, clustered, data, gradient, loss, make_gp, make_multitask, rmse, unfitted_gp


def unchanged(model, state):
    return all(torch.equal(value, state[name]) for name, value in model.state_dict().items())


def test_it_reaches_the_likelihood_of_scikit_learn():
    x, y = data(60)
    model = GP(x, y, likelihoods.GaussianLikelihood(), means.ZeroMean(), kernels.ScaleKernel(kernels.MaternKernel()))
    fitted = fit(model)
    peer = GaussianProcessRegressor(ConstantKernel() * Matern(nu=2.5) + WhiteKernel()).fit(x.numpy(), y.numpy())
    assert fitted.model is model
    assert fitted.converged
    close(fitted.value, peer.log_marginal_likelihood_value_ / 60, 1e-5)
    close(fitted.value, ExactMarginalLogLikelihood(model.likelihood, model)(model(x), y))


@pytest.mark.parametrize("training", [True, False])
@pytest.mark.parametrize("outputs", [1, 2])
def test_it_reaches_the_posterior_of_botorch_in_either_mode(training, outputs):
    x, y = data(40, tasks=(outputs,))
    ours, theirs = (SingleTaskGP(300 * x, 1e5 + 1e3 * y, input_transform=Normalize(2)) for _ in range(2))
    ours.posterior(x)  # which fills its caches
    fit(ours.train(training))
    fit_gpytorch_mll(ExactMarginalLogLikelihood(theirs.likelihood, theirs))
    assert ours.training == training
    close(ours.posterior(290 * x).mean - 1e5, theirs.posterior(290 * x).mean - 1e5, 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [{}, {"trend": "linear"}, {"folds": 5}, {"folds": 5, "criterion": "crps"}, {"neighbors": 10}],
    ids=str,
)
def test_units_do_not_matter(options):
    x, y = data(80)
    plain = fit(unfitted_gp(x, y, ard_num_dims=2), **options)
    raw = fit(unfitted_gp(5e6 + 2e4 * x, 1e5 + 3e4 * y, ard_num_dims=2), **options)
    assert raw.converged
    assert rmse(raw.cross_validate(8)) / 3e4 == pytest.approx(rmse(plain.cross_validate(8)), rel=0.01)


def sparse():
    x, y = data(80)
    likelihood = likelihoods.GaussianLikelihood()
    kernel = kernels.InducingPointKernel(kernels.ScaleKernel(kernels.RBFKernel()), x[:6].clone(), likelihood)
    return GP(x, y, likelihood, means.ConstantMean(), kernel)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "options"),
    [
        (lambda: make_gp(50), {"criterion": "marginal", "trend": "linear"}),
        (lambda: make_gp(50), {"folds": 5, "criterion": "pseudo"}),
        (lambda: make_gp(50), {"folds": 5, "criterion": lambda result: result.score("log")}),
        (lambda: make_gp(50, batch=(2,)), {"criterion": "marginal"}),
        (lambda: make_multitask(30, 2), {"criterion": "marginal"}),
        (sparse, {"criterion": "marginal"}),
        (lambda: make_gp(50).float(), {"criterion": "marginal"}),
    ],
)
def test_the_loss_has_no_slope_where_the_fit_ends(make, options):
    model = make()
    dtype = next(model.parameters()).dtype
    model.set_train_data(model.train_inputs[0].to(dtype), model.train_targets.to(dtype), strict=False)
    fitted = fit(model, **options)
    value = loss(model, **options)
    close(fitted.value, value, 1e-5)
    assert gradient(value, model.parameters()).abs().max() < 5e-3


def test_fine_tuning_starts_from_the_likelihood_and_improves_the_log_score():
    site, x = clustered(15, 5)
    y = torch.sin(5 * x[:, 0]) + 0.3 * torch.randn(15)[site] + 0.05 * torch.randn(75)
    likely = fit(unfitted_gp(x, y))
    tuned = fit(unfitted_gp(x, y), groups=site)
    close(tuned.value, tuned.cross_validate(site, refit=False).score({"log": 0.5, "marginal": 0.5}))
    assert tuned.cross_validate(site, refit=False).score("log") > likely.cross_validate(site, refit=False).score("log")
    for folds, is_hopeful in ((site, True), (14 - site, True), (4, False)):
        assert ("same folds" in tuned.cross_validate(folds, refit=False).summary().advice) == is_hopeful
    assert not likely.cross_validate(site, refit=False).notes


def test_priors_constraints_and_frozen_parameters_are_honoured():
    model = unfitted_gp(*data(50), lengthscale_prior=priors.NormalPrior(2.0, 0.001))
    model.likelihood = likelihoods.GaussianLikelihood(noise_constraint=constraints.Interval(0.5, 0.6))
    model.mean_module.initialize(constant=7.0).requires_grad_(False)
    with pytest.warns(UserWarning, match="bound of 0.5"):
        fit(model)
    assert model.covar_module.base_kernel.lengthscale.item() == pytest.approx(2, abs=0.01)
    assert model.likelihood.noise.item() == pytest.approx(0.5, abs=1e-3)
    assert model.mean_module.constant.item() == 7


def test_the_fit_remembers_its_trend_and_neighbours():
    model = make_gp(60)
    fitted = pickle.loads(pickle.dumps(fit(model, trend="linear", neighbors=Informative(8))))
    options = {"trend": "linear", "neighbors": Informative(8)}
    close(fitted.cross_validate(4, refit=False).mean, cross_validate(model, 4, **options).mean)
    new = torch.rand(5, 2)
    expected = predict(model, new, observation_noise=True, **options)
    close(fitted.predict(new, observation_noise=True).variance, expected.variance)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"batch_size": 100}, {}, {"trend": "constant"}])
def test_minibatches_find_the_optimum_with_neighbours_that_follow_the_kernel(options, monkeypatch):
    x = torch.rand(500, 4)
    y = torch.sin(25 * x[:, 0]) + 0.1 * torch.randn(500)
    whole = fit(unfitted_gp(x, y, ard_num_dims=4), neighbors=10)
    monkeypatch.setattr(recipe, "MANY_ROWS", 400)
    monkeypatch.setattr(recipe, "BATCH_SIZE", 100)
    state = torch.get_rng_state()
    sampled = fit(unfitted_gp(x, y, ard_num_dims=4), neighbors=10, **options)
    assert torch.equal(torch.get_rng_state(), state)
    assert rmse(whole.cross_validate()) < 0.12
    assert rmse(sampled.cross_validate()) < 0.12
    assert sampled.value > whole.value - 0.03


@pytest.mark.parametrize("error", [KeyboardInterrupt, ZeroDivisionError])
def test_a_fit_that_fails_leaves_the_model_as_it_was(error):
    def criterion(result):
        raise error

    model = make_gp(30).eval()
    state = copy.deepcopy(model.state_dict())
    with pytest.raises(error):
        fit(model, 3, criterion)
    assert unchanged(model, state)
    assert not model.training


def test_it_warns_when_it_does_not_converge(monkeypatch):
    monkeypatch.setattr(lbfgs, "MOST_ITERATIONS", 1)
    with pytest.warns(UserWarning, match="did not converge"):
        assert not fit(make_gp(40)).converged


def test_it_warns_of_a_flat_end_and_of_nothing_to_fit():
    x, y = data(40)
    with pytest.warns(UserWarning, match="ended flat"):
        fit(unfitted_gp(1e6 * x, y, lengthscale_constraint=constraints.Interval(0.01, 1)))
    with pytest.warns(UserWarning, match="nothing to fit"):
        fit(make_gp().requires_grad_(False))


def test_progress_and_missing_values(capsys):
    model = make_gp(30)
    model.train_targets[3] = torch.nan
    with gpytorch.settings.observation_nan_policy("mask"), torch.no_grad():
        assert fit(model, progress=True).converged
    assert "Fitting" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"criterion": "crps"}, "add folds="),
        ({"batch_size": 10}, "needs neighbors="),
        ({"folds": Folds(3, 20)}, "20 rows"),
        ({"folds": 3, "criterion": "r2"}, "unknown criterion"),
        ({"cv": 3}, "takes no cv="),
        ({"trend": "cubic"}, "trend"),
    ],
)
def test_bad_arguments_change_nothing(options, message):
    model = make_gp()
    state = copy.deepcopy(model.state_dict())
    with pytest.raises((TypeError, ValueError), match=message):
        fit(model, **options)
    assert unchanged(model, state)


def test_fine_tuning_does_not_drift_until_the_covariance_is_singular():
    """The criterion has no upper bound along the outputscale."""
    model = unfitted_gp(*data(40))
    before = fit(model).model.covar_module.outputscale.item()
    fit(model, 4, lambda result: result.variance.log().mean())
    assert model.covar_module.outputscale.item() / before == pytest.approx(1e4, rel=0.01)
