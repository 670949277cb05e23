import datetime

import numpy as np
import pandas as pd
import pytest
from sklearn.model_selection import ShuffleSplit, TimeSeriesSplit

from gpytorch_mfcv import Folds


@pytest.mark.parametrize(("gap", "window"), [(0, None), (3, None), (2, 11)])
def test_consecutive_times_give_the_splits_of_scikit_learn(gap, window):
    splitter = TimeSeriesSplit(4, test_size=7, gap=gap, max_train_size=window)
    assert Folds.forecasts(np.arange(60), 7, 4, gap=gap, window=window) == Folds(splitter, 60)


@pytest.mark.parametrize("day", [datetime.timedelta(days=1), pd.Timedelta(days=1), np.timedelta64(1, "D")])
def test_a_shuffled_panel_follows_the_definition(day):
    dates = pd.Series(np.random.default_rng(0).choice(pd.date_range("2023-01-01", periods=90), 400))
    folds = Folds.forecasts(dates, 10 * day, 3, step=4 * day, gap=2 * day, window=30 * day)
    cutoffs = [dates.max() - (12 + 4 * i) * day for i in (2, 1, 0)]
    assert list(folds.labels) == cutoffs
    for cutoff, (train, test) in zip(cutoffs, folds.split(), strict=True):
        assert train.tolist() == np.flatnonzero(dates.between(cutoff - 30 * day, cutoff, "right")).tolist()
        assert test.tolist() == np.flatnonzero(dates.between(cutoff + 2 * day, cutoff + 12 * day, "right")).tolist()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"horizon": 0}, "horizon"),
        ({"horizon": 30}, "too short"),
        ({"k": 0}, "at least 1"),
        ({"gap": -1}, "gap"),
        ({"time": np.zeros((50, 2))}, "2 columns"),
        ({"time": np.r_[0:20, 45:50]}, "no rows to score"),
        ({"time": np.r_[np.nan, 0:50]}, "row 0"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        Folds.forecasts(**{"time": np.arange(50), "horizon": 5} | arguments)


def test_a_time_series_split_with_groups_is_pointed_here():
    with pytest.raises(ValueError, match="Folds.forecasts"):
        Folds(TimeSeriesSplit(3), groups=np.arange(40) % 10)


def test_a_splitter_with_a_split_for_each_row_is_not_read_as_labels():
    assert len(Folds(ShuffleSplit(12, test_size=3, random_state=1), 12)) == 12
