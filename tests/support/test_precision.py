"""Rounding is kept away, or else reported."""

import copy

import pytest
import torch
from gpytorch import constraints, kernels, likelihoods, means
from sklearn.model_selection import TimeSeriesSplit
from torch.utils._python_dispatch import TorchDispatchMode

from gpytorch_mfcv import cross_validate, predict, trend_coefficients

from ..helpers import GP, close, gradient, idle_refit, loss, make_gp, may_fit_nothing


class OwnMatern(kernels.MaternKernel):
    pass


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"neighbors": 20}, {"folds": TimeSeriesSplit(5)}], ids=str)
@pytest.mark.parametrize(
    "kernel", [kernels.RBFKernel, lambda: kernels.MaternKernel(0.5), OwnMatern, lambda: kernels.RFFKernel(10, 2)]
)
def test_float32_is_right(kernel, options):
    x = torch.rand(100, 2).repeat(2, 1) + 1e-4 * torch.randn(200, 2)
    types = []
    for lengthscale, noise in [(0.3, 0.1), (10, 1e-3), (10, 1e-4), (0.01, 1e-3), (0.01, 1e-4), (0.3, 1e-4)]:
        likelihood = likelihoods.GaussianLikelihood(noise_constraint=constraints.Positive())
        model = GP(x, torch.sin(6 * x).sum(-1) + 0.3 * torch.randn(200), likelihood, means.ZeroMean(), kernel())
        model.covar_module.lengthscale, likelihood.noise = lengthscale, noise
        exact = cross_validate(model.float().double(), **options)
        rounded = cross_validate(model.float(), **options)
        assert ((rounded.mean - exact.mean).abs() < 0.05 * exact.variance.sqrt()).all()
        types.append(rounded.mean.dtype)
    assert types[0] == torch.float32


def nearly_singular(kind=GP, noise=1.1e-4):
    x = torch.rand(400, 2)
    y = torch.sin(6 * x[:, 0]) + 0.01 * torch.randn(400)
    likelihood = likelihoods.GaussianLikelihood(noise_constraint=constraints.Positive()).initialize(noise=noise)
    kernel = kernels.ScaleKernel(kernels.RBFKernel()).initialize(outputscale=9.0)
    return kind(x, y, likelihood, means.ZeroMean(), kernel).float()


@may_fit_nothing
@pytest.mark.parametrize("noise", [1.1e-4, 1e-7], ids=["inaccurate", "singular"])
def test_what_float32_cannot_do_is_repeated_in_float64(noise):
    single = nearly_singular(noise=noise)
    double, new = copy.deepcopy(single).double(), torch.rand(5, 2).float()
    predictions = [predict(model, new, "linear").mean for model in (single, double)]
    close(*predictions)
    close(*(gradient(own, model.parameters()) for own, model in zip(predictions, (single, double), strict=True)), 1e-5)
    close(*(trend_coefficients(model, "linear").mean for model in (single, double)))
    results = [cross_validate(model, 10) for model in (single, double)]
    assert repr(results[0].summary()) == repr(results[1].summary())
    close(*(idle_refit(model, 3).standardized() for model in (single, double)))
    assert single.train_targets.dtype == single.likelihood.noise.dtype == torch.float32


def test_a_model_that_is_bound_to_float32_is_refused_there():
    class Casting(GP):
        def forward(self, x):
            return super().forward(x @ torch.eye(2, dtype=torch.float32))

    with pytest.raises(RuntimeError, match="ill-conditioned for float32.*raise the noise"):
        cross_validate(nearly_singular(Casting))


class Products(TorchDispatchMode):
    reduced = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        if "mm" in func.__name__:
            self.reduced += torch.get_float32_matmul_precision() != "highest" or args[0].dtype == torch.bfloat16
        return func(*args, **(kwargs or {}))


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{}, {"probes": 4}, {"neighbors": 9}, {"folds": TimeSeriesSplit(9, max_train_size=20)}], ids=str
)
@pytest.mark.parametrize("kernel", [kernels.RBFKernel, kernels.LinearKernel])
def test_autocast_and_tf32_reach_neither_pass(kernel, options):
    model = make_gp(150, kernel=kernel()).float()

    def everything():
        torch.manual_seed(0)
        value, result = loss(model, trend="constant", **options), cross_validate(model, 3, "linear")
        figures = [result.covariance(), result.whitened(), result.summary().rmse]
        figures.append(predict(model, torch.rand(3, 2), "linear").mean)
        return [value, gradient(value, model.parameters()), *figures]

    expected = everything()
    torch.set_float32_matmul_precision("medium")
    try:
        with torch.autocast("cpu", torch.bfloat16), Products() as products:
            found = everything()
            assert torch.is_autocast_enabled("cpu")
        assert torch.get_float32_matmul_precision() == "medium"
    finally:
        torch.set_float32_matmul_precision("highest")
    assert not products.reduced
    for a, b in zip(found, expected, strict=True):
        close(a, b, 1e-5)


def test_tf32_that_a_users_refit_turns_on_does_not_reach_the_loss():
    products = Products()

    def train(model):
        torch.set_float32_matmul_precision("medium")
        try:
            with products:
                loss(model, folds=3, probes=4).backward()
        finally:
            torch.set_float32_matmul_precision("highest")
        torch.optim.SGD(model.parameters(), lr=0.1).step()

    cross_validate(make_gp(40).float(), 2, refit=train)
    assert not products.reduced


def test_a_result_from_inference_mode_can_be_read_later():
    model = make_gp(600)
    with torch.inference_mode():
        result = cross_validate(model, "loo")
    close(result.covariance(), cross_validate(model, "loo").covariance())
