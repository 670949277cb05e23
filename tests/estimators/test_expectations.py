"""What a user of tables expects of an estimator, and that its advice helps when it is followed."""

import pickle
import re

import numpy as np
import pandas as pd
import pytest
import torch
from gpytorch import kernels

from gpytorch_mfcv import Folds, MultiFoldCVLoss, cross_validate, fit, plots, predict, rescale
from gpytorch_mfcv._support import memory
from gpytorch_mfcv.estimators import GPClassifier, GPRegressor

from ..helpers import close, unfitted_gp
from .test_many_rows import plots as field
from .test_many_rows import rmse


@pytest.mark.slow
@pytest.mark.parametrize("unit", [1e-6, 1e4])
@pytest.mark.parametrize("options", [{}, {"neighbors": 40, "calibration": "loo"}], ids=str)
@pytest.mark.filterwarnings("ignore:the .* neighbours leave")
def test_known_noise_gives_precise_rows_more_say(unit, options):
    random = np.random.default_rng(0)
    x = random.random((400, 1))
    truth = unit * np.sin(9 * x[:, 0])
    noise = unit**2 * np.where(np.arange(150) % 5, 4.0, 0.0025)
    y = truth[:150] + np.sqrt(noise) * random.normal(size=150)
    model = pickle.loads(pickle.dumps(GPRegressor(starts=1, **options).fit(x[:150], y, noise=noise)))
    mean, deviation = model.predict(x[150:], return_std=True)
    assert rmse(mean, truth[150:]) < 0.08 * unit
    assert np.median(deviation) == pytest.approx(np.sqrt(noise.mean()), rel=0.15)
    for refit in (False, True):
        variance = model.cross_validate(3, refit=refit).variance.numpy()
        assert np.median(variance / noise) == pytest.approx(1, abs=0.3)


