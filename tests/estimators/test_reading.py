"""A table gives the answer of its clean twin, or a message that names the column, the cell and the mend."""

import io
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from sklearn.dummy import DummyClassifier
from sklearn.linear_model import Ridge

from gpytorch_mfcv import cross_validate, fit
from gpytorch_mfcv.estimators import GPClassifier, GPRegressor, regressor

from ..helpers import close


def field(n=40):
    random = np.random.default_rng(0)
    hours = random.integers(0, 2000, n)
    table = pd.DataFrame(
        {
            "depth": random.integers(0, 600, n) / 100,
            "soil": random.choice(["clay", "wet sand"], n),
            "plot": random.choice(["007", "102"], n),
            "sown": pd.Timestamp("2023-01-13") + pd.to_timedelta(hours, "h"),
        }
    )
    y = np.sin(table["depth"]) + (table["soil"] == "clay") + 2 * (table["plot"] == "102") + hours / 1000
    return table, (y + 0.05 * random.normal(size=n)).rename("crop")


TABLE, CROP = field()
TYPED = TABLE.assign(
    depth=TABLE["depth"].map("{:.2f}".format).str.replace(".", ","), sown=TABLE["sown"].dt.strftime("%d.%m.%Y %H:%M")
)


def fitted(table=TABLE, y=CROP):
    return GPRegressor(starts=1, trend="constant", transform=None, calibration=None).fit(table, y)


@pytest.fixture
def clean():
    return fitted()


@pytest.fixture(scope="module")
def typed():
    return pickle.loads(pickle.dumps(fitted(TYPED, CROP.map("{:.12f}".format))))


def test_text_gives_the_answer_of_its_clean_twin(clean, typed):
    expected = clean.predict(TABLE)
    close(typed.predict(TYPED), expected, 1e-6)
    saved = pd.read_csv(io.StringIO(TABLE.to_csv(index=False)))
    close(clean.predict(saved), expected)  # which has text for the dates, and numbers for the codes


def test_a_single_row_is_read_as_the_fit_was(clean, typed):
    row = int(np.flatnonzero((TABLE["sown"].dt.day <= 12) & (TABLE["sown"].dt.day > 4))[0])
    close(typed.predict(TYPED.iloc[[row]]), clean.predict(TABLE.iloc[[row]]), 1e-6)
    with pytest.raises(ValueError, match=r"column 'sown' holds .* which may mean"):
        clean.predict(TABLE.assign(sown=TYPED["sown"]).iloc[[row]])


@pytest.mark.parametrize(
    "changes",
    [
        {"soil": " " + TABLE["soil"] + "\xa0"},
        {"plot": TABLE["plot"].astype(float)},
        {"sown": TABLE["sown"].dt.as_unit("s")},
        {"depth": TABLE["depth"].astype(str)},
    ],
)
def test_a_column_in_another_form_is_recognised(clean, changes):
    close(clean.predict(TABLE.assign(**changes)), clean.predict(TABLE))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"soil": 1}, "'soil' holds 1 in row 0.*another type, such as 'clay'"),
        ({"soil": "CLAY"}, "'soil' holds 'CLAY' in row 0.*only by case.*'clay'"),
        ({"sown": TABLE["sown"] - TABLE["sown"].min()}, "'sown' holds .* but it held dates"),
        ({"sown": TABLE["sown"].dt.tz_localize("Asia/Tokyo")}, "'sown' holds .* had none in the fit.*tz_convert"),
        ({"depth": TABLE["depth"].mask(TABLE.index == 4, -9999)}, "'depth' holds -9999.0 in row 4"),
        ({"depth": TABLE["depth"].astype(str).mask(TABLE.index == 4, "?")}, r"'depth' holds '\?' in row 4"),
    ],
)
def test_a_column_that_cannot_be_recognised_is_refused(clean, changes, message):
    with pytest.raises((TypeError, ValueError), match=message):
        clean.predict(TABLE.assign(**changes))


