"""A user's own model is trained, fitted and assessed on a second device as it is on the CPU."""

import pickle
from functools import partial

import pytest
import torch
from gpytorch import kernels, likelihoods, means, priors
from gpytorch.mlls import ExactMarginalLogLikelihood

from gpytorch_mfcv import MultiFoldCVLoss, cross_validate, fit, predict

from ..helpers import GP, Deep, close, data, make_gp, train, unfitted_gp
from .test_same_answers import on_both, same_losses


def test_a_weighted_sum(target):
    same_losses(on_both(make_gp(150), target), criterion={"log": 1, "crps": 2, "marginal": 0.5}, trend="linear")


def test_a_refit_forgets_the_loop_and_its_folds_are_flagged(target):
    loop = partial(train, steps=6, folds=3)
    host, device = map(loop, on_both(Deep(*data(100, 6)), target))
    close(*(cross_validate(model, 2, refit=loop).mean for model in (host, device)), 1e-6)
    assert "same folds" in cross_validate(device, 3).summary().advice
    assert "same folds" in cross_validate(pickle.loads(pickle.dumps(device.cpu())), 3).summary().advice


def test_a_start_that_is_not_known(target):
    loop = partial(train, objective=ExactMarginalLogLikelihood, steps=8)
    host, device = map(loop, on_both(unfitted_gp(*data(30)), target))
    close(*(cross_validate(model, 2, refit=True).mean for model in (host, device)), 1e-3)
    with pytest.raises(ValueError, match="already fitted"):
        cross_validate(loop(Deep(*data(30, 6)).to(target)), 2, refit=loop)


def test_small_targets_a_box_prior_squared_error_and_an_earlier_fit(target):
    x, y = data(40)
    model = unfitted_gp(x, y / 1000, lengthscale_prior=priors.SmoothedBoxPrior(0.01, 0.3)).to(target)
    first = fit(model)
    expected = first.cross_validate(4)
    assert model.covar_module.base_kernel.lengthscale.item() < 0.33
    assert expected.summary().rmse < 5e-4
    ratio = fit(model, 4, "mse").cross_validate(4, refit=False).standardized().square().mean().item()
    assert ratio == pytest.approx(1, abs=0.05)
    close(first.cross_validate(4).variance, expected.variance)


def test_float32_is_repeated_in_float64(target):
    x, y = data(300)
    likelihood = likelihoods.GaussianLikelihood().initialize(noise=1.1e-4)
    host, device = on_both(GP(x, y, likelihood, means.ZeroMean(), kernels.RBFKernel()).float(), target)
    close(cross_validate(device).mean, cross_validate(host.double()).mean, 1e-7)
    close(predict(device, x[:3].float()).mean, predict(host, x[:3].float()).mean, 1e-7)


def test_a_logarithm_or_a_power_of_the_targets(target):
    botorch = pytest.importorskip("botorch")
    x, y = data(30)
    for transform in (botorch.models.transforms.Log(), botorch.models.transforms.Power(0.5)):
        with pytest.warns(botorch.exceptions.InputDataWarning):
            model = botorch.models.SingleTaskGP(x, 9 + y[:, None], outcome_transform=transform)
        models = on_both(model, target)
        close(*(cross_validate(own, 3).score("log") for own in models), 1e-7)
        close(*(predict(own, x[:3]).mean for own in models), 1e-7)


def test_shuffled_rows_and_stray_labels_are_refused(target):
    model = make_gp().to(target)
    (x,), y, site = model.train_inputs, model.train_targets, torch.arange(14) // 2
    mll = MultiFoldCVLoss(model.likelihood, model, site)
    with pytest.raises(TypeError, match="write folds="):
        mll(model(x), y, site.to(target))
    model.set_train_data(x.flip(0), y.flip(0))
    with pytest.raises(ValueError, match="another order"):
        mll(model(x.flip(0)), y.flip(0))
