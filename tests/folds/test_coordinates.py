import datetime

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist

from gpytorch_mfcv import Folds, earth_coordinates

DAYS, NUMBERS = pd.date_range("2024-03-04", periods=27), np.arange(27)
DATES = {
    "index": DAYS,
    "nanoseconds": pd.Series(DAYS.as_unit("ns")),
    "frame": pd.DataFrame({"day": DAYS}),
    "numpy days": DAYS.to_numpy().astype("datetime64[D]"),
    "date": [day.date() for day in DAYS],
    "datetime": list(DAYS.to_pydatetime()),
    "time zone": pd.Series(DAYS.tz_localize("UTC").tz_convert("America/New_York")),  # across a change of clocks
    "zoned datetime": list(DAYS.tz_localize("UTC").tz_convert("America/New_York").to_pydatetime()),
    "period": DAYS.to_period(),
    "elapsed": DAYS - DAYS[0],
}


@pytest.mark.parametrize("day", [pd.Timedelta(days=1), datetime.timedelta(days=1), np.timedelta64(24, "h")])
@pytest.mark.parametrize("form", DATES)
def test_dates_serve_as_coordinates(form, day):
    dates = DATES[form]
    assert Folds.blocks(dates, 7 * day) == Folds.groups(NUMBERS // 7)
    assert Folds("loo", 27).buffered(dates, 2 * day) == Folds("loo", 27).buffered(NUMBERS, 2)
    assert [len(Folds.duplicates(dates, tolerance=length)) for length in (day, day / 2, 0)] == [1, 27, 27]
    assert all(np.ptp(fold) == len(fold) - 1 for fold in Folds.clusters(dates, 3))
    if form == "period":
        assert Folds("loo", 27).buffered(dates, 2) == Folds("loo", 27).buffered(NUMBERS, 2)
    else:
        with pytest.raises(TypeError, match="has no unit.*timedelta"):
            Folds("loo", 27).buffered(dates, 2)


def test_space_and_time_together():
    frame = pd.DataFrame({"day": DAYS, "east": NUMBERS % 2 * 10})
    assert Folds.blocks(frame, [pd.Timedelta(days=14), 4]) == Folds.groups(NUMBERS // 14 * 2 + NUMBERS % 2)
    with pytest.raises(ValueError, match="mixes times with other columns"):
        Folds.clusters(frame, 2)
    with pytest.raises(TypeError, match="holds plain numbers"):
        Folds.blocks(frame, pd.Timedelta(days=14))


@pytest.mark.parametrize(
    "x",
    [
        pd.Series(DAYS).mask(NUMBERS == 5),
        pd.Series(DAYS.tz_localize("UTC")).mask(NUMBERS == 5),
        [None if i == 5 else day.date() for i, day in enumerate(DAYS)],
        pd.DataFrame({"a": NUMBERS, "b": pd.Series(NUMBERS, dtype="Int64").mask(NUMBERS == 5)}),
        np.ma.masked_equal(NUMBERS, 5),
    ],
)
def test_a_missing_coordinate_names_its_row(x):
    with pytest.raises(ValueError, match="x (has an empty cell|is infinite) .* in row 5"):
        Folds.clusters(x, 2)


def test_the_earth_has_no_edge():
    points = earth_coordinates(longitude=[179.5, -179.5, 0, 180, 359.5, 0.5], latitude=[0, 0, 89.5, 89.5, 60, 60])
    np.testing.assert_allclose(cdist(points, points)[[0, 2, 4], [1, 3, 5]], [111.19, 111.19, 55.6], rtol=1e-3)
    for longitude, latitude, message in [
        ([1], [91], "latitude of row 0"),
        ([1, np.nan], [1, 2], "longitude has an empty cell .* row 1"),
        ([1, 2], [1], "2 longitudes"),
    ]:
        with pytest.raises(ValueError, match=message):
            earth_coordinates(longitude=longitude, latitude=latitude)


@pytest.mark.parametrize("design", [lambda x: Folds.blocks(x, 0.3), lambda x: Folds(3, len(x))])
def test_buffers_of_large_folds(design):
    x = np.random.default_rng(0).uniform(size=(2000, 2))
    folds = design(x).buffered(x, 0.04)
    for j, rows in enumerate(folds):
        assert np.array_equal(folds.removed(j), np.flatnonzero(cdist(x[rows], x).min(0) <= 0.04))
