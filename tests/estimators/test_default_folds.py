"""The folds that an estimator chooses for its table, and the calibration that it learns from them."""

import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from gpytorch_mfcv import CVResult, Folds, cross_validate, fit
from gpytorch_mfcv.estimators import GPClassifier, GPRegressor

from ..helpers import close, unfitted_gp

SITE = np.repeat(np.arange(15), 4)


def at_sites(jitter=0.0):
    random = np.random.default_rng(0)
    x = random.random((15, 2))[SITE] + jitter * random.random((60, 2))
    return x, np.sin(4 * x[:, 0]) + 0.3 * random.normal(size=15)[SITE] + 0.1 * random.normal(size=60)


def keeps_whole(result, labels):
    return pd.Series(result.fold).groupby(labels).nunique().eq(1).all()


@pytest.mark.parametrize("make", [GPRegressor, GPClassifier])
def test_the_groups_of_the_fit_are_remembered(make):
    x, y = at_sites(0.01)
    model = make(starts=1).fit(x, y if make is GPRegressor else y > np.median(y), groups=[f"farm {i}" for i in SITE])
    result = pickle.loads(pickle.dumps(model)).cross_validate(refit=False)
    assert keeps_whole(result, SITE)
    assert "mimic predictions for new groups" in result.summary().advice
    assert not keeps_whole(model.cross_validate(10, refit=False), SITE)
    assert not keeps_whole(model.fit(x, y > np.median(y)).cross_validate(refit=False), SITE)


def test_the_rows_of_a_site_stay_together_also_for_a_model_that_is_not_yet_fitted():
    x, y = at_sites()
    model = GPRegressor(starts=1, calibration=None)
    cloned = cross_validate(model, data=(x, y))
    assert keeps_whole(cloned, SITE)
    assert "mimic predictions at new sites" in cloned.summary().advice
    assert model.fit(x, y).cross_validate(refit=False).folds == cloned.folds


def test_the_cells_of_categories_and_flags_are_no_sites():
    random = np.random.default_rng(0)
    table = pd.DataFrame({"arm": random.choice(list("abcdefgh"), 120), "wet": random.random(120) < 0.5})
    y = table.arm.map(ord) + table.wet + 0.3 * random.normal(size=120)
    assert GPRegressor(starts=1).fit(table, y).cross_validate(refit=False).folds == Folds(10, 120)


@pytest.mark.parametrize("zone", [None, "Asia/Tokyo"])
def test_dates_in_any_order_with_gaps_and_repeats_are_forecast(zone):
    random = np.random.default_rng(0)
    days = random.permutation(np.tile([*range(30), *range(300, 310)], 2))
    dates = pd.Timestamp("2024-01-01", tz=zone) + pd.to_timedelta(days, "D")
    model = GPRegressor(starts=1).fit(pd.DataFrame({"date": dates}), np.sin(days / 5) + 0.1 * random.normal(size=80))
    result = model.cross_validate(refit=False)
    assert [len(test) for _, test in result.folds.split()] == [8] * 4
    assert all(days[train].max() < days[test].min() for train, test in result.folds.split())
    last_known = dates[next(result.folds.split())[0]].max()
    assert pd.Timestamp(result.folds.labels[0]) == (last_known.tz_convert(None) if zone else last_known)
    assert "mimic forecasts" in result.summary().advice


