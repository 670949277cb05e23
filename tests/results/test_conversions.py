"""One result from another: other units, and the mixture of an ensemble."""

import pytest
import torch
from botorch.models.map_saas import EnsembleMapSaasSingleTaskGP
from gpytorch import settings

from gpytorch_mfcv import Folds, cross_validate, fold_residuals
from gpytorch_mfcv.results.result import held_out_of

from .. import oracle
from ..helpers import (
    CRITERIA,
    FOLDS,
    PARTITION,
    close,
    data,
    figures_of,
    idle_refit,
    make_gp,
    make_multitask,
    may_fit_nothing,
    present,
    unsettle,
)


@pytest.mark.parametrize("trend", [None, "linear"])
@pytest.mark.parametrize("folds", ["partition", "buffered"])
def test_unstandardize_gives_the_result_of_the_scaled_distribution(folds, trend):
    model, mean, std = make_multitask(), torch.tensor([1.0, 50, -3]), torch.tensor([2.0, 0.1, 7])
    model.train_targets[3, 1] = torch.nan
    normal, scale = model.likelihood(model(*model.train_inputs)), std.repeat(14)
    basis = oracle.polynomial(model.train_inputs[0], trend, 3)
    covariance = scale * normal.covariance_matrix * scale[:, None]
    expected = oracle.Refit(mean + std * normal.mean, covariance, mean + std * model.train_targets, FOLDS[folds], basis)
    with settings.observation_nan_policy("mask"):
        before = cross_validate(model, FOLDS[folds], trend)
    result = before.unstandardize(mean, std.numpy())
    close(present(result.mean), present(mean + std * before.mean))
    close(present(result.latent_variance), present(std**2 * before.latent_variance))
    close(present(result.covariance()), expected.covariance.flatten())
    for criterion in [*CRITERIA, "log"]:
        close(result.score(criterion), expected.score(criterion))


@pytest.mark.parametrize("folds", [4, [[0, 1, 2], [5, 6]], Folds.forecasts(torch.arange(14), 2, 3)])
def test_unstandardize_weighs_the_tasks_in_the_standard_errors(folds):
    model, std = make_multitask(), torch.tensor([2.0, 0.1, 7])
    normal, scale = model.likelihood(model(*model.train_inputs)), std.repeat(14)
    scaled = type(normal)(std * normal.mean, scale * normal.covariance_matrix * scale[:, None])
    expected = fold_residuals(scaled, std * model.train_targets, folds, "constant")
    result = cross_validate(model, folds, "constant").unstandardize(0, std)
    close(result.score("joint"), expected.score("joint"))
    for ours, theirs in zip(*(held_out_of(own).dependence for own in (result, expected)), strict=True):
        close(ours, theirs)


@may_fit_nothing
def test_unstandardize_of_a_batch_and_of_a_refit():
    model, std = make_gp(batch=(2,)), torch.tensor([2.0, 5.0])
    fixed, idle = (assess(model, 3).unstandardize(1, std) for assess in (cross_validate, idle_refit))
    close(fixed.residuals, std[:, None] * cross_validate(model, 3).residuals)
    for name, figures in figures_of(idle).items():
        close(figures, figures_of(fixed)[name])
    for bad, message in [(0, "positive"), (torch.ones(5), "does not broadcast"), (torch.nan, "finite")]:
        with pytest.raises(ValueError, match=message):
            fixed.unstandardize(0, bad)


@pytest.mark.filterwarnings("ignore::botorch.exceptions.warnings.InputDataWarning")
@pytest.mark.parametrize("folds", ["loo", PARTITION])
def test_a_mixture_has_the_moments_of_the_ensemble(folds):
    x, y = data()
    members = cross_validate(unsettle(EnsembleMapSaasSingleTaskGP(x, 3 * y[:, None], num_taus=3)), folds)
    result = members.mixture()
    close(result.mean, members.mean.mean(0))
    close(result.variance, (members.variance + members.mean.square()).mean(0) - result.mean.square())
    close(result.latent_variance, members.latent_variance.mean(0) + members.mean.var(0, correction=0))
    densities = [
        oracle.log_density(result.residuals[result.fold == j], result.fold_covariance(j))
        for j in range(len(result.folds))
    ]
    close(result.score(), sum(densities) / 14)
    own = members.mean[:, result.fold == 0]
    close(result.fold_covariance(0), members.fold_covariance(0).mean(0) + own.T.cov(correction=0))
    assert "mixture()" in repr(members.summary())
    assert "mixture()" not in repr(result.summary())
    with pytest.raises(ValueError, match="not available for a mixture"):
        result.covariance()


def test_a_mixture_takes_one_batch_dimension_with_the_same_targets():
    model = make_gp(batch=(2, 3))
    model.set_train_data(targets=model.train_targets[:1].expand(2, -1, -1))
    result = cross_validate(model, 3)
    close(result.mixture(0).mean, result.mean.mean(0))
    with pytest.raises(ValueError, match="different targets"):
        result.mixture()
    with pytest.raises(ValueError, match="batch dimensions"):
        cross_validate(make_gp()).mixture()
