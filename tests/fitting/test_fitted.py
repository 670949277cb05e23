"""What a fit remembers, prints and repeats."""

import copy
import pickle
import re
import threading

import gpytorch
import numpy as np
import pytest
import torch
from botorch.models import SingleTaskGP
from botorch.models.transforms import Normalize
from gpytorch import kernels
from gpytorch.likelihoods import BernoulliLikelihood
from sklearn.model_selection import StratifiedKFold

from gpytorch_mfcv import Folds, MultiFoldCVLoss, cross_validate, fit, plots, predict, rescale, trend_coefficients

from ..helpers import GP, close, data, unfitted_gp
from ..svgp import SVGP


def printed(fitted, name):
    return [float(x) for x in re.search(rf"{name}\s+(.*)", repr(fitted))[1].split(",")]


def test_it_prints_the_values_of_the_fit_in_the_users_units():
    x, y = data(40)
    scale = torch.tensor([3e4, 20.0])
    kernel = kernels.ScaleKernel(kernels.RBFKernel(ard_num_dims=2))
    model = SingleTaskGP(x * scale, 1e5 + 50 * y[:, None], covar_module=kernel, input_transform=Normalize(2))
    fitted = fit(model.eval())
    variance = model.outcome_transform.stdvs.item() ** 2
    lengths = kernel.base_kernel.lengthscale[0] * model.input_transform.ranges[0]
    close(printed(fitted, "lengthscale"), lengths, 1e-3)
    close(printed(fitted, r"\.outputscale"), [kernel.outputscale.item() * variance], 1e-3)
    close(printed(fitted, r"\.noise"), [model.likelihood.noise.item() * variance], 1e-3)
    close(printed(fitted, "constant"), [model.posterior(1e3 * scale[None]).mean.item()], 1e-3)
    before = repr(fitted)
    kernel.outputscale = 77.0
    assert repr(fitted) == before == repr(pickle.loads(pickle.dumps(fitted)))
    assert f"{fitted.value.item():.4g}" in fitted._repr_html_()


@pytest.mark.parametrize(
    "change",
    [
        lambda model: model.covar_module.initialize(outputscale=3.0),
        lambda model: model.covar_module.initialize(outputscale=3.0) and model.likelihood.initialize(noise=2.0),
        lambda model: model.set_train_data(targets=model.train_targets.flip(0)),
        lambda model: model.set_train_data(targets=-model.train_targets),
        lambda model: model.set_train_data(-model.train_inputs[0]),
    ],
)
def test_it_refuses_to_answer_after_any_change_but_a_rescaling(change):
    fitted = fit(unfitted_gp(*data(30)))
    value = fitted.value.clone()
    rescale(fitted.model, 3.0)
    close(fitted.cross_validate(3).variance, cross_validate(fitted.model, 3).variance)
    change(fitted.model)
    for call in (lambda: fitted.predict(torch.ones(1, 2)), lambda: fitted.cross_validate(3), fitted.calibrate):
        with pytest.raises(ValueError, match="changed since.*call fit again"):
            call()
    assert fitted.value == value
    assert fit(fitted).cross_validate(3, refit=False).mean.isfinite().all()


@pytest.mark.slow
def test_an_earlier_fit_keeps_its_own_answers():
    first, new = fit(unfitted_gp(*data(60)), trend="linear"), torch.rand(3, 2)
    calibrated = first.calibrate()

    def answers(fitted):
        return [
            fitted.cross_validate(3).variance,
            fitted.cross_validate(3, refit=True).variance,
            fitted.predict(new, observation_noise=True).variance,
            fitted.calibrate(5).predict(new, observation_noise=True).variance,
            trend_coefficients(fitted).covariance,
            plots.criterion_profile(fitted, "likelihood.noise", [0.1, 0.2]).lines[0].get_ydata(),
        ]

    expected = [answers(first), answers(calibrated)]
    later = fit(first, folds=Folds.blocks(first.model.train_inputs[0], 0.5), criterion="crps")
    for fitted, own in zip(pickle.loads(pickle.dumps([first, calibrated])), expected, strict=True):
        for found, right in zip(answers(fitted), own, strict=True):
            close(found, right)
    assert not torch.allclose(answers(later)[0], expected[0][0], rtol=0.01)
    with pytest.raises(ValueError, match="fitted again since"):
        rescale(first, 2.0)


