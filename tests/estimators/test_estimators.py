import pickle
import re

import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch
from gpytorch import kernels
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV, StratifiedKFold, cross_val_predict
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

from gpytorch_mfcv import Folds, compare, plots
from gpytorch_mfcv.estimators import GPClassifier, GPRegressor
from gpytorch_mfcv.fitting.optimise import together

from ..helpers import close


@pytest.fixture(autouse=True)
def _as_users_have_it(_seeded_float64):
    torch.set_default_dtype(torch.float32)


def survey(n=80, seed=0):
    random = np.random.default_rng(seed)
    table = pd.DataFrame(
        {
            "east": 5e5 + 3e3 * random.random(n),
            "soil": random.choice(["clay", "sand", "peat"], n),
            "wet": random.random(n) < 0.5,
            "date": pd.Timestamp("2021-01-01") + pd.to_timedelta(random.integers(365, size=n), "D"),
        },
        index=[f"core {row}" for row in range(n)],
    )
    level = np.sin(table.east / 600) + table.soil.map({"clay": 1, "sand": -1, "peat": 0}) + 0.5 * table.wet
    return table, np.exp(9 + level + table.date.dt.day_of_year / 365 + 0.2 * random.standard_normal(n)).rename("zinc")


def undated(n=80, seed=0):
    """The survey with the day as a number, so that there is one candidate model."""
    table, zinc = survey(n, seed)
    return table.assign(date=table.date.dt.day_of_year), zinc


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The fit (ended flat|did not)", "ignore::sklearn.exceptions.SkipTestWarning")
@pytest.mark.filterwarnings("ignore:The calibration does little")
@pytest.mark.usefixtures("_smooth_default")
@pytest.mark.parametrize("estimator", [GPRegressor, GPClassifier])
def test_scikit_learns_own_checks(estimator):
    outcomes = check_estimator(estimator(starts=1))
    assert sum(outcome["status"] == "passed" for outcome in outcomes) > 40


@pytest.mark.slow
def test_pipelines_searches_and_pickles():
    table, zinc = survey(40)
    x, y = table[["east", "wet"]], np.log(zinc)
    direct = GPRegressor().fit(x, y)
    close(make_pipeline(StandardScaler(), clone(direct)).fit(x, y).predict(x), direct.predict(x), 1e-5)
    search = GridSearchCV(GPRegressor(starts=1), {"trend": ["constant", "quadratic"]}, cv=2).fit(x, y)
    close(pickle.loads(pickle.dumps(search.best_estimator_)).predict(x), search.predict(x))


@pytest.mark.slow
@pytest.mark.usefixtures("_smooth_default")
def test_every_kind_of_table_gives_one_answer():
    table, zinc = survey()
    expected = GPRegressor(transform="log").fit(table, zinc).predict(table)
    zoned = table.assign(date=table.date.dt.tz_localize("UTC"), soil=table.soil.astype("category"))
    for other in (pl.DataFrame(table.to_dict("list")), zoned, table.convert_dtypes(), table.to_numpy()):
        close(GPRegressor(transform="log").fit(other, zinc.to_numpy()).predict(other), expected, 1e-6)


def test_predictions_are_of_new_observations_in_the_users_units():
    model = GPRegressor(transform="log", calibration=None).fit(*undated(120))
    new, truth = undated(1000, 1)
    mean, deviation = model.predict(new, return_std=True)
    low, high = model.predict_interval(new, 0.8).T
    assert np.mean((low < truth) & (truth < high)) == pytest.approx(0.8, abs=0.07)
    assert np.mean(truth / mean) == pytest.approx(1, abs=0.05)
    assert np.mean(((truth - mean) / deviation) ** 2) == pytest.approx(1, abs=0.35)
    unseen = model.predict_interval(new.assign(soil="loam"))
    assert np.median(unseen[:, 1] / unseen[:, 0]) > 1.5 * np.median(high / low)
    close(model.predict_interval(new.assign(soil="chalk")), unseen)


@pytest.mark.slow
@pytest.mark.parametrize("transform", [None, "log"])
def test_a_small_table_is_scaled_and_fitted_again_in_each_fold(transform, monkeypatch):
    seen, check = [], together._checked_batch
    table, zinc = undated(45)
    folds = Folds.blocks(table["east"], 1100)
    model = GPRegressor(calibration=None, transform=transform).fit(table, zinc)
    monkeypatch.setattr(together, "CROWD", 2)  # so that even these few folds are one batch
    monkeypatch.setattr(together, "_checked_batch", lambda *args: seen.append(check(*args)) or seen[-1])
    result = model.cross_validate(folds)
    assert seen[0] is not None
    close(result.mean, cross_val_predict(clone(model), table, zinc, cv=folds), 2e-3)
    assert "flattered" not in result.summary().flags
    assert "flattered" in model.cross_validate(folds, refit=False).summary().flags
    frame = pickle.loads(pickle.dumps(result)).to_frame()
    close(frame["target"].tolist(), zinc[frame.index].tolist())


@pytest.mark.slow
def test_the_advice_names_columns_and_an_estimator_that_helps():
    table, zinc = undated(200)
    raw = GPRegressor(calibration=None).fit(table, zinc).cross_validate(5, refit=False)
    assert not raw.notes
    advised = eval(re.search(r"GPRegressor\(.*?\)", raw.summary().advice)[0]).fit(table, zinc)
    ranking = compare({"raw": raw, "advised": advised.cross_validate(5, refit=False)})
    assert (ranking.best, ranking.ties) == ("advised", ())
    noisy = np.sin(table.east / 600) + np.random.default_rng(0).normal(size=200) * np.where(table.wet, 0.6, 0.05)
    result = GPRegressor(calibration=None).fit(table, noisy).cross_validate(5)
    assert "in the rows with 'wet'" in result.summary().advice
    assert plots.panel(result, table)[0, 2].get_xlabel() == "wet"


