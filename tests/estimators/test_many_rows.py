"""Past the exact limit, which is lowered here. Each way to predict is held to slow and obvious code."""

import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from gpytorch import kernels
from gpytorch.distributions import MultivariateNormal
from linear_operator import to_linear_operator

from gpytorch_mfcv import Folds, fit, predict, trend_coefficients
from gpytorch_mfcv.estimators import GPClassifier, GPRegressor, ways
from gpytorch_mfcv.estimators import ways as observations
from gpytorch_mfcv.exact import kriging as feature_kriging
from gpytorch_mfcv.fitting.fit import Way, predict_by
from gpytorch_mfcv.models.inducing import Inducing
from gpytorch_mfcv.models.reading import Reading

from ..helpers import close

pytestmark = pytest.mark.filterwarnings("ignore:the .* neighbours leave information unused")


@pytest.fixture(autouse=True)
def _low_limits(monkeypatch):
    for name, value in {"EXACT_ROWS": 100, "NEIGHBORS": 5, "FEWEST_MORE": 10, "MOST_MORE": 10, "SAMPLE": 150}.items():
        monkeypatch.setattr(ways, name, value)
    monkeypatch.setattr(feature_kriging, "ROWS_AT_ONCE", 64)
    monkeypatch.setattr(observations, "PREDICTED_AT_ONCE", 40)


def plots(n, seed=0, noise=300.0):
    random = np.random.default_rng(seed)
    table = pd.DataFrame({"east": 5e5 + 3e3 * random.random(n), "soil": random.choice(["clay", "sand"], n)})
    truth = 1e5 + 500 * np.sin(table["east"] / 700) + 400 * (table["soil"] == "clay")
    return table, truth.to_numpy(), (truth + noise * random.normal(size=n)).to_numpy()


def rmse(predicted, truth):
    return np.sqrt(np.mean((np.asarray(predicted) - truth) ** 2))


@pytest.mark.slow
@pytest.mark.parametrize(("entries", "route"), [(1e9, "exact"), (0, "inducing points")])
@pytest.mark.usefixtures("_smooth_default")
def test_a_smooth_function_is_predicted_from_all_rows(entries, route, monkeypatch):
    monkeypatch.setattr(ways, "MOST_ENTRIES", entries)
    table, _, y = plots(400)
    new, truth, _ = plots(200, 1)
    model = pickle.loads(pickle.dumps(GPRegressor(starts=1).fit(table, y)))
    assert route in model.route_
    assert model.route_ in repr(model.fitted_)
    assert model.neighbors_ is None
    few, local = GPRegressor(starts=1).fit(table[:100], y[:100]), predict(model, new, neighbors=5)
    assert rmse(model.predict(new), truth) < 0.8 * min(rmse(few.predict(new), truth), rmse(local.mean.detach(), truth))
    result = model.cross_validate(4, refit=False)
    assert ("inducing points" in str(result.summary())) == (route != "exact")
    assert result.summary().rmse == pytest.approx(300, rel=0.08)
    close(pickle.loads(pickle.dumps(result)).mean, result.mean)


def test_a_rough_function_keeps_its_neighbours(monkeypatch):
    monkeypatch.setattr(ways, "MOST_ENTRIES", 0)
    monkeypatch.setattr(ways, "MOST_INDUCING", 10)
    x = np.random.default_rng(0).random((300, 1))
    model = GPRegressor(starts=1).fit(x, np.sin(80 * x[:, 0]) + 0.05 * np.random.default_rng(1).normal(size=300))
    assert model.route_ == f"{model.neighbors_} nearest neighbours"
    assert GPRegressor(starts=1, neighbors=None).fit(*plots(120)[::2]).route_ == "exact"
    assert GPRegressor(starts=1, neighbors=7).fit(*plots(120)[::2]).route_ == "7 nearest neighbours"


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"transform": "power"}, {"calibration": 4}, {"trend": "linear"}], ids=str)
@pytest.mark.filterwarnings("ignore:The calibration does little")
@pytest.mark.usefixtures("_smooth_default")
def test_a_refit_goes_the_same_way(options, monkeypatch):
    monkeypatch.setattr(ways, "MOST_ENTRIES", 0)
    table, _, y = plots(300)
    model = GPRegressor(starts=1, **options).fit(table, y - 9.8e4)
    fixed, refitted = (model.cross_validate(2, refit=refit) for refit in (False, True))
    assert "inducing" in model.route_
    assert rmse(refitted.mean, fixed.mean.numpy()) < 40  # whereas five neighbours would be off by 130


def kriged(covariance, basis, y, train, test):
    """Universal kriging, from the bordered system."""
    bordered = np.block([[covariance[np.ix_(train, train)], basis[train]], [basis[train].T, np.zeros((2, 2))]])
    cross = np.vstack([covariance[np.ix_(train, test)], basis[test].T])
    weights = np.linalg.solve(bordered, cross)
    return weights[: len(train)].T @ y[train], covariance[test, test] - (weights * cross).sum(0)


def matrices(model, table):
    x = model._encoded(table)
    with torch.no_grad():
        covariance = model.model_.covar_module((x - model.model_.input_centre) / model.model_.input_scale).to_dense()
    basis = np.column_stack([np.ones(len(x)), (table["east"] - 5e5) / 1e3])
    return x, covariance.numpy(), model.model_.likelihood.noise.item() * np.eye(len(x)), basis


