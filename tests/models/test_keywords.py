"""No argument is swallowed."""

import numpy as np
import pandas as pd
import pytest
import torch
from gpytorch import likelihoods
from gpytorch.distributions import MultivariateNormal
from sklearn.model_selection import GroupKFold, KFold, LeaveOneGroupOut
from torch import Tensor

from gpytorch_mfcv import Folds, MultiFoldCVLoss, cross_validate, fold_residuals, predict, trend_coefficients

from ..helpers import close, loss, make_gp

SITE = np.array(list("abcdeabcdeaabb"))


def call(model, **options):
    return MultiFoldCVLoss(model.likelihood, model)(model(*model.train_inputs), model.train_targets, **options)


def bare(model, **options):
    return fold_residuals(model.likelihood(model(*model.train_inputs)), model.train_targets, **options).score("blend")


TAKE_FOLDS = [loss, call, bare, lambda model, **options: cross_validate(model, **options).score("blend")]
ENTRIES = [*TAKE_FOLDS, lambda model, **options: predict(model, torch.rand(2, 2), **options), trend_coefficients]


@pytest.mark.parametrize("entry", TAKE_FOLDS)
def test_groups_works_wherever_folds_does(entry):
    model = make_gp()
    meanings = [(None, Folds.groups(SITE)), (2, Folds.groups(SITE, 2)), (LeaveOneGroupOut(), Folds.groups(SITE))]
    for folds, meant in [*meanings, (GroupKFold(3), list(GroupKFold(3).split(SITE, groups=SITE)))]:
        for groups in (SITE, pd.DataFrame({"site": SITE, "year": 2024})):
            close(entry(model, folds=folds, groups=groups), loss(model, folds=meant))
        assert Folds(folds, groups=SITE) == Folds(meant, 14)
    for folds in ("loo", SITE, Folds(3, 14), [[0, 1]]):
        with pytest.raises(ValueError, match="drop folds= or groups="):
            entry(model, folds=folds, groups=SITE)
    with pytest.raises(ValueError, match="groups has 9 labels"):
        entry(model, groups=SITE[:9])
    with pytest.raises(TypeError, match="one label per row"):
        entry(model, groups="site")


def test_the_call_and_the_constructor_combine():
    model = make_gp()
    output, y, expected = model(*model.train_inputs), model.train_targets, loss(model, folds=Folds.groups(SITE, 2))
    close(MultiFoldCVLoss(model.likelihood, model, 2)(output, y, groups=SITE), expected)
    close(MultiFoldCVLoss(model.likelihood, model, groups=SITE)(output, y, folds=2), expected)
    close(MultiFoldCVLoss(model.likelihood, model, 2, groups=np.arange(14))(output, y, groups=SITE), expected)


@pytest.mark.parametrize("entry", ENTRIES)
@pytest.mark.parametrize(
    ("name", "advice"),
    [
        *((name, "folds=") for name in ("cv", "n_splits", "kFolds", "flods", "random_state")),
        *((name, "groups=") for name in ("group", "Groups")),
        *((name, "criterion=") for name in ("scoring", "critrion")),
        *((name, "trend=") for name in ("trends", "detrend")),
        *((name, "no weights") for name in ("weights", "sample_weight")),
        ("neighbours", "neighbors="),
    ],
)
def test_a_keyword_meant_for_us_says_what_to_write(entry, name, advice):
    with pytest.raises(TypeError, match=f"{name}=.*{advice}"):
        entry(make_gp(), **{name: 3})


@pytest.mark.parametrize("name", ["criterion", "trend", "probes", "neighbors", "refit"])
def test_our_own_keywords_in_the_wrong_place(name):
    with pytest.raises(TypeError, match=f"takes no {name}="):
        call(make_gp(), **{name: 3})


@pytest.mark.parametrize("entry", [call, *ENTRIES[3:]])
def test_a_keyword_that_nothing_reads_is_refused(entry):
    with pytest.raises(TypeError, match="nothing reads patient=.*groups="):
        entry(make_gp(), patient=SITE)


@pytest.mark.parametrize("form", [Tensor.clone, Tensor.double, Tensor.tolist, Tensor.numpy, lambda x: x[:, None]])
def test_labels_after_the_target_are_refused(form):
    with pytest.raises(TypeError, match="write folds= or groups="):
        loss(make_gp(), form(torch.arange(14) % 3))


def test_inputs_after_the_target_are_taken():
    days = torch.arange(14.0)
    model = make_gp(xy=(days[:, None], torch.randn(14)))
    for inputs in (days, days[:, None] / 7, model.train_inputs, None):
        close(loss(model, inputs), loss(model))


def test_a_keyword_that_the_likelihood_names_reaches_it():
    class Weighted(likelihoods.GaussianLikelihood):
        def marginal(self, prior, *params, weights=None, scale=1, **kwargs):
            noise = scale * self.noise / weights
            return MultivariateNormal(prior.mean, prior.lazy_covariance_matrix.add_diagonal(noise))

    model, weights = make_gp(likelihood=Weighted()), 1 + torch.rand(14)
    result = cross_validate(model, weights=weights, scale=2)
    close(result.variance - result.latent_variance, 2 * model.likelihood.noise / weights)


def test_a_splitter_splits_the_rows_of_a_batch():
    model = make_gp(batch=(3,), xy=(torch.rand(3, 14, 2), torch.randn(3, 14)))
    assert cross_validate(model, KFold(2)).folds == Folds.kfold(14, 2, shuffle=False)
