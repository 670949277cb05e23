"""Labels as people hold them. Warnings are errors here, so whatever is not expected to warn is quiet."""

import datetime

import numpy as np
import pandas as pd
import pytest

from gpytorch_mfcv import Folds

SITE = np.arange(24) // 2


@pytest.mark.parametrize("first", [SITE // 4, np.array(list("abc"))[SITE // 4], pd.to_datetime(SITE // 4, unit="D")])
def test_the_columns_of_a_frame_make_one_label(first):
    frame = pd.DataFrame({"field": first, "plot": SITE % 4}, index=np.arange(24)[::-1])
    assert Folds(frame, 24) == Folds(frame) == Folds.groups(frame) == Folds.groups(SITE)
    assert Folds(frame).labels[5][1] == 1
    assert Folds(frame[["plot"]], 24).labels.tolist() == [0, 1, 2, 3]
    with pytest.raises(ValueError, match="row 7 is missing"):
        Folds(frame.assign(plot=np.where(np.arange(24) == 7, np.nan, SITE)), 24)


def test_a_frame_of_another_length_still_lists_indices():
    with pytest.warns(UserWarning, match="not as labels"):
        assert Folds(pd.DataFrame([[0, 1], [2, 3]]), 4) == Folds([0, 0, 1, 1])


@pytest.mark.parametrize(
    ("folds", "message"),
    [
        (np.column_stack([SITE // 4, 3 + SITE % 4]), "label"),
        ([[site] for site in SITE], "label"),
        ((range(14), range(14, 24)), "train"),
        ([np.arange(18), np.arange(18, 24)], "train"),
        (np.linspace(0.1, 5, 24), "coordinates"),
    ],
)
def test_a_likelier_reading_gets_a_warning(folds, message):
    with pytest.warns(UserWarning, match=message):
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
        ("a", "\ta\n"),
        ("site 1", "site1"),
        ("é", "e\u0301"),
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
def test_a_slip_gets_a_warning_that_shows_the_pair(twins):
    other = ("z", 1) if isinstance(twins[0], tuple) else 7.5
    with pytest.warns(UserWarning, match="labels .* and .* differ only") as caught:
        assert len(Folds.groups([*twins, other] * 2)) == 3
    assert all(repr(twin[0] if isinstance(twin, tuple) else twin) in str(caught[0].message) for twin in twins)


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
