import datetime
import zoneinfo

import numpy as np
import pandas as pd
import polars as pl
import pytest

from gpytorch_mfcv import Folds


def scored(folds, time):
    return [list(time[test]) for test in folds]


def sizes(folds):
    return list(map(len, folds))


@pytest.mark.parametrize("unit", ["h", "D", "W", "M", "2M", "Q", "Y"])
def test_a_number_counts_periods(unit):
    periods = pd.period_range("2015-01-01", periods=40, freq=unit)
    numbers = np.arange(40)
    assert Folds.forecasts(periods, 3, 4, step=2, gap=1, window=9) == Folds.forecasts(
        numbers, 3, 4, step=2, gap=1, window=9
    )
    assert Folds.blocks(pd.Series(periods), 6).buffered(periods, 2) == Folds.blocks(numbers, 6).buffered(numbers, 2)
    assert Folds.forecasts(periods, 3, cutoffs=[str(periods[20]), periods[9]]) == Folds.forecasts(
        numbers, 3, cutoffs=[9, 20]
    )


@pytest.mark.parametrize("rows", range(48, 60))
@pytest.mark.parametrize("spelling", ["MS", "ME", "BME", "BMS"])
def test_months_are_months_wherever_the_series_ends(spelling, rows):
    months = pd.date_range("2016-01-01", periods=rows, freq=spelling)
    folds = Folds.forecasts(
        months,
        pd.offsets.QuarterEnd(),
        6,
        step=pd.DateOffset(months=1),
        gap=pd.offsets.MonthBegin(2),
        window=pd.DateOffset(years=1),
    )
    assert folds == Folds.forecasts(np.arange(rows), 3, 6, step=1, gap=2, window=12)


@pytest.mark.parametrize(
    ("frequency", "last", "counts"),
    [
        ("D", "2024-04-30", [31, 29, 31, 30]),
        ("B", "2024-08-30", [23, 20, 23, 22]),
        ("D", "2024-05-30", [30, 30, 31, 30]),
    ],
)
def test_daily_rows_in_months_of_a_leap_year(frequency, last, counts):
    days = pd.date_range("2023-06-01", last, freq=frequency)
    assert sizes(Folds.forecasts(days, pd.DateOffset(months=1), 4)) == counts


def test_business_days_with_holidays():
    week = pd.offsets.CustomBusinessDay(holidays=["2023-12-25"])
    days = pd.date_range("2023-11-01", "2024-01-10", freq=week)
    assert Folds.forecasts(days, 5 * week, 4, gap=week) == Folds.forecasts(np.arange(len(days)), 5, 4, gap=1)
    assert Folds.blocks(days, 5 * week) == Folds.blocks(np.arange(len(days)), 5)
    assert sizes(Folds.forecasts(days, pd.offsets.BDay(5), 4)) == [5, 4, 5, 5]


@pytest.mark.parametrize("last", ["2023-04-15", "2023-11-10"])
@pytest.mark.parametrize("week", [pd.Timedelta(days=7), datetime.timedelta(weeks=1), pd.DateOffset(days=7)])
def test_whole_days_follow_the_local_clock(week, last):
    days = pd.date_range(end=last, periods=42, tz="Europe/Paris")
    zone = zoneinfo.ZoneInfo("Europe/Paris")
    plain = [day.astimezone(zone) for day in days.to_pydatetime()]
    for given in (days, plain, pl.Series(plain)):
        assert sizes(Folds.forecasts(given, week, 4)) == [7] * 4
        assert Folds.blocks(given, week).buffered(given, week) == Folds.blocks(range(42), 7).buffered(range(42), 7)