@pytest.mark.parametrize(
    ("folds", "words"),
    [
        (Folds(4, 12), "new rows among"),
        (Folds("loo", 12), "new rows among"),
        (Folds(np.arange(12) // 3), "new groups"),
        (Folds.blocks(range(12), 3), "new regions"),
        (Folds("loo", 12).buffered(range(12), 1), "at a distance"),
        (Folds([range(6), range(6, 12)], 12), "a whole new fold"),
    ],
)
def test_every_summary_says_what_its_folds_mimic(folds, words):
    result = CVResult.from_predictions(np.arange(12.0), folds, mean=np.arange(12.0) % 5)
    assert words in pickle.loads(pickle.dumps(result)).summary().advice


def test_default_intervals_follow_the_noise():
    random = np.random.default_rng(0)
    x = random.random((2300, 1))
    y = 3 * x[:, 0] + np.exp(3 * x[:, 0]) / 10 * random.normal(size=2300)
    low, high = GPRegressor(starts=1).fit(x[:300], y[:300]).predict_interval(x[300:], 0.5).T
    inside = (low < y[300:]) & (y[300:] < high)
    assert [inside[own].mean() for own in (x[300:, 0] < 0.5, x[300:, 0] > 0.5)] == pytest.approx([0.5] * 2, abs=0.08)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The calibration does little")
def test_folds_of_a_calibration_follow_the_rows_or_are_refused_with_what_to_pass():
    x, y = at_sites(0.01)
    model = GPRegressor(calibration=Folds.groups(SITE, 5), starts=1)
    outer = Folds.groups(SITE, 2)
    result = cross_validate(make_pipeline(StandardScaler(), model), outer, data=(x, y))
    close(result.variance, model.fit(x, y).cross_validate(outer, refit=True).variance, 0.02)
    with pytest.raises(ValueError, match="leave calibration='auto', and pass any groups to fit"):
        GridSearchCV(model, {"trend": [None]}, cv=2, error_score="raise").fit(x, y)


@pytest.mark.slow
@pytest.mark.parametrize("transform", [None, "log", "power"])
def test_copies_count_once_in_the_fit_and_stay_in_one_fold(transform):
    random = np.random.default_rng(0)
    x = random.random((60, 2))
    y = 5 + np.sin(6 * x[:, 0]) + 0.5 * random.normal(size=60)
    row = random.permutation(np.r_[0:60, 0:30])
    clean = GPRegressor(transform=transform, starts=1).fit(x, y)
    with pytest.warns(UserWarning, match="30 of the 90 rows are exact copies.*counts each once"):
        model = GPRegressor(transform=transform, starts=1).fit(x[row], y[row])
    assert np.abs(model.predict(x) - clean.predict(x)).max() < 0.05
    for folds in (None, 3, "loo"):
        result = model.cross_validate(folds, refit=folds == 3)
        assert keeps_whole(result, row)
        assert result.summary().rmse.item() == pytest.approx(0.55, abs=0.1)
        assert "copied_rows" not in result.summary().flags
    assert "copied_rows" in model.cross_validate(Folds(5, 90), refit=False).summary().flags


def test_a_fit_of_any_model_counts_rows_once_however_often_they_are_copied():
    x, new = torch.rand(60, 2), torch.rand(20, 2)
    y = torch.sin(6 * x[:, 0]) + 0.5 * torch.randn(60)
    row = np.r_[0:60, np.arange(5).repeat(20)]
    clean = fit(unfitted_gp(x, y), starts=1)
    with pytest.warns(UserWarning, match="exact copies"):
        fitted = pickle.loads(pickle.dumps(fit(unfitted_gp(x[row], y[row]), starts=1)))
    close(fitted.predict(new).mean, clean.predict(new).mean, 1e-4)
    close(fitted.predict(new).variance, clean.predict(new).variance, 1e-4)
    assert all(keeps_whole(fitted.cross_validate(folds, refit=False), row) for folds in (None, 4, "loo"))
    ours, right = (own.calibrate("loo").predict(new, observation_noise=True).variance for own in (fitted, clean))
    close(ours, right, 1e-3)


@pytest.mark.parametrize("transform", ["log", "power"])
@pytest.mark.parametrize("refit", ["auto", False])
def test_the_tests_of_the_gaussian_model_are_those_of_the_transformed_targets(transform, refit):
    random = np.random.default_rng(0)
    x = random.random((40, 2))
    model = GPRegressor(transform=transform, starts=1).fit(x, np.exp(x[:, 0] + 0.2 * random.normal(size=40)))
    result = model.cross_validate(4, refit=refit)
    plain = cross_validate(model.model_, 4, trend="constant")
    close(result.whitened(), plain.whitened(), 1e-6)
    close(result.chi_square().statistic, plain.chi_square().statistic, 1e-6)
    close(result.scale_estimate("cv"), plain.scale_estimate("cv"), 1e-6)


@pytest.mark.parametrize("transform", ["log", "power"])
def test_rounded_readings_that_agree_by_chance_are_no_copies_under_a_transform(transform):
    random = np.random.default_rng(0)
    table = pd.DataFrame({"day": np.tile(np.arange(0.0, 24, 2), 32), "diet": np.repeat(list("abcd"), 96)})
    growth = table.day * np.repeat(random.normal(0.08, 0.015, 32), 12)
    weight = np.round(41 * np.exp(growth + random.normal(0, 0.02, 384)))
    assert not GPRegressor(transform=transform, starts=1, calibration=None).fit(table, weight).fitted_.notes
