"""Labels as people hold them. Warnings are errors here, so whatever is taken is taken quietly."""

import datetime

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from sklearn.model_selection import GroupKFold, KFold, LeaveOneGroupOut, LeaveOneOut, RepeatedKFold, ShuffleSplit

from gpytorch_mfcv import Folds

SITE = np.arange(24) // 2


@pytest.mark.parametrize("first", [SITE // 4, np.array(list("abc"))[SITE // 4], pd.to_datetime(SITE // 4, unit="D")])
def test_the_columns_of_a_frame_make_one_label(first):
    frame = pd.DataFrame({"field": first, "plot": SITE % 4}, index=np.arange(24)[::-1])
    assert Folds(frame, 24) == Folds(frame) == Folds.groups(frame) == Folds.groups(SITE)
    assert Folds(pd.MultiIndex.from_frame(frame)) == Folds.groups(SITE)
    assert Folds(frame).labels[5][1] == 1
    assert Folds(frame[["plot"]], 24).labels.tolist() == [0, 1, 2, 3]
    with pytest.raises(ValueError, match="row 7 is missing"):
        Folds(frame.assign(plot=np.where(np.arange(24) == 7, np.nan, SITE)), 24)


def test_a_frame_of_another_length_lists_no_indices():
    with pytest.raises(ValueError, match="2 labels, but the data have 4 rows"):
        Folds(pd.DataFrame([[0, 1], [2, 3]]), 4)


@pytest.mark.parametrize(
    ("folds", "message"),
    [
        (np.column_stack([SITE // 4, 3 + SITE % 4]), "label"),
        ([[site] for site in SITE], "label"),
        ((range(14), range(14, 24)), "train"),
        ([np.arange(18), np.arange(18, 24)], "train"),
        ((range(10), range(10, 14)), "train"),
        (np.linspace(0.1, 5, 24), "coordinates"),
        (np.linspace(0.1, 5, 23)[[0, *range(23)]], "coordinates"),
        (np.linspace(0.1, 5, 48).reshape(24, 2), "coordinates"),
        (pd.DataFrame({"row": SITE, "east": np.linspace(0.1, 5, 24)}), "coordinates"),
    ],
)
def test_folds_with_two_readings_are_refused(folds, message):
    with pytest.raises((TypeError, ValueError), match=message):
        Folds(folds, 24)


def test_an_error_in_a_list_as_long_as_the_data_mentions_labels():
    with pytest.raises(TypeError, match="data frame"):
        Folds([("north", site) for site in SITE], 24)


@pytest.mark.parametrize("folds", [[[i, (i + 1) % 24] for i in range(24)], (range(12), range(12, 24)), [range(5), [7]]])
def test_plain_lists_of_folds_are_quiet(folds):
    assert len(Folds(folds, 24)) == len(folds)


@pytest.mark.parametrize(
    "twins",
    [
        ("Straße", "STRASSE"),
        ("a b", "a\u00a0b"),
        ("ab", "a\u200bb"),
        ("site 1", "site1"),
        (2, "2.0"),
        (True, "True"),
        (b"a", "a"),
        (datetime.date(2024, 3, 4), "2024-03-04"),
        (datetime.date(2024, 3, 4), pd.Timestamp("2024-03-04")),
        (0.1, float(np.float32(0.1))),
        (0.0, 0.1 + 0.2 - 0.3),
        (("a", 1), ("A", 2)),
    ],
    ids=repr,
)
def test_a_slip_is_refused_with_the_pair(twins):
    other = ("z", 1) if isinstance(twins[0], tuple) else 7.5
    with pytest.raises(ValueError, match="differ only by case") as caught:
        Folds.groups([*twins, other] * 2)
    assert all(repr(twin[0] if isinstance(twin, tuple) else twin) in str(caught.value) for twin in twins)


@pytest.mark.parametrize("twins", [("a", "\ta\n"), ("a", "\ufeffa\xa0"), ("é", "e\u0301"), (("a", 1), ("a ", 1))])
def test_white_space_around_a_label_is_dropped(twins):
    other = ("z", 1) if isinstance(twins[0], tuple) else "z"
    assert Folds.groups([*twins, other] * 2).labels.tolist() == sorted([twins[0], other])


@pytest.mark.parametrize(
    "categorical",
    [
        pd.Categorical,
        lambda labels: pd.Series(labels, dtype="category"),
        lambda labels: pd.DataFrame({"gene": pd.Categorical(labels)}),
        lambda labels: pl.Series(labels, dtype=pl.Categorical),
        lambda labels: pa.array(labels).dictionary_encode(),
        lambda labels: pa.chunked_array([pa.array(labels).dictionary_encode()]),
    ],
)
def test_a_categorical_type_keeps_cases_apart_and_its_nulls_missing(categorical):
    labels = ["AA", "Aa", "aa"] * 2
    assert len(Folds(categorical(labels))) == len(Folds(groups=categorical(labels))) == 3
    with pytest.raises(ValueError, match="row 6 is missing"):
        Folds(categorical([*labels, None]))


class Halves:
    def split(self, X, y=None, groups=None):
        is_first = np.arange(len(X)) < len(X) / 2
        return [(np.flatnonzero(own), np.flatnonzero(~own)) for own in (is_first, ~is_first)]


@pytest.mark.parametrize("splitter", [KFold(2), ShuffleSplit(2), LeaveOneOut(), RepeatedKFold(), Halves()])
def test_a_splitter_that_ignores_the_groups_is_refused(splitter):
    with pytest.raises(ValueError, match="groups=.*GroupKFold"):
        Folds(splitter, groups=np.arange(24) % 4)


@pytest.mark.parametrize("splitter", [GroupKFold(2), LeaveOneGroupOut(), Halves()])
def test_a_splitter_that_keeps_the_groups_whole_is_taken(splitter):
    assert all(not {*SITE[train]} & {*SITE[test]} for train, test in Folds(splitter, groups=SITE).split())


@pytest.mark.parametrize(
    "labels",
    [
        ["1.1", "1.10"],
        ["plot 1 11", "plot 11 1"],
        [20240101.0, 20240102.0],
        [2460000.5, 2460000.54],
        [1e-9, 2e-9],
        [1, "a"],
    ],
)
def test_labels_that_really_differ_are_quiet(labels):
    assert len(Folds.groups(labels * 2)) == 2
