"""The flags for intervals and probabilities, and that the calibration or the power which they advise helps."""

import re

import numpy as np
import pytest
import torch
from gpytorch import kernels, likelihoods
from sklearn.calibration import CalibratedClassifierCV
from sklearn.naive_bayes import GaussianNB
from torch.distributions import StudentT

from gpytorch_mfcv import CVResult, Folds, compare, cross_validate, fit
from gpytorch_mfcv.estimators import GPClassifier, GPRegressor

from ..helpers import make_gp, sampled_gp, unfitted_gp, with_values, words
from .following import call_in, fresh_score

NOISES = {
    "uneven_noise": lambda x: 0.03 * 10 ** x[:, 1] * torch.randn(len(x)),
    "wrong_shape": lambda x: 0.05 * StudentT(2.0).sample((len(x),)),
}


def drawn(noise, n):
    x = torch.rand(n, 2)
    return x, torch.sin(5 * x[:, 0]) + noise(x)


def flags_of(errors, folds=10):
    """Give the flags of predictions whose errors, in predicted standard deviations, are these."""
    mean = 3 * torch.randn(len(errors))
    return CVResult.from_predictions(mean + errors, folds, mean=mean, variance=1.0).summary().flags


@pytest.mark.slow
@pytest.mark.parametrize("holds", ["fit", "model"])
@pytest.mark.parametrize("flag", NOISES)
def test_the_advised_calibration_works_as_written_and_helps(flag, holds):
    fitted = fit(unfitted_gp(*drawn(NOISES[flag], 400)), trend="linear", starts=1)
    result = fitted.cross_validate(10) if holds == "fit" else cross_validate(fitted.model, 10, "linear")
    assert flag in result.summary().flags
    call = call_in(result.summary().advice, "fitted.calibrate(" if holds == "fit" else "fit(")
    mended = eval(call, {"fit": fit, "fitted": fitted, "model": fitted.model, "folds": 10})
    assert mended.trend == "linear"
    fresh = drawn(NOISES[flag], 1000)
    assert fresh_score(mended, *fresh) > fresh_score(fitted, *fresh) + 0.2
    assert not {"uneven_noise", "wrong_shape"} & set(mended.cross_validate(10).summary().flags)


@pytest.mark.filterwarnings("ignore:There is nothing to fit")
@pytest.mark.parametrize(("factor", "flag"), [(2.0, "too_narrow"), (0.5, "too_wide")])
def test_intervals_of_the_wrong_width_are_cured_by_the_advised_calibration(factor, flag):
    model = sampled_gp(torch.rand(300, 2), with_values(kernels.MaternKernel(), lengthscale=0.4)).requires_grad_(False)
    model.set_train_data(targets=factor * model.train_targets)
    summary = cross_validate(model).summary()
    assert summary.flags == (flag,)
    mended = eval(call_in(summary.advice, "fit("), {"fit": fit, "model": model, "folds": 10})
    assert not mended.cross_validate().summary().flags


def test_a_model_that_cannot_be_calibrated_is_given_another_remedy():
    batch = make_gp(200, batch=(2,))
    batch.set_train_data(targets=0.01 * batch.train_targets)
    own_noise = make_gp(200, likelihood=likelihoods.FixedNoiseGaussianLikelihood(torch.ones(200)))
    for result in (cross_validate(batch), cross_validate(own_noise, noise=torch.full((200,), 100.0))):
        assert "multiply the predicted variances" in result.summary().advice
        assert ".calibrate(" not in result.summary().advice


def test_an_estimator_of_logarithms_is_told_to_calibrate_and_keeps_its_accuracy():
    (x, y), (new_x, new_y) = (drawn(NOISES["uneven_noise"], n) for n in (300, 1000))
    plain = GPRegressor(transform="log", starts=1, calibration=None).fit(x, (6 + y).exp())
    assert "give the estimator calibration=folds" in plain.cross_validate(10).summary().advice
    mended = GPRegressor(transform="log", starts=1, calibration=10).fit(x, (6 + y).exp())
    before, after = (model.predict_distribution(new_x) for model in (plain, mended))
    truth = (6 + new_y).exp()
    assert after.log_density(truth).mean() > before.log_density(truth).mean() + 0.2
    assert (after.mean - truth).norm() < 1.02 * (before.mean - truth).norm()
    assert not mended.cross_validate(10).summary().flags


@pytest.mark.filterwarnings("ignore:There is nothing to fit")
def test_a_calibration_on_the_wrong_folds_is_told_of_the_right_ones():
    site = torch.arange(240) // 6
    x = torch.rand(40, 2)[site]
    model = sampled_gp(x, with_values(kernels.MaternKernel(), lengthscale=0.05))
    model.covar_module.lengthscale = 0.5
    fitted = fit(model.requires_grad_(False))
    summary = fitted.calibrate("loo").cross_validate(site).summary()
    assert "too_narrow" in summary.flags
    assert "another kind of folds than these, use fitted.calibrate(folds)" in summary.advice
    assert "too_narrow" not in fitted.calibrate(site).cross_validate(site).summary().flags


def test_the_shape_is_flagged_for_heavy_and_for_light_tails_and_seldom_for_normal_ones():
    assert "wrong_shape" in flags_of(StudentT(3.0).sample((1000,)) / 3**0.5)
    assert flags_of(12**0.5 * (torch.rand(1000) - 0.5)) == ("wrong_shape",)
    assert sum("wrong_shape" in flags_of(torch.randn(200)) for _ in range(40)) <= 1


def skewed(n, back=torch.exp):
    x = torch.rand(n, 2)
    return x, 1e3 * back(1.2 * torch.sin(5 * x[:, 0]) + x[:, 1] + 0.4 * torch.randn(n))


