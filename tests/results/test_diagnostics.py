import html

import numpy as np
import pytest
import torch
from gpytorch import kernels, likelihoods
from gpytorch.distributions import MultivariateNormal
from scipy import stats
from sklearn import metrics

from gpytorch_mfcv import Folds, cross_validate, fold_residuals, predict, rescale

from .. import oracle
from ..helpers import FOLDS, PARTITION, close, make_gp, make_multitask, may_train_on_nothing


def simulate(model, folds, trend=None, draws=3000, factor=1.0):
    normal = model.likelihood(model(*model.train_inputs))
    y = normal.mean + factor**0.5 * (normal.sample(torch.Size([draws])) - normal.mean)
    with torch.no_grad():
        return fold_residuals(normal, y, folds, trend, inputs=model.train_inputs)


def inflation(model, folds, standardised):
    """The variance of the folds' total of squared errors over their expected spread, for folds of one size."""
    expected = oracle.refit(model, list(folds))
    scale = expected.variance.rsqrt() if standardised else torch.ones_like(expected.variance)
    members = torch.nn.functional.one_hot(expected.fold).double()
    between = members.T @ (expected.covariance * scale * scale[:, None]).square() @ members
    return (between.sum() / (between.trace() - between.sum() / len(folds))).item()


def uniform(p_values):
    return stats.kstest(p_values.flatten().numpy(), "uniform").pvalue > 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("trend", [None, "linear"])
@pytest.mark.parametrize("kind", FOLDS)
@pytest.mark.parametrize("make", [make_gp, make_multitask])
def test_the_true_model_is_calibrated(make, kind, trend):
    model = make()
    result = simulate(model, FOLDS[kind], trend)
    white, test = result.whitened(), result.chi_square()
    assert (
        white.shape[1]
        == test.dof
        == torch.linalg.matrix_rank(oracle.refit(model, FOLDS[kind], trend).operator, rtol=1e-9)
    )
    close(white.T @ white / len(white), torch.eye(white.shape[1]), 5 * (2 / len(white)) ** 0.5)
    close(white.square().sum(1), test.statistic)
    assert uniform(test.p_value)
    assert all(map(uniform, result.fold_chi_square().p_value.T))
    assert abs(result.summary(level=0.8).coverage.mean() - 0.8) < 0.015


@pytest.mark.parametrize("kind", ["partition", "overlapping", "buffered"])
@pytest.mark.parametrize("method", ["cv", "ml"])
def test_scale_estimates_are_unbiased_with_the_stated_variance(method, kind):
    result = simulate(make_gp(), FOLDS[kind], "constant", draws=20_000, factor=3.0)
    estimates, variance = result.scale_estimate(method), result.scale_variance(method)
    assert variance.shape == estimates.shape
    close(estimates.mean(), 3.0, 0.02)
    close(estimates.var(), 9 * variance[0], 0.06)


def test_whitening_a_partition_is_whitening_the_data():
    model = make_gp()
    normal, result = model.likelihood(model(*model.train_inputs)), cross_validate(model, PARTITION)
    white = torch.linalg.solve(torch.linalg.cholesky(normal.covariance_matrix), model.train_targets - normal.mean)
    close(result.whitened(), white)
    close(result.scale_estimate("ml"), white.square().mean())
    close(result.scale_estimate("cv"), result.standardized().square().mean())
    close(result.correlation().diagonal(), torch.ones(14))


def test_a_wrong_model_and_a_bad_group_are_caught():
    model = make_gp(100)
    model.likelihood.noise = 0.01
    y, labels = model.likelihood(model(*model.train_inputs)).sample(), np.array([f"site {i % 10}" for i in range(100)])
    model.set_train_data(targets=y)
    assert "consistent" in str(cross_validate(model, labels).summary().details())
    model.set_train_data(targets=y + torch.tensor(labels == "site 7"))
    summary = cross_validate(model, labels).summary(worst=1)
    assert summary.chi_square.p_value < 1e-6
    assert summary.worst_folds.tolist() == [7]
    assert "site 7" in str(summary)
    assert "errors too large" in str(summary)


def test_summary_figures_equal_other_libraries():
    result = cross_validate(make_gp(50))
    y, mean, deviation, summary = (
        result.target.numpy(),
        result.mean.numpy(),
        result.variance.sqrt().numpy(),
        result.summary(0.5),
    )
    close(summary.rmse, metrics.mean_squared_error(y, mean) ** 0.5)
    close(summary.mae, metrics.mean_absolute_error(y, mean))
    close(summary.q2, metrics.r2_score(y, mean))
    close(summary.log_score, stats.norm.logpdf(y, mean, deviation).mean())
    close(summary.crps, -result.score("crps"))
    low, high = stats.norm.interval(0.5, mean, deviation)
    close(summary.coverage, np.mean((low <= y) & (y <= high)))
    close(summary.chi_square.p_value, stats.chi2.sf(summary.chi_square.statistic, 50), 1e-7)


def test_labels_stay_text():
    labels = ["<script>alert(1)</script>", "a & b\x1b[2J\nc", "$x$", "=1+1", 0.123456789, "-", "é"] * 2
    result = cross_validate(make_gp(), labels)
    page, text = result.summary(worst=7)._repr_html_(), str(result.summary(worst=7))
    assert "<script>" not in page
    assert html.escape(labels[0]) in page
    assert "$x$" not in page
    assert "\x1b" not in text
    assert "0.123456789" in text
    assert result.to_frame()["label"].tolist() == labels


