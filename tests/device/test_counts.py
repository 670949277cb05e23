"""What a step asks of a device: launches, reads by the host, and uploads."""

import numpy as np
import pytest
import torch
from gpytorch import kernels

from gpytorch_mfcv import Folds, MultiFoldCVLoss, cross_validate

from ..helpers import make_gp, make_multitask
from .test_same_answers import sparse


def sites(n, count):
    random = np.random.default_rng(0)
    return np.concatenate([np.arange(count), random.choice(count, n - count, p=random.dirichlet(np.ones(count)))])


def blocks(model):
    return Folds.blocks(model.train_inputs[0], 1 / 7).buffered(model.train_inputs[0], 0.05)


def later_step(simulation, model, **options):
    mll = MultiFoldCVLoss(model.likelihood, model.to(simulation.DEVICE), **options)
    for _ in range(2):
        with simulation.counting() as counts:
            mll(model(*model.train_inputs), model.train_targets).backward()
    return counts


@pytest.mark.parametrize(
    ("make", "folds", "equal", "most"),
    [
        (lambda: make_gp(1000), lambda _: sites(1000, 50), 50, 2),
        (lambda: make_gp(1000), blocks, 50, 3),
        (lambda: sparse(10_000), lambda _: sites(10_000, 200), 200, 3),
        (lambda: make_multitask(435), lambda _: sites(435, 29), 29, 3),
    ],
)
def test_unequal_folds_launch_little_more_than_equal_ones(make, folds, equal, most, simulation):
    model = make()
    unequal = later_step(simulation, model, folds=folds(model))
    assert unequal["launches"] <= most * later_step(simulation, model, folds=equal)["launches"]


@pytest.mark.parametrize("trend", [None, "linear"])
def test_neighbours_stay_on_the_device_and_need_no_batched_qr(trend, simulation):
    counts = later_step(simulation, make_gp(600), neighbors=20, trend=trend)
    assert counts["upload bytes"] < 600 * 8
    assert counts["linalg_qr"] <= 2  # of the whole basis


def test_neighbourhoods_are_factorised_as_a_batch_and_a_step_uploads_nothing_long(simulation):
    few, many = (later_step(simulation, make_gp(300), folds="loo", neighbors=m) for m in (10, 30))
    assert many["launches"] <= 1.1 * few["launches"]
    assert many["upload bytes"] < 300


def test_a_mixture_has_no_loop_over_folds(simulation):
    model = make_gp(240, kernel=kernels.RBFKernel(batch_shape=torch.Size([3]))).to(simulation.DEVICE)
    launches = []
    for count in (10, 80):
        result = cross_validate(model, count)
        with simulation.counting() as counts:
            result.mixture()
        launches.append(counts["launches"] + counts["reads"])
    assert launches[1] <= launches[0]


CRITERIA = ("pseudo", "log", "mse", "crps", "marginal")
# A model, the options of its loss, the launches of a step under each criterion with torch 2.13, and the most reads.
STEPS = {
    "dense": (make_gp, {}, (178, 208, 177, 232, 145), 3),
    "sparse": (sparse, {}, (473, 500, 433, 494, 397), 9),
    "neighbours": (make_gp, {"neighbors": 10}, (271, 264, 250, 288, 283), 4),
    "minibatches": (make_gp, {"neighbors": 10, "batch_size": 32}, (218, 218, 204, 242, 218), 4),
}


@pytest.mark.skipif(not torch.__version__.startswith("2.13."), reason="other versions launch other operations")
@pytest.mark.parametrize("route", STEPS)
def test_a_step_asks_no_more_than_is_pinned(route, simulation):
    make, options, launches, reads = STEPS[route]
    for criterion, most in zip(CRITERIA, launches, strict=True):
        counts = later_step(simulation, make(200), criterion=criterion, **options)
        assert counts["launches"] <= most, criterion
        assert counts["reads"] <= reads, criterion
