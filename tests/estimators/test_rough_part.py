"""The default kernel gets a rough part where that helps, and each refit makes that choice again."""

import pickle

import numpy as np
import pandas as pd
import pytest
from gpytorch import kernels
from sklearn.base import clone
from sklearn.metrics import root_mean_squared_error as rmse

from gpytorch_mfcv import Folds, fit
from gpytorch_mfcv.estimators import GPClassifier, GPRegressor
from gpytorch_mfcv.fitting.optimise import race

from ..helpers import close


def smoothness(estimator):
    return [part.nu for part in estimator.model_.modules() if isinstance(part, kernels.MaternKernel)]


def rough_map(seed=0):
    """25 clusters of 5 rows, and then 200 rows anywhere."""
    random = np.random.default_rng(seed)
    clusters = random.random((25, 1, 2)) + random.normal(0, 0.01, (25, 5, 2))
    x = np.vstack([clusters.reshape(-1, 2), random.random((200, 2))])
    covariance = np.exp(-2 * np.linalg.norm(x[:, None] - x, axis=-1)) + 1e-6 * np.eye(len(x))
    return x, np.linalg.cholesky(covariance) @ random.normal(size=len(x))


def half_rough():
    """A wave, whose second half also wanders."""
    random = np.random.default_rng(0)
    x = np.linspace(0, 1, 120)
    return x[:, None], np.sin(7 * x) + random.normal(0, 0.01, 120) + (random.normal(0, 0.1, 120) * (x > 0.5)).cumsum()


def test_a_rough_map_is_predicted_better_and_in_any_units():
    x, y = rough_map(2)
    model = GPRegressor().fit(x[:125], y[:125])
    smooth = GPRegressor(kernels.MaternKernel(ard_num_dims=2)).fit(x[:125], y[:125])
    assert (smoothness(model), smoothness(smooth), model.ranking_) == ([2.5, 0.5], [2.5], None)
    assert rmse(y[125:], model.predict(x[125:])) < 0.9 * rmse(y[125:], smooth.predict(x[125:]))
    raw = GPRegressor().fit(5e6 + 1e4 * x[:125], 1e3 + 1e-2 * y[:125])
    close(100 * (raw.predict(5e6 + 1e4 * x[125:]) - 1e3), model.predict(x[125:]), 0.01)


@pytest.mark.parametrize("noise", [0, 0.1])
def test_it_is_left_out_of_a_smooth_function(noise):
    random = np.random.default_rng(0)
    x = random.random((100, 2))
    assert smoothness(GPRegressor().fit(x, np.sin(4 * x).sum(1) + noise * random.normal(size=100))) == [2.5]


def test_it_needs_rows_for_its_lengthscales():
    x, y = rough_map(2)
    idle = np.random.default_rng(0).random((125, 10))
    assert smoothness(GPRegressor(calibration=None).fit(np.hstack([x[:125], idle]), y[:125])) == [2.5]


def test_categories_and_classes_have_it_too():
    x, y = rough_map()
    table = pd.DataFrame({"east": x[:, 0], "north": x[:, 1], "crew": np.tile(["a", "b", "c", "d", "e"], 65)})
    assert smoothness(GPRegressor().fit(table[:125], y[:125])) == [2.5, 2.5, 0.5, 2.5]
    assert smoothness(GPClassifier().fit(x, y > np.median(y))) == [2.5, 0.5]


@pytest.mark.slow
@pytest.mark.parametrize("neighbors", [None, 20])
def test_many_rows_choose_on_some_of_them(neighbors, monkeypatch):
    monkeypatch.setattr(race, "MANY_ROWS", 200)
    monkeypatch.setattr(race, "ROWS", 150)
    x, y = rough_map(2)
    model = GPRegressor(neighbors=neighbors, starts=1, calibration=None)
    assert smoothness(model.fit(x, y)) == [2.5, 0.5]
    assert smoothness(model.fit(x, np.sin(4 * x).sum(1) + np.random.default_rng(1).normal(0, 0.1, len(y)))) == [2.5]


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"transform": "power"}, {"trend": "linear"}], ids=str)
def test_a_refit_chooses_without_the_held_out_rows(options):
    x, y = half_rough()
    folds = Folds(x[:, 0] > 0.5)
    model = pickle.loads(pickle.dumps(GPRegressor(calibration=None, **options).fit(x, y + 5)))
    found = model.cross_validate(folds, refit=True).mean
    by_hand = [clone(model).fit(x[rows], y[rows] + 5) for rows in (slice(60, None), slice(60))]
    assert [smoothness(own) for own in (model, *by_hand)] == [[2.5, 0.5], [2.5, 0.5], [2.5]]
    close(found, np.concatenate([by_hand[0].predict(x[:60]), by_hand[1].predict(x[60:])]), 2e-3)


def test_fine_tuning_keeps_the_kernel_and_its_refits_choose_again():
    x, y = half_rough()
    labels = np.arange(120) % 3
    model = GPRegressor(calibration=None).fit(x, y)
    parameters = list(map(id, model.model_.parameters()))
    fit(model, labels)
    assert list(map(id, model.model_.parameters())) == parameters
    by_hand = GPRegressor(calibration=None).fit(x[:60], y[:60])
    fit(by_hand, labels[:60])
    close(model.cross_validate(x[:, 0] > 0.5).mean[60:], by_hand.predict(x[60:]), 2e-3)


def test_it_is_left_out_where_it_would_mislead_the_neighbours():
    random = np.random.default_rng(0)
    x = random.random((250, 2))
    y = np.sin(25 * x).sum(1) + random.normal(0, 0.1, 250)
    models = [GPRegressor(neighbors=own, calibration=None).fit(x, y) for own in (None, 6)]
    assert list(map(smoothness, models)) == [[2.5, 0.5], [2.5]]
