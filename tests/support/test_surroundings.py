"""The loops, modes, processes and libraries that the package finds itself in."""

import multiprocessing
import os
import re
import sys
import threading
import warnings
from pathlib import Path
from types import SimpleNamespace

import joblib
import numpy as np
import pytest
import scipy.ndimage
import torch
from gpytorch import constraints, kernels, likelihoods, means, priors, settings
from sklearn.model_selection import GroupKFold, TimeSeriesSplit

from gpytorch_mfcv import MultiFoldCVLoss, cross_validate, fit
from gpytorch_mfcv._support import precision
from gpytorch_mfcv.estimators import GPClassifier, GPRegressor
from gpytorch_mfcv.models.kernels.terms import exactly
from gpytorch_mfcv.models.observations import under_nan_policy

from ..helpers import GP, close, data, idle_refit, loss, make_gp, make_multitask, may_fit_nothing
from ..svgp import make_case

SITES = np.arange(14) // 3


def call_on(mll, x, y, **options):
    mll.model.set_train_data(x, y, strict=False)
    return mll(mll.model(x), y, **options)


@pytest.mark.parametrize("make", [make_gp, make_multitask, lambda: make_gp(batch=(2,))])
@pytest.mark.parametrize(
    "folds", [{"folds": SITES}, {"folds": GroupKFold(2), "groups": SITES}, {"folds": TimeSeriesSplit(2)}]
)
def test_shuffled_rows_are_noticed_and_the_advice_helps(make, folds):
    model = make()
    (x,), y = model.train_inputs, model.train_targets
    mll = MultiFoldCVLoss(model.likelihood, model, **folds)
    call_on(mll, x, y)
    call_on(mll, x.clone(), y.clone())
    order = torch.randperm(14)
    shuffled = x[order], y.index_select(list(y.shape).index(14), order)
    with pytest.raises(ValueError, match="in another order"):
        call_on(mll, *shuffled)
    if "groups" not in folds:
        close(call_on(mll, *shuffled, folds=SITES[order]), call_on(mll, x, y, folds=SITES))
    call_on(mll, x, y)


def test_a_shuffle_before_the_first_call_is_noticed():
    model = make_gp()
    mll = MultiFoldCVLoss(model.likelihood, model, SITES)
    with pytest.raises(ValueError, match="in another order"):
        call_on(mll, model.train_inputs[0].flip(0), model.train_targets.flip(0))


def test_a_shuffle_in_place_or_outside_debug_mode_is_noticed():
    model = make_gp()
    (x,), y = model.train_inputs, model.train_targets
    mll = MultiFoldCVLoss(model.likelihood, model, SITES)
    with settings.debug(False):
        mll(model(x), y)
        with pytest.raises(ValueError, match="in another order"):
            mll(model(x.flip(0)), y.flip(0))
    mll(model(x), y)
    with pytest.raises(ValueError, match="in another order"):
        mll(model(x.copy_(x.flip(0))), y.copy_(y.flip(0)))


def test_other_changes_of_the_rows_are_no_mistake_and_the_same_rows_get_no_look(monkeypatch):
    model = make_gp()
    (x,), y = model.train_inputs, model.train_targets
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for folds, changed in ((3, (x.flip(0), y.flip(0))), (SITES, (x, y.flip(0))), (SITES, (x + 1, y.flip(0)))):
            model.set_train_data(x, y)
            mll = MultiFoldCVLoss(model.likelihood, model, folds)
            call_on(mll, x, y)
            call_on(mll, *changed)
        call_on(mll, x, y)
        mll.folds = SITES[::-1]
        last = x.flip(0), y.flip(0)
        call_on(mll, *last)
    assert not caught
    monkeypatch.setattr("gpytorch_mfcv.folds.checks._copies", None)
    call_on(mll, *last)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("edges", [(0.01, 0.1), (0.75, 0.9), (0.0, 0.1)])
