"""What the route of neighbours samples or reuses on many rows, against what it would otherwise compute in full."""

from types import SimpleNamespace

import numpy as np
import pytest
import torch
from gpytorch import kernels

from gpytorch_mfcv import Folds, MultiFoldCVLoss, cross_validate
from gpytorch_mfcv.approximate.neighbors import nearest, overlap, search
from gpytorch_mfcv.approximate.neighbors.problem import LocalProblem

from ..helpers import close, loss, make_gp, sampled_gp, with_values


@pytest.mark.parametrize("side", [0.25, 0.08])
def test_the_sampled_overlap_is_near_that_of_all_pairs(side, monkeypatch):
    x = torch.rand(900, 2)
    model = sampled_gp(x, with_values(kernels.MaternKernel(1.5), lengthscale=0.2), noise=1e-3)

    def standard_error():
        return cross_validate(model, Folds.blocks(x, side), neighbors=15).summary().rmse_standard_error

    expected = standard_error()
    monkeypatch.setattr(overlap, "MOST_DENSE", 0)
    close(standard_error(), expected, 0.1)


def test_the_sampled_pairs_stand_for_all_pairs():
    layout = SimpleNamespace(value_numbers=np.arange(3000))
    pairs = overlap._sample_pairs(np.random.default_rng(0).random((3000, 2)), np.arange(3000.0), layout)
    assert pairs.weight.sum() == pytest.approx(3000 * 2999, rel=0.15)


@pytest.mark.slow
@pytest.mark.parametrize("trend", [None, "linear"])
@pytest.mark.parametrize("size", [4, 40], ids=["with repeats", "without"])
def test_a_minibatch_gives_the_terms_of_its_own_rows_and_reaches_all(size, trend, monkeypatch):
    model = make_gp(100)
    squares = cross_validate(model, "loo", trend, neighbors=8).residuals.square()
    drawn = []
    around = LocalProblem.around

    def spy(problem, neighborhoods):
        drawn.append(neighborhoods[:, 0, -1])
        return around(problem, neighborhoods)

    monkeypatch.setattr(LocalProblem, "around", spy)
    mll = MultiFoldCVLoss(model.likelihood, model, "loo", criterion="mse", trend=trend, neighbors=8, batch_size=size)
    for _ in range(800 // size):
        value = mll(model(*model.train_inputs), model.train_targets)
        assert len(drawn[-1]) == size
        close(value, -squares[drawn[-1]].mean(), 1e-7)
    counts = np.bincount(np.concatenate(drawn), minlength=100)
    assert (counts > 0).mean() > 0.95
    assert counts.max() < 24


@pytest.mark.parametrize("trend", [None, "linear"])
def test_a_chain_that_reuses_the_training_neighbours_equals_a_fresh_one(trend, monkeypatch):
    x = 30 * torch.cartesian_prod(torch.arange(20.0), torch.arange(15.0)) + 5e5
    model = sampled_gp(x, with_values(kernels.MaternKernel(0.5), lengthscale=200.0))
    folds = Folds.blocks(x, 170).buffered(x, 35)
    expected = loss(model, folds=folds, criterion="pseudo", trend=trend, neighbors=9)
    result = cross_validate(model, folds, trend, neighbors=9)
    monkeypatch.setattr(search.Search, "_by_trees", None)
    close(result.score("pseudo"), expected)


def test_the_search_is_the_same_in_threads(monkeypatch):
    x = torch.cartesian_prod(torch.arange(30.0), torch.arange(30.0))
    model = sampled_gp(x, with_values(kernels.MaternKernel(0.5), lengthscale=5.0))
    expected = cross_validate(model, Folds.blocks(x, 6), neighbors=7).score("pseudo")
    monkeypatch.setattr(nearest, "PIECE", 50)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)
    assert cross_validate(model, Folds.blocks(x, 6), neighbors=7).score("pseudo") == expected
