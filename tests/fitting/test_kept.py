"""A fit keeps its factorisation between predictions, and answers as if it had kept nothing."""

import copy
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from gpytorch import kernels
from linear_operator.utils.warnings import NumericalWarning

from gpytorch_mfcv import cross_validate, fit, predict, rescale, trend_coefficients
from gpytorch_mfcv._support import memory
from gpytorch_mfcv.estimators import GPClassifier, GPRegressor, ways
from gpytorch_mfcv.exact import kriging
from gpytorch_mfcv.exact.algebra import lapack, symmetric

from ..helpers import close, data, make_gp, make_multitask


class Own(kernels.RBFKernel):
    """The package knows no subclass, and so calls its ``forward``."""


KERNELS = {
    "known": lambda: kernels.MaternKernel(active_dims=[0]) + kernels.ScaleKernel(kernels.RBFKernel(active_dims=[1])),
    "unknown": lambda: kernels.ScaleKernel(Own()),
}


@pytest.fixture
def factorised(monkeypatch):
    """Lists the size of each covariance that is factorised for prediction."""
    sizes, original = [], symmetric.factorise

    def counted(matrix, *rules):
        found = original(matrix, *rules)
        sizes.append(found.upper.shape[-1])
        return found

    monkeypatch.setattr(symmetric, "factorise", counted)
    return sizes


def moments(normal):
    return torch.cat([normal.mean.flatten(), normal.variance.flatten()])


@pytest.mark.parametrize("kind", KERNELS)
@pytest.mark.parametrize("rows", [30, 280])
def test_one_factorisation_serves_every_mode_with_the_right_gradients(kind, rows, factorised):
    model = make_gp(rows, kernel=KERNELS[kind]())
    fitted = fit(model, trend="linear", starts=1)
    x = torch.rand(4, 2, requires_grad=True)
    inputs = [x, *model.covar_module.parameters(), model.likelihood.raw_noise]
    expected = moments(predict(model, x, "linear"))
    weights = torch.randn(8)
    gradients = torch.autograd.grad(expected @ weights, inputs)
    factorised.clear()
    for mode in (torch.inference_mode, torch.enable_grad, torch.no_grad, torch.enable_grad):
        with mode():
            found = moments(fitted.predict(x))
        close(found, expected, 1e-7)
        if mode is torch.enable_grad:
            for own, right in zip(torch.autograd.grad(found @ weights, inputs), gradients, strict=True):
                close(own, right, 1e-6)
    close(trend_coefficients(fitted).mean, trend_coefficients(model, "linear").mean, 1e-7)
    assert factorised == [rows]
    model.requires_grad_(False)
    for _ in range(2):
        close(torch.autograd.grad(moments(fitted.predict(x)) @ weights, x)[0], gradients[0], 1e-6)


def test_gradients_reach_a_model_with_copied_rows():
    x, y = data(60)
    model = make_gp(xy=(torch.cat([x, x[:20]]), torch.cat([y, y[:20]])))
    with pytest.warns(UserWarning, match="once"):
        fitted = fit(model, starts=1)
    distinct = copy.deepcopy(model)
    distinct.set_train_data(x, y, strict=False)
    new = torch.rand(3, 2)
    found, expected = (
        torch.autograd.grad(moments(normal).sum(), own.likelihood.raw_noise)[0]
        for normal, own in ((fitted.predict(new), model), (predict(distinct, new), distinct))
    )
    close(found, expected)


CHANGES = {
    "rescaled": lambda model: rescale(model, 4.0),
    "a last digit": lambda model: model.likelihood.raw_noise.data.mul_(1 + 5e-7),
    "a last digit of the targets": lambda model: model.train_targets.data.mul_(1 + 5e-7),
    "smoothness": lambda model: setattr(model.covar_module.base_kernel, "nu", 0.5),
    "type": lambda model: model.float(),
}


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize("mode", [torch.no_grad, torch.enable_grad])
def test_any_change_drops_what_was_kept(change, mode):
    model = make_gp(30)
    fitted, x = fit(model, starts=1), torch.rand(4, 2)
    with mode():
        before = moments(fitted.predict(x))
        CHANGES[change](model)
        found, expected = (moments(predict(own, x)) for own in (fitted, copy.deepcopy(fitted)))
    assert found.dtype == expected.dtype
    assert torch.equal(found, expected)
    assert not torch.equal(found.double(), before)


