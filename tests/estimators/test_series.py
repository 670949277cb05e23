"""A table with dates: its seasons, the choice among candidates, and the honesty of its assessment."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from gpytorch import kernels

from gpytorch_mfcv import Folds, MultiFoldCVLoss, fit, predict
from gpytorch_mfcv.estimators import GPClassifier, GPRegressor, candidates
from gpytorch_mfcv.estimators.columns import on_circles, seasons_in
from gpytorch_mfcv.tables.column import as_floats

QUICK = {"calibration": None, "starts": 1}
ONE_TRY = {"trend": "constant", "transform": None, **QUICK}


def quarterly(rows=56):
    random = np.random.default_rng(0)
    y = 100 + np.arange(rows) + np.resize([10, -12, 7, -5], rows) + random.normal(size=rows)
    return pd.DataFrame({"date": pd.date_range("2000", periods=rows, freq="QS")}), y


def rmse(errors):
    return np.sqrt(np.mean(np.square(errors)))


@pytest.fixture(scope="module")
def forecaster():
    X, y = quarterly()
    return GPRegressor(**QUICK).fit(X[:48], y[:48])


@pytest.mark.parametrize(
    ("frequency", "rows", "seasons"),
    [
        ("YS", 50, []),
        ("QE", 8, ["year"]),
        ("MS", 12, []),
        ("W", 120, ["year"]),
        ("B", 40, ["week"]),
        ("D", 800, ["year", "week"]),
        ("h", 72, ["day"]),
        ("h", 400, ["week", "day"]),
    ],
)
def test_the_seasons_are_those_that_the_spacing_and_the_span_can_show(frequency, rows, seasons):
    assert seasons_in(as_floats(pd.date_range("2020", periods=rows, freq=frequency).to_numpy())) == seasons


def test_a_day_follows_the_local_clock_and_a_year_the_calendar():
    noons = pd.DatetimeIndex(["1961-03-01 12:00", "2024-03-01 12:00", "2024-07-01 12:00"], tz="Europe/Zurich")
    circles = on_circles(as_floats(noons.tz_convert(None).to_numpy()), noons.tz, ["day", "year"])
    np.testing.assert_allclose(circles[:, :2], [[-1, 0]] * 3, atol=1e-9)
    np.testing.assert_allclose(circles[0], circles[1], atol=1e-9)


def test_a_trend_and_a_season_are_forecast_from_the_dates_alone(forecaster):
    X, y = quarterly()
    assert rmse(forecaster.predict(X[48:]) - y[48:]) < 2
    assert "seasons: year" in repr(forecaster.fitted_)
    frame = forecaster.ranking_.to_frame()
    assert len(frame) == 5
    assert frame.index[-1] == "plain"


def test_the_order_of_the_rows_and_a_zone_change_nothing():
    X, y = quarterly()
    order = np.random.default_rng(0).permutation(48)
    zoned = X.assign(date=X["date"].dt.tz_localize("Asia/Tokyo"))
    plain = GPRegressor(**ONE_TRY).fit(X[:48], y[:48]).predict(X[48:])
    np.testing.assert_allclose(GPRegressor(**ONE_TRY).fit(zoned.iloc[order], y[order]).predict(zoned[48:]), plain, 1e-4)


def test_irregular_dates_show_their_week():
    random = np.random.default_rng(0)
    days = np.sort(random.choice(140, 100, replace=False))
    X = pd.DataFrame({"day": pd.Timestamp("2024") + pd.to_timedelta(days, "D")})
    y = np.array([0, 1, 1, 2, 6, 14, -10])[days % 7] + random.normal(0, 0.5, 100)
    assert rmse(GPRegressor(**ONE_TRY).fit(X[:85], y[:85]).predict(X[85:]) - y[85:]) < 1


def test_a_panel_keeps_each_members_level_and_a_further_column_stays_an_input():
    random = np.random.default_rng(0)
    X = pd.DataFrame({"date": pd.date_range("2000", periods=24, freq="QS").repeat(3), "shop": list("abc") * 24})
    X["price"] = random.random(72)
    y = np.tile([0, 30, 70], 24) + np.resize(np.repeat([10, -12, 7, -5], 3), 72) - 20 * X["price"].to_numpy()
    y += random.normal(0, 0.5, 72)
    assert rmse(GPRegressor(**ONE_TRY).fit(X[:60], y[:60]).predict(X[60:]) - y[60:]) < 1.5


@pytest.mark.parametrize(
    ("options", "noise", "names"),
    [
        (
            {"trend": "quadratic", "transform": "log"},
            None,
            {"series, quadratic trend, log", "plain, quadratic trend, log"},
        ),
        ({}, 0.5, {"series", "series, linear trend", "plain"}),
    ],
)
def test_what_the_user_sets_is_kept_in_every_candidate(options, noise, names):
    model = GPRegressor(**options, **QUICK).fit(*quarterly(24), noise=noise)
    assert set(model.ranking_.to_frame().index) == names


def test_idle_dates_beside_numbers_leave_the_plain_model():
    X, _ = quarterly(60)
    random = np.random.default_rng(0)
    X["dose"] = random.random(60)
    model = GPRegressor(**QUICK).fit(X, np.sin(6 * X["dose"]) + random.normal(0, 0.1, 60))
    assert set(model.ranking_.to_frame().index) == {"plain"}


def test_a_long_series_is_ranked_on_some_rows_and_fitted_to_all(monkeypatch):
    monkeypatch.setattr(candidates, "MOST_RANKED", 30)
    X, y = quarterly()
    model = GPRegressor(**ONE_TRY).fit(X[:48], y[:48])
    assert len(model.model_.train_targets) == 48
    assert rmse(model.predict(X[48:]) - y[48:]) < 2


def test_there_is_no_choice_with_an_own_kernel_or_without_dates():
    X, y = quarterly(24)
    own = GPRegressor(kernels.RBFKernel(), **QUICK).fit(X, y)
    assert own.ranking_ is None
    assert own.model_.train_inputs[0].shape == (24, 1)
    numbers = np.arange(24.0)[:, None]
    default, stated = (GPRegressor(**options).fit(numbers, y) for options in (QUICK, ONE_TRY))
    assert default.ranking_ is None
    assert GPClassifier(**QUICK).fit(X, y > 110).ranking_ is None
    np.testing.assert_array_equal(default.predict(numbers), stated.predict(numbers))


@pytest.mark.slow
def test_the_default_assessment_repeats_the_choice_without_each_fold(forecaster):
    X, y = quarterly()
    folds = Folds.forecasts(np.arange(48), 8, 2)
    by_hand = [GPRegressor(**QUICK).fit(X.iloc[train], y[train]).predict(X.iloc[test]) for train, test in folds.split()]
    result = forecaster.cross_validate(folds)
    np.testing.assert_allclose(result.mean, np.concatenate(by_hand), rtol=1e-5)
    assert "fitted again" in " ".join(result.summary().notes)


def test_known_noise_goes_into_each_folds_choice():
    X, y = quarterly(32)
    noise = np.resize([0.1, 9.0, 0.1], 32)
    options = {"trend": "linear", **QUICK}
    result = GPRegressor(**options).fit(X, y, noise=noise).cross_validate(Folds.forecasts(np.arange(32), 4, 1))
    by_hand = GPRegressor(**options).fit(X[:28], y[:28], noise=noise[:28]).predict(X[28:])
    np.testing.assert_allclose(result.mean, by_hand, rtol=1e-5)
    assert result.variance[0] > result.variance[1] + 5  # These rows have the known variances 9 and 0.1.


def test_many_forecasts_share_a_choice_but_each_is_made_from_all_its_own_past():
    X, y = quarterly(80)
    options = {"trend": "constant", "transform": "power", **QUICK}
    folds = Folds.forecasts(np.arange(80), 1, 21)
    result = GPRegressor(**options).fit(X, y).cross_validate(folds)
    assert "pooled" in " ".join(result.notes)
    first = GPRegressor(**options).fit(X[:59], y[:59])  # The first pool has three folds, and trains on these rows.
    np.testing.assert_allclose(result.mean[0], first.predict(X[59:60])[0], rtol=1e-5)
    back, model = first.model_.to_user_units, first.model_
    x = torch.tensor(np.column_stack([days := as_floats(X["date"].to_numpy()), on_circles(days, None, ["year"])]))
    model.set_train_data(x[:61], back.inv(torch.tensor(y[:61])), strict=False)
    with torch.no_grad():
        median = back(predict(model, x[61:62], "constant").mean)
    np.testing.assert_allclose(result.interval(1e-9)[0][2], median[0], rtol=1e-5)


def test_a_refit_of_a_power_repeats_the_fine_tuning():
    X, y = quarterly(32)
    x, labels = np.arange(32.0)[:, None], np.arange(32) // 4

    def tuned(rows):
        model = GPRegressor(transform="power", **QUICK).fit(x[rows], y[rows])
        fit(model, labels[rows], "log")
        return model

    result = tuned(slice(None)).cross_validate(Folds.forecasts(np.arange(32), 4, 1))
    np.testing.assert_allclose(result.variance.sqrt(), tuned(slice(28)).predict(x[28:], return_std=True)[1], rtol=1e-3)


def test_a_forecast_with_no_tuning_folds_in_its_past_is_that_of_the_untuned_model():
    X, y = quarterly(32)
    folds = Folds.forecasts(np.arange(32), 4, 1)
    model = GPRegressor(**ONE_TRY).fit(X, y)
    fit(model, folds)
    by_hand = GPRegressor(**ONE_TRY).fit(X[:28], y[:28]).predict(X[28:])
    np.testing.assert_allclose(model.cross_validate(folds).mean, by_hand, rtol=1e-5)


def test_the_chosen_model_is_stored_and_can_be_trained_further(forecaster):
    X, _ = quarterly()
    opened = pickle.loads(pickle.dumps(forecaster))
    np.testing.assert_array_equal(opened.predict(X[48:]), forecaster.predict(X[48:]))
    assert repr(opened.ranking_) == repr(forecaster.ranking_)
    model = copy.deepcopy(forecaster.model_).train()
    MultiFoldCVLoss(model.likelihood, model, 4)(model(*model.train_inputs), model.train_targets).backward()
    assert all(torch.isfinite(parameter.grad).all() for parameter in model.parameters())
