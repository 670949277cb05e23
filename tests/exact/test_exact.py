"""The dense path against refitting, against DiceKriging, and against GPyTorch's own objectives."""

import json
from pathlib import Path

import gpytorch
import numpy as np
import pytest
import torch
from gpytorch import kernels, likelihoods, means, priors, settings
from gpytorch.distributions import MultivariateNormal
from gpytorch.mlls import ExactMarginalLogLikelihood, LeaveOneOutPseudoLikelihood
from hypothesis import given
from hypothesis import strategies as st

from gpytorch_mfcv import Folds, cross_validate, fold_residuals

from .. import oracle
from ..helpers import (
    CRITERIA,
    FOLDS,
    GP,
    PARTITION,
    check_against_refit,
    close,
    gradient,
    loss,
    make_gp,
    may_train_on_nothing,
    same_with_gradient,
)

# Computed by cv() of the R package DiceKriging 1.6.0 (Roustant, Ginsbourger and Deville).
DICEKRIGING = json.loads((Path(__file__).parents[1] / "data" / "dicekriging.json").read_text())


@pytest.mark.slow
@pytest.mark.parametrize("trend", [None, "constant", "linear"])
@pytest.mark.parametrize("kind", FOLDS)
def test_results_and_gradients_equal_refitting(kind, trend, device):
    result, expected = check_against_refit(make_gp(), FOLDS[kind], trend)
    assert result.index.tolist() == expected.index.tolist()
    assert result.fold.tolist() == expected.fold.tolist()
    close(result.target - result.mean, expected.residuals)


@st.composite
def any_folds(draw):
    n = draw(st.integers(2, 12))
    folds = []
    for _ in range(draw(st.integers(1, 5))):
        rows = draw(st.permutations(range(n)))
        scored = draw(st.integers(1, n))
        removed = draw(st.sampled_from([scored, scored, draw(st.integers(scored, n))]))
        folds.append((rows[removed:], rows[:scored]))
    return n, folds


@pytest.mark.slow
@given(any_folds())
@may_train_on_nothing
def test_any_shape_of_folds_equals_refitting(case):
    n, folds = case
    torch.manual_seed(n)
    check_against_refit(make_gp(n), folds)


@pytest.mark.parametrize("case", DICEKRIGING, ids=lambda case: case["name"])
def test_dicekriging_figures(case):
    x, y = torch.tensor(case["x"]), torch.tensor(case["y"])
    x = x.view(len(y), -1)
    base = {"matern52": kernels.MaternKernel, "rbf": kernels.RBFKernel}[case["kernel"]](ard_num_dims=x.shape[1])
    kernel = kernels.ScaleKernel(base)
    kernel.outputscale, base.lengthscale = case["outputscale"], torch.tensor(case["lengthscale"])
    covariance = kernel(x).to_dense() + case["noise"] * torch.eye(len(y))
    normal = MultivariateNormal(torch.full_like(y, case["mean"] or 0.0), covariance)
    result = fold_residuals(normal, y, case["folds"], case["trend"], inputs=x)
    entries = list(zip(result.index.tolist(), result.fold.tolist(), strict=True))
    stacked = [entries.index((row, j)) for j, fold in enumerate(case["folds"]) for row in fold]
    close(result.mean[stacked], case["cv_mean"])
    close(result.covariance()[stacked][:, stacked], case["cv_covariance"])


def with_priors(batch=()):
    shape = torch.Size(batch)
    base = kernels.MaternKernel(ard_num_dims=2, batch_shape=shape, lengthscale_prior=priors.GammaPrior(3.0, 6.0))
    likelihood = likelihoods.GaussianLikelihood(noise_prior=priors.GammaPrior(1.1, 0.5), batch_shape=shape)
    kernel = kernels.ScaleKernel(base, outputscale_prior=priors.GammaPrior(2.0, 0.5))
    return make_gp(batch=batch, kernel=kernel, likelihood=likelihood)


