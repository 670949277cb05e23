"""Every kind of exact GP, against refitting."""

import functools

import gpytorch
import pytest
import torch
from gpytorch import kernels, likelihoods, means, priors, settings
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from gpytorch.mlls import ExactMarginalLogLikelihood, SumMarginalLogLikelihood

from gpytorch_mfcv import MultiFoldCVLoss, cross_validate, fold_residuals, predict

from .. import oracle
from ..helpers import (
    FOLDS,
    GP,
    PARTITION,
    check_against_refit,
    close,
    data,
    loss,
    make_gp,
    make_multitask,
    present,
    same_with_gradient,
    unsettle,
)

KINDS = ["kronecker", "independent", "by task"]


@pytest.mark.slow
@pytest.mark.parametrize("trend", [None, "linear"])
@pytest.mark.parametrize("batch", [(), (2,)])
@pytest.mark.parametrize("kind", KINDS)
def test_multitask_models(kind, batch, trend, device):
    model = make_multitask(batch=batch, kind=kind)
    for folds in ("partition", "buffered"):
        result, _ = check_against_refit(model, FOLDS[folds], trend, member=(1,) * len(batch))
        assert result.residuals.shape == (*batch, len(result.index), 3)


@pytest.mark.parametrize("noise", [{"rank": 2}, {"has_task_noise": False}, {"has_global_noise": False}])
@pytest.mark.parametrize("kind", KINDS)
def test_every_noise_of_tasks(kind, noise):
    check_against_refit(make_multitask(kind=kind, **noise), FOLDS["partial"])


def test_a_trend_shared_by_the_tasks():
    check_against_refit(make_multitask(), PARTITION, torch.randn(42, 2))


def test_priors_of_independent_outputs_are_summed_over_tasks():
    model = make_multitask(kind="independent")
    model.covar_module.register_prior("prior", priors.GammaPrior(2.0, 1.0), "outputscale")
    expected = ExactMarginalLogLikelihood(model.likelihood, model)(model(*model.train_inputs), model.train_targets)
    close(loss(model, criterion="marginal"), expected)


def test_derivative_observations():
    likelihood, mean = likelihoods.MultitaskGaussianLikelihood(3), means.ConstantMeanGrad()
    kernel = kernels.ScaleKernel(kernels.RBFKernelGrad(ard_num_dims=2))
    model = GP(*data(tasks=(3,)), likelihood, mean, kernel, MultitaskMultivariateNormal)
    check_against_refit(unsettle(model), PARTITION)


class Hadamard(gpytorch.models.ExactGP):
    def __init__(self, likelihood):
        x, y = data()
        super().__init__((x, torch.arange(14)[:, None] % 3), y, likelihood)
        self.data_kernel, self.task_kernel = kernels.RBFKernel(), kernels.IndexKernel(3, rank=1)

    def forward(self, x, task):
        return MultivariateNormal(torch.zeros(len(x)), self.data_kernel(x).mul(self.task_kernel(task)))


@pytest.mark.parametrize("trend", [None, "linear"])
@pytest.mark.parametrize("noise_per_task", [False, True])
def test_several_inputs_and_leave_one_task_out(noise_per_task, trend):
    likelihood = likelihoods.HadamardGaussianLikelihood(3) if noise_per_task else likelihoods.GaussianLikelihood()
    model = unsettle(Hadamard(likelihood))
    task = model.train_inputs[1]
    result, _ = check_against_refit(model, [range(t, 14, 3) for t in range(3)], trend, params=(task,))
    close(cross_validate(model, task[:, 0], trend).residuals, result.residuals)


class Autoregressive(likelihoods.GaussianLikelihood):
    def marginal(self, prior, *params, **kwargs):
        steps = torch.arange(prior.event_shape[0])
        return MultivariateNormal(
            prior.mean, prior.lazy_covariance_matrix + self.noise * 0.6 ** (steps - steps[:, None]).abs()
        )


def test_correlated_noise():
    check_against_refit(make_gp(likelihood=Autoregressive()), PARTITION, "constant")


@pytest.mark.parametrize("trend", [None, "constant"])
@pytest.mark.parametrize(
    "make", [make_gp, lambda: make_gp(likelihood=Autoregressive()), lambda: make_multitask(kind="by task", rank=1)]
)
def test_the_latent_variance_is_that_of_predicting_the_function(make, trend):
    model, folds = make(), FOLDS["buffered"]
    prior = model(*model.train_inputs)
    kernel, sigma, tasks = oracle.interleaved(prior), oracle.interleaved(model.likelihood(prior)), prior.mean[0].numel()
    basis, result = oracle.polynomial(model.train_inputs[0], trend, tasks), cross_validate(model, folds, trend)
    for j, pair in enumerate(folds):
        train, test = ([r * tasks + t for r in rows for t in range(tasks)] for rows in pair)
        cross, known = kernel[train][:, test], sigma[train][:, train]
        w = oracle.weights(known, cross, *((None, None) if trend is None else (basis[train], basis[test])))
        expected = kernel[test][:, test] - 2 * w @ cross + w @ known @ w.T
        close(result.latent_variance[result.fold == j].flatten(), expected.diagonal())


def test_a_bare_distribution_has_no_latent_variance():
    result = fold_residuals(torch.distributions.MultivariateNormal(torch.zeros(4), torch.eye(4)), torch.ones(4))
    with pytest.raises(ValueError, match="cross_validate"):
        result.latent_variance  # noqa: B018