@pytest.mark.slow
def test_an_earlier_variational_fit_keeps_its_own_answers():
    x, y = data(60)
    model, likelihood = SVGP(x[:8]), gpytorch.likelihoods.GaussianLikelihood()
    first = fit(model, data=(x, y), likelihood=likelihood)
    expected = first.predict(x, observation_noise=True)
    fit(model, data=(x, 3 * y), likelihood=likelihood)
    found = first.predict(x, observation_noise=True)
    close(found.mean, expected.mean)
    close(found.variance, expected.variance)


@pytest.mark.slow
def test_the_value_of_minibatches_is_that_of_the_moment():
    x, y = data(120)
    y[::10] = torch.nan
    with gpytorch.settings.observation_nan_policy("mask"):
        first, second = (fit(unfitted_gp(x, y), neighbors=10, batch_size=64) for _ in range(2))
        inside = first.value
    second.model.covar_module.outputscale = 50.0
    close(second.value, inside)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [{"starts": 1}, {"trend": "linear"}, {"neighbors": 8}, {"folds": np.arange(48) % 6, "criterion": "crps"}],
    ids=str,
)
def test_a_refit_repeats_the_whole_fit_from_the_values_before_it(options):
    x, y = data(48)
    fitted = pickle.loads(pickle.dumps(fit(unfitted_gp(5e3 * x, 1e5 + y), **options)))
    result = fitted.cross_validate(Folds([range(10), range(10, 30)], 48), refit=True)
    own = options | ({"folds": options["folds"][10:]} if "folds" in options else {})
    expected = fit(unfitted_gp(5e3 * x[10:], 1e5 + y[10:]), **own).predict(5e3 * x[:10], observation_noise=True)
    close(result.mean[:10] - 1e5, expected.mean - 1e5, 1e-3)
    close(result.variance[:10], expected.variance, 1e-3)
    assert result.notes[0] == "The model was fitted again in each fold."
    assert result.summary().rmse < 1


def test_a_refit_is_blind_to_the_targets_of_its_fold():
    (x, y), out = data(40), torch.arange(40) % 4 == 0
    first, spoilt = (
        fit(SingleTaskGP(x, own[:, None], input_transform=Normalize(2))).cross_validate(
            torch.arange(40) % 4, refit=True
        )
        for own in (y, y + out * torch.randn(40))
    )
    close(spoilt.mean[out], first.mean[out], 1e-8)


def test_what_cannot_be_repeated_is_refused():
    fitted = fit(unfitted_gp(*data(30)), 2, lambda result: result.score("log"))
    with pytest.raises(ValueError, match="tune on more folds"):
        fitted.cross_validate(2, refit=True)
    with pytest.raises(ValueError, match="cannot be pickled"):
        pickle.loads(pickle.dumps(fitted)).cross_validate(3, refit=True)
    with pytest.raises(TypeError, match="refit must be True or False"):
        fitted.cross_validate(3, refit=fit)


def test_a_list_is_fitted_member_by_member_or_not_at_all():
    members = [unfitted_gp(*data(n)) for n in (20, 30)]
    alone = [fit(copy.deepcopy(member)).value for member in members]
    models = gpytorch.models.IndependentModelList(*members)
    with pytest.raises(ValueError, match="20 rows"):
        fit(models, Folds(2, 20))
    assert not members[0].covar_module.raw_outputscale
    assert [fitted.value for fitted in fit(models)] == alone
    members[1].covar_module = members[0].covar_module
    with pytest.raises(ValueError, match="share a parameter"):
        fit(models)


@pytest.mark.parametrize("flag", [np.True_, np.False_, torch.tensor(True)])
def test_flags_of_other_libraries_are_flags(flag):
    fitted = fit(unfitted_gp(*data(20)), progress=np.False_)
    found, expected = (fitted.predict(torch.ones(2, 2), observation_noise=own).variance for own in (flag, bool(flag)))
    close(found, expected)
    with pytest.raises(TypeError, match="several flags"):
        fitted.predict(torch.ones(2, 2), observation_noise=np.array([True, False]))