@pytest.mark.parametrize("batch", [(), (3,), (2, 3)])
def test_the_extreme_folds_equal_gpytorch_objectives_with_priors(batch, device):
    model = with_priors(batch)
    output, y = model(*model.train_inputs), model.train_targets
    exact = ExactMarginalLogLikelihood(model.likelihood, model)(output, y)
    loo = LeaveOneOutPseudoLikelihood(model.likelihood, model)(output, y)
    same_with_gradient(loss(model, folds="loo", criterion="pseudo"), loo, model.parameters())
    same_with_gradient(loss(model, folds=[range(14)]), exact, model.parameters())
    same_with_gradient(loss(model, folds=4, criterion="marginal"), exact, model.parameters())


@pytest.mark.parametrize("criterion", CRITERIA)
def test_priors_join_only_the_log_densities_and_count_per_observation(criterion):
    model, folds = with_priors(), FOLDS["partial"]
    prior = sum(p.log_prob(closure(module)).sum() for _, module, p, closure, _ in model.named_priors())
    expected = oracle.refit(model, folds).score(criterion) + (0 if criterion in ("mse", "crps") else prior / 14)
    same_with_gradient(loss(model, folds=folds, criterion=criterion), expected, model.parameters())


@pytest.mark.parametrize("batch", [(2,), (2, 2), (3, 2)])
def test_a_prior_shared_by_the_batch_counts_whole_in_every_member(batch):
    prior = priors.GammaPrior(3.0, 6.0)
    model = make_gp(batch=batch, kernel=kernels.RBFKernel(ard_num_dims=2, lengthscale_prior=prior))
    expected = cross_validate(model, 3).score() + prior.log_prob(model.covar_module.lengthscale).sum() / 14
    close(loss(model, folds=3, criterion="pseudo"), expected)


def test_independent_folds_give_the_likelihood():
    blocks = [torch.randn(size, size + 2) for size in (3, 1, 4)]
    normal = MultivariateNormal(torch.randn(8), torch.block_diag(*(block @ block.T for block in blocks)))
    y = torch.randn(8)
    result = fold_residuals(normal, y, [0, 0, 0, 1, 2, 2, 2, 2])
    for criterion in ("pseudo", "joint", "marginal"):
        close(result.score(criterion), normal.log_prob(y) / 8)


@pytest.mark.parametrize("kind", ["partition", "overlapping", "buffered"])
def test_simulated_residuals_have_the_stated_covariance(kind):
    model = make_gp()
    normal = model.likelihood(model(*model.train_inputs))
    result = fold_residuals(normal, normal.sample(torch.Size([40_000])), FOLDS[kind], "constant")
    close(result.residuals.T.cov(), result.covariance()[0], 4 * (2 / 40_000) ** 0.5)


@pytest.mark.slow
@pytest.mark.parametrize(("model_batch", "target_batch"), [((3,), (3,)), ((), (4,)), ((3,), (2, 3)), ((2, 1), (2, 3))])
@pytest.mark.parametrize("trend", [None, "linear"])
def test_batches_of_models_and_of_targets(model_batch, target_batch, trend):
    model = make_gp(batch=model_batch)
    model.set_train_data(targets=torch.randn(*target_batch, 14), strict=False)
    for kind in ("partition", "buffered"):
        result, _ = check_against_refit(model, FOLDS[kind], trend, member=(-1,) * len(target_batch))
        assert result.variance.shape[:-1] == result.whitened().shape[:-1] == target_batch


def test_a_batch_with_inputs_of_its_own_has_a_trend_of_its_own():
    model = make_gp(batch=(3,), xy=(torch.rand(3, 14, 2), torch.randn(3, 14)))
    check_against_refit(model, PARTITION, "linear", member=(1,))


@pytest.mark.parametrize("learn", [False, True])
def test_fixed_noise(learn):
    likelihood = likelihoods.FixedNoiseGaussianLikelihood(0.05 + torch.rand(14), learn_additional_noise=learn)
    check_against_refit(make_gp(likelihood=likelihood), PARTITION)


def test_a_deep_kernel():
    class Deep(GP):
        def forward(self, x):
            return super().forward(self.network(x))

    model = Deep(
        torch.rand(14, 3), torch.randn(14), likelihoods.GaussianLikelihood(), means.ZeroMean(), kernels.RBFKernel()
    )
    model.network = torch.nn.Sequential(torch.nn.Linear(3, 8), torch.nn.Tanh(), torch.nn.Linear(8, 2))
    check_against_refit(model, PARTITION)


