"""The loss as a part of a training loop."""

import copy
import pickle
import warnings

import pytest
import torch
from gpytorch import kernels, likelihoods, means, priors, settings
from gpytorch.mlls import ExactMarginalLogLikelihood
from sklearn.model_selection import ShuffleSplit

from gpytorch_mfcv import Folds, MultiFoldCVLoss, cross_validate

from . import oracle
from .helpers import PARTITION, close, data, loss, make_gp


def call(mll):
    return mll(mll.model(*mll.model.train_inputs), mll.model.train_targets)


def test_training_finds_the_noise_of_the_data():
    model = make_gp(xy=data(200, 1))
    mll, optimiser = MultiFoldCVLoss(model.likelihood, model, folds=5), torch.optim.Adam(model.parameters(), lr=0.15)
    for _ in range(60):
        optimiser.zero_grad()
        (-call(mll)).backward()
        optimiser.step()
    assert 0.25 < model.likelihood.noise.sqrt().item() < 0.35


@pytest.mark.parametrize("folds", [None, 3, "loo", list("abcabcabcabcab"), PARTITION, ShuffleSplit(3, test_size=2)])
def test_the_loss_survives_copying_pickling_and_moving(folds):
    model = make_gp()
    mll = MultiFoldCVLoss(model.likelihood, model, folds, trend=torch.rand(14, 2))
    value = call(mll)
    assert call(mll) == value
    assert call(copy.deepcopy(mll)) == value
    assert call(pickle.loads(pickle.dumps(mll))) == value
    if not isinstance(folds, ShuffleSplit):
        moved = call(mll.to(torch.float32))
        assert moved.dtype == torch.float32
        close(moved, value, 1e-4)


def test_a_state_dict_goes_both_ways_between_this_and_the_exact_mll():
    first, second = make_gp(), make_gp()
    exact, mll = (
        ExactMarginalLogLikelihood(first.likelihood, first),
        MultiFoldCVLoss(second.likelihood, second, PARTITION),
    )
    mll.load_state_dict(exact.state_dict())
    assert second.likelihood.noise == first.likelihood.noise
    assert list(mll.state_dict()) == list(exact.state_dict())


def test_minibatches_take_their_own_size_labels_and_noise():
    x, y = data(30)
    noise, labels = 0.1 + torch.rand(30), torch.arange(30) % 4
    model = make_gp(xy=(x, y), likelihood=likelihoods.FixedNoiseGaussianLikelihood(noise))
    mll = MultiFoldCVLoss(model.likelihood, model, folds=3)
    for rows in (torch.arange(12), torch.arange(12, 30)):
        model.set_train_data(x[rows], y[rows], strict=False)
        output = model(x[rows])
        covariance = output.covariance_matrix + noise[rows].diag()
        for given, folds in [(None, Folds.kfold(len(rows), 3)), (labels[rows], Folds(labels[rows]))]:
            expected = oracle.Refit(output.mean, covariance, y[rows], list(folds)).score("blend")
            close(mll(output, y[rows], folds=given, noise=noise[rows]), expected)
            close(cross_validate(model, folds, noise=noise[rows]).score("blend"), expected)


def test_the_global_random_state_is_untouched():
    import numpy as np

    model = make_gp()
    before = torch.get_rng_state(), pickle.dumps(np.random.get_state())  # noqa: NPY002
    loss(model, folds=7), cross_validate(model), Folds.kfold(9, 3, seed=None)
    assert torch.equal(torch.get_rng_state(), before[0])
    assert pickle.dumps(np.random.get_state()) == before[1]  # noqa: NPY002


def test_the_folds_are_the_losses_own_and_can_be_replaced():
    model, folds = make_gp(), copy.deepcopy(PARTITION)
    mll = MultiFoldCVLoss(model.likelihood, model, folds)
    folds[0].pop()
    assert call(mll) == loss(model, folds=PARTITION)
    mll.folds = "loo"
    assert call(mll) == loss(model, folds="loo")


@pytest.mark.parametrize("criterion", ["joint", {"joint": 0.5, "log": 0.5}], ids=str)
def test_joint_warns_once_even_under_priors_and_names_the_sound_criterion(criterion):
    model = make_gp(kernel=kernels.RBFKernel(lengthscale_prior=priors.GammaPrior(3.0, 6.0)))
    with pytest.warns(UserWarning, match="'joint' is unbounded.*with or without priors.*'marginal'") as caught:  # noqa: PT031
        mll = MultiFoldCVLoss(model.likelihood, model, criterion=criterion)
        call(mll), call(mll)
    assert len(caught) == 1


def test_a_trend_warns_that_a_trainable_mean_learns_nothing():
    with pytest.warns(UserWarning, match=r"predict\(model, x, trend"):
        loss(make_gp(), trend="constant")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        loss(make_gp(mean=means.ZeroMean()), trend="constant")
    assert not caught


def test_prior_mode_makes_eval_mode_safe():
    model = make_gp()
    expected = loss(model)
    with settings.prior_mode():
        close(loss(model.eval()), expected)


def test_a_step_under_inference_mode_does_not_spoil_the_next():
    model = make_gp()
    mll = MultiFoldCVLoss(model.likelihood, model, Folds(PARTITION, 14))
    with torch.inference_mode():
        expected = call(mll).item()
    value = call(mll)
    value.backward()
    close(value, expected)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:::torch")
@pytest.mark.parametrize("options", [{}, {"neighbors": 8}], ids=str)
def test_a_compiled_step_equals_a_plain_one(options):
    model = make_gp(150)
    mll = MultiFoldCVLoss(model.likelihood, model, 5, **options)

    def step():
        value = call(mll)
        gradients = torch.autograd.grad(value, list(model.parameters()))
        return (value, *gradients)

    for found, expected in zip(torch.compile(step, backend="eager")(), step(), strict=True):
        close(found, expected)