@pytest.mark.parametrize("trend", [None, "linear"])
@pytest.mark.parametrize("folds", FOLDS)
def test_a_mask_deletes_values_and_keeps_row_numbers(folds, trend):
    model = make_gp()
    model.train_targets[[4, 7, 9]] = torch.nan  # which empties a fold of the partition
    with settings.observation_nan_policy("mask"):
        result, expected = check_against_refit(model, FOLDS[folds], trend)
    assert result.index.tolist() == expected.index.tolist()
    assert result.fold.tolist() == expected.fold.tolist()
    assert result.summary().rmse.isfinite()


@pytest.mark.slow
@pytest.mark.parametrize("trend", [None, "constant"])
@pytest.mark.parametrize("whole_rows", [False, True])
@pytest.mark.parametrize("kind", KINDS)
def test_a_mask_on_a_multitask_target(kind, whole_rows, trend):
    model = make_multitask(kind=kind)
    model.train_targets[4] = torch.nan
    if not whole_rows:
        model.train_targets[[0, 7, 7], [1, 0, 2]] = torch.nan
    with settings.observation_nan_policy("mask"):
        result, expected = check_against_refit(model, PARTITION, trend)
    assert torch.equal(result.residuals.isnan(), model.train_targets[result.index].isnan())
    close(present(result.correlation().diagonal()), torch.ones_like(expected.variance))
    assert result.fold_covariance(2).shape == (0, 0)


def test_a_mask_scales_as_in_gpytorch():
    model = make_gp(batch=(2,), kernel=kernels.RBFKernel(lengthscale_prior=priors.GammaPrior(3.0, 6.0)))
    model.train_targets[[0, 1], [3, 8]] = torch.nan
    with settings.observation_nan_policy("mask"):
        exact = ExactMarginalLogLikelihood(model.likelihood, model)(model(*model.train_inputs), model.train_targets)
        same_with_gradient(loss(model, folds=[range(14)]), exact, model.parameters())
    with settings.observation_nan_policy("fill"), pytest.raises(ValueError, match='"fill".*"mask"'):
        loss(model)


@pytest.mark.parametrize("make", [make_gp, make_multitask, lambda: make_multitask(kind="independent")])
def test_float32_parameters_with_float64_data_work_in_float64(make):
    model = make()
    (x,), y = model.train_inputs, model.train_targets

    def outputs():
        # GPyTorch's multitask operators cannot be multiplied out in mixed types, here or in model(x).
        predicted = [predict(model, x[:2], "linear").variance] if y.ndim == 1 else []
        return [loss(model, trend="linear"), cross_validate(model, 3, "linear").covariance(), *predicted]

    expected = outputs()
    model.float().train_inputs, model.train_targets = (x,), y
    for a, b in zip(outputs(), expected, strict=True):
        assert a.dtype == torch.float64
        close(a, b, 1e-6)


def test_a_list_of_models_with_unequal_data():
    members = [make_gp(9), make_gp(14)]
    model = gpytorch.models.IndependentModelList(*members)
    mll = SumMarginalLogLikelihood(model.likelihood, model, mll_cls=functools.partial(MultiFoldCVLoss, folds="loo"))
    expected = [oracle.refit(m, [[i] for i in range(len(m.train_targets))]) for m in members]
    mean = sum(e.score("blend") for e in expected) / 2
    same_with_gradient(mll(model(*model.train_inputs), model.train_targets), mean, model.parameters())
    for result, e in zip(cross_validate(model, "loo"), expected, strict=True):
        close(result.residuals, e.residuals)


@pytest.mark.parametrize("training", [True, False])
def test_cross_validate_leaves_the_model_as_it_was(training):
    class Deep(GP):
        def forward(self, x):
            return super().forward(self.network(x))

    likelihood = likelihoods.GaussianLikelihood()
    kernel = kernels.InducingPointKernel(kernels.RBFKernel(), torch.rand(4, 2), likelihood)
    model = Deep(*data(), likelihood, means.ConstantMean(), kernel)
    model.network = torch.nn.Sequential(torch.nn.BatchNorm1d(2), torch.nn.Dropout(0.5))
    new = torch.rand(3, 2)
    prediction = model.eval()(new).mean
    model.train(training).likelihood.train(not training)

    def state():
        attributes = [(m.training, {k: id(v) for k, v in vars(m).items()}) for m in model.modules()]
        return attributes, [v.tolist() for v in model.state_dict().values()], list(model.added_loss_terms())

    before, result = state(), cross_validate(model)
    with pytest.raises(ValueError, match="rank"):
        cross_validate(model, [range(14)], "linear")
    assert state() == before
    assert not any(
        x.requires_grad
        for x in (
            result.residuals,
            result.covariance(),
            result.score("joint"),
            result.whitened(),
            result.latent_variance,
        )
    )
    assert torch.equal(model.eval()(new).mean, prediction)
    assert torch.equal(cross_validate(model.train(not training)).residuals, result.residuals)


def test_a_result_does_not_follow_later_changes_to_the_model():
    model = make_gp()
    first, second = cross_validate(model), cross_validate(model)
    expected = [first.covariance(), first.whitened(), first.latent_variance, first.score("marginal")]
    unsettle(model).train_targets.zero_()
    for a, b in zip(
        [second.covariance(), second.whitened(), second.latent_variance, second.score("marginal")],
        expected,
        strict=True,
    ):
        assert torch.equal(a, b)
    close(second.compare(first).difference + 1, 1.0)
