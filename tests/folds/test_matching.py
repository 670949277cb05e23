import pandas as pd
import pytest
import torch
from gpytorch import kernels

from gpytorch_mfcv import Folds, cross_validate, predict

from ..helpers import make_gp, make_multitask


def clustered():
    labels = torch.arange(30).repeat_interleave(torch.randint(2, 8, (30,)))
    x = torch.rand(30, 2)[labels] + 0.004 * torch.randn(len(labels), 2)
    model = make_gp(xy=(x, torch.randn(len(x))), kernel=kernels.ScaleKernel(kernels.MaternKernel()))
    model.covar_module.base_kernel.lengthscale, model.likelihood.noise = 0.2, 1e-3
    return model, labels


@pytest.mark.parametrize("trend", [None, "linear"])
def test_folds_for_a_map_keep_clusters_whole_and_match_its_variances(trend):
    (model, labels), targets = clustered(), torch.rand(500, 2)
    folds = Folds.matching(model, targets, trend=trend)
    assert sum(len(labels[fold.copy()].unique()) for fold in folds) <= 33
    wanted = predict(model, targets, trend).stddev.mean()
    assert 0.75 < cross_validate(model, folds, trend).latent_variance.sqrt().mean() / wanted < 1.25
    assert cross_validate(model, "loo", trend).latent_variance.sqrt().mean() / wanted < 0.2


def test_folds_for_targets_beside_the_data_split_the_clusters():
    model, labels = clustered()
    folds = Folds.matching(model, model.train_inputs[0] + 0.002 * torch.randn(len(labels), 2))
    assert sum(len(labels[fold.copy()].unique()) for fold in folds) > 90


def test_the_targets_values_play_no_part():
    (model, _), targets = clustered(), torch.rand(100, 2)
    folds = Folds.matching(model, targets)
    model.set_train_data(targets=100 * torch.randn_like(model.train_targets))
    assert Folds.matching(model, targets) == folds


def test_targets_beyond_the_reach_of_any_folds_give_a_warning():
    model = make_gp(40)
    model.covar_module.base_kernel.lengthscale = 3.0
    with pytest.warns(UserWarning, match="harder to predict than any folds"):
        Folds.matching(model, 50 + torch.rand(20, 2))


@pytest.mark.parametrize("make", [lambda: make_gp(3), lambda: make_gp(batch=(2,)), make_multitask])
def test_every_kind_of_model_gets_a_partition(make):
    model = make()
    (x,) = model.train_inputs
    assert cross_validate(model, Folds.matching(model, x + 0.01)).index.tolist() == list(range(len(x)))


@pytest.mark.parametrize("trend", [None, "linear"])
def test_neighbours_choose_folds_about_as_hard(trend):
    (model, _), targets = clustered(), pd.DataFrame(torch.rand(300, 2).numpy())
    chosen = [Folds.matching(model, targets, trend=trend, neighbors=m) for m in (30, None)]
    local, exact = (cross_validate(model, folds, trend).latent_variance.sqrt().mean() for folds in chosen)
    assert 0.85 < local / exact < 1.15
