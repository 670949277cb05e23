"""Intervals of the regressor where calibrations, known noise and powers are easily misled, judged by fresh rows."""

import numpy as np
import pandas as pd
import pytest
import torch
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood
from scipy import stats

from gpytorch_mfcv import Folds, compare, fit
from gpytorch_mfcv.estimators import GPRegressor
from gpytorch_mfcv.fitting.fit import calibration_of
from gpytorch_mfcv.results.calibration import cases

from ..helpers import close, data, unfitted_gp

pytestmark = pytest.mark.filterwarnings("ignore:The fit (ended flat|did not)")


def held(ends, y):
    return np.mean((ends[:, 0] <= y) & (y <= ends[:, 1]))


def little_signal(kind, random, n):
    x, arm = random.random((n, 1)), random.integers(3, size=n)
    noise = random.normal(size=n)
    if kind == "categories":
        return pd.DataFrame({"arm": np.array(list("abc"))[arm]}), 2 * arm + noise
    return x, {"noise": noise, "weak": 0.3 * x[:, 0] + noise, "skewed": random.exponential(size=n)}[kind]


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["noise", "weak", "skewed", "categories"])
def test_a_held_out_mean_does_not_give_its_target_away(kind):
    for seed in range(2):
        random = np.random.default_rng(seed)
        (x, y), (new, truth) = (little_signal(kind, random, n) for n in (200, 2000))
        model = GPRegressor(calibration="loo", starts=1).fit(x, y)
        assert 0.9 < held(model.predict_interval(new), truth) < 0.98
        claimed = model.cross_validate("loo", refit=False).score("log")
        real = model.predict_distribution(new).log_density(truth).mean()
        assert claimed < real + 0.2


@pytest.mark.slow
@pytest.mark.parametrize("seed", [22, 26, 30])
def test_skill_that_is_chance_does_not_narrow_the_intervals(seed):
    random = np.random.default_rng(seed)
    x, y, new, truth = (
        random.random((200, 5)),
        random.normal(size=200),
        random.random((3000, 5)),
        random.normal(size=3000),
    )
    assert 0.9 < held(GPRegressor().fit(x, y).predict_interval(new), truth) < 0.98


def test_the_mean_of_a_held_out_group_does_not_give_its_offset_away():
    random = np.random.default_rng(0)
    site = np.repeat(np.arange(60), 4)
    x, y = random.random((240, 1)), random.normal(size=60)[site] + 0.1 * random.normal(size=240)
    calibrated = GPRegressor(calibration="loo", starts=1).fit(x, y, groups=site)
    plain = GPRegressor(calibration=None, starts=1).fit(x, y)
    results = {
        name: model.cross_validate(site, refit=False) for name, model in (("calibrated", calibrated), ("plain", plain))
    }
    assert "plain" in (compare(results).best, *compare(results).ties)
    assert held(calibrated.predict_interval(random.random((2000, 1))), random.normal(size=2000)) > 0.88


def test_a_small_noisy_category_gets_its_own_width():
    def draw(random, n):
        kind, x = random.choice(list("abcd"), n, p=[0.5, 0.3, 0.12, 0.08]), random.random(n)
        return pd.DataFrame({"x": x, "kind": kind}), np.sin(6 * x) + np.where(kind == "d", 1, 0.1) * random.normal(
            size=n
        )

    shares = []
    for random in map(np.random.default_rng, range(3)):
        (x, y), (new, truth) = draw(random, 300), draw(random, 3000)
        ends = GPRegressor(calibration="loo", starts=1).fit(x, y).predict_interval(new, 0.9)
        shares.append([held(ends[own], truth[own]) for own in (new.kind == "d", new.kind != "d")])
    assert np.mean(shares, 0) == pytest.approx([0.9, 0.9], abs=0.06)


def test_a_noise_that_the_user_gives_is_not_rescaled():
    x = torch.rand(200, 1)
    fitted = fit(unfitted_gp(x, (3 * x[:, 0]).sin() + (0.02 + 0.5 * x[:, 0]) * torch.randn(200)), starts=1)
    new = torch.tensor([[0.05], [0.95]])
    predicted = fitted.calibrate("loo").predict(new, observation_noise=4.0)
    close(predicted.variance, fitted.predict(new).variance + 4)
    assert (predicted.interval()[1] > predicted.mean).all()


