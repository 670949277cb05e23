"""``result.scores(by)``, against a summary of each group's predictions alone."""

import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from gpytorch import settings
from sklearn import metrics
from sklearn.model_selection import TimeSeriesSplit

from gpytorch_mfcv import CVResult, Folds, cross_validate

from ..helpers import FOLDS, close, make_gp, make_multitask
from ..svgp import make_case


@pytest.mark.parametrize("folds", ["partition", "overlapping", "buffered"])
def test_each_fold_has_the_figures_of_that_fold_alone(folds):
    model = make_gp()
    result = cross_validate(model, FOLDS[folds])
    table = result.scores("fold", level=0.5)
    assert list(table) == ["count", "rmse", "mae", "bias", "skill", "q2", "log_score", "crps", "coverage"]
    for j, pair in enumerate(result.folds.split()):
        alone = cross_validate(model, [pair]).summary(0.5)
        assert table["count"][j] == len(pair[1])
        names = ["rmse", "mae", "bias", "q2", "log_score", "crps", "coverage"] + ["skill"] * (folds != "buffered")
        np.testing.assert_allclose(table.loc[j, names], [getattr(alone, name) for name in names], atol=1e-12)


@pytest.mark.parametrize("kind", ["bernoulli", "exposure", "student"])
def test_one_label_for_all_rows_gives_the_summary(kind):
    model, case = make_case(kind, 40, 4)
    result = cross_validate(model, 4, **case)
    table = result.scores(["all"] * 40).drop(columns="count")
    close(table.loc["all"].tolist(), [getattr(result.summary(), name) for name in table])
    assert ("auc" in table, "crps" in table) == (kind == "bernoulli", kind != "bernoulli")


def test_classes_by_label():
    y, probability = (torch.rand(90) < 0.5).numpy(), torch.rand(90).round(decimals=1).numpy()
    region = pd.Series(np.repeat(["<b>north</b>", "south", "west"], 30), name="region")
    y[60:] = True
    result = CVResult.from_predictions(y, np.arange(90) % 2, probabilities=probability)
    table = result.scores(region)
    assert table.index.name == "region"
    assert table.index.tolist() == region.unique().tolist()
    close(table["auc"].iloc[1], metrics.roc_auc_score(y[30:60], probability[30:60]))
    within = [metrics.roc_auc_score(y[start:60:2], probability[start:60:2]) for start in (30, 31)]
    close(table["auc_within_folds"].iloc[1], np.mean(within))
    close(table["accuracy"].iloc[2], np.mean(probability[60:] > 0.5))
    assert np.isnan(table["auc"].iloc[2])


def test_batches_tasks_gaps_and_groups_that_are_never_scored():
    model = make_multitask(tasks=2, batch=(3,))
    model.train_targets[:, [1, 3], 1] = torch.nan
    with settings.observation_nan_policy("mask"):
        result = cross_validate(model, FOLDS["partial"])
    labels = pd.DataFrame({"a": np.arange(14) // 4, "b": "x"})
    labels.loc[0, "b"] = "never"
    table = result.scores(labels)
    assert table.index.names == ["batch", "label", "task"]
    frame = result.to_frame()
    errors = frame.assign(square=frame.residual**2).groupby(["batch", frame.row // 4, "task"]).square
    assert table["count"].tolist() == errors.size().tolist()
    close(table["rmse"].tolist(), (errors.mean() ** 0.5).tolist())


DAYS = pd.Series(pd.date_range("2024-03-10", periods=30))
MONTHS = pd.Series(pd.date_range("2021-01-31", periods=30, freq="ME"))
ONE_TO_THREE_DAYS = list(pd.to_timedelta([1, 2, 3], "D"))
CLOCKS = {
    "steps": (np.arange(30), 3, [1, 2, 3]),
    "decimals": (2000 + 0.1 * np.arange(30), 0.3, [0.1, 0.2, 0.3]),
    "Unix time": (1.7e9 + 3600 * np.arange(30), 3 * 3600, [3600, 7200, 10800]),
    "days": (DAYS, pd.Timedelta(days=3), ONE_TO_THREE_DAYS),
    "days across summer time": (DAYS.dt.tz_localize("Europe/Zurich"), pd.DateOffset(days=3), ONE_TO_THREE_DAYS),
    "ends of months": (MONTHS, pd.DateOffset(months=3), [1, 2, 3]),
    "NumPy's months": (MONTHS.to_numpy().astype("M8[M]"), np.timedelta64(3, "M"), [1, 2, 3]),
    "periods": (pd.Series(pd.period_range("2020Q1", periods=30, freq="Q")), 3, [1, 2, 3]),
}


@pytest.mark.parametrize("clock", CLOCKS)
def test_a_horizon_is_the_time_since_the_cutoff(clock):
    """Two series share their times, in any order, and each forecast repeats the time of its cutoff."""
    times, horizon, expected = CLOCKS[clock]
    step = np.random.default_rng(0).permutation(60) // 2
    folds = Folds.forecasts(times[step], horizon, k=8).buffered(step, 0)
    scored = step[step >= 6]
    result = CVResult.from_predictions(step, pickle.loads(pickle.dumps(folds)), mean=scored - scored % 3 - 1)
    table = result.scores("horizon")
    assert table.index.tolist() == expected
    assert table["count"].tolist() == [16] * 3
    assert table["rmse"].tolist() == [1, 2, 3]
    assert list(table) == ["count", "rmse", "mae", "bias", "skill", "q2"]


def test_overlapping_forecasts_a_gap_and_a_splitter():
    model = make_gp(30)
    result = cross_validate(model, Folds.forecasts(range(30), 4, k=5, step=1, gap=2))
    frame = result.to_frame()
    expected = frame.residual.abs().groupby(frame.row - frame.label).mean()
    assert result.scores("horizon")["mae"].to_dict() == pytest.approx(expected.to_dict())
    assert result.scores("fold").index.tolist() == result.folds.labels.tolist()
    assert cross_validate(model, TimeSeriesSplit(4, test_size=2, gap=1)).scores("horizon").index.tolist() == [2, 3]


@pytest.mark.parametrize(
    ("by", "message"),
    [("horizon", "Folds.forecasts"), ("site", "a label for each row"), (3, "got 3"), ([1, 2], "2 labels.*14 rows")],
)
def test_bad_groups(by, message):
    with pytest.raises(ValueError, match=message):
        cross_validate(make_gp()).scores(by)