def test_new_cells_that_break_the_spelling_are_refused(typed):
    for cells in (["2,5", "#N/A"], ["2,5", "2.5"], ["2,5", "3 m"]):
        with pytest.raises((TypeError, ValueError), match="'depth' holds .* in row 1"):
            typed.predict(TYPED[:2].assign(depth=cells))
    with pytest.raises(ValueError, match="'sown' holds '02.13.2023 10:00' in row 1, unlike the dates of the fit"):
        typed.predict(TYPED[:2].assign(sown=["02.01.2023 10:00", "02.13.2023 10:00"]))
    close(typed.predict(TABLE.astype(str)), typed.predict(TYPED))


def test_times_may_change_their_zone_but_not_lose_it():
    local = TABLE.assign(sown=TABLE["sown"].dt.tz_localize("Asia/Tokyo"))
    model = pickle.loads(pickle.dumps(fitted(local)))
    with pytest.raises(ValueError, match="'sown' holds .* had the zone Asia/Tokyo.*tz_localize"):
        model.predict(TABLE)
    in_utc = local.assign(sown=local["sown"].dt.tz_convert("UTC"))
    for table in (in_utc, local.astype({"sown": str}), pl.from_pandas(local), pa.Table.from_pandas(in_utc)):
        close(model.predict(table), model.predict(local))


def test_white_space_around_a_category_or_a_class_is_dropped(clean):
    padded = TABLE.assign(soil=TABLE["soil"].mask(TABLE.index % 3 == 0, TABLE["soil"] + " "))
    close(fitted(padded).predict(TABLE), clean.predict(TABLE))
    model = GPClassifier(starts=1, calibration=None).fit(TABLE, padded["soil"])
    assert model.classes_.tolist() == ["clay", "wet sand"]
    assert model.score(TABLE, padded["soil"]) == 1
    assert cross_validate(DummyClassifier(), 3, data=(TABLE, padded["soil"])).probabilities.shape == (40, 2)


@pytest.mark.parametrize("frame", [pa.table, pl.DataFrame, lambda columns: pa.table(columns).to_pandas()])
@pytest.mark.parametrize("cells", [["u", "v"], [1, 2], [True, False]])
def test_a_null_is_refused_in_any_library(frame, cells):
    gappy = pa.array(cells * 19 + [cells[0], None])
    for column in (gappy, gappy.dictionary_encode()):
        with pytest.raises(ValueError, match="'site' has an empty cell .* row 39"):
            fitted(frame({"site": column}), CROP.to_numpy())


def test_categorical_types_stay_categories_in_any_resolution():
    doses = ["0.5", "1.5", "2.5"] * 10
    y = np.tile([0.0, 5.0, 1.0], 10) + 0.1 * np.random.default_rng(0).normal(size=30)
    for table in (
        pd.DataFrame({"dose": pd.Categorical(doses)}),
        pl.DataFrame({"dose": doses}, schema={"dose": pl.Categorical}),
        pa.table({"dose": pa.array(doses).dictionary_encode()}),
    ):
        assert "dose = 1.5" in fitted(table, y)._encoding.names
    days = pd.date_range("2020-01-01", periods=3)[np.arange(30) % 3]
    coarse, fine = (pd.DataFrame({"day": pd.Categorical(days.as_unit(unit))}) for unit in ("s", "ns"))
    for first, second in ((coarse, fine), (fine, coarse), (fine, pd.DataFrame({"day": days.astype(str)}))):
        close(fitted(first, y).predict(second), y, 0.3)


def test_an_arrow_table_is_read_by_its_names(clean):
    table = pa.Table.from_pandas(TABLE)
    close(fitted(table, pa.array(CROP)).predict(table.select([3, 2, 1, 0])), clean.predict(TABLE), 1e-6)


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("depth", -9999, "'depth' holds -9999.0 in row 5, which is a usual code"),
        ("depth", 999, "'depth' holds 999.0 in row 5"),
        ("depth", float(np.float32(-999.9)), "'depth' holds -999.9"),
        ("depth", float(np.finfo("f4").min), "'depth' holds -3.4"),
        ("sown", pd.Timestamp("1900-01-01"), "'sown' holds 1900-01-01.* in row 5"),
        ("crop", -999, r"the target y \('crop'\) holds -999.0 in row 5"),
    ],
)
def test_a_code_for_a_missing_value_is_refused(name, value, message):
    table = TABLE.assign(crop=CROP)
    table.loc[5, name] = value
    with pytest.raises(ValueError, match=message):
        fitted(table.drop(columns="crop"), table["crop"])