@torch.no_grad()
def test_other_arguments_and_a_changing_trend_are_followed():
    model, x, column = make_gp(30), torch.rand(4, 2), [0]
    fitted = fit(model, starts=1)

    def changing(x):
        return x[:, column]

    for trend in (None, "linear", changing, changing, None):
        close(moments(predict(fitted, x, trend)), moments(predict(model, x, trend)))
        column[0] = 1 - column[0]
    for noise in (torch.full((30,), 0.5), torch.full((30,), 2.0)):
        close(moments(predict(fitted, x, noise=noise)), moments(predict(model, x, noise=noise)))


@torch.no_grad()
def test_tasks_are_kept_too(monkeypatch):
    fitted, x = fit(make_multitask(), starts=1), torch.rand(4, 2)
    expected = moments(predict(fitted.model, x))
    fitted.predict(x)
    monkeypatch.delattr(kriging.Kriging, "__init__")
    close(moments(fitted.predict(x)), expected)


def test_a_warning_is_given_by_each_call():
    x, y = data(20)
    model = make_gp(xy=(torch.cat([x, x]), torch.cat([y, y + 1])))
    model.likelihood.noise_covar.raw_noise_constraint.lower_bound = torch.tensor(0.0)
    model.likelihood.raw_noise.data.fill_(-100)
    with pytest.warns((UserWarning, NumericalWarning)):
        fitted = fit(model.requires_grad_(False))
    for _ in range(2):
        with pytest.warns(NumericalWarning):
            fitted.predict(x)


@pytest.mark.parametrize("way", ["exact", "inducing"])
@pytest.mark.filterwarnings("ignore:the .* neighbours leave")
def test_an_estimator_from_several_threads_and_a_pickle(way, factorised, monkeypatch):
    limits = {"EXACT_ROWS": 50, "NEIGHBORS": 3, "MOST_MORE": 0, "SAMPLE": 60, "MOST_ENTRIES": 1e9 * (way == "exact")}
    for name, value in limits.items():
        monkeypatch.setattr(ways, name, value)
    random = np.random.default_rng(0)
    x = random.random((200, 2))
    kernel = kernels.RBFKernel(active_dims=[0]) * kernels.MaternKernel(active_dims=[1])
    model = GPRegressor(kernel, trend="linear", starts=1).fit(x, np.sin(3 * x).sum(1) + random.normal(0, 0.3, 200))
    assert way in model.route_
    assert factorised.count(200) <= 3 * (way == "exact")
    stored = pickle.dumps(model)
    news = list(random.random((24, 5, 2)))
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(lambda new: model.predict(new, True), news))
    assert len(pickle.dumps(model)) < 1.05 * len(stored) < 8 * 200**2
    expected = pickle.loads(stored).predict(np.vstack(news), True)
    close(torch.tensor(np.hstack(found)), np.array(expected))
    monkeypatch.delattr(kriging.Kriging, "at")
    monkeypatch.delattr(kriging.FeatureKriging, "at")
    close(torch.tensor(model.predict(np.vstack(news))), expected[0])


def test_a_small_fit_factorises_once_for_its_calibration_and_all_predictions(factorised):
    x, y = (values.numpy() for values in data(150))
    regressor = GPRegressor(kernels.MaternKernel(), starts=1).fit(x, y)
    classifier = GPClassifier(kernels.MaternKernel(), starts=1).fit(x, y > 0)
    for _ in range(2):
        regressor.predict_interval(x), regressor.sample_y(x), classifier.predict(x)
    assert factorised == [150, 150]


@torch.no_grad()
def test_nothing_is_kept_that_would_crowd_the_memory(monkeypatch):
    fitted = fit(make_gp(300), starts=1)
    monkeypatch.setattr(memory, "SMALL", 0)
    monkeypatch.setattr(memory, "device_memory", lambda device: 3 * 8 * 300**2)
    fitted.predict(torch.rand(2, 2))
    assert fitted._kept._entry is fitted._kept.factor._entry is None


@torch.no_grad()
@pytest.mark.parametrize("batch", [(), (2,)])
def test_lapack_gives_what_torch_does(batch, monkeypatch):
    model, x = make_gp(300, batch=batch), torch.rand(5, 2)

    def answers():
        results = [cross_validate(model, folds, "linear") for folds in ("loo", 10, 2)]
        return torch.cat([*map(moments, results), moments(predict(model, x)), results[0].whitened().flatten()])

    expected = answers()
    monkeypatch.setattr(lapack, "FEWEST_PRODUCTS", 0)
    close(answers(), expected)
    model.likelihood.noise_covar.raw_noise_constraint.lower_bound = torch.tensor(0.0)
    model.likelihood.raw_noise.fill_(-100)
    model.covar_module.base_kernel.lengthscale = 100.0
    with pytest.warns(NumericalWarning):
        assert predict(model, x).mean.isfinite().all()
