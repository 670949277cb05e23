"""Every route, entry point and plot gives on a second device what it gives on the CPU."""

import copy
import importlib.util
import pickle

import numpy as np
import pytest
import torch
from gpytorch import kernels, likelihoods, means
from gpytorch.distributions import MultivariateNormal
from sklearn.linear_model import BayesianRidge, LogisticRegression, Ridge

from gpytorch_mfcv import (
    CVResult,
    Folds,
    Informative,
    compare,
    cross_validate,
    earth_coordinates,
    fit,
    fold_residuals,
    predict,
    rescale,
    trend_coefficients,
)
from gpytorch_mfcv._support.shadow import own_copy, shadow
from gpytorch_mfcv.estimators import GPClassifier, GPRegressor, ways
from gpytorch_mfcv.results.ranking import rows_in

from ..helpers import GP, close, data, figures_of, gradient, loss, make_gp, make_multitask, with_values
from ..svgp import LIKELIHOODS, make_case


def sparse(n):
    x, y = data(n)
    likelihood = likelihoods.GaussianLikelihood()
    base = kernels.ScaleKernel(with_values(kernels.MaternKernel(), lengthscale=0.3))
    return GP(x, y, likelihood, means.ConstantMean(), kernels.InducingPointKernel(base, x[:5].clone(), likelihood))


MODELS = {
    "dense": make_gp,
    "batch": lambda n: make_gp(n, batch=(2,)),
    "composite": lambda n: make_gp(n, kernel=kernels.PeriodicKernel() * kernels.RQKernel() + kernels.MaternKernel(0.5)),
    "sparse": sparse,
    "kronecker": lambda n: make_multitask(n, 2),
    "independent": lambda n: make_multitask(n, 2, kind="independent"),
}
DESIGNS = {
    "unequal": lambda x: Folds(np.sqrt(np.arange(len(x))).astype(int)),
    "buffered": lambda x: Folds.blocks(x, 0.4).buffered(x, 0.05),
    "forecasts": lambda x: Folds.forecasts(x[:, 0], 0.2, 3),
    "windows": lambda x: Folds.forecasts(x[:, 0], 0.2, 3, window=0.3),
}


def plots_or_skip():
    """Whoever checks a GPU may lack matplotlib, so a test that also does other things draws last."""
    pytest.importorskip("matplotlib")
    return importlib.import_module("gpytorch_mfcv.plots")


def scores_in(ranking):
    return {name: row["score"] for name, row in rows_in(ranking).items()}


def on_both(model, target):
    """A deep copy of an InducingPointKernel would share its likelihood."""
    return model, shadow(model, own_copy).to(target)


def same_results(host, device, target, tolerance=1e-7):
    assert device.mean.device.type == target.type
    expected = figures_of(host)
    for name, values in figures_of(device).items():
        if name != "whitened":  # which is one of many equal rotations
            close(values, expected[name], tolerance)
    close(device.summary().rmse_standard_error, host.summary().rmse_standard_error, 1000 * tolerance)
    if importlib.util.find_spec("pandas"):
        assert len(device.to_frame()) == len(host.to_frame())
    close(pickle.loads(pickle.dumps(device)).score("log"), host.score("log"), tolerance)


def same_losses(models, **options):
    host, device = (loss(model, **options) for model in models)
    close(device, host, 1e-7)
    close(gradient(device, models[1].parameters()), gradient(host, models[0].parameters()), 1e-6)


@pytest.mark.parametrize(
    ("design", "trend"), [("unequal", None), ("buffered", "linear"), ("forecasts", "constant"), ("windows", None)]
)
@pytest.mark.parametrize("kind", MODELS)
def test_the_exact_route(kind, design, trend, target):
    models = on_both(MODELS[kind](30), target)
    folds = [DESIGNS[design](model.train_inputs[0]) for model in models]
    assert folds[0] == folds[1]
    same_results(*(cross_validate(model, folds[0], trend) for model in models), target)
    same_losses(models, folds=folds[0], trend=trend)