def test_hours_stay_hours():
    hours = pd.date_range("2023-03-20", "2023-03-27 23:00", freq="h", tz="Europe/Paris")
    for day in (pd.Timedelta(days=1), pd.Timedelta(hours=24), datetime.timedelta(hours=24)):  # which are all equal
        assert sizes(Folds.forecasts(hours, day, 3)) == [24, 23, 24]
    for day in (pd.offsets.Hour(24), np.timedelta64(24, "h"), pd.DateOffset(hours=24)):
        assert sizes(Folds.forecasts(hours, day, 3)) == [24] * 3
    folds = Folds.forecasts(hours, pd.Timedelta(hours=6), gap=pd.Timedelta(days=1), cutoffs=["2023-03-25 12:00"])
    assert [hour.hour for hour in hours[folds[0]]] == list(range(13, 19))


@pytest.mark.parametrize(
    ("size", "unit"),
    [
        (pd.DateOffset(years=1), "Y"),
        (pd.offsets.YearEnd(month=3), "Y-MAR"),
        (pd.offsets.YearBegin(month=4), "Y-MAR"),
        (pd.DateOffset(months=3), "Q"),
        (pd.offsets.QuarterEnd(), "Q"),
        (pd.offsets.MonthBegin(), "M"),
        (np.timedelta64(1, "M"), "M"),
        (pd.DateOffset(weeks=1), "W"),
        (pd.offsets.Week(weekday=2), "W-WED"),
        (pd.offsets.Day(), "D"),
    ],
    ids=str,
)
@pytest.mark.parametrize("zone", [None, "Asia/Tokyo"])
def test_blocks_start_at_the_boundary_of_their_unit(size, unit, zone):
    times = pd.date_range("2015-02-11 17:00", "2017-06-30", freq="19h", tz=zone)
    assert Folds.blocks(times, size) == Folds.groups(times.tz_localize(None).to_period(unit).asi8)


def test_months_beside_metres():
    frame = pd.DataFrame({"day": pd.date_range("2020-01-20", periods=20), "east": np.arange(20) % 2 * 700.0})
    assert sizes(Folds.blocks(frame, [pd.DateOffset(months=1), 500])) == [6, 6, 4, 4]


def test_cutoffs_in_any_spelling():
    days = pd.date_range("2022-01-01", "2022-12-31")
    for cutoffs in (
        ["2022-11-30", "2022-02-28"],
        pd.to_datetime(["2022-02-28", "2022-11-30"]),
        [datetime.date(2022, 2, 28), np.datetime64("2022-11-30")],
    ):
        folds = Folds.forecasts(days, pd.DateOffset(months=1), cutoffs=cutoffs, window=pd.Timedelta(days=20))
        assert [{day.month for day in test} for test in scored(folds, days)] == [{3}, {12}]
        assert [len(train) for train, _ in folds.split()] == [20, 20]
        assert list(folds.labels) == list(pd.to_datetime(["2022-02-28", "2022-11-30"]))
    assert Folds.forecasts(np.arange(30) / 10, 0.3, cutoffs=[0.7])[0].tolist() == [8, 9, 10]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (
            {"cutoffs": ["2021-06-01"], "horizon": pd.DateOffset(years=1)},
            r"cutoff 2021-06-01\) has no rows to train on",
        ),
        ({"cutoffs": ["2022-03-01", "2022-12-31"]}, r"cutoff 2022-12-31\) has no rows to score"),
        ({"cutoffs": ["2022-03-01"], "k": 5}, "does not go with k="),
        ({"cutoffs": ["2022-03-01"] * 2}, "twice"),
        ({"cutoffs": "2022-03-01"}, "must list"),
        ({"cutoffs": ["first of March"]}, "no date"),
        ({"cutoffs": [40]}, "holds dates"),
        ({"cutoffs": [pd.Timestamp("2022-03-01", tz="UTC")]}, "time zone"),
        ({"horizon": pd.DateOffset(months=-1)}, "above 0"),
        ({"horizon": pd.DateOffset(month=3)}, "no plain length"),
        ({"horizon": pd.offsets.Easter()}, "no plain length"),
        ({"k": 12}, "too short"),
        ({"time": np.arange(100)}, "plain numbers"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        Folds.forecasts(
            **{"time": pd.date_range("2022-01-01", "2022-12-31"), "horizon": pd.DateOffset(months=1)} | arguments
        )