class Features(torch.nn.Module):
    """It learns its centre when called in train mode."""

    def __init__(self, dropout):
        super().__init__()
        self.dropout = dropout
        self.register_buffer("centre", torch.tensor(0.0))

    def forward(self, x):
        if self.training:
            self.centre = x.detach().mean()
        return torch.nn.functional.dropout(x - self.centre, self.dropout, training=self.training)


class Deep(GP):
    def forward(self, x):
        return super().forward(self.features(x))


def deep(x, y, dropout):
    model = unfitted_gp(x, y)
    model.__class__ = Deep
    model.features = Features(dropout)
    return model


def test_dropout_stays_off_and_learnt_buffers_reach_the_model():
    x, y = data(30)
    state = torch.get_rng_state()
    random, plain = (fit(deep(x, y, share)) for share in (0.3, 0.0))
    close(random.value, plain.value, 1e-6)
    close(plain.model.features.centre, x.mean())
    assert torch.equal(torch.get_rng_state(), state)


@pytest.mark.parametrize("error", [RuntimeError, KeyboardInterrupt])
def test_a_refit_ends_if_a_thread_does_not_start(error, monkeypatch):
    start, started = threading.Thread.start, []

    def limited(thread):
        started.append(thread)
        if len(started) == 3:
            raise error("can't start new thread")
        start(thread)

    monkeypatch.setattr(threading.Thread, "start", limited)
    with pytest.raises(error, match="new thread"):
        cross_validate(unfitted_gp(*data(20)), 4, refit=True, progress=False)
    assert not any(thread.is_alive() for thread in started)


def test_a_fit_stands_for_its_model_with_its_trend_and_neighbours():
    options = {"trend": "linear", "neighbors": 12}
    fitted = fit(unfitted_gp(*data(50)), **options)
    model, new = fitted.model, torch.rand(30, 2)
    close(cross_validate(fitted, 4, refit=False).mean, cross_validate(model, 4, **options).mean)
    close(predict(fitted, new).mean, predict(model, new, **options).mean)
    close(trend_coefficients(fitted).mean, trend_coefficients(model, "linear").mean)
    assert Folds.matching(fitted, new) == Folds.matching(model, new, **options)
    assert MultiFoldCVLoss(model.likelihood, fitted).neighbors == 12
    lines = [
        plots.criterion_profile(own, "likelihood.noise", [0.1, 0.2], **more).lines[0].get_ydata()
        for own, more in ((fitted, {}), (model, options))
    ]
    close(*lines)
    rescale(fitted, 2.0)
    assert fit(fitted).trend == "linear"
    with pytest.raises(TypeError, match="drop trend="):
        cross_validate(fit(model), trend="constant")


def test_a_stratified_splitter_is_given_the_targets():
    x = torch.rand(40, 2)
    y = (x[:, 0] > 0.7).double()
    expected = Folds(StratifiedKFold(4).split(x, y), 40)
    assert cross_validate(SingleTaskGP(x, y[:, None]), StratifiedKFold(4)).folds == expected
    assert fit(unfitted_gp(x, y), StratifiedKFold(4), starts=1).folds == expected
    assert (
        cross_validate(SVGP(x[:5]), StratifiedKFold(4), data=(x, y), likelihood=BernoulliLikelihood()).folds == expected
    )


def test_the_refusal_of_weights_shows_a_way_that_works():
    model, weights = unfitted_gp(*data(20)), torch.rand(20)
    with pytest.raises(TypeError, match="to_frame") as caught:
        cross_validate(model, sample_weight=weights)
    result = cross_validate(model, [[3, 1], [7]])
    names = {"result": result, "numpy": np, "weights": weights}
    first, second = re.search("write (.*), and then (.*)", str(caught.value)).groups()
    exec(first, names)
    own = weights[[1, 3, 7]]
    close(eval(second, names), (own @ result.residuals.square() / own.sum()).sqrt())