@pytest.mark.parametrize(("back", "written"), [(torch.exp, "y.log()"), (lambda z: (z + 2.8) ** 4, "y ** 0.25")])
def test_the_power_that_the_advice_names_is_the_true_one_and_helps(back, written):
    x, y = skewed(200, back)
    result = fit(unfitted_gp(x, y), starts=1).cross_validate(10)
    summary = result.summary()
    assert summary.flags[0] in ("skewed", "below_zero")
    assert summary.advice.count(f"Fit the model to {written} instead") == 1
    inner = fit(unfitted_gp(x, eval(written)), starts=1).cross_validate(10)
    mended = eval(call_in(summary.advice, "result.transformed("), {"result": inner, "torch": torch})
    for criterion in ("log", "pseudo", "crps"):
        assert compare({"raw": result, "mended": mended}, criterion).best == "mended"
    assert not mended.summary().flags


def test_a_wild_row_and_a_tall_peak_are_no_skew():
    x = torch.rand(200, 1)
    wild = 10 + torch.sin(5 * x[:, 0]) + 0.1 * torch.randn(200) + 15 * (torch.arange(200) == 3)
    peak = 1 + 20 * (-((x[:, 0] - 0.5) / 0.15).square()).exp() + 0.1 * torch.randn(200)
    for y in (wild, peak):
        assert not {"skewed", "below_zero"} & set(fit(unfitted_gp(x, y)).cross_validate(10).summary().flags)


@pytest.mark.parametrize(("flag", "back"), [("skewed", torch.exp), ("below_zero", lambda z: z.relu() ** 2)])
def test_the_fitted_power_that_an_estimator_is_advised_helps(flag, back):
    (x, y), (new_x, new_y) = skewed(200, back), skewed(1000, back)
    plain = GPRegressor(starts=1, calibration=None).fit(x, y)
    summary = plain.cross_validate(10).summary()
    assert summary.flags[0] == flag
    mended = eval(call_in(summary.advice, "GPRegressor("), {"GPRegressor": GPRegressor}).fit(x, y)
    before, after = (model.predict_distribution(new_x) for model in (plain, mended))
    assert after.log_density(new_y).mean() > before.log_density(new_y).mean() + 0.3
    assert after.interval()[0].min() >= 0 > before.interval()[0].min()


def test_a_few_rows_that_are_positive_by_chance_are_not_flagged():
    for rows, is_flagged in ((12, False), (400, True)):
        y = (1.5 + torch.randn(rows)).abs()
        result = CVResult.from_predictions(y, 4, mean=torch.full((rows,), 1.5), variance=1.0)
        assert ("below_zero" in result.summary().flags) == is_flagged


def classes(n, count, change=lambda logits: logits):
    """Give the result of a classifier whose logits are the true ones, changed."""
    logits = 1.5 * torch.randn(n, count)
    labels = torch.distributions.Categorical(logits=logits).sample()
    return CVResult.from_predictions(labels, 10, probabilities=change(logits).softmax(-1))


@pytest.mark.parametrize("count", [2, 4])
def test_wrong_probabilities_are_flagged_with_their_kind_and_right_ones_are_not(count):
    assert sum("miscalibrated" in classes(300, count).summary().flags for _ in range(30)) <= 1
    assert "found nothing wrong the skill the probabilities" in words(classes(2000, count).summary().details())
    assert "too sure" in classes(600, count, lambda logits: 2 * logits).summary().advice
    assert "not sure enough" in classes(600, count, lambda logits: logits / 2).summary().advice
    assert (
        "class '1' has" in classes(600, count, lambda logits: logits - 2 * (torch.arange(count) == 1)).summary().advice
    )
    assert re.search("Unchecked: .*whether the probabilities are right", classes(15, count).summary().advice)


def test_each_kind_of_classifier_is_given_a_calibration_that_helps():
    x = torch.randn(400, 1).numpy()
    labels = np.where(torch.rand(400).numpy() < 1 / (1 + np.exp(2.5 - 2 * x[:, 0])), "rare", "common")
    ours = [GPClassifier(starts=1, calibration=folds).fit(x, labels).cross_validate(5) for folds in (None, 5)]
    assert re.search("class 'rare' has .* give the estimator calibration=folds", ours[0].summary().advice)
    copies = (np.tile(x, 5), labels)  # which naive Bayes takes for independent evidence
    theirs = [cross_validate(model, 5, data=copies) for model in (GaussianNB(), CalibratedClassifierCV(GaussianNB()))]
    assert "CalibratedClassifierCV" in theirs[0].summary().advice
    for before, after in (ours, theirs):
        assert after.score("log") > before.score("log") + 0.02
        assert "miscalibrated" not in after.summary().flags


@pytest.mark.filterwarnings("ignore:The fit (ended flat|did not)")
def test_the_flattery_that_is_said_beside_the_rmse_is_about_that_of_refits():
    said, found = [], []
    for _ in range(3):
        x = torch.rand(150, 6)
        y = (3 * x).sin().sum(-1) + 0.2 * torch.randn(150)
        fitted = fit(unfitted_gp(x, y, ard_num_dims=6), starts=1)
        fixed, refitted = (fitted.cross_validate(Folds.kfold(150, 4), refit=refit).summary() for refit in (False, True))
        said.append(float(re.search(r"RMSE\)\. The hyperparameters .* about (\d+)% too small", fixed.advice)[1]) / 100)
        found.append(1 - (fixed.rmse / refitted.rmse).item())
        assert "too small" not in refitted.advice
    assert 0.3 * np.mean(said) < np.mean(found) < 2 * np.mean(said)
    assert "hyperparameters" not in cross_validate(make_gp(600)).summary().advice.replace("fitted parameter", "")