@pytest.mark.parametrize("kind", ["dense", "composite", "sparse"])
@pytest.mark.parametrize("criterion", ["blend", "pseudo", "log", "marginal", "joint"])
def test_tiles_and_panels(kind, criterion, target):
    models = on_both(MODELS[kind](300), target)
    same_losses(models, criterion=criterion)
    if criterion == "pseudo":
        same_results(*map(cross_validate, models), target)
        assert gradient(loss(models[1], probes=4), models[1].parameters()).isfinite().all()


@pytest.mark.parametrize(("neighbors", "trend"), [(6, None), (6, "linear"), (Informative(6), "constant")])
@pytest.mark.parametrize("kind", ["dense", "batch", "composite"])
def test_neighbours(kind, neighbors, trend, target):
    models = on_both(MODELS[kind](200), target)
    options = {"trend": trend, "neighbors": neighbors}
    same_results(*(cross_validate(model, 4, **options) for model in models), target)
    for criterion in ("blend", "marginal"):
        same_losses(models, criterion=criterion, **options)
    new = torch.rand(5, 2)
    close(*(predict(model, new, observation_noise=True, **options).variance for model in models), 1e-7)
    sampled = loss(models[1], batch_size=9, criterion="pseudo" if trend else "blend", **options)
    assert gradient(sampled, models[1].parameters()).isfinite().all()


def test_neighbours_of_an_evaluated_kernel_in_deterministic_mode(target):
    model = make_gp(20)
    model.output = lambda mean, covariance: MultivariateNormal(mean, covariance.evaluate_kernel())
    torch.use_deterministic_algorithms(True, warn_only=target.type == "cuda")  # cuBLAS needs a setting of its own
    try:
        same_losses(on_both(model, target), neighbors=4)
    finally:
        torch.use_deterministic_algorithms(False)


@pytest.mark.parametrize("options", [{}, {"folds": 3, "trend": "constant"}, {"neighbors": 5}], ids=str)
def test_fit(options, target):
    close(*(fit(model, **options).value for model in on_both(make_gp(30), target)), 1e-4)


def test_fit_by_minibatches(target):
    models = on_both(make_gp(60), target)
    close(*(fit(model, neighbors=4, batch_size=30, trend="constant").value for model in models), 0.05)


def test_refits(target):
    close(*(cross_validate(model, 3, refit=True).summary().rmse for model in on_both(make_gp(30), target)), 1e-3)


@pytest.mark.parametrize("folds", [3, "loo"])
@pytest.mark.parametrize("kind", LIKELIHOODS)
def test_variational_models(kind, folds, target):
    """The data stay on the host, and are moved."""
    model, case = make_case(kind, 40, 5)
    host = cross_validate(model, folds, **case)
    device = cross_validate(model.to(target), folds, **case | {"likelihood": case["likelihood"].to(target)})
    same_results(host, device, target, 1e-5)


def test_the_other_entry_points(target):
    def everything(model):
        x, y = model.train_inputs[0], model.train_targets
        result = fold_residuals(
            model.likelihood(model(x)), y, [list(fold) for fold in torch.arange(30).to(x.device).view(3, 10)]
        )
        other = cross_validate(model, result.folds, "linear")
        figures = [
            result.compare(other).standard_error,
            list(scores_in(compare({"a": result, "b": other})).values()),
            other.unstandardize([y.mean()], [y.std()]).mean,
            predict(model, x[:3].cpu(), "linear", observation_noise=list(y[:3].square())).variance,
            trend_coefficients(model).mean,
            earth_coordinates(longitude=x[:, 0], latitude=list(x[:, 1])),
            np.concatenate(list(Folds.matching(model, x + 0.01))),
        ]
        rescale(model, other.scale_estimate("cv"))
        return [*figures, model.likelihood.noise]

    for host, device in zip(*map(everything, on_both(make_gp(30), target)), strict=True):
        close(device, host, 1e-7)


