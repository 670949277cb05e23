"""Kernels in tiles, against GPyTorch's own matrix."""

import tracemalloc

import numpy as np
import pytest
import torch
from gpytorch import kernels, likelihoods, means, settings
from gpytorch.distributions import MultivariateNormal

from gpytorch_mfcv import Folds, cross_validate, fold_residuals
from gpytorch_mfcv._support import memory
from gpytorch_mfcv.models.kernels.tiles import Tiled
from gpytorch_mfcv.results.result import held_out_of

from ..approximate.test_neighbors import Deep
from ..exact.test_against_dense import Largest
from ..helpers import close, data, gradient, loss, make_gp, make_multitask, same_with_gradient, unsettle

N, TWO = 300, torch.Size([2])
KERNELS = {
    "rbf": kernels.RBFKernel,
    "matern 1/2": lambda: kernels.MaternKernel(0.5),
    "matern 3/2": lambda: kernels.MaternKernel(1.5, ard_num_dims=2),
    "batch": lambda: kernels.ScaleKernel(kernels.MaternKernel(ard_num_dims=2, batch_shape=TWO)),
    "batch of scales": lambda: kernels.ScaleKernel(kernels.RQKernel(), batch_shape=TWO),
    "active_dims": lambda: (
        kernels.ScaleKernel(kernels.RBFKernel(active_dims=[1])) + kernels.MaternKernel(active_dims=[0])
    ),
    "product": lambda: kernels.ScaleKernel(
        kernels.PeriodicKernel(active_dims=[0]) * kernels.RQKernel() + kernels.LinearKernel()
    ),
    "with features": lambda: kernels.RFFKernel(3, 2) + kernels.SpectralMixtureKernel(2, 2),
    "polynomials": lambda: kernels.PolynomialKernel(2) * kernels.PiecewisePolynomialKernel() + kernels.ConstantKernel(),
    "shared": lambda: (kernel := kernels.RQKernel()) + kernels.ScaleKernel(kernel),
}


@pytest.fixture(autouse=True)
def _small_tiles(monkeypatch):
    monkeypatch.setattr(memory, "working_size", lambda device: 1)


def whole(model, criterion, **options):
    normal = model.likelihood(model(*model.train_inputs))
    twin = MultivariateNormal(normal.mean, normal.lazy_covariance_matrix.to_dense())
    return fold_residuals(twin, model.train_targets, inputs=model.train_inputs, **options).score(criterion)


def is_tiled(model):
    structure = held_out_of(cross_validate(model)).joint.system.structure
    return isinstance(getattr(structure, "inner", structure).matrix, Tiled)


@pytest.mark.parametrize("kind", KERNELS)
def test_values_and_gradients(kind, device):
    model = make_gp(N, kernel=KERNELS[kind]())
    assert is_tiled(model)
    same_with_gradient(loss(model, folds=7), whole(model, "blend", folds=7), model.parameters())


@pytest.mark.parametrize("kind", ["rbf", "matern 3/2", "batch", "product"])
def test_gradients_on_the_inputs_under_a_mask_and_second_derivatives(kind):
    model = unsettle(Deep(*data(150, 3), likelihoods.GaussianLikelihood(), means.ZeroMean(), KERNELS[kind]()))
    model.network = torch.nn.Linear(3, 2)
    model.train_targets[[3, 140]] = torch.nan
    parameters = list(model.parameters())
    direction = torch.randn(sum(p.numel() for p in parameters))
    with settings.observation_nan_policy("mask"):
        values = loss(model, criterion="crps", trend="linear"), whole(model, "crps", trend="linear")
    same_with_gradient(*values, parameters)
    if kind != "product":  # cdist, under the periodic kernel, has no second derivative
        close(
            *(gradient(gradient(value, parameters, create_graph=True) @ direction, parameters) for value in values),
            1e-7,
        )


def test_a_subclass_is_evaluated_whole():
    class Standardising(kernels.RBFKernel):
        def forward(self, x1, x2, **params):
            return super().forward(x1 / x1.std(), x2 / x1.std(), **params)

    model = make_gp(N, kernel=kernels.ScaleKernel(Standardising()) + kernels.MaternKernel())
    assert not is_tiled(model)
    same_with_gradient(loss(model), whole(model, "blend"), model.parameters())


def test_independent_outputs_are_tiled_too():
    assert is_tiled(make_multitask(N, kind="independent"))


def test_a_hook_on_a_parameter_runs_once():
    model, calls = make_gp(N, kernel=kernels.RQKernel()), []
    model.covar_module.raw_alpha.register_hook(calls.append)
    loss(model).backward()
    assert len(calls) == 1


def test_a_step_without_a_graph_holds_one_matrix_and_frees_it_on_the_way_back():
    model = make_gp(1200)
    tracemalloc.start()
    try:
        value = loss(model, folds=24)
        value.backward()
        left, peak = np.array(tracemalloc.get_traced_memory()) / (8 * 1200**2)
    finally:
        tracemalloc.stop()
    assert 1 < peak < 1.4
    assert left < 0.1


def test_a_step_makes_one_matrix_of_all_rows(by_torch):
    by_torch()

    class Matrices(Largest):
        made = frozenset()

        def __torch_dispatch__(self, func, types, args=(), kwargs=None):
            result = func(*args, **(kwargs or {}))
            if isinstance(result, torch.Tensor) and result.numel() >= 600**2:
                self.made |= {result.untyped_storage().data_ptr()}
            return result

    model = make_gp(600)
    with Matrices() as matrices:
        loss(model, folds=Folds.kfold(600, 12)).backward()
    assert len(matrices.made) == 1


def test_a_result_does_not_follow_later_changes_to_the_model():
    model = make_gp(N, kernel=KERNELS["product"]())
    expected, result = cross_validate(model).whitened(), cross_validate(model)
    unsettle(model).train_inputs[0].zero_()
    assert torch.equal(result.whitened(), expected)