def test_a_real_outlier_and_a_999_among_its_like_are_taken():
    for depth in (TABLE["depth"].mask(TABLE.index == 5, 4e5), (200 * TABLE["depth"]).mask(TABLE.index == 5, 999)):
        table = TABLE.assign(depth=depth)
        assert fitted(table).score(table, CROP) > 0.9


def test_an_index_in_another_order_is_refused(clean):
    other = TABLE.sort_values("sown")
    result = clean.cross_validate(4, refit=False)
    for name, call in [
        ("y", lambda: fitted(other)),
        ("y", lambda: clean.score(other, CROP)),
        ("y", lambda: cross_validate(Ridge(), 4, data=(other[["depth"]], CROP))),
        ("groups", lambda: cross_validate(Ridge(), groups=other["soil"], data=(TABLE[["depth"]], CROP))),
        ("groups", lambda: GPRegressor(calibration=8).fit(TABLE, CROP, groups=other["depth"])),
        ("folds", lambda: clean.cross_validate(other["soil"], refit=False)),
        ("groups", lambda: fit(clean, groups=other["soil"])),
        ("by", lambda: result.scores(other["soil"])),
    ]:
        with pytest.raises(ValueError, match=f"the index of {name} .*another order"):
            call()
    close(fitted(other, CROP.loc[other.index]).predict(TABLE), clean.predict(TABLE), 1e-4)


def test_classes_that_differ_by_case_are_refused_unless_they_are_categorical():
    classes = np.where(CROP.median() < CROP, "good", "poor")
    classes[:8] = np.char.title(classes[:8])
    model = GPClassifier(starts=1, calibration=None)
    with pytest.raises(ValueError, match="'Good' and 'good'|'Poor' and 'poor'"):
        model.fit(TABLE, classes)
    assert len(model.fit(TABLE, pd.Categorical(classes)).classes_) == 4
    assert cross_validate(model, 2, data=(TABLE, pd.Categorical(classes))).probabilities.shape == (40, 4)


def test_lengths_of_time_as_targets_are_days(clean):
    waits = pd.to_timedelta(CROP, "D").dt.round("s")
    for unit in ("s", "ns"):
        with pytest.warns(UserWarning, match=r"\('crop'\) holds lengths of time, in days"):
            model = fitted(TABLE, waits.dt.as_unit(unit))
        close(model.predict(TABLE), clean.predict(TABLE), 1e-3)
        with pytest.warns(UserWarning, match="in days"):
            assert model.score(TABLE, waits) > 0.99


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (TABLE.set_axis(["a", "b", "a", "c"], axis=1), "unique column names.*\n- 'a'"),
        (TABLE.set_axis(["a", "b", 1, "c"], axis=1), "string names"),
        (TABLE.assign(depth=[*range(39), "n/a"]), "'depth' holds 'n/a' in row 39"),
        (TABLE.assign(depth=[1.5, "2.5", "?", *range(37)]), r"'depth' holds '\?' in row 2"),
        (TABLE.assign(depth=[*np.arange(0.5, 39).astype(str), "?"]), r"'depth' holds '\?' in row 39.*mend"),
        (
            TABLE.assign(depth=TABLE["depth"].mask(TABLE.index == 7)).set_index(
                pd.MultiIndex.from_product([range(10), list("abcd")])
            ),
            r"'depth' has an empty cell.*row 7 \(\(1, 'd'\)\)",
        ),
    ],
)
def test_refusals_name_the_column_and_come_before_the_fit(table, message, monkeypatch):
    monkeypatch.delattr(regressor.Regression, "fit")
    with pytest.raises((TypeError, ValueError), match=message):
        fitted(table, CROP.to_numpy())