def test_the_advice_on_groups_and_panels(target):
    x = torch.cartesian_prod(torch.arange(12.0), torch.arange(15.0))
    model = make_gp(xy=(x, 3 * torch.randn(12)[x[:, 0].long()] + 0.1 * torch.randn(180)))
    model.covar_module = kernels.ScaleKernel(kernels.MaternKernel(active_dims=[1])) + kernels.LinearKernel()
    designs = {"share an offset": x[:, 0].long(), "the same series": Folds.forecasts(x[:, 1], 1)}
    for words, folds in designs.items():
        host, device = (cross_validate(own, folds) for own in on_both(model, target))
        assert words in device.summary().advice
        assert device.summary().advice == host.summary().advice
        assert compare({"host": host, "device": device}).ties


def test_a_mixture(target):
    model = make_gp(kernel=with_values(kernels.RBFKernel(batch_shape=torch.Size([2])), lengthscale=[[[0.2]], [[0.5]]]))
    same_results(*(cross_validate(own, 4).mixture() for own in on_both(model, target)), target)


def test_every_plot(target):
    plots = plots_or_skip()
    model = make_gp(30, 3).to(target)
    x = model.train_inputs[0]
    result = cross_validate(model, Folds.forecasts(x[:, 0], 0.2, 3))
    classifier, case = make_case("bernoulli", 30, 5)
    classes = cross_validate(classifier.to(target), 3, **case | {"likelihood": case["likelihood"].to(target)})
    drawn = [
        *plots.panel(result, x).flat,
        *plots.panel(classes, x[:, :2]).flat,
        plots.forecasts(result, x[:, 0]),
        plots.fold_map(result, x[:, 0], fold=1),
        plots.error_by_distance(result, x, x + 0.1),
        plots.ranking(compare({"a": result, "b": result})),
        plots.criterion_profile(model, "likelihood.noise", x[:3, 0]),
    ]
    assert all(ax.has_data() for ax in drawn)


def test_a_variational_fit_and_its_refits(target):
    model, case = make_case("poisson", 100, 8)
    cases = [case, case | {"likelihood": copy.deepcopy(case["likelihood"]).to(target)}]
    fits = [fit(own, starts=1, **given) for own, given in zip(on_both(model, target), cases, strict=True)]
    close(*(own.value for own in fits), 1e-4)
    close(*(own.predict(case["data"][0][:3]).mean for own in fits), 1e-2)
    close(*(own.cross_validate(2, refit=True).mean for own in fits), 1e-2)


@pytest.mark.parametrize("way", ["neighbours", "inducing points", "exact"])
@pytest.mark.filterwarnings("ignore:the .* neighbours leave")
def test_the_estimators_past_the_exact_limit(target, way, monkeypatch):
    limits = {"EXACT_ROWS": 30, "NEIGHBORS": 4, "MOST_MORE": 0, "SAMPLE": 50, "MOST_ENTRIES": 1e9 * (way == "exact")}
    for name, value in limits.items():
        monkeypatch.setattr(ways, name, value)
    random = np.random.default_rng(0)
    x = random.random((70, 1))
    y = np.sin(4 * x[:, 0]) + 0.3 * random.normal(size=70)
    options = {"trend": "linear", "starts": 1, "neighbors": 4 if way == "neighbours" else "auto"}
    models = [GPRegressor(device=on, **options).fit(x, y, noise=0.01) for on in ("cpu", target)]
    assert way in models[1].route_
    np.testing.assert_allclose(*(model.predict_interval(x + 0.1) for model in models), atol=1e-3)
    results = [model.cross_validate(3, refit=False) for model in models]
    np.testing.assert_allclose(*(result.mean.cpu() for result in results), atol=1e-3)
    assert results[0].summary().flags == results[1].summary().flags


