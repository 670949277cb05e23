import datetime

import numpy as np
import pandas as pd
import pytest

from gpytorch_mfcv import Folds
from gpytorch_mfcv.tables.column import Given, read_column

NUMBERS = np.array([0.5, -3.25, 1234.75, 20.0, 1234567.5])
DAYS = pd.to_datetime(["2023-01-13", "2023-02-01", "2023-12-05", "1999-11-30"])
MOMENTS = DAYS + pd.to_timedelta(["00:30:00", "12:05:09", "13:45:00", "23:59:59"])
MONTHS = pd.date_range("2019-01", periods=14, freq="3MS")


def read(cells, may_be_codes=True):
    return read_column(Given("column 'c'", np.array(list(cells), dtype=object)), may_be_codes)


def swapped(text):
    return text.translate(str.maketrans(",.", ".,"))


@pytest.mark.parametrize(
    "write",
    [
        "{:.2f}".format,
        "{:,.2f}".format,
        " {:+.2f} ".format,
        "{:.8E}".format,
        "{:.2f}%".format,
        "{:.2f} m/s2".format,
        "{:.2f}°C".format,
        "${:,.2f}".format,
        "EUR {:.2f}".format,
        "'{:.2f}".format,
        '="{:.2f}"'.format,
        lambda x: swapped(f"{x:.2f}"),
        lambda x: swapped(f"{x:,.2f} €"),
        lambda x: f"{x:,.2f}".replace(",", "\u202f").replace("-", "\u2212"),
        lambda x: f"{x:,.2f}".replace(",", "'"),
        lambda x: f"{x:.2f}" if x > 0 else f"({-x:.2f})",
        lambda x: f"{x:.2f}" if x > 0 else f"{-x:.2f}-",
        lambda x: f"{x:.2f} day" + "s" * (x != 0.5),
    ],
)
def test_numbers_in_any_spelling(write):
    column = read(map(write, NUMBERS.tolist()))
    assert (column.values.tolist(), column.doubt) == (NUMBERS.tolist(), "")


@pytest.mark.parametrize(
    ("dates", "patterns"),
    [
        (DAYS, "%Y-%m-%d|%Y/%m/%d|%d/%m/%Y|%m/%d/%Y|%d.%m.%Y|%m/%d/%y|%d %b %Y|%B %d, %Y|%d. %m. %Y|%d-%b-%Y"),
        (MOMENTS, "%Y-%m-%dT%H:%M:%S|%Y-%m-%d %H:%M:%S.%fZ|%m/%d/%Y %I:%M:%S %p|%d.%m.%Y, %H:%M:%S"),
        (MONTHS, "%Y-%m|%m.%Y|%m/%Y|%b %Y|%B-%Y|%Y.%m"),
    ],
)
def test_dates_in_any_spelling(dates, patterns):
    for pattern in patterns.split("|"):
        column = read(dates.strftime(pattern))
        assert (column.values == dates.to_numpy()).all(), pattern
        assert not column.doubt, pattern


def test_quarters_offsets_and_lengths_of_time():
    assert (read(MONTHS.to_period("Q").astype(str)).values == MONTHS.to_numpy()).all()
    local = MOMENTS.append(MOMENTS + pd.Timedelta(days=180)).tz_localize("America/New_York")
    column = read(local.astype(str))
    assert (column.values == local.tz_convert(None).to_numpy()).all()
    assert column.form.zone == datetime.timezone.utc
    assert (read(MOMENTS.time).values == (MOMENTS - DAYS).to_numpy()).all()
    lengths = MOMENTS - MOMENTS[0]
    assert (read(lengths.astype(str)).values == lengths.to_numpy()).all()


@pytest.mark.parametrize(
    "cells",
    [
        "101|102|007|-3",
        "c1|c2|c3",
        "site 1|site 2",
        "2WD|4WD",
        "1st|2nd|3rd",
        "18-24|25-34|65+",
        "1|2|3|more",
        "January|February|May",
        "Q1|Q2",
        "10-12|11-12",
        "A-1|B-2",
        "4x4|4x2",
        "1e999|2e999",
        "99999999999999999999:30|99999999999999999999 days 1:30",
    ],
)
def test_names_and_codes_are_categories_without_a_doubt(cells):
    column = read(cells.split("|") * 5)
    assert (column.form.kind, column.doubt) == ("category", "")