@pytest.mark.filterwarnings("ignore:the target y holds")
@pytest.mark.parametrize("calibration", [None, "loo"])
@pytest.mark.parametrize("bad", [3, 12])
def test_a_few_rows_of_huge_known_noise_spoil_neither_the_fit_nor_the_intervals(bad, calibration):
    random = np.random.default_rng(0)
    x, deviations = random.random((150, 1)), np.where(np.arange(150) < bad, 1e4, 0.02)
    truth = np.sin(6 * x[:, 0])
    model = GPRegressor(calibration=calibration).fit(
        x, truth + deviations * random.normal(size=150), noise=deviations**2
    )
    assert np.abs(model.predict(x) - truth).max() < 0.03
    assert np.diff(model.predict_interval(x[:20])).mean() == pytest.approx(2 * 1.96 * 0.02, rel=0.3)


def test_new_rows_get_the_mean_noise_of_two_instruments():
    x = torch.rand(40, 1)
    known = torch.where(torch.arange(40) < 10, 1.0, 1e-3)
    model = unfitted_gp(x, (6 * x[:, 0]).sin())
    model.likelihood = FixedNoiseGaussianLikelihood(known)
    fitted = fit(model, starts=1)
    added = fitted.predict(x[:2], observation_noise=True).variance - fitted.predict(x[:2]).variance
    close(added, known.mean().expand(2))


def with_zeros(random, n):
    x = random.random((n, 2))
    is_positive = random.random(n) < 1 / (1 + np.exp(3.7 - 4 * x[:, 0]))
    return x, is_positive * np.exp(2 + x[:, 1]) * random.gamma(4, 0.25, n)


@pytest.mark.slow
@pytest.mark.parametrize("calibration", [None, "loo"])
def test_under_a_power_the_means_keep_the_total_and_the_coverage_is_that_of_the_intervals(calibration):
    x, y = with_zeros(np.random.default_rng(0), 250)
    model = GPRegressor(transform="power", calibration=calibration, starts=1).fit(x, y)
    assert model.predict(x).mean() == pytest.approx(y.mean())
    for refit in (False, True):
        result = model.cross_validate(3, refit=refit)
        assert result.mean.mean().item() == pytest.approx(y.mean(), rel=0.12)
        for level in (0.5, 0.9):
            assert result.summary(level).coverage.item() == pytest.approx(held(np.c_[result.interval(level)], y))


@pytest.mark.parametrize("exponent", [2, 0.8])
def test_a_new_zero_has_the_probability_of_all_that_is_taken_to_zero(exponent):
    random = np.random.default_rng(0)
    x = random.random((200, 1))
    model = GPRegressor(transform="power", calibration=None, starts=1)
    model.fit(x, (2 + 6 * x[:, 0] + 0.5 * random.normal(size=200)) ** exponent)
    inner = model.fitted_.predict(torch.tensor(x[:3]), observation_noise=True)
    right = stats.norm.logcdf(-1 / model.power_, inner.mean.detach(), inner.stddev.detach())
    assert model.predict_distribution(x[:3]).log_density(0.0).numpy() == pytest.approx(right)


def test_advice_names_the_rows_of_a_category():
    random = np.random.default_rng(0)
    x = pd.DataFrame({"x": random.random(240), "origin": np.repeat(["JP", "NZ", "US"], 80)})
    y = 5 * x.x + random.normal(size=240) * np.where(x.origin == "US", 0.2, 1)
    advice = GPRegressor(calibration=None, starts=1).fit(x, y).cross_validate(refit=False).summary().advice
    assert "as large in the other rows as in the rows with 'origin = US'" in advice


@pytest.mark.parametrize("folds", ["loo", Folds(4, 200).buffered(np.arange(200) % 100, 0)], ids=["loo", "buffered"])
def test_with_neighbours_only_a_sample_is_predicted_and_as_it_is_among_all_rows(folds, monkeypatch):
    fitted = fit(unfitted_gp(*data(200)), neighbors=10, starts=1)
    monkeypatch.setattr(cases, "MOST_CASES", 50)
    calibration = calibration_of(fitted.calibrate(folds, refit=False))
    whole = fitted.cross_validate(folds, refit=False)
    assert len(calibration.cases.row) == 50
    assert len(calibration.folds) == len(whole.folds)
    close(calibration.cases.covariates[:, 0], whole.mean[calibration.cases.row])