@pytest.mark.slow
@pytest.mark.parametrize("n", [300, 801])
def test_panels_and_iterative_solver_settings_change_nothing(n):
    model = make_gp(n)
    folds = [*Folds.kfold(n, 3), np.arange(5), [7]]
    expected = oracle.refit(model, folds)
    with (
        settings.fast_computations(),
        settings.max_cholesky_size(0),
        settings.max_cg_iterations(1),
        settings.skip_logdet_forward(),
    ):
        same_with_gradient(loss(model, folds=folds), expected.score("blend"), model.parameters())
        close(cross_validate(model, folds).covariance(), expected.covariance)
        close(cross_validate(model, folds[-2:]).residuals, expected.residuals[expected.fold > 2])


@pytest.mark.filterwarnings("ignore:.*added jitter")
def test_a_product_of_structured_kernels_is_not_approximated():
    first, second = (
        kernels.GridInterpolationKernel(kernels.RBFKernel(), 30, grid_bounds=[(0, 1)]),
        kernels.LinearKernel(),
    )
    model = make_gp(40, 1, kernel=first * second)
    expected = loss(model), cross_validate(model).residuals
    with settings.fast_computations(), settings.max_cholesky_size(0), settings.max_root_decomposition_size(2):
        close(loss(model), expected[0])
        close(cross_validate(model).residuals, expected[1])


def test_float32_stays_float32_and_near_float64(device):
    model = make_gp(60)
    expected = [loss(model, criterion=criterion, trend="linear") for criterion in CRITERIA]
    model = model.float()
    values = [loss(model, criterion=criterion, trend="linear") for criterion in CRITERIA]
    assert {value.dtype for value in values} == {cross_validate(model).covariance().dtype} == {torch.float32}
    close(torch.stack(values), torch.stack(expected), 1e-4)


@pytest.mark.parametrize("criterion", CRITERIA)
@pytest.mark.parametrize(("kind", "trend"), [("partition", None), ("partition", "linear"), ("buffered", None)])
def test_second_derivatives(criterion, kind, trend):
    model = make_gp()
    parameters = list(model.parameters())
    direction = torch.randn(sum(p.numel() for p in parameters))
    values = (
        loss(model, folds=FOLDS[kind], criterion=criterion, trend=trend),
        oracle.refit(model, FOLDS[kind], trend).score(criterion),
    )
    close(*(gradient(gradient(value, parameters, create_graph=True) @ direction, parameters) for value in values))


def test_fold_residuals_is_differentiable_in_every_output():
    def outputs(root, mean, y):
        normal = MultivariateNormal(mean, root @ root.T + torch.eye(6))
        result = fold_residuals(normal, y, [[0, 3], [1], [2, 4, 5]], "constant")
        whole = (result.covariance(), result.fold_covariance(2), result.scale_estimate("ml"))
        return result.mean, result.variance, result.whitened().square().sum(), *whole

    inputs = [torch.randn(shape, requires_grad=True) for shape in [(6, 6), (6,), (6,)]]
    assert torch.autograd.gradcheck(outputs, inputs, fast_mode=True)
    assert torch.autograd.gradgradcheck(outputs, inputs, fast_mode=True)


def test_a_user_criterion_is_used_as_it_is():
    model = with_priors()
    value = loss(model, folds=PARTITION, criterion=lambda result: -result.residuals.abs().mean())
    same_with_gradient(value, -oracle.refit(model, PARTITION).residuals.abs().mean(), model.parameters())


def test_added_loss_terms_count_per_observation():
    class Penalty(gpytorch.mlls.AddedLossTerm):
        def loss(self):
            return torch.tensor(-7.0)

    model = make_gp()
    plain = loss(model, folds=FOLDS["partial"])
    model.register_added_loss_term("penalty")
    model.update_added_loss_term("penalty", Penalty())
    close(loss(model, folds=FOLDS["partial"]), plain - 0.5)