@pytest.mark.parametrize(
    ("cells", "stray"),
    [
        ("1.5|2.5|3.5", "#DIV/0!"),
        ("1.5|2.5|3.5", "<0.1"),
        ("1,5|2,5|3,5", "broken"),
        ("1|2|3", "n/a"),
        ("1|2|3", "three"),
        ("1.5 kg|2 kg|3 kg", "300 g"),
        ("2023-01-05|2023-02-05", "unknown"),
        ("2023-01-05|2023-02-05", "2023-02-30"),
        ("2023-01-05 10:00|2023-02-05 10:00", "2023-02-03 10:00Z"),
    ],
)
def test_a_stray_cell_is_named(cells, stray):
    rows = cells.split("|") * 10
    column = read([*rows[:7], stray, *rows[7:]])
    assert column.form.kind == "category"
    assert column.doubt.startswith(f"column 'c' holds {stray!r} in row 7")


def test_an_unknown_spelling_is_named_and_many_codes_are_not():
    days = pd.date_range("2023-01-01", periods=15, freq="9D", tz="America/New_York")
    for pattern in ("%a, %d %b %Y", "%Y-%m-%d %H:%M %Z", "%G-W%V", "%Y%m%dT%H%M", "%d/%m/%Y (%a)"):
        assert "looks like a date" in read(days.strftime(pattern)).doubt, pattern
    for pattern in ("kr {},50", "{}.5 ± 0.3", "5'{}\"", "~{}.25", "1:{}.4", "52°{}'N"):
        column = read(map(pattern.format, range(10, 25)))
        assert "looks like a number" in column.doubt, pattern
    for pattern in ("site {}", "E{}.9", "v1.{}", "10.0.{}.1", "plot-2019-{}", "{}-A", "A{}/2020"):
        assert read(map(pattern.format, range(10, 25)))[1:] == read("ab")[1:], pattern


def test_what_is_ambiguous_takes_the_likelier_meaning_and_says_both():
    thousands = read(["900", "1,200", "15,000"])
    assert thousands.values.tolist() == [900, 1200, 15000]
    assert "'1,200' in row 1, which may mean 1200 or 1.2" in thousands.doubt
    assert "'1.10' in row 2, which may mean the number 1.1 or a name" in read(["1.1", "1.2", "1.10"]).doubt
    days = pd.date_range("2023-03-01", periods=10)
    for pattern in ("%d/%m/%Y", "%m/%d/%Y", "%d.%m.%y"):
        column = read(days.strftime(pattern))
        assert (column.values == days.to_numpy()).all()
        assert "may mean 2023-03-01 or" in column.doubt


def test_whole_numbers_are_numbers_where_no_category_can_stand():
    assert read(["101", "7", 2.5], may_be_codes=False).values.tolist() == [101, 7, 2.5]


def test_folds_read_text_as_the_estimators_do():
    months = pd.date_range("2015-01", periods=60, freq="MS")
    quarter = pd.DateOffset(months=3)
    for pattern in ("%m.%Y", "%Y-%m-%d", "%b %Y"):
        assert Folds.forecasts(months.strftime(pattern), quarter) == Folds.forecasts(months, quarter)
    assert Folds.blocks([f"{x} km" for x in range(10)], 5) == Folds.blocks(range(10), 5)
    with pytest.raises(TypeError, match=r"'01/02/2015' in row 1, which may mean.*format="):
        Folds.forecasts(months.strftime("%d/%m/%Y"), quarter)
    with pytest.raises(TypeError, match=r"column 'north' of x holds '\?' in row 2"):
        Folds.blocks(pd.DataFrame({"east": range(4), "north": ["1.5", "2", "?", "4"]}), 2)
    for pattern, kind in (("%m.%Y", float), ("%Y%m%d", int)):
        with pytest.warns(UserWarning, match=f"look like dates.*{pattern}"):
            Folds.forecasts(months.strftime(pattern).astype(kind), 1, k=1)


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