def test_the_edge_of_a_prior_is_a_bound(edges, dtype):
    x, y = data(50)

    def fitted(kernel, words):
        model = GP(x, y, likelihoods.GaussianLikelihood(), means.ZeroMean(), kernel).to(dtype)
        with pytest.warns(UserWarning, match=words):
            assert fit(model).converged
        return kernel.lengthscale

    prior = kernels.RBFKernel(lengthscale_prior=priors.UniformPrior(*edges))
    bounded = kernels.RBFKernel(lengthscale_constraint=constraints.Interval(*edges))
    close(fitted(prior, "edge of its prior"), fitted(bounded, "widen lengthscale_constraint"), 1e-2)


def test_a_prior_of_the_users_own_closure_limits_the_parameter_that_it_reads():
    model = make_gp(30, kernel=kernels.PeriodicKernel() * kernels.RBFKernel())
    model.register_prior("own", priors.UniformPrior(7.0, 8.0), lambda m: m.covar_module.kernels[0].period_length)
    assert fit(model).value.isfinite()
    assert 7 <= model.covar_module.kernels[0].period_length <= 8


def fits():
    torch.manual_seed(0)
    x, y = data(30)
    model, case = make_case("bernoulli", 30, 5)
    fitted = fit(make_gp(xy=(x, y), kernel=kernels.RQKernel(), mean=means.LinearMean(2)), starts=1)
    return [
        fitted.predict(x).mean,
        fitted.cross_validate(2, refit=True).mean,
        fit(model, starts=1, **case).value,
        GPRegressor(starts=1, transform="power").fit(x, y.exp()).predict(x),
        GPClassifier(starts=1).fit(x, y > 0).predict_proba(x),
    ]


@pytest.mark.slow
def test_models_that_are_made_under_inference_mode_are_fitted_there():
    with torch.inference_mode():
        found = fits()
    for own, expected in zip(found, fits(), strict=True):
        close(own, expected, 1e-6)


@pytest.mark.parametrize(
    "error",
    [torch.cuda.OutOfMemoryError("CUDA out of memory."), RuntimeError("DefaultCPUAllocator: can't allocate memory")],
)
@pytest.mark.parametrize("rows", [14, 700])
@pytest.mark.parametrize(("stock", "arguments"), [(means.LinearMean, [2]), (means.ConstantMean, [])])
def test_a_fit_reports_that_memory_ran_out(error, rows, stock, arguments):
    def refuse(_):
        raise error

    class Mean(stock):
        def forward(self, x):
            mean = super().forward(x)
            if mean.requires_grad:
                mean.register_hook(refuse)
            return mean

    with pytest.raises(RuntimeError, match="memory"):
        fit(make_gp(rows, mean=Mean(*arguments)))


@pytest.fixture
def switches():
    if not precision.SWITCHES:
        pytest.skip("this torch has only the older switch")
    yield torch.backends
    torch.set_float32_matmul_precision("highest")
    for switch in (torch.backends, *precision.SWITCHES):
        switch.fp32_precision = "none"


@pytest.mark.parametrize(("own", "expected"), [("none", "ieee"), ("tf32", "tf32")])
def test_a_step_leaves_each_switch_of_tf32_as_it_was_set(own, expected, switches):
    switches.fp32_precision = "tf32"
    switches.cuda.matmul.fp32_precision = own
    loss(make_gp().float()).backward()
    assert switches.fp32_precision == "tf32"
    switches.fp32_precision = "ieee"
    assert switches.cuda.matmul.fp32_precision == expected


@pytest.mark.parametrize("criterion", ["pseudo", "log"])
def test_only_a_step_in_float32_is_guarded_from_tf32(criterion, switches, monkeypatch):
    guard, entered = precision._GuardBackward, []
    monkeypatch.setattr(precision, "_GuardBackward", lambda: entered.append(1) or guard())
    torch.set_float32_matmul_precision("high")
    loss(make_gp(), criterion=criterion).backward()
    assert not entered
    model = make_gp().float()
    model.train_targets = model.train_targets.double()
    loss(model, criterion=criterion).backward()
    assert entered