def test_batches_and_tasks_get_rows_of_their_own():
    result = cross_validate(make_multitask(batch=(2,)), FOLDS["overlapping"])
    summary, frame = result.summary(), result.to_frame()
    close(summary.rmse, result.residuals.square().mean(1).sqrt())
    assert "batch 1, task 2" in str(summary)
    assert len(frame) == result.residuals.numel()
    part = frame[(frame["batch"] == 1) & (frame["task"] == 2)]
    assert part["row"].tolist() == result.index.tolist()
    assert part["residual"].tolist() == result.residuals[1, :, 2].tolist()


@pytest.mark.parametrize("criterion", ["pseudo", "mse", "crps"])
def test_a_comparison_is_a_paired_t_test_on_folds_that_err_together(criterion):
    first = make_gp(60)
    second = make_gp(xy=(first.train_inputs[0], first.train_targets), kernel=kernels.LinearKernel())
    folds = Folds.kfold(60, 6)
    comparison = cross_validate(first, folds).compare(cross_validate(second, folds), criterion)
    scores = [[cross_validate(model, [fold]).score(criterion).item() for fold in folds] for model in (first, second)]
    differences = np.subtract(*scores)
    inflations = [inflation(model, folds, standardised=criterion in ("pseudo", "log")) for model in (first, second)]
    if criterion == "crps":
        inflations += [inflation(model, folds, standardised=True) for model in (first, second)]
    error = (max(inflations) * np.sum((differences - differences.mean()) ** 2)) ** 0.5 / 6
    close(comparison.difference, differences.mean())
    close(comparison.standard_error, error)
    # The folds are nearly independent, so this is nearly the plain test.
    test = stats.ttest_rel(*scores)
    assert 1 <= (comparison.high - comparison.low) / np.ptp(test.confidence_interval()) < 1.3
    assert 1 <= (comparison.high - differences.mean()) / (differences.mean() - comparison.low) < 1.1  # for the skew
    assert test.pvalue <= comparison.p_value < 0.05
    assert comparison.difference > 0
    assert "standard error" in str(comparison)
    twice = [cross_validate(model, [*folds, *folds]) for model in (first, second)]
    close(twice[0].compare(twice[1], criterion).standard_error, comparison.standard_error)


def test_a_comparison_needs_the_same_folds_and_targets():
    model = make_gp()
    with pytest.raises(ValueError, match="same folds"):
        cross_validate(model, 3).compare(cross_validate(model, 4))
    with pytest.raises(ValueError, match="same targets"):
        cross_validate(model, 3).compare(cross_validate(make_gp(), 3))
    with pytest.raises(ValueError, match="not a sum over folds"):
        cross_validate(model, 3).compare(cross_validate(model, 3), "joint")


@pytest.mark.parametrize(
    "make",
    [
        make_gp,
        lambda: make_gp(batch=(3,)),
        lambda: make_gp(kernel=kernels.ScaleKernel(kernels.RBFKernel()) + kernels.RBFKernel() * kernels.LinearKernel()),
        lambda: make_gp(kernel=kernels.SpectralMixtureKernel(2, ard_num_dims=2)),
        lambda: make_gp(batch=(3,), kernel=kernels.ConstantKernel(torch.Size([3]))),
        lambda: make_multitask(rank=1),
        lambda: make_multitask(kind="independent", batch=(2,)),
    ],
)
def test_rescaling_makes_the_estimate_one_and_keeps_the_means(make):
    model, new = make(), torch.rand(3, 2)
    before, prediction = cross_validate(model), predict(model, new, None).mean
    rescale(model, before.scale_estimate("cv"))
    after = cross_validate(model)
    close(after.scale_estimate("cv"), torch.ones_like(before.score()))
    close(after.mean, before.mean)
    close(predict(model, new, None).mean, prediction)


@pytest.mark.parametrize(
    ("make", "factor", "message"),
    [
        (lambda: make_gp(kernel=kernels.RBFKernel()), 2.0, "ScaleKernel"),
        (lambda: make_gp(likelihood=likelihoods.FixedNoiseGaussianLikelihood(torch.ones(14))), 2.0, "learns its noise"),
        (make_gp, 1e-9, "outside its constraint"),
        (make_gp, -1.0, "positive"),
    ],
)
def test_a_model_that_cannot_be_rescaled_is_left_alone(make, factor, message):
    model = make()
    before = [p.clone() for p in model.parameters()]
    with pytest.raises(ValueError, match=message):
        rescale(model, factor)
    assert all(map(torch.equal, model.parameters(), before))


@may_train_on_nothing
def test_one_step_ahead_residuals_are_already_white():
    model = make_gp()
    normal = model.likelihood(model(*model.train_inputs))
    result = fold_residuals(
        MultivariateNormal(normal.mean, normal.covariance_matrix),
        model.train_targets,
        [(range(i), [i]) for i in range(14)],
    )
    close(result.whitened(), result.standardized())
    close(result.score("joint"), result.score("marginal"))
