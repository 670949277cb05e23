"""The flag for a season in the errors."""

import re

import numpy as np
import pytest
import torch
from gpytorch import kernels

from gpytorch_mfcv import Folds, cross_validate, fit

from ..helpers import unfitted_gp

pytestmark = pytest.mark.filterwarnings("ignore:The fit")
TIMES = 30.0 * np.arange(144)
FORECASTS = Folds.forecasts(TIMES, 450, 4)


def summary_of(y, folds, kernel=None, x=TIMES[:, None]):
    model = unfitted_gp(torch.tensor(x), torch.tensor(y), ard_num_dims=x.shape[1])
    model.covar_module = model.covar_module if kernel is None else kernel
    fit(model, starts=1)
    return cross_validate(model, folds).summary()


def monthly():
    random = np.random.default_rng(0)
    return np.tile(random.normal(0, 3, 12), 12) + random.normal(0, 0.2, 144).cumsum() + random.normal(size=144)


@pytest.mark.parametrize("folds", [FORECASTS, 10], ids=["forecasts", "random"])
def test_the_period_is_named_in_the_units_of_the_input_and_its_remedy_lowers_the_error(folds):
    before = summary_of(monthly(), folds)
    period = float(re.search(r"period of about ([\d.]+) along input 0", before.advice)[1])
    assert period == pytest.approx(360, rel=0.03)
    parts = (kernels.MaternKernel(0.5), kernels.PeriodicKernel().initialize(period_length=period))
    after = summary_of(monthly(), folds, kernels.AdditiveKernel(*map(kernels.ScaleKernel, parts)))
    assert "season" not in after.flags
    assert after.rmse < 0.7 * before.rmse


def test_among_several_inputs_it_is_the_one_that_the_folds_forecast():
    x = np.column_stack([np.random.default_rng(1).random(144), TIMES])
    assert "along input 1" in summary_of(monthly(), FORECASTS, x=x).advice


@pytest.mark.parametrize("sums", [0, 1, 2], ids=["noise", "a random walk", "a smooth walk"])
def test_drift_and_the_rhythm_of_the_folds_are_no_season(sums):
    for seed in range(4):
        y = np.random.default_rng(seed).normal(size=144)
        for _ in range(sums):
            y = y.cumsum()
        assert "season" not in summary_of(y / y.std(), FORECASTS).flags


def test_a_short_season_that_grows():
    random = np.random.default_rng(0)
    swing = np.linspace(0.2, 2, 144) * np.tile([1, 0, -1, 0], 36)
    advice = summary_of(swing + random.normal(0, 0.05, 144), FORECASTS, kernels.LinearKernel()).advice
    assert float(re.search(r"period of about ([\d.]+)", advice)[1]) == pytest.approx(120, rel=0.03)
