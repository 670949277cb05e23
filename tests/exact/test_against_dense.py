"""The structured solvers against the dense one."""

import pytest
import torch
from gpytorch import kernels, likelihoods, means, settings
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from gpytorch.mlls import ExactMarginalLogLikelihood
from linear_operator import to_linear_operator
from linear_operator.operators import DiagLinearOperator, LowRankRootLinearOperator
from torch.nn.utils import parameters_to_vector, vector_to_parameters
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from gpytorch_mfcv import Folds, cross_validate, fold_residuals
from gpytorch_mfcv.held_out.dependence import MOST_PROBES
from gpytorch_mfcv.results.result import held_out_of

from .. import oracle
from ..helpers import (
    CRITERIA,
    FOLDS,
    GP,
    close,
    data,
    gradient,
    loss,
    make_gp,
    make_multitask,
    same_with_gradient,
    unsettle,
)

SHAPES = {**FOLDS, "large": [range(6), range(6, 13), [13]]}


def sgpr(n=14, likelihood=None, scaled=False):
    likelihood = likelihood or likelihoods.GaussianLikelihood()
    kernel = kernels.InducingPointKernel(kernels.ScaleKernel(kernels.RBFKernel()), torch.rand(3, 2), likelihood)
    return unsettle(GP(*data(n), likelihood, means.ConstantMean(), kernels.ScaleKernel(kernel) if scaled else kernel))


def repeated_eigenvalues():
    model = make_multitask()
    task_kernel = model.covar_module.task_covar_module
    task_kernel.raw_var.data.zero_()
    model.likelihood.raw_task_noises.data.zero_()
    return model


def masked(model):
    model.train_targets[..., [2, 10]] = torch.nan
    return model


MODELS = {
    "inducing": (sgpr, "LowRank"),
    "scaled inducing": (lambda: sgpr(scaled=True), "LowRank"),
    "noise per point": (lambda: sgpr(14, likelihoods.FixedNoiseGaussianLikelihood(0.1 + torch.rand(14))), "LowRank"),
    "masked features": (lambda: masked(make_gp(kernel=kernels.ScaleKernel(kernels.RFFKernel(2, 2)))), "LowRank"),
    "batch linear": (lambda: make_gp(batch=(2,), kernel=kernels.LinearKernel(batch_shape=torch.Size([2]))), "LowRank"),
    "kronecker": (make_multitask, "Kronecker"),
    "batch kronecker": (lambda: make_multitask(batch=(2,), rank=1), "Kronecker"),
    "repeated eigenvalues": (repeated_eigenvalues, "Kronecker"),
    "independent": (lambda: make_multitask(kind="independent"), "Independent"),
}


def both(model, folds, trend):
    normal = model.likelihood(model(*model.train_inputs))
    kind = MultitaskMultivariateNormal if len(normal.event_shape) == 2 else MultivariateNormal
    twin = kind(normal.mean, to_linear_operator(oracle.interleaved(normal)))
    with settings.observation_nan_policy("mask"):
        return [fold_residuals(x, model.train_targets, folds, trend, inputs=model.train_inputs) for x in (normal, twin)]


@pytest.mark.slow
@pytest.mark.parametrize("trend", [None, "linear"])
@pytest.mark.parametrize("folds", SHAPES)
@pytest.mark.parametrize("kind", MODELS)
def test_values_and_gradients_equal_the_dense_solver(kind, folds, trend, device):
    make, solver = MODELS[kind]
    model = make()
    fast, dense = both(model, SHAPES[folds], trend)
    assert [type(held_out_of(r).joint.system.solver).__name__ for r in (fast, dense)] == [
        f"{solver}Solver",
        "DenseSolver",
    ]

    def everything(r):
        scores = [r.score(name) for name in CRITERIA if (name, folds) != ("joint", "overlapping")]
        whole = [r.covariance(), r.fold_covariance(0), r.whitened().square().sum(-1), r.fold_chi_square().statistic]
        return [r.residuals, r.variance, *whole, *scores]

    actual, expected = everything(fast), everything(dense)
    for a, b in zip(actual, expected, strict=True):
        close(a, b)
    same_with_gradient(*(torch.cat([x.flatten() for x in xs]) for xs in (actual, expected)), model.parameters())


@pytest.mark.slow
@pytest.mark.parametrize("criterion", CRITERIA)
@pytest.mark.parametrize("missing_cell", [False, True])
@pytest.mark.parametrize("kind", ["inducing", "repeated eigenvalues", "independent"])
def test_second_derivatives_equal_differences_of_gradients(kind, missing_cell, criterion):
    model = MODELS[kind][0]()
    parameters = list(model.parameters())
    start = parameters_to_vector(parameters).detach()
    direction = torch.randn_like(start)
    if missing_cell:
        model.train_targets.view(-1)[4] = torch.nan

    def slope(step, **options):
        vector_to_parameters(start + step * direction, parameters)
        # Without trace_mode, GPyTorch's own isotropic kernels have no second derivative.
        with settings.trace_mode(), settings.observation_nan_policy("mask"):
            value = loss(model, folds=SHAPES["large"], criterion=criterion, trend="constant")
        return gradient(value, parameters, **options)

    expected = (slope(1e-6) - slope(-1e-6)) / 2e-6
    close(gradient(slope(0, create_graph=True) @ direction, parameters), expected, 1e-6)