def test_inducing_points_give_fitc(monkeypatch):
    monkeypatch.setattr(observations, "NUMBERS_AT_ONCE", 100)
    table, _, y = plots(130)
    model = GPRegressor(trend="linear", starts=1, calibration=None).fit(table[:80], y[:80])
    predict_by(model.fitted_, Way(inducing=4))
    x, covariance, noise, basis = matrices(model, table)
    with torch.no_grad():
        kriging = feature_kriging.FeatureKriging(Reading(model.model_, {}), model.fitted_.trend, 4)
        close(kriging.left_out(torch.arange(80)), model.cross_validate("loo", refit=False).residuals, 1e-7)
    z = [int((x == point).all(1).nonzero()) for point in kriging.inducing.points]
    fitc = covariance[:, z] @ np.linalg.solve(covariance[np.ix_(z, z)], covariance[z])
    np.fill_diagonal(fitc, covariance.diagonal())
    mean, variance = kriged(fitc + noise, basis, y, np.arange(80), np.arange(80, 130))
    close(np.array(model.predict(table[80:], return_std=True)), np.array([mean, np.sqrt(variance)]), 1e-7)
    solved = np.linalg.solve((fitc + noise)[:80, :80], model.fitted_.trend(x[:80]).numpy())
    information = model.fitted_.trend(x[:80]).numpy().T @ solved
    coefficients = trend_coefficients(model)
    close(coefficients.mean, np.linalg.solve(information, solved.T @ y[:80]), 1e-7)
    close(coefficients.covariance, np.linalg.inv(information), 1e-7)
    folds = Folds.blocks(table["east"][:80], 800).buffered(table["east"][:80], 100)
    result = model.cross_validate(folds, refit=False)
    for train, test in folds.split():
        mean, variance = kriged(fitc + noise, basis, y, train, test)
        close(result.mean[test], mean, 1e-7)
        close(result.variance[test], variance, 1e-7)


@pytest.mark.usefixtures("_smooth_default")
def test_neighbours_take_the_trend_from_each_folds_training_rows(monkeypatch):
    monkeypatch.setattr(observations, "NUMBERS_AT_ONCE", 300)
    table, _, y = plots(60)
    model = GPRegressor(trend="linear", neighbors=60, starts=1).fit(table[:50], y[:50])
    _, covariance, noise, basis = matrices(model, table)

    def expected(train, test):
        trend = basis @ np.linalg.lstsq(basis[train], y[train])[0]
        weights = np.linalg.solve((covariance + noise)[np.ix_(train, train)], covariance[np.ix_(train, test)])
        return trend[test] + weights.T @ (y - trend)[train]

    close(model.predict(table[50:]), expected(np.arange(50), np.arange(50, 60)), 1e-9)
    east = table["east"][:50]
    for folds in (Folds("loo", 50), Folds.blocks(east, 800).buffered(east, 100), Folds.forecasts(east, 500, k=3)):
        result = pickle.loads(pickle.dumps(model.cross_validate(folds, refit=False)))
        assert np.isfinite(result.score("pseudo").item())
        for j, (train, test) in enumerate(folds.split()):
            close(result.mean[result.fold == j], expected(train, test), 1e-9)


@pytest.mark.parametrize("neighbors", [None, 10])
@pytest.mark.parametrize("trend", ["constant", "linear"])
@pytest.mark.usefixtures("_smooth_default")
def test_far_away_the_estimator_and_its_model_return_to_the_trend(trend, neighbors):
    random = np.random.default_rng(0)
    x = np.arange(90.0)[:, None]
    y = 1000 + np.sin(x[:, 0]) + 5 * (x[:, 0] > 84) + 0.1 * random.normal(size=90)
    model = GPRegressor(trend=trend, neighbors=neighbors).fit(x, y)
    new = np.array([[40.5], [200.0]])
    line = np.polyval(np.polyfit(x[:, 0], y, int(trend == "linear")), 200)
    assert model.predict(new)[1] == pytest.approx(line, abs=1e-3 if neighbors else 1.5)
    with torch.no_grad():
        close(model.model_(torch.tensor(new)).mean, model.predict(new), 1e-6 if neighbors else 1e-9)
    assert trend_coefficients(model).mean[0].item() == pytest.approx(y.mean(), abs=0.5)


@pytest.mark.slow
def test_the_classifier_chooses_too(monkeypatch):
    monkeypatch.setattr(ways, "MOST_ENTRIES", 0)
    (table, _, y), (new, _, fresh) = plots(400), plots(1000, 1)
    chosen, local = (GPClassifier(starts=1, neighbors=own).fit(table, y > 1.002e5) for own in ("auto", 5))
    assert "inducing" in chosen.route_
    errors = [rmse(model.predict_proba(new)[:, 1], fresh > 1.002e5) for model in (chosen, local)]
    assert errors[0] < errors[1]
    assert chosen.cross_validate(3, refit=False).summary().accuracy > 0.7


@pytest.mark.slow
def test_a_later_fit_and_matched_folds_work_on_any_way(monkeypatch):
    monkeypatch.setattr(ways, "MOST_ENTRIES", 0)
    table, _, y = plots(200)
    model = GPRegressor(starts=1).fit(table, y)
    assert Folds.matching(model, plots(50, 1)[0]).n == 200
    assert fit(model, starts=1) is model.fitted_
    assert (model.fitted_.neighbors, model.neighbors_) == (5, None)


def test_the_inducing_points_do_not_depend_on_the_units_of_the_targets():
    x = torch.rand(300, 1)
    kernel = kernels.RBFKernel()

    def points(variance):
        def forward(x):
            return MultivariateNormal(0 * x[:, 0], to_linear_operator(variance * kernel(x).to_dense()))

        return Inducing(forward, x, 100).points

    assert 4 < len(points(1.0)) < 20
    for variance in (2.0**-30, 2.0**30):
        assert torch.equal(points(variance), points(1.0))
