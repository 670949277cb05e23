"""Input past a stated limit is refused before the work starts, and a message stays short."""

import itertools

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.model_selection import LeavePOut

from gpytorch_mfcv import Folds, MultiFoldCVLoss, cross_validate, fit
from gpytorch_mfcv.estimators import GPClassifier, GPRegressor

from .helpers import make_gp, unfitted_gp

WIDE = np.random.default_rng(0).random((20, 1000))
LONG = ["lorem " * 10**5, *"abcd" * 5][:20]


def loss_with(**options):
    model = make_gp()
    return MultiFoldCVLoss(model.likelihood, model, **options)


@pytest.mark.parametrize(
    ("call", "limit"),
    [
        (lambda: fit(make_gp(), starts=10**6), "1,000"),
        (lambda: GPRegressor(starts=1001).fit(WIDE[:, :2], WIDE[:, 0]), "1,000"),
        (lambda: GPClassifier(starts=1001).fit(WIDE[:, :2], WIDE[:, 0] > 0.5), "1,000"),
        (lambda: loss_with(probes=10**9), "10,000"),
        (lambda: Folds.kfold(10, 2, repeats=10**6), "100,000"),
        (lambda: Folds.forecasts(np.arange(100.0), 1, k=10**9, step=1e-9), "100,000"),
        (lambda: Folds(LeavePOut(5), 100), "100,000"),
        (lambda: Folds(itertools.repeat([0]), 10), "100,000"),
        (lambda: GPRegressor(trend="quadratic").fit(WIDE, WIDE[:, 0]), "5,000"),
        (lambda: cross_validate(unfitted_gp(torch.tensor(WIDE), torch.rand(20)), 2, "quadratic"), "5,000"),
        (lambda: GPRegressor().fit(pd.DataFrame({"note": LONG}), WIDE[:, 0]), "1,000"),
        (lambda: GPRegressor().fit([[cell] for cell in LONG], WIDE[:, 0]), "1,000"),
        (lambda: GPClassifier().fit(WIDE[:, :2], LONG), "1,000"),
        (lambda: Folds(LONG), "1,000"),
        (lambda: Folds.blocks(LONG, 1), "1,000"),
    ],
)
def test_a_limit_is_named(call, limit):
    with pytest.raises(ValueError, match=f"at most {limit}") as caught:
        call()
    assert len(str(caught.value)) < 400


def test_there_may_always_be_a_fold_for_each_row():
    assert len(Folds.kfold(200_000, 200_000)) == 200_000
