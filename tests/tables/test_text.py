import datetime
import re

import numpy as np
import pandas as pd
import pytest

from gpytorch_mfcv import Folds, earth_coordinates
from gpytorch_mfcv.tables.cells import Given
from gpytorch_mfcv.tables.column import read_column

NUMBERS = np.array([0.5, -3.25, 1234.75, 20.0, 1234567.5, *np.arange(1.5, 12)])
DAYS = pd.to_datetime(["2023-01-13", "2023-02-01", "2023-05-05", "1999-11-30"])
MOMENTS = DAYS + pd.to_timedelta(["00:30:00", "12:05:09", "13:45:00", "23:59:59"])
MONTHS = pd.date_range("2019-01", periods=14, freq="3MS")


def read(cells, may_be_names=True):
    return read_column(Given("column 'c'", "X['c']", np.array(list(cells), dtype=object)), may_be_names)


def swapped(text):
    return text.translate(str.maketrans(",.", ".,"))


@pytest.mark.parametrize(
    "write",
    [
        "{:.2f}".format,
        " {:+.2f} ".format,
        "{:.8E}".format,
        lambda x: swapped(f"{x:g}" if x < 100 else f"{x}"),
        lambda x: x if x < 5 else str(x),
    ],
)
def test_plain_numbers_with_either_mark(write):
    assert read(map(write, NUMBERS.tolist())).values.tolist() == NUMBERS.tolist()


@pytest.mark.parametrize(
    "pattern",
    [
        *("{:,.2f}", "{}%", "{} m/s2", "{}°S", "${}", "EUR {}", "'{}", '="{}"', "({})", "{}-", "<{}", "{} ± 0.3"),
        *("{:.0f}:32", "52°{:.0f}'N", "{:.0f} de enero", "enero {:.0f} 2023", "2024-W{:02.0f}"),
    ],
)
def test_many_amounts_in_any_other_spelling_are_refused(pattern):
    with pytest.raises(ValueError, match=r"column 'c' holds .* in row \d.*pandas\.to_.*astype\('category'\)"):
        read(map(pattern.format, [*NUMBERS, *range(20, 40)] * 3))


@pytest.mark.parametrize(
    ("dates", "patterns"),
    [
        (DAYS, "%Y-%m-%d|%Y/%m/%d|%Y.%m.%d|%d/%m/%Y|%m/%d/%Y|%d.%m.%Y|%d %b %Y|%B %d, %Y|%d. %m. %Y|%d-%b-%Y"),
        (MOMENTS, "%Y-%m-%dT%H:%M:%S|%Y-%m-%d %H:%M:%S.%fZ|%Y-%m-%d %X UTC|%m/%d/%Y %I:%M:%S %p|%d.%m.%Y, %H:%M:%S"),
        (MONTHS, "%Y-%m|%m/%Y|%b %Y|%B-%Y"),
    ],
)
def test_dates_with_one_reading(dates, patterns):
    for pattern in patterns.split("|"):
        assert (read(dates.strftime(pattern)).values == dates.to_numpy()).all(), pattern


def test_quarters_offsets_and_times_of_day():
    assert (read(MONTHS.to_period("Q").astype(str)).values == MONTHS.to_numpy()).all()
    local = MOMENTS.append(MOMENTS + pd.Timedelta(days=180)).tz_localize("America/New_York")
    column = read(local.astype(str))
    assert (column.values == local.tz_convert(None).to_numpy()).all()
    assert column.form.zone == datetime.timezone.utc
    assert (read(MOMENTS.time).values == (MOMENTS - DAYS).to_numpy()).all()


@pytest.mark.parametrize(
    "cells",
    [
        *("101|102|007|-3", "c1|c2|c3", "2WD|4WD", "1st|2nd|3rd", "18-24|25-34|65+", "1|2|3|more", "Q1|Q2", "4x4|4x2"),
        *("January|February|May", "10-12|11-12", "0.5 mg|1 mg|2.5 mg", "now|today", "1/1000|1/2000", "inf|nan"),
        *("|".join(map(pattern.format, range(10, 40))) for pattern in ("plot {}", "S-1{}", "E{}.9", "plot-2019-{}")),
    ],
)
def test_names_and_codes_are_categories(cells):
    assert read(cells.split("|") * 5).form.kind == "category"


