import copy
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.spatial.distance import cdist
from sklearn.linear_model import Ridge
from sklearn.model_selection import GroupKFold, KFold, TimeSeriesSplit, cross_val_predict

from gpytorch_mfcv import Folds, cross_validate

from ..helpers import check_against_refit, make_gp


def listed(folds):
    return [fold.tolist() for fold in folds]


@pytest.mark.parametrize(
    "labels",
    [
        [7, -1, 7, 30],
        ["b", "a", "b", "c"],
        np.array([0.5, 0.1, 0.5, 0.9]),
        torch.tensor([1, 0, 1, 2]),
        pd.Series(["b", "a", "b", "c"], index=[9, 8, 7, 6]),
        pd.Categorical(["b", "a", "b", "c"], categories=["a", "b", "c", "unused"]),
        pd.to_datetime(["2020-02-01", "2020-01-01", "2020-02-01", "2021-01-01"]),
        pd.Series(pd.to_datetime(["2020-02-01", "2020-01-01", "2020-02-01", "2021-01-01"], utc=True)),
    ],
)
def test_labels_of_any_kind_give_one_fold_each(labels):
    folds = Folds(labels)
    assert listed(folds) == [[1], [0, 2], [3]]
    assert len(set(folds.labels)) == 3


def test_labels_that_only_print_alike_are_refused():
    with pytest.raises(ValueError, match="holds 1 and '1'"):
        Folds([1, "1", 1])


@pytest.mark.parametrize(
    "table", [np.array([[2, 0], [1, 3]]), torch.tensor([[2, 0], [1, 3]]), ([2, 0], range(1, 4, 2))]
)
def test_index_tables(table):
    assert listed(Folds(table, 5)) == [[0, 2], [1, 3]]


def test_a_number_of_folds_is_near_equal_shuffled_and_the_same_in_every_release():
    assert sorted(map(len, Folds(4, 14))) == [3, 3, 4, 4]
    assert listed(Folds(3, 7)) == [[1, 2, 4], [3, 6], [0, 5]]
    assert (len(Folds(None, 50)), len(Folds(None, 3)), len(Folds("loo", 12))) == (10, 3, 12)


def test_kfold_options():
    assert listed(Folds.kfold(5, 2, shuffle=False)) == [[0, 1, 2], [3, 4]]
    assert Folds.kfold(50, 5, seed=1) == Folds.kfold(50, 5, seed=1) != Folds.kfold(50, 5, seed=2)
    assert Folds.kfold(50, 5, seed=None) != Folds.kfold(50, 5, seed=None)
    repeated = listed(Folds.kfold(20, 4, repeats=3))
    assert all(sorted(sum(repeated[i : i + 4], [])) == list(range(20)) for i in (0, 4, 8))
    assert repeated[:4] != repeated[4:8]


@pytest.mark.parametrize(
    "splitter", [KFold(3, shuffle=True, random_state=0), TimeSeriesSplit(3, gap=1, max_train_size=5)]
)
def test_a_splitter_is_honoured_with_its_train_halves(splitter):
    model = make_gp()
    expected, _ = check_against_refit(model, list(splitter.split(np.arange(14))))
    for folds in (splitter, splitter.split(np.arange(14))):
        assert torch.equal(cross_validate(model, folds).residuals, expected.residuals)


def test_a_splitter_that_needs_groups_says_how_to_pass_them():
    with pytest.raises(ValueError, match=r"splitter\.split\(x, y, groups\)"):
        Folds(GroupKFold(2), 10)


def test_scikit_learn_takes_folds_as_cv():
    x, y = np.random.default_rng(0).normal(size=(2, 12, 1))
    ours, theirs = (cross_val_predict(Ridge(), x, y, cv=cv) for cv in (Folds.kfold(12, 3, shuffle=False), KFold(3)))
    assert np.array_equal(ours, theirs)


def test_groups_are_dealt_whole_into_folds_of_like_size():
    labels = np.repeat(np.arange(6), [8, 4, 4, 3, 3, 2])
    folds = Folds.groups(labels, 3)
    assert sum(len(set(labels[fold])) for fold in folds) == 6
    assert sorted(map(len, folds)) == [7, 8, 9]


@pytest.mark.parametrize("size", [4, 2000])
def test_clusters_find_separate_clumps(size):
    truth = np.repeat(np.arange(3), size)
    x = 10.0 * truth[:, None] + np.random.default_rng(0).normal(size=(3 * size, 2)) / 10
    assert sorted(listed(Folds.clusters(x, 3))) == listed(Folds(truth))


def test_duplicates_stay_together():
    x = torch.tensor([[0.0, 1], [1, 0], [0, 1], [1, 1e-4]])
    assert sorted(listed(Folds.duplicates(x))) == [[0, 2], [1], [3]]
    assert sorted(listed(Folds.duplicates(x, tolerance=1e-3))) == [[0, 2], [1, 3]]


def test_blocks_are_the_occupied_cells_of_a_grid():
    x = [[0, 0], [0.9, 0.9], [1.1, 0], [2, 0.5], [0.5, 1.5]]
    assert listed(Folds.blocks(x, 1.0)) == [[0, 1], [4], [2, 3]]
    assert listed(Folds.blocks(x, [1.0, 5.0])) == [[0, 1, 4], [2, 3]]


@pytest.mark.parametrize("kind", ["loo", 3])
def test_a_buffer_removes_exactly_the_rows_within_the_radius(kind):
    model = make_gp()
    x = model.train_inputs[0]
    folds = Folds(kind, 14).buffered(x, 0.2)
    for j, rows in enumerate(folds):
        assert folds.removed(j).tolist() == np.flatnonzero(cdist(x[rows.copy()], x).min(0) <= 0.2).tolist()
    check_against_refit(model, list(folds.split()))


def test_folds_are_immutable():
    source = np.array([[0, 1], [2, 3]])
    folds = Folds(source, 4)
    source[0, 0] = 3
    with pytest.raises(ValueError, match="read-only"):
        folds[0][0] = 2
    with pytest.raises(AttributeError, match="immutable"):
        folds.n = 5
    assert listed(folds) == [[0, 1], [2, 3]]
    assert copy.copy(folds) == folds
    assert hash(Folds(folds)) == hash(folds)


def test_saved_folds_of_format_1_open_whole():
    folds = pickle.loads((Path(__file__).parents[1] / "data" / "folds_format_1.pickle").read_bytes())
    assert folds == Folds(["b", "a", "b", "c"]).buffered([0.0, 1.0, 5.0, 9.0], 1.0)
    assert folds.labels.tolist() == ["a", "b", "c"]
    assert folds.removed(0).tolist() == [0, 1]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Folds(3), "number of rows"),
        (lambda: Folds.kfold(9, 3, shuffle=False, repeats=2), "needs shuffle"),
        (lambda: Folds.groups([0, 0, 1], 3), "3 folds from 2 groups"),
        (lambda: Folds.clusters([0.0, 0.0, 1.0], 3), "2 distinct rows"),
        (lambda: Folds.clusters([0.0, np.nan, 1.0], 2), "x has an empty cell .NaN. in row 1"),
        (lambda: Folds.blocks([0.0, 1.0], 0), "positive"),
        (lambda: Folds("loo", 2).buffered([0.0, 1.0], -1), "radius"),
        (lambda: Folds("loo", 3).buffered([0.0, 1.0], 1), "x has 2 rows"),
    ],
)
def test_bad_designs(make, message):
    with pytest.raises(ValueError, match=message):
        make()