def test_a_further_noise_is_learnt_and_bad_variances_are_named():
    table, _, y = field(100)
    model = GPRegressor(starts=1).fit(table, y, noise=200.0**2)
    assert model.model_.likelihood.second_noise.item() == pytest.approx(300**2 - 200**2, rel=0.35)
    for options, noise, message in [
        ({"transform": "log"}, 1.0, "noise=.*transform='log'"),
        ({}, np.ones(99), "noise has 99 values"),
        ({}, np.arange(-1.0, 99), "noise holds -1.0 in row 0"),
        ({}, np.where(np.arange(100) == 4, np.nan, 1), "noise has an empty cell.*row 4"),
        ({}, True, "must hold variances"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            GPRegressor(**options).fit(table, y, noise=noise)


@pytest.mark.slow
@pytest.mark.parametrize("transform", [None, "log"])
@pytest.mark.usefixtures("_smooth_default")
def test_an_estimator_stands_for_its_fit(transform):
    table, _, y = field(60)
    new = field(30, 1)[0][["soil", "east"]]
    model = GPRegressor(transform=transform, starts=1).fit(table, y)
    assert Folds.matching(model, new) == Folds.matching(model.fitted_, model._encoded(new))
    mean, deviation = model.predict(new, return_std=True)
    observations = predict(model, new, observation_noise=True)
    close(torch.stack([observations.mean, observations.stddev]), np.array([mean, deviation]), 1e-7)
    assert (predict(model, new).stddev < observations.stddev).all()
    assert MultiFoldCVLoss(model.model_.likelihood, model).trend == "constant"
    assert plots.criterion_profile(model, "covar_module.outputscale", [1.0, 2.0]).get_lines()
    rescale(model, 4.0)
    plain = GPRegressor(transform=transform, starts=1, calibration=None).fit(table, y).predict(new, True)[1]
    assert np.median(model.predict(new, return_std=True)[1] / plain) == pytest.approx(2, rel=0.01)
    tuned = fit(model, 5, starts=1)
    assert tuned is model.fitted_
    assert len(tuned.folds) == 5
    assert rmse(model.predict(new), mean) < 150
    with pytest.raises(ValueError, match="not fitted"):
        Folds.matching(GPRegressor(), new)


@pytest.mark.usefixtures("_smooth_default")
def test_printed_lengths_name_their_columns():
    table, _, y = field(60)
    table = table.rename(columns={"soil": "<b>soil"}).assign(north=np.arange(60.0))
    fitted = GPRegressor(starts=1).fit(table, y).fitted_
    assert re.findall(r"(\S+): covar.*lengthscale +\S+\n", repr(fitted)) == ["east", "north", "<b>soil"]
    assert "<b>soil" not in fitted._repr_html_()
    shared = GPRegressor(kernels.RBFKernel(active_dims=[0, 2]), starts=1).fit(table, y).fitted_
    east, north = map(float, re.findall(r"(?:east|north): .*lengthscale +(\S+)", repr(shared)))
    assert east / north == pytest.approx(table["east"].std() / table["north"].std(), rel=0.01)


@pytest.mark.slow
def test_a_trend_leaves_out_collinear_columns_and_names_a_rare_one():
    table, _, y = field(60)
    plain = GPRegressor(kernels.RBFKernel(active_dims=[0]), trend="linear", starts=1)
    dummies = pd.get_dummies(table).assign(feet=table["east"] / 0.3048 + 7)
    expected = plain.fit(dummies[["east", "soil_clay"]], y).predict(dummies[["east", "soil_clay"]])
    close(plain.fit(dummies, y).predict(dummies), expected, 1e-7)
    rare = table.assign(flooded=np.arange(60) == 3)
    for neighbors in (None, 59):
        with pytest.raises(ValueError, match="'flooded' has one value in all but 1 rows.*categorical"):
            plain.set_params(neighbors=neighbors).fit(rare, y).cross_validate(5)
    assert plain.fit(rare.astype({"flooded": "category"}), y).cross_validate(5, refit=False).summary().rmse < 500
    with pytest.raises(ValueError, match="trend='quadratic' in 10 columns"):
        GPRegressor(trend="quadratic").fit(np.random.default_rng(0).random((60, 10)), y)


def test_a_thousand_classes_are_refused_at_once(monkeypatch):
    monkeypatch.setattr(memory, "_host_memory", lambda: 2**33)
    with pytest.raises(MemoryError, match=r"\('price'\) holds 1,000 classes.*merge.*GPRegressor"):
        GPClassifier().fit(np.arange(2500.0)[:, None], pd.Series(np.arange(2500) % 1000, name="price"))


@pytest.mark.slow
@pytest.mark.parametrize("level", [0.0, 7.5])
@pytest.mark.parametrize("options", [{}, {"transform": "power"}, {"calibration": "loo"}], ids=str)
@pytest.mark.filterwarnings("ignore:The (fit|calibration)")
def test_targets_that_are_all_alike(level, options):
    table = field(40)[0]
    with pytest.warns(UserWarning, match="in every other row"):
        model = GPRegressor(starts=1, **options).fit(table, np.full(40, level))
    close(model.predict(table), np.full(40, level), 1e-3)
    assert model.cross_validate(refit=False).summary().rmse < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("starts", [None, 1])
def test_two_campaigns_and_a_wild_cell_do_not_erase_their_column(starts):
    random = np.random.default_rng(0)
    days = 2 * random.random(400) + 3650 * random.integers(0, 2, 400)
    truth = np.sin(2 * np.pi * days)
    y = truth + 0.1 * random.normal(size=400)
    table = pd.DataFrame({"time": pd.Timestamp("2015-01-01") + pd.to_timedelta(days, "D")})
    assert rmse(GPRegressor(starts=starts).fit(table[:120], y[:120]).predict(table[120:]), truth[120:]) < 0.08
    own = fit(unfitted_gp(torch.tensor(days[:120, None]), torch.tensor(y[:120])), starts=starts)
    assert rmse(own.predict(days[120:]).mean.detach(), truth[120:]) < 0.08
    coded = np.where(np.arange(400) == 5, -9876, days % 3650)[:, None]
    model = GPRegressor(starts=starts).fit(coded[:120], y[:120])
    assert rmse(model.predict(coded[120:]), truth[120:]) < 0.08


@pytest.mark.filterwarnings("ignore:The fit did not converge")
def test_copied_rows_are_named_and_both_remedies_work():
    table, _, y = field(60)
    rows = np.r_[:60, 10:50]
    X, y = table.iloc[rows], y[rows]
    with pytest.warns(UserWarning, match=r"40 of the 100 rows are exact copies.*row 60 repeats row 10"):
        summary = GPRegressor().fit(X, y).cross_validate(Folds("loo", 100), refit=False).summary()
    assert summary.flags[0] == "copied_rows"
    keep = ~eval(re.search(r"X\.assign\S+", summary.advice)[0]).to_numpy()
    assert keep.tolist() == [True] * 60 + [False] * 40
    x = X[["east"]].to_numpy()
    with pytest.warns(UserWarning, match="exact copies"):
        own = fit(unfitted_gp(torch.tensor(x), torch.tensor(y)), starts=1)
    advice = cross_validate(own.model).summary().advice
    assert sorted(eval(re.search(r"numpy\.unique.*?\[1\]", advice)[0], {"numpy": np, "x": x, "y": y})) == [*range(60)]


def test_classes_at_repeated_stations_are_no_copies():
    random = np.random.default_rng(0)
    x = random.random((12, 1)).repeat(10, 0)
    model = GPClassifier(starts=1).fit(x, random.random(120) < x[:, 0])
    assert "copied_rows" not in model.cross_validate(5, refit=False).summary().flags


def schools(count, seed):
    random = np.random.default_rng(seed)
    school = np.repeat(np.arange(count), 25)
    own, shared, offset = random.normal(size=len(school)), random.normal(size=count), random.normal(size=count)
    y = 0.6 * own + 0.1 * shared[school] + 0.4 * offset[school] + 0.7 * random.normal(size=len(school))
    return pd.DataFrame({"own": own, "shared": shared[school]}), y, school


@pytest.mark.slow
@pytest.mark.usefixtures("_smooth_default")
def test_a_line_that_does_better_is_named_and_its_remedy_helps():
    (X, y, school), (new, fresh, _) = schools(16, 0), schools(100, 1)
    model = GPRegressor().fit(X, y)
    summary = model.cross_validate(groups=school, refit=False).summary()
    design = np.column_stack([np.ones(len(y)), X])
    line = [design[school == j] @ np.linalg.lstsq(design[school != j], y[school != j])[0] for j in range(16)]
    assert f"its RMSE is {rmse(np.concatenate(line), y):.3f}" in summary.advice
    assert "other inputs" not in summary.advice
    advised = GPRegressor(trend=re.search(r'trend="(\w+)"', summary.advice)[1]).fit(X, y)
    assert rmse(advised.predict(new), fresh) < 0.9 * rmse(model.predict(new), fresh)
    assert "beaten_by_line" not in advised.cross_validate(groups=school, refit=False).summary().flags


def test_the_advice_on_groups_is_a_column():
    X, y, groups = schools(10, 2)
    X, y = X[["own"]], y + np.random.default_rng(0).normal(size=10)[groups]
    before = GPRegressor(starts=1).fit(X, y).cross_validate(groups, refit=False)
    named = eval(re.search(r"X\.assign.*?\)\)", before.summary().advice)[0], {"X": X, "pandas": pd, "groups": groups})
    after = GPRegressor(starts=1).fit(named, y).cross_validate(groups, refit=False)
    assert "group_effect" not in after.summary().flags
    assert after.score("pseudo") > before.score("pseudo") + 0.2


def test_a_map_shows_the_mean_of_each_place():
    random = np.random.default_rng(0)
    station = np.repeat(np.arange(8), 10)
    places = random.random((8, 2))
    result = cross_validate(unfitted_gp(torch.tensor(places[station]), torch.randn(80)), station)
    dots = plots.residual_map(result, places[station]).collections[0]
    expected = result.residuals.view(8, 10).mean(1).numpy()
    close(np.asarray(dots.get_array()), expected[np.argsort(np.abs(expected))])
    close(np.asarray(dots.get_offsets()), places[np.argsort(np.abs(expected))])