@pytest.mark.parametrize(
    ("cells", "stray"),
    [
        ("1.5|2.5|3.5", "#DIV/0!"),
        ("1.5|2.5|3.5", "<0.1"),
        ("1.5|2.5|3.5", "4,5"),
        ("1,5|2,5|3,5", "broken"),
        ("1|2|3", "n/a"),
        ("2023-01-05|2023-02-05", "today"),
        ("2023-01-05|2023-02-05", "2023-02-30"),
        ("13.01.2023|05.02.2023", "5.2.23"),
        ("13.01.2023|05.02.2023", "01/02/2023"),
        ("13 Jan 2023|5 Feb 2023", "01 02 2023"),
        ("2023-01-05 10:00|2023-02-05 10:00", "2023-02-03 10:00Z"),
    ],
)
def test_a_stray_cell_is_refused(cells, stray):
    rows = cells.split("|") * 10
    with pytest.raises(ValueError, match=f"^column 'c' holds {stray!r} in row 7"):
        read([*rows[:7], stray, *rows[7:]])


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["900", "1,200", "15,000"], "'1,200' in row 1.*a fraction or the thousands"),
        (["900", "2.092"], "'2.092' in row 1.*a fraction or the thousands"),
        (["1.1", "1.2", "1.10"], "'1.10' in row 2.*may be a name"),
        (list(map(str, range(100, 120))), "a number or a code"),
        (MONTHS.strftime("%d/%m/%Y"), "'01/04/2019' in row 1, which may mean 2019-04-01 or 2019-01-04.*dayfirst"),
        (MONTHS.strftime("%m.%Y"), "may mean 1.2019 or 2019-01-01"),
        *((DAYS.strftime(own), "four digits") for own in ("%m/%d/%y", "%d.%m.%y", "%y-%m-%d", "%b-%y", "%d-%b-%y")),
    ],
)
def test_text_with_two_readings_is_refused(cells, message):
    with pytest.raises(ValueError, match=message):
        read(cells)


def test_the_line_that_an_error_gives_settles_it():
    X = pd.DataFrame({"c": ["1,200", "15,000"]})
    with pytest.raises(ValueError, match="thousands") as caught:
        read(X["c"])
    assert eval(re.search(r"write (X.*float\))", str(caught.value))[1]).tolist() == [1.2, 15]
    for pattern, kind in (("%m.%Y", float), ("%Y.%m", float), ("%Y%m", int), ("%Y%m%d", int), ("%Y%m%d%H%M", int)):
        time = pd.Series(MONTHS.strftime(pattern).astype(kind))
        with pytest.raises(ValueError, match="look like dates") as caught:
            Folds.forecasts(time, 1, k=1)
        line = re.search(r"write (pandas.*\))\. If", str(caught.value))[1]
        assert (eval(line, {"pandas": pd, "time": time}) == MONTHS).all()


@pytest.mark.parametrize(
    "time", [2000 + np.arange(30), 2000 + np.arange(30) / 4, 2e7 + np.arange(30), np.arange(30) + 0.2]
)
def test_years_and_other_numbers_are_no_dates(time):
    assert len(Folds.forecasts(time, 2, k=2)) == 2


def test_whole_numbers_are_numbers_where_no_category_can_stand():
    assert read(["101", "7", 2.5], may_be_names=False).values.tolist() == [101, 7, 2.5]


def test_folds_read_text_as_the_estimators_do():
    months = pd.date_range("2015-01", periods=60, freq="MS")
    quarter = pd.DateOffset(months=3)
    for pattern in ("%m/%Y", "%Y-%m-%d", "%b %Y"):
        assert Folds.forecasts(months.strftime(pattern), quarter) == Folds.forecasts(months, quarter)
    with pytest.raises(ValueError, match=r"'01/02/2015' in row 1, which may mean.*to_datetime"):
        Folds.forecasts(months.strftime("%d/%m/%Y"), quarter)
    with pytest.raises(ValueError, match=r"column 'north' of x holds '\?' in row 2"):
        Folds.blocks(pd.DataFrame({"east": range(4), "north": ["1.5", "2", "?", "4"]}), 2)
    with pytest.raises(ValueError, match="-9999.*code for a missing value"):
        Folds.blocks([1, 2, 3, -9999], 2)
    with pytest.raises(TypeError, match="latitude holds '33.4°S'"):
        earth_coordinates(longitude=[70.5], latitude=["33.4°S"])


@pytest.mark.parametrize("zone", ["Asia/Tokyo", "America/New_York"])
@pytest.mark.parametrize("as_objects", [False, True])
@pytest.mark.parametrize(("frequency", "horizon"), [("h", datetime.timedelta(hours=1)), ("D", pd.DateOffset(days=2))])
def test_forecast_labels_are_local_and_serve_as_cutoffs(zone, as_objects, frequency, horizon):
    times = pd.date_range(end="2024-11-03 05:00", periods=30, freq=frequency, tz=zone)  # the clocks go back at 2
    given = list(times.to_pydatetime()) if as_objects else times
    folds = Folds.forecasts(given, horizon, k=8)
    for label, (train, _) in zip(folds.labels, folds.split(), strict=True):
        assert label.isoformat() == times[train].max().isoformat()
    assert Folds.forecasts(given, horizon, cutoffs=folds.labels) == folds
