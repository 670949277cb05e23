"""Folds of unequal sizes share a few padded batches."""

import numpy as np
import pytest
import torch
from gpytorch import kernels, settings

from gpytorch_mfcv import Folds
from gpytorch_mfcv.folds.batches import layout_of
from gpytorch_mfcv.folds.cells import Cells
from gpytorch_mfcv.folds.folds import rows_of

from ..helpers import check_against_refit, make_gp, make_multitask

UNEQUAL = np.random.default_rng(0).permutation(np.repeat(np.arange(8), np.arange(1, 9)))
MODELS = {
    "dense": lambda: make_gp(36),
    "low rank": lambda: make_gp(36, kernel=kernels.ScaleKernel(kernels.RFFKernel(2, num_dims=2))),
    "kronecker": lambda: make_multitask(36, 2, rank=1),
    "independent": lambda: make_multitask(36, 2, kind="independent"),
}


def buckets(labels):
    return layout_of(rows_of(Folds(labels)), Cells(len(labels)), torch.device("cpu")).buckets()


def test_many_sizes_take_few_batches():
    assert len(buckets(np.repeat(np.arange(40), np.arange(1, 41)))) <= 3


def test_one_huge_fold_does_not_pad_the_single_rows():
    assert sum(bucket.index.numel() for bucket in buckets(np.maximum(np.arange(2000) - 999, 0))) == 2000


@pytest.mark.parametrize(("radius", "trend", "masked"), [(0, None, False), (0.1, "linear", False), (0.1, None, True)])
@pytest.mark.parametrize("kind", MODELS)
def test_padding_changes_no_value_and_no_gradient(kind, radius, trend, masked):
    model = MODELS[kind]()
    if masked:
        model.train_targets.view(-1)[[4, 9]] = torch.nan
    folds = Folds(UNEQUAL).buffered(model.train_inputs[0], radius)
    with settings.observation_nan_policy("mask" if masked else "ignore"):
        check_against_refit(model, list(folds.split()), trend, criteria=["pseudo", "crps"])
