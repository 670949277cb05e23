"""The tree searches against sorting every distance."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist
from sklearn.model_selection import TimeSeriesSplit

from gpytorch_mfcv import Folds
from gpytorch_mfcv.approximate.neighbors.nearest import Nearest
from gpytorch_mfcv.folds.folds import rows_of

N = 700
POINTS = np.random.default_rng(0).uniform(size=(N, 2))
DESIGNS = {
    "leave-one-out": Folds("loo", N),
    "random": Folds.kfold(N, 3),
    "repeated": Folds.kfold(N, 40, repeats=2),
    "blocks": Folds.blocks(POINTS, 0.14),
    "buffered": Folds("loo", N).buffered(POINTS, 0.08),
    "forecasts": Folds(TimeSeriesSplit(69, gap=8), N),
    "everything": Folds([range(N)], N),
}


@pytest.mark.slow
@pytest.mark.parametrize("points", [POINTS, POINTS.round(1)], ids=["distinct", "duplicates"])
@pytest.mark.parametrize("chained", [False, True])
@pytest.mark.parametrize("m", [1, 6])
@pytest.mark.parametrize("design", DESIGNS)
def test_the_nearest_allowed_rows_are_found(design, m, chained, points):
    rows = rows_of(DESIGNS[design])
    nearest = Nearest.in_training(points, rows.scored, rows.buffers, m)
    distance, turn = cdist(points[rows.scored.values], points), np.random.RandomState(0).permutation(N)
    if chained:
        nearest.add_earlier(rows.scored)
    for query, (row, j) in enumerate(zip(rows.scored.values, rows.scored.owners, strict=True)):
        own = rows.scored.part(j)
        distance[query, own[turn[own] >= turn[row]] if chained else own] = np.inf
        distance[query, rows.buffers.part(j)] = np.inf
    found = np.where(nearest.index < 0, np.inf, np.take_along_axis(distance, nearest.index, 1))
    np.testing.assert_allclose(found, np.sort(distance)[:, :m])
    assert ((nearest.index < 0) == np.isinf(found)).all()
    assert all(len(set(line[line >= 0])) == (line >= 0).sum() for line in nearest.index)
