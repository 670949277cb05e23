import numpy as np
import pytest
import torch
from gpytorch.distributions import MultivariateNormal
from scipy import stats

from gpytorch_mfcv import Folds, cross_validate, fold_residuals
from gpytorch_mfcv.exact import closed_form
from gpytorch_mfcv.results.result import held_out_of
from gpytorch_mfcv.results.scores.verdict import _upper_tail

from ..helpers import FOLDS, close, make_gp, make_multitask
from .test_diagnostics import simulate

SITE = torch.arange(120) // 6


def clustered():
    model = make_gp(xy=(torch.rand(20, 2)[SITE] + 0.01 * torch.randn(120, 2), torch.randn(120)))
    model.likelihood.noise, model.covar_module.base_kernel.lengthscale = 1e-3, 0.2
    return model


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "folds", "trend"),
    [
        (clustered, SITE, None),
        (clustered, "loo", "linear"),
        (clustered, Folds.kfold(120, 3, repeats=4), None),
        (make_gp, FOLDS["buffered"], None),
        (make_multitask, 4, "constant"),
        (lambda: make_multitask(100), 10, None),  # too large for its covariance to be at hand
    ],
)
def test_about_one_false_alarm_in_twenty(make, folds, trend):
    verdicts = simulate(make(), folds, trend).summary().verdict
    assert 0.02 < np.mean(verdicts != "consistent") < 0.07


@pytest.mark.parametrize(("factor", "words"), [(3, "errors too large"), (0.2, "errors too small")])
def test_a_wrong_scale_is_caught(factor, words):
    assert np.mean(simulate(clustered(), SITE, draws=300, factor=factor).summary().verdict == words) > 0.9


def test_a_fitted_scale_does_not_hide_a_bad_fold():
    y = torch.randn(120) + 5 * (SITE == 3)
    summary = fold_residuals(MultivariateNormal(0 * y, y.square().mean() * torch.eye(120)), y, SITE).summary()
    assert 0.4 < summary.chi_square.p_value < 0.6
    assert summary.verdict == "errors too large"
    assert "consistent" not in repr(summary)


def test_right_intervals_are_not_called_too_wide():
    """The model expects noise within a site, where there is none. Its intervals for new sites are right."""
    y = torch.tensor(stats.norm.ppf((np.arange(20) + 0.5) / 20))[SITE]
    covariance = 0.8 * (SITE[:, None] == SITE) + 0.2 * torch.eye(120)
    summary = fold_residuals(MultivariateNormal(0 * y, covariance), y, SITE).summary()
    assert summary.chi_square.p_value > 0.999
    assert summary.verdict == "consistent"


@pytest.mark.parametrize("dof", [2, 5, 400])
def test_the_saddlepoint_tail_is_near_the_exact_one(dof):
    levels = np.array([0.001, 0.02, 0.5, 0.98])
    found = _upper_tail(stats.chi2.isf(levels, dof) / dof, np.full(dof, 1 / dof))
    np.testing.assert_allclose(found, levels, rtol=0.06)


@pytest.mark.parametrize("folds", [SITE, [*Folds(SITE)] * 3])
def test_the_standard_error_comes_from_folds_and_repeats_count_once(folds):
    normal = MultivariateNormal(torch.zeros(120), (SITE[:, None] == SITE) + 0.01 * torch.eye(120))
    summary = fold_residuals(normal, normal.sample(torch.Size([500])), folds).summary()
    assert 0.85 < summary.rmse_standard_error.median() / summary.rmse.std() < 1.1


def test_what_a_person_reads():
    model = make_gp()
    result = cross_validate(model, FOLDS["partial"])
    summary = result.summary()
    assert "6 of 14 rows" in repr(summary)
    assert f"{summary.rmse:.4f} +/- {summary.rmse_standard_error:.4f}" in repr(summary)
    assert repr(result).startswith(f"CVResult(RMSE {summary.rmse:.4f} +/- ")
    assert "3 tasks" in repr(cross_validate(make_multitask(batch=(2,))))
    alone = cross_validate(model, [[0, 1]]).summary()
    assert alone.rmse_standard_error.isnan()
    assert "nan" not in repr(alone)
    close(result.score("log"), summary.log_score)


@pytest.mark.parametrize("make", [lambda: make_gp(90, batch=(2,)), lambda: make_multitask(45, 2), lambda: make_gp(12)])
def test_a_sketch_of_the_spectrum_serves_batches_tasks_and_few_values(make, monkeypatch):
    model = make()
    halves = model.train_inputs[0][:, 0] > 0.5

    def tails():
        spectra = held_out_of(cross_validate(model, halves)).joint.spectra
        weights = [row / len(row) for own in spectra for row in own.numpy().reshape(-1, own.shape[-1])]
        return np.array([_upper_tail(np.array([0.7, 1.1, 1.8]), own) for own in weights])

    expected = tails()
    monkeypatch.setattr(closed_form, "MOST_WHOLE", 0)
    np.testing.assert_allclose(tails(), expected, rtol=0.03, atol=1e-4)
