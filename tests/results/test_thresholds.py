"""Rules whose edges no ordinary case comes near."""

import numpy as np
import pytest
import torch
from gpytorch import kernels, likelihoods, means

from gpytorch_mfcv import Folds, cross_validate, fit

from ..helpers import GP, data, unfitted_gp


def white_noise_model(y):
    """It predicts 0 with a variance of 1, whatever it is trained on."""
    kernel = kernels.LinearKernel().initialize(variance=1e-9)
    likelihood = likelihoods.GaussianLikelihood().initialize(noise=1.0)
    return GP(torch.rand(len(y), 1), y, likelihood, means.ZeroMean(), kernel)


@pytest.mark.parametrize(("numbers", "is_flagged"), [(0, False), (60, True)])
def test_a_small_skill_must_exceed_what_the_fitted_numbers_could_gain(numbers, is_flagged):
    x = torch.randn(4000, 1)
    noise = torch.randn(4000)
    noise -= x[:, 0] * (noise @ x[:, 0]) / x.square().sum()
    model = GP(
        x, 0.03**0.5 * x[:, 0] + noise, likelihoods.GaussianLikelihood(), means.ZeroMean(), kernels.LinearKernel()
    )
    model.register_parameter("more", torch.nn.Parameter(torch.zeros(numbers)))
    summary = cross_validate(model, 20).summary()
    assert summary.skill.item() == pytest.approx(0.03, abs=0.005)
    assert ("no_skill" in summary.flags) == is_flagged


@pytest.mark.parametrize(("correlation", "is_flagged"), [(0.06, False), (0.16, True)])
def test_a_group_effect_that_is_sure_but_slight_is_no_finding(correlation, is_flagged):
    """Every fold fails its test, as each has 200 rows."""
    group = torch.arange(4000) // 200
    offsets = correlation**0.5 * (-1.0) ** group
    y = offsets + (1 - correlation) ** 0.5 * torch.randn(4000)
    model = white_noise_model(y)
    model.covar_module = kernels.ScaleKernel(kernels.RBFKernel()).initialize(outputscale=1e-9)
    assert ("group_effect" in cross_validate(model, group, neighbors=3).summary().flags) == is_flagged


def test_folds_whose_p_values_underflow_are_listed_by_the_size_of_their_errors():
    y = torch.randn(40)
    y[[3, 13, 23]] = torch.tensor([200.0, 400.0, 300.0])
    result = cross_validate(white_noise_model(y), torch.arange(40) // 10)
    assert result.fold_chi_square().p_value[:3].tolist() == [0, 0, 0]
    assert result.summary(worst=4).worst_folds.tolist() == [1, 2, 0, 3]


@pytest.mark.parametrize(("shared", "is_flagged"), [(2, False), (3, True), (4, True)])
def test_a_model_is_flattered_once_half_of_the_folds_are_those_that_it_was_tuned_on(shared, is_flagged):
    tuned = np.arange(180) // 30
    fitted = fit(unfitted_gp(*data(180)), Folds(tuned), starts=1)
    others = shared + np.arange(180) % (6 - shared)
    summary = fitted.cross_validate(np.where(tuned < shared, tuned, others), refit=False).summary()
    assert ("fine-tuned on these same folds" in summary.advice) == is_flagged