def test_a_periodic_fit_avoids_the_median_filter_of_one_dimension(monkeypatch):
    median, shapes = scipy.ndimage.median_filter, set()
    monkeypatch.setattr(scipy.ndimage, "median_filter", lambda x, *a, **k: shapes.add(x.ndim) or median(x, *a, **k))
    x = torch.arange(24.0)[:, None]
    kernel = kernels.ScaleKernel(kernels.PeriodicKernel())
    fit(
        GP(x, (1.3 * x[:, 0]).sin() + 0.1 * torch.randn(24), likelihoods.GaussianLikelihood(), means.ZeroMean(), kernel)
    )
    assert shapes == {2}


@pytest.mark.parametrize(("kind", "module", "name"), [("beta", "beta", "Beta"), ("student", "student_t", "StudentT")])
def test_pyros_distributions_give_the_intervals_of_torchs(kind, module, name, monkeypatch):
    model, case = make_case(kind, 30, 4)
    expected = cross_validate(model, 2, **case).interval()
    pyros = type(name, (getattr(torch.distributions, name),), {"__module__": "pyro.distributions.torch"})
    monkeypatch.setattr(
        f"gpytorch.likelihoods.{module}_likelihood.base_distributions", SimpleNamespace(**{name: pyros})
    )
    close(torch.stack(cross_validate(model, 2, **case).interval()), torch.stack(expected))


def test_the_oldest_versions_that_are_tested_are_those_that_are_claimed():
    root = Path(__file__).parents[2]
    claims = (root / "setup.cfg").read_text().partition("\ndocs =")[0]
    tested = (root / ".ci" / "oldest.txt").read_text()
    assert dict(re.findall(r"([\w-]+)>=([\d.]+)", claims)) == dict(re.findall(r"([\w-]+)==([\d.]*\d)", tested))


@pytest.mark.skipif(not hasattr(os, "fork") or sys.platform == "darwin", reason="it cannot fork safely")
@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_a_child_inherits_neither_a_lock_nor_a_setting_from_another_thread():
    inside, forked = threading.Event(), threading.Event()

    def in_thread():
        with under_nan_policy("mask"):
            with exactly():
                inside.set()
                forked.wait(0.3)
            forked.wait(10)

    def in_child():
        with exactly():
            os._exit(settings.observation_nan_policy.value() != "ignore")

    thread = threading.Thread(target=in_thread)
    thread.start()
    inside.wait()
    child = multiprocessing.get_context("fork").Process(target=in_child, daemon=True)
    child.start()
    forked.set()
    thread.join()
    child.join(10)
    code = child.exitcode
    child.kill()
    assert code == 0


@pytest.mark.slow
@may_fit_nothing
@pytest.mark.filterwarnings("ignore::linear_operator.utils.warnings.NumericalWarning")
def test_a_local_dask_cluster_gets_the_users_settings_and_keeps_its_own():
    distributed = pytest.importorskip("distributed")
    x, y = data(30)
    likelihood = likelihoods.GaussianLikelihood(noise_constraint=constraints.Positive()).initialize(noise=1e-30)
    singular = GP(x[:15].repeat(2, 1), y, likelihood, means.ZeroMean(), kernels.MaternKernel())
    model = make_gp(40)

    def results(n_jobs):
        with settings.cholesky_jitter(double_value=1e-2):
            jittered = idle_refit(singular, 3, n_jobs=n_jobs)
        return jittered.variance, cross_validate(model, 3, refit=True, n_jobs=n_jobs).mean

    options = {"n_workers": 1, "threads_per_worker": 2, "host": "127.0.0.1", "dashboard_address": None}
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster) as client:
        with joblib.parallel_config("dask"):
            found = results(2)
        assert client.submit(settings.cholesky_jitter.value, torch.float64).result() < 1e-2
    for own, expected in zip(found, results(None), strict=True):
        close(own, expected, 1e-6)