@pytest.mark.parametrize("kind", ["inducing", "kronecker", "independent"])
@pytest.mark.parametrize("trend", [None, "linear"])
def test_whitened_values_have_identity_covariance(kind, trend):
    model = MODELS[kind][0]()
    normal = model.likelihood(model(*model.train_inputs))
    columns = torch.linalg.cholesky(oracle.interleaved(normal)).T.reshape(-1, *normal.event_shape)
    white = fold_residuals(normal, normal.mean + columns, 3, trend, inputs=model.train_inputs).whitened()
    close(white.T @ white, torch.eye(white.shape[1]))


def test_one_fold_of_sgpr_is_gpytorchs_bound_with_its_trace_term():
    model = sgpr()
    exact = ExactMarginalLogLikelihood(model.likelihood, model)(model(*model.train_inputs), model.train_targets)
    same_with_gradient(loss(model, folds=[range(14)]), exact, model.parameters())
    close(cross_validate(model.eval(), 3).score(), both(model.train(), 3, None)[1].score())


def test_a_sum_of_low_rank_kernels_stays_low_rank():
    model = make_gp(kernel=kernels.LinearKernel(active_dims=[1]) + kernels.RFFKernel(2, 2))
    (x,), y = model.train_inputs, model.train_targets
    covariance = sum(k(x).to_dense() for k in model.covar_module.kernels) + model.likelihood.noise * torch.eye(14)
    expected = oracle.Refit(model.mean_module(x), covariance, y, SHAPES["large"]).score("pseudo")
    same_with_gradient(loss(model, folds=SHAPES["large"], criterion="pseudo"), expected, model.parameters())
    assert type(held_out_of(cross_validate(model)).joint.system.solver).__name__ == "LowRankSolver"


def weight_space(root, noise, y, folds):
    """Ridge regression by QR without each fold, which loses no accuracy to small noise."""
    residuals, variance = torch.empty_like(y), torch.empty_like(y)
    for train, test in oracle.splits(folds, len(y)):
        q, r = torch.linalg.qr(torch.cat([root[train] / noise**0.5, torch.eye(root.shape[1])]))
        spread = torch.linalg.solve_triangular(r, root[test], upper=True, left=False)
        residuals[test] = y[test] - spread @ (q[: len(train)].T @ y[train]) / noise**0.5
        variance[test] = noise + spread.square().sum(1)
    return residuals, variance


@pytest.mark.parametrize(
    "folds", [Folds.kfold(60, 3, shuffle=False), Folds("loo", 60), Folds.kfold(60, 20, repeats=2)], ids=repr
)
@pytest.mark.parametrize("noise", [1e-2, 1e-10])
@pytest.mark.parametrize("leak", [1.0, 1e-6, 0.0])
def test_small_noise_and_a_fold_that_alone_knows_a_feature(leak, noise, folds):
    root = torch.randn(60, 5)
    root[1:, 0] *= leak
    y = root @ torch.randn(5) + noise**0.5 * torch.randn(60)
    covariance = LowRankRootLinearOperator(root) + DiagLinearOperator(torch.full((60,), noise))
    result = fold_residuals(MultivariateNormal(torch.zeros(60), covariance), y, folds)
    for j, fold in enumerate(folds):
        residuals, variance = (x[fold.copy()] for x in weight_space(root, noise, y, [fold]))
        assert ((result.residuals[result.fold == j] - residuals).abs() < 1e-8 * variance.sqrt()).all()
        close(result.variance[result.fold == j] / variance, torch.ones_like(variance))


class Largest(TorchDispatchMode):
    elements = factorised = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        tensors = [x._values() if x.is_sparse else x for x in tree_leaves(result) if isinstance(x, torch.Tensor)]
        sizes = [x.untyped_storage().nbytes() // 8 for x in tensors]
        self.elements = max([self.elements, *sizes])
        if "cholesky" in func.__name__:
            self.factorised = max(self.factorised, args[0].shape[-1])
        return result


@pytest.mark.slow
@pytest.mark.parametrize("folds", [2, "loo", [range(2000)]])
def test_low_rank_forms_no_matrix_of_the_size_of_a_fold(folds):
    model = sgpr(3000)
    with Largest() as largest:
        for criterion in CRITERIA:
            loss(model, folds=folds, criterion=criterion, trend="linear").backward()
        cross_validate(model, folds, "linear").summary()
    assert largest.elements <= 3001 * MOST_PROBES  # A fold's own matrix would have 1500² or more.


@pytest.mark.parametrize("kind", ["kronecker", "independent"])
def test_multitask_forms_no_matrix_of_all_rows_and_tasks(kind):
    model = make_multitask(40, 6, kind=kind)
    with Largest() as largest:
        for criterion in CRITERIA:
            loss(model, folds=5, criterion=criterion, trend="constant").backward()
        cross_validate(model, 5).summary()
    assert largest.factorised == 40
    assert largest.elements <= 6 * 40 * 40 * 2


def test_a_covariance_that_would_not_fit_is_refused():
    result = cross_validate(make_gp(400_000, kernel=kernels.LinearKernel()), 2)
    assert result.summary().rmse > 0
    for ask in (result.covariance, lambda: result.fold_covariance(0)):
        with pytest.raises(MemoryError, match="GiB"):
            ask()
