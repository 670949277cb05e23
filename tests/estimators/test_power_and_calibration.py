"""The estimators' fitted power, their calibration, and their softer scale for skewed inputs."""

import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from gpytorch import kernels
from scipy import stats
from sklearn.base import clone

from gpytorch_mfcv import Folds
from gpytorch_mfcv.estimators import GPClassifier, GPRegressor
from gpytorch_mfcv.held_out.power import InversePower

from ..helpers import close


def sample(n, back, seed=0):
    random = np.random.default_rng(seed)
    x = random.random((n, 2))
    return 5e6 + 1e3 * x, back(1.5 * np.sin(5 * x[:, 0]) + 0.3 * random.normal(size=n))


BACKS = {
    "positive": lambda z: 1e5 * np.exp(z),
    "zeros": lambda z: np.maximum(z, 0) ** 2,
    "negative": lambda z: np.exp(z) - 3,
}


@pytest.mark.slow
@pytest.mark.parametrize(("power", "back"), [(0, np.exp), (0.5, lambda z: (3 + z) ** 2), (1, lambda z: 3 + z)])
def test_the_true_power_is_found_in_any_units(power, back):
    x, y = sample(250, back)
    small, large = (GPRegressor(transform="power", starts=1).fit(x, unit * y) for unit in (1e-4, 1e5))
    assert small.power_ == large.power_ == pytest.approx(power, abs=0.15)
    close(1e4 * small.predict(x), 1e-5 * large.predict(x), 1e-3)


@pytest.mark.parametrize("power", [0.0, 0.4, 1.5])
@pytest.mark.parametrize("kind", BACKS)
def test_the_power_is_box_and_coxs_with_its_true_slope_and_inverse(kind, power):
    y = torch.tensor(sample(30, BACKS[kind])[1])
    back = InversePower.for_targets(y, power, y.min().item())
    close(back.inv(y), stats.boxcox(((y + back.shift) / back.unit).numpy(), power))
    if kind == "negative":
        y = torch.cat([y, y - 10])
    w = back.inv(y).requires_grad_()
    close(back(w), y)
    is_inside = (y > 0) | (kind == "negative")
    close(back.log_abs_det_jacobian(w, y)[is_inside], torch.autograd.grad(back(w).sum(), w)[0].log()[is_inside])


@pytest.mark.slow
@pytest.mark.parametrize("calibration", [None, "loo"])
@pytest.mark.parametrize("kind", BACKS)
def test_intervals_hold_on_fresh_rows_and_survive_a_pickle(kind, calibration):
    (x, y), (new_x, new_y) = sample(250, BACKS[kind]), sample(2000, BACKS[kind], 1)
    model = GPRegressor(transform="power", calibration=calibration, starts=1).fit(x, y)
    low, high = model.predict_interval(new_x, 0.9).T
    assert np.mean((low <= new_y) & (new_y <= high)) == pytest.approx(0.9, abs=0.06)
    assert (low.min() >= 0) == (kind != "negative")
    assert model.predict_distribution(new_x).log_density(new_y).isfinite().all()
    assert model.predict(new_x).mean() == pytest.approx(new_y.mean(), abs=0.05 * new_y.std())
    close(pickle.loads(pickle.dumps(model)).predict(new_x), model.predict(new_x))


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [{"transform": "power"}, {"transform": "power", "calibration": "loo"}, {"transform": "log", "calibration": "loo"}],
    ids=str,
)
def test_a_refit_is_the_whole_estimator_fitted_to_each_folds_training_rows(options):
    x, y = sample(90, BACKS["positive"])
    x[:, 1] = np.exp((x[:, 1] - 5e6) / 150)  # skewed, so that its knee is learnt again too
    model = GPRegressor(starts=1, **{"calibration": None} | options)
    result = model.fit(x, y).cross_validate(2, refit=True)
    for train, test in result.folds.split():
        expected = clone(model).fit(x[train], y[train]).predict_interval(x[test], 0.8)
        np.testing.assert_allclose(torch.stack(result.interval(0.8), -1)[test], expected, rtol=0.01)


def test_groups_are_the_folds_of_the_calibration():
    x, y = sample(120, lambda z: z)
    site = np.arange(120) // 6
    for make, targets in ((GPRegressor, y), (GPClassifier, y > 0)):
        by_groups = make(calibration="loo", starts=1).fit(x, targets, groups=site)
        by_folds = make(calibration=Folds.groups(site), starts=1).fit(x, targets)
        assert "120 held-out values in 20 folds" in repr(by_groups.fitted_)
        assert repr(by_groups.fitted_) == repr(by_folds.fitted_)


@pytest.mark.parametrize(
    ("calibration", "groups", "message"),
    [
        (None, range(39), "39"),
        ("auto", [7] * 40, "the same label"),
        (True, None, "takes 'auto', folds"),
        ("loo", range(39), "39"),
        (41, None, "41"),
    ],
)
def test_a_mistake_in_the_calibration_is_named_and_nothing_is_kept(calibration, groups, message):
    model = GPRegressor(calibration=calibration)
    with pytest.raises((TypeError, ValueError), match=message):
        model.fit(*sample(40, np.exp), groups=groups)
    assert not hasattr(model, "model_")


def test_the_default_classifier_gives_a_rare_class_its_share_and_beats_a_constant():
    random = np.random.default_rng(0)
    x = random.normal(size=(2300, 2))
    y = random.random(2300) < 1 / (1 + np.exp(2.5 - x[:, 0]))
    predicted = GPClassifier(starts=1).fit(x[:300], y[:300]).predict_proba(x[300:])[:, 1]
    assert predicted.mean() == pytest.approx(y[:300].mean(), rel=0.2)
    assert stats.bernoulli.logpmf(y[300:], predicted).mean() > stats.bernoulli.logpmf(y[300:], y.mean()).mean()


def test_a_mean_that_has_run_away_is_named_by_its_row():
    random = np.random.default_rng(0)
    size = random.uniform(1, 3, 100)
    model = GPRegressor(transform="log", trend="linear", starts=1)
    model.fit(pd.DataFrame({"size": size}), np.exp(2 * size + 0.1 * random.normal(size=100)))
    new = pd.DataFrame({"size": [2.0, 9.0]}, index=["usual", "odd"])
    with pytest.warns(UserWarning, match=r"the mean of row 1 \('odd'\) is .* far outside"):
        model.predict(new)
    model.predict(new[:1])
    model.predict_interval(new)


def test_a_skewed_input_is_softened_under_the_default_kernel_alone_and_that_helps():
    random = np.random.default_rng(0)
    x = np.exp(2 * random.normal(size=(1150, 1)))
    y = np.sin(1.5 * np.log(x[:, 0])) + 0.1 * random.normal(size=1150)
    models = [GPRegressor(kernel, starts=1).fit(x[:150], y[:150]) for kernel in (None, kernels.MaternKernel())]
    assert ["asinh" in repr(model.fitted_) for model in models] == [True, False]
    softened, straight = (np.std(model.predict(x[150:]) - y[150:]) for model in models)
    assert softened < 0.7 * straight