def test_the_rough_part(target):
    x, y = np.linspace(0, 1, 40)[:, None], np.random.default_rng(0).normal(size=40).cumsum()
    models = [GPRegressor(starts=1, calibration=None, device=on).fit(x, y) for on in ("cpu", target)]
    assert models[1].model_.covar_module.kernels[1].base_kernel.nu == 0.5
    close(*(own.predict(x + 0.01) for own in models), 1e-2)
    close(*(own.cross_validate(2, refit=True).mean for own in models), 1e-2)


def test_a_series_and_its_samples(target):
    dates = np.arange("2000-01", "2006-01", 3, dtype="M8[M]").astype("M8[D]")[:, None]
    y = 50 + np.arange(24) + np.resize([10, -12, 7, -5], 24) + np.random.default_rng(0).normal(size=24)
    models = [GPRegressor(trend="linear", transform=None, starts=1, device=on).fit(dates, y) for on in ("cpu", target)]
    assert models[1].model_.seasons == ("year",)
    close(*(own.sample_y(dates[-3:] + 365, 4) for own in models), 1e-3)
    results = [own.cross_validate(Folds.forecasts(np.arange(24), 4, 1)) for own in models]
    assert results[1].mean.device.type == target.type
    close(*(result.mean for result in results), 1e-3)


def test_the_estimators_and_their_results(target):
    x, y = (values.numpy() for values in data(40))
    regressors = [GPRegressor(transform="log", starts=1, device=on).fit(x, np.exp(y)) for on in ("cpu", target)]
    close(*(own.predict_interval(x) for own in regressors), 1e-3)
    results = {name: own.cross_validate(3, refit=False) for name, own in zip("ab", regressors, strict=True)}
    assert results["b"].mean.device.type == target.type
    close(*(result.summary().crps for result in results.values()), 1e-3)
    close(*scores_in(compare(results)).values(), 1e-3)
    labels = np.digitize(y, [-0.5, 0.3])
    classifiers = [GPClassifier(starts=1, device=on).fit(x, labels) for on in ("cpu", target)]
    close(*(own.predict_proba(x) for own in classifiers), 1e-3)
    classes = [own.cross_validate(3, refit=False) for own in classifiers]
    close(*(result.summary().log_score for result in classes), 1e-3)
    plots = plots_or_skip()
    assert all(ax.has_data() for ax in (plots.confusion(classes[1]), plots.error_size(results["b"])))


@pytest.mark.parametrize("options", [{}, {"neighbors": 8, "trend": "linear"}], ids=str)
def test_a_calibrated_fit(options, target):
    model = make_gp(90)
    x, y = model.train_inputs[0], model.train_targets
    fits = [fit(own, starts=1, **options).calibrate("loo") for own in on_both(model, target)]
    host, device = (own.predict(x / 2, observation_noise=True) for own in fits)
    assert device.interval()[0].device.type == target.type
    close(torch.stack(device.interval()), torch.stack(host.interval()), 1e-3)
    close(device.log_density(y), host.log_density(y), 1e-3)
    for refit in (False, True):
        results = [pickle.loads(pickle.dumps(own)).cross_validate(2, refit=refit) for own in fits]
        assert results[1].variance.device.type == target.type
        close(*(result.summary().crps for result in results), 1e-3)
        assert results[0].summary().flags == results[1].summary().flags
    assert "Calibration, from 90" in repr(fits[1])
    assert all(ax.has_data() for ax in plots_or_skip().panel(results[1], x).flat)


def test_a_calibrated_variational_classifier(target):
    model, case = make_case("bernoulli", 80, 5)
    cases = [case, case | {"likelihood": copy.deepcopy(case["likelihood"]).to(target)}]
    fits = [fit(own, starts=1, **given).calibrate(4) for own, given in zip(on_both(model, target), cases, strict=True)]
    host, device = (own.predict(case["data"][0], observation_noise=True).probabilities for own in fits)
    assert device.device.type == target.type
    close(device, host, 1e-2)
    close(*(own.cross_validate(4).summary().brier for own in fits), 1e-2)