@pytest.mark.slow
def test_a_users_kernel_keeps_its_positions_and_its_period():
    table, _ = survey(100)
    day = table.date.dt.day_of_year
    y = np.exp(np.sin(2 * np.pi * day / 30)) + (table.soil == "clay") + 0.1 * np.random.default_rng(0).normal(size=100)
    season = kernels.PeriodicKernel(active_dims=[3]).initialize(period_length=30.0)
    season.raw_period_length.requires_grad_(False)
    for others in (kernels.RBFKernel(ard_num_dims=2, active_dims=[1, 2]), kernels.IndexKernel(3, active_dims=[1])):
        kernel = kernels.ScaleKernel(season) + kernels.ScaleKernel(others)
        model = GPRegressor(kernel, starts=1).fit(table, y)
        assert model.cross_validate(5, refit=False).summary().rmse < 0.14
    assert not kernel.kernels[0].raw_outputscale
    assert re.search(r"period_length \(frozen\) +30\n", repr(model.fitted_))
    with pytest.raises(ValueError, match="reads column 7, but X has 4"):
        GPRegressor(kernels.RBFKernel(active_dims=[7])).fit(table, y)


def test_lengthscales_are_printed_in_the_columns_units():
    table, zinc = survey(40)
    printed = []
    for unit in (1, 1000):
        model = GPRegressor().fit(table[["east"]] / unit, np.log(zinc))
        printed.append(float(re.search(r"lengthscale +(\S+)", repr(model.fitted_))[1]))
    assert printed[0] == pytest.approx(1000 * printed[1], rel=0.01)


@pytest.mark.slow
def test_classes_with_names():
    table, zinc = survey(150)
    grade = pd.qcut(zinc, 3, labels=["low", "medium", "high"])
    model = GPClassifier().fit(table, grade)
    result = pickle.loads(pickle.dumps(model.cross_validate(StratifiedKFold(3), refit=False)))
    frame = result.to_frame()
    assert model.classes_.tolist() == ["high", "low", "medium"]
    assert (frame["class"] == grade).all()
    assert frame.groupby(["fold", "class"]).size().between(16, 17).all()
    assert result.summary().accuracy == pytest.approx((frame["predicted"] == grade).mean())
    assert result.summary().accuracy > 0.7
    assert [text.get_text() for text in plots.confusion(result).get_xticklabels()] == ["high", "low", "medium"]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            lambda x, y: (x.assign(east=x.east.mask(x.index == "core 7")), y),
            r"'east' has an empty cell.*row 7 \('core 7'\)",
        ),
        (lambda x, y: (x.assign(soil=x.soil.mask(x.index == "core 2")), y), "'soil' has an empty cell.*row 2"),
        (lambda x, y: (x.assign(soil=x.soil.mask(x.index == "core 2", " ")), y), "'soil' has an empty cell.*row 2"),
        (lambda x, y: (x.assign(date=x.date.mask(x.index == "core 3")), y), "'date' has an empty cell.*row 3"),
        (lambda x, y: (x.assign(east=x.east.mask(x.index == "core 4", np.inf)), y), "'east' is infinite.*row 4"),
        (
            lambda x, y: (x.assign(east=x.east.astype(object).mask(x.index == "core 5", "n/a")), y),
            "'east' holds 'n/a' in row 5",
        ),
        (
            lambda x, y: (x.assign(sample=x.index), y),
            "'sample' holds 'core 0'.* has 20 different values.*names the rows",
        ),
        (lambda x, y: (x, y.mask(x.index == "core 6", 0)), "'zinc'.* is 0 in row 6.*no logarithm"),
        (lambda x, y: (x, y.mask(x.index == "core 6")), "'zinc'.* has an empty cell.*row 6"),
        (lambda x, y: (x, x.soil), "use GPClassifier"),
        (lambda x, y: (x, y[1:]), "inconsistent numbers"),
    ],
)
def test_bad_tables_are_refused_by_column_and_row(change, message):
    model = GPRegressor(transform="log")
    with pytest.raises((TypeError, ValueError), match=message):
        model.fit(*change(*survey(20)))
    assert not hasattr(model, "n_features_in_")


def test_other_mistakes_are_named():
    table, zinc = survey(20)
    model = GPRegressor(starts=1).fit(table, zinc)
    numbered = GPRegressor(starts=1).fit(table.set_axis(range(4), axis=1), zinc)
    close(numbered.predict(table.set_axis(range(4), axis=1)[[3, 2, 1, 0]]), model.predict(table))
    close(model.predict(table[["soil", "east", "wet", "date"]]), model.predict(table))
    for call, message in [
        (lambda: numbered.predict(table.set_axis(range(1, 5), axis=1)), "column names of X"),
        (lambda: model.predict(table.drop(columns="wet")), "missing:\n- wet"),
        (lambda: model.predict(table.assign(date=1.0)), "'date' holds 1.0 .* held dates"),
        (lambda: model.predict_interval(table, 95), "level"),
        (lambda: model.cross_validate(refit="yes"), "refit must be"),
        (lambda: GPRegressor(transform="sqrt").fit(table, zinc), "transform must be"),
        (lambda: GPRegressor(trend="cubic").fit(table, zinc), "trend must be"),
        (lambda: GPRegressor(neighbors="many").fit(table, zinc), "neighbors"),
        (lambda: GPClassifier().fit(table, ["a"] * 20), "one class alone, 'a'"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            call()