@pytest.mark.filterwarnings("ignore:the mean of row")
@pytest.mark.parametrize("calibration", [None, "loo"])
def test_a_fitted_power_of_skewed_inputs_and_the_advice_that_names_it(calibration, target):
    x, y = (values.numpy() for values in data(70))
    x, y = np.exp(5 * x), np.maximum(y, 0) ** 2
    options = {"calibration": calibration, "starts": 1}
    models = [GPRegressor(transform="power", device=on, **options).fit(x, y) for on in ("cpu", target)]
    close(*(own.predict(x) for own in models), 1e-3)
    for refit in (False, True):
        close(*(own.cross_validate(2, refit=refit).summary().crps for own in models), 1e-3)
    plain = [GPRegressor(device=on, **options).fit(x, y + 0.01) for on in ("cpu", target)]
    host, device = (own.cross_validate(5, refit=False).summary() for own in plain)
    assert "below_zero" in device.flags or "skewed" in device.flags
    assert host.flags == device.flags


@pytest.mark.parametrize("kind", ["gaussian", "exposure", "negative binomial", "student"])
def test_intervals_and_scores_by_group(kind, target):
    model, case = make_case(kind, 40, 5)
    folds = Folds.forecasts(range(40), 3, k=4)
    host = cross_validate(model, folds, **case)
    device = cross_validate(model.to(target), folds, **case | {"likelihood": case["likelihood"].to(target)})
    for own in (device, pickle.loads(pickle.dumps(device))):
        assert own.interval()[0].device.type == target.type
        close(torch.stack(own.interval()), torch.stack(host.interval()), 1e-4)
        close(own.scores("horizon").to_numpy(), host.scores("horizon").to_numpy(), 1e-4)


def test_the_distributions_of_new_rows(target):
    model, case = make_case("poisson", 60, 5)
    x, y = case["data"]
    cases = [case, case | {"likelihood": copy.deepcopy(case["likelihood"]).to(target)}]
    fits = [fit(own, starts=1, **given) for own, given in zip(on_both(model, target), cases, strict=True)]
    logs = [GPRegressor(transform="log", starts=1, device=on).fit(x, y + 1) for on in ("cpu", target)]
    for host, device in (
        [own.predict(x, observation_noise=True) for own in fits],
        [own.predict_distribution(x) for own in logs],
    ):
        assert device.quantile(0.9).device.type == target.type
        close(device.quantile([0.1, 0.9]).mean(-1), host.quantile([0.1, 0.9]).mean(-1), 1e-2)
        close(device.log_density(y + 1), host.log_density(y + 1), 1e-2)


def test_rivals_and_given_predictions_beside_a_model_on_the_device(target):
    model = make_gp(40).to(target)
    x, y = model.train_inputs[0], model.train_targets
    ours = cross_validate(model, 4)
    given = CVResult.from_predictions(y, 4, mean=ours.mean, variance=ours.variance)
    assert given.mean.device.type == target.type
    close(given.summary().crps, ours.summary().crps)
    rivals = {"line": Ridge(), "bayes": BayesianRidge(), "cloned": GPRegressor(starts=1, device=target)}
    results = {name: cross_validate(rival, 4, data=(x, y)) for name, rival in rivals.items()}
    results |= {"ours": ours, "given": given, "points": CVResult.from_predictions(y, 4, mean=ours.mean)}
    scores = scores_in(compare(results))
    close([scores[name] for name in results], [result.score("mse").item() for result in results.values()])
    classes = cross_validate(LogisticRegression(), 4, data=(x, y > 0))
    moved = CVResult.from_predictions(y > 0, 4, probabilities=classes.probabilities.to(target))
    close(moved.scores("fold").to_numpy(), classes.scores("fold").to_numpy())
    assert all(ax.has_data() for ax in plots_or_skip().panel(results["points"], x).flat)
