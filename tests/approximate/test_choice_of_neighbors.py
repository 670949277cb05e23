"""Which rows are neighbours, and whether the route notices when they do not suffice."""

import pickle
import re
import warnings
from unittest import mock

import gpytorch
import pytest
import torch
from gpytorch import kernels, likelihoods

from gpytorch_mfcv import Folds, Informative, MultiFoldCVLoss, cross_validate, predict
from gpytorch_mfcv.approximate.neighbors import local_kriging

from ..exact.test_against_dense import Largest
from ..helpers import close, clustered, gradient, loss, make_gp, sampled_gp, with_values
from ..support.test_device import Count


def assessed(model, folds, neighbors=30, trend=None):
    """The expected RMSE over the exact one, the figure that the summary gives for it, and any warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = cross_validate(model, folds, trend, neighbors=neighbors)
    ratio = (result.variance.mean() / cross_validate(model, folds, trend).variance.mean()).sqrt().item()
    stated = float(re.search(r"(\d+\.\d+) times", result.notes[0])[1])
    return ratio, stated, " ".join(str(item.message) for item in caught)


def seasonal():
    season = with_values(kernels.PeriodicKernel(), period_length=86_400.0 * 5, lengthscale=0.3)
    decay = with_values(kernels.RBFKernel(), lengthscale=1e7)
    local = with_values(kernels.ScaleKernel(with_values(kernels.MaternKernel(), lengthscale=2e4)), outputscale=0.1)
    time = 1.7e9 + 3600 * torch.arange(800.0)[:, None]
    return sampled_gp(time, season * decay + local, 0.05), Folds.forecasts(time, 3600 * 50)


def spectral():
    kernel = kernels.SpectralMixtureKernel(1)
    with_values(kernel, mixture_means=[[[1 / 100]]], mixture_scales=[[[1e-4]]], mixture_weights=[1.0])
    return sampled_gp(torch.arange(700.0)[:, None], kernel, 0.1), Folds.forecasts(range(700), 60, 4)


def many_tasks():
    tasks = with_values(
        kernels.IndexKernel(40, active_dims=[1]), var=torch.ones(40), covar_factor=torch.full((40, 1), 0.2)
    )
    x = torch.cartesian_prod(torch.arange(15.0), torch.arange(40.0))
    return sampled_gp(x, with_values(kernels.MaternKernel(1.5, active_dims=[0]), lengthscale=30.0) * tasks), 10


class Stretched(kernels.Kernel):
    def forward(self, x1, x2, **params):
        scale = x1.new_tensor([20.0, 1e-4])
        return torch.exp(-self.covar_dist(x1 * scale, x2 * scale, **params))


def own_kernel():
    return sampled_gp(torch.rand(500, 2) * torch.tensor([1.0, 1000.0]), Stretched()), 10


@pytest.mark.parametrize("case", [seasonal, spectral, many_tasks, own_kernel])
def test_the_search_follows_the_kernel_and_is_quiet(case):
    ratio, stated, warned = assessed(*case())
    assert ratio < 1.1
    assert stated == pytest.approx(ratio, abs=0.04)
    assert not warned


@pytest.mark.slow
@pytest.mark.parametrize("trend", [None, "linear"])
def test_crowded_sites_warn_and_informative_rows_cure_them(trend):
    site, x = clustered(15, 100, 0.002)
    model = sampled_gp(x, with_values(kernels.MaternKernel(), lengthscale=0.8))
    ratio, stated, warned = assessed(model, site, 30, trend)
    assert stated == pytest.approx(ratio, rel=0.25)
    assert ratio > 1.3
    assert "Informative" in warned
    assert assessed(model, site, Informative(30), trend)[0] < 1.2


def test_predict_and_matching_check_themselves_too():
    model = sampled_gp(clustered(10, 60, 0.002)[1], with_values(kernels.MaternKernel(), lengthscale=0.8))
    new = torch.rand(200, 2)
    for call in (lambda: predict(model, new, None, neighbors=10), lambda: Folds.matching(model, new, neighbors=10)):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            call()
        assert any("leave information unused" in str(item.message) for item in caught)


def test_informative_rows_never_read_the_targets_and_all_of_them_are_exact():
    model = make_gp(40)
    close(cross_validate(model, 4, "linear", neighbors=Informative(39)).mean, cross_validate(model, 4, "linear").mean)
    before = cross_validate(model, 4, neighbors=Informative(5)).variance
    model.set_train_data(targets=torch.randn(40))
    assert torch.equal(cross_validate(model, 4, neighbors=Informative(5)).variance, before)


def test_tied_inputs_give_the_variances_of_a_loop():
    x = torch.rand(6, 2).repeat(50, 1)
    model = sampled_gp(x, with_values(kernels.RBFKernel(), lengthscale=0.3), noise=0.2)
    close(cross_validate(model, "loo", neighbors=7).variance, torch.full((300,), 0.2 + 1 / (1 + 7 / 0.2)))


@pytest.mark.slow
def test_the_hadamard_model_says_what_to_write():
    class Hadamard(gpytorch.models.ExactGP):
        def __init__(self):
            inputs = (torch.rand(3000, 2), torch.randint(3, (3000, 1)))
            super().__init__(inputs, torch.randn(3000), likelihoods.GaussianLikelihood())
            self.place = kernels.MaternKernel()
            self.task = kernels.IndexKernel(3)

        def forward(self, x, i):
            return gpytorch.distributions.MultivariateNormal(0 * x[:, 0], self.place(x).mul(self.task(i)))

    with pytest.warns(UserWarning, match="Let forward return one kernel.*IndexKernel"):
        cross_validate(Hadamard(), neighbors=8)
    x = torch.cat([torch.rand(3000, 2), torch.randint(3, (3000, 1))], 1)
    kernel = kernels.MaternKernel(active_dims=[0, 1]) * kernels.IndexKernel(3, active_dims=[2])
    with Largest() as largest:
        cross_validate(make_gp(xy=(x, torch.randn(3000)), kernel=kernel), neighbors=8)
    assert largest.elements < 3000**2 / 10


def test_stale_neighbours_warn_once():
    model = sampled_gp(torch.rand(400, 5), kernels.RBFKernel(ard_num_dims=5))
    mll = MultiFoldCVLoss(model.likelihood, model, 5, "log", neighbors=15)

    def step():
        return mll(model(*model.train_inputs), model.train_targets)

    step()
    model.covar_module.lengthscale = torch.tensor([9, 9, 0.05, 9, 9])
    with pytest.warns(UserWarning, match="update_neighbors"):
        stale = step()
    close(step(), stale)
    mll.update_neighbors()
    close(step(), loss(model, folds=5, criterion="log", neighbors=15))


@pytest.mark.slow
@pytest.mark.parametrize("criterion", ["pseudo", "log", "crps", "marginal"])
def test_minibatches_are_unbiased_and_follow_the_global_seed(criterion):
    model = make_gp(60)
    options = {"folds": 6, "criterion": criterion, "neighbors": 6}
    mll = MultiFoldCVLoss(model.likelihood, model, batch_size=20, **options)

    def with_gradient(value):
        return torch.cat([value.detach()[None], gradient(value, model.parameters())])

    def draw():
        return with_gradient(mll(model(*model.train_inputs), model.train_targets))

    torch.manual_seed(5)
    draws = torch.stack([draw() for _ in range(150)])
    error = draws.mean(0) - with_gradient(loss(model, **options))
    assert (error.abs() <= 4 * draws.std(0) / 150**0.5).all()
    assert draws[:, 0].std() > 0
    torch.manual_seed(5)
    close(draw(), draws[0])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"neighbors": None}, "needs neighbors="),
        ({"criterion": "marginal", "trend": "constant"}, "REML"),
        ({"criterion": lambda result: result.score()}, "mean over rows"),
        ({"batch_size": 0}, "positive"),
    ],
)
def test_minibatches_refuse_what_is_no_mean_over_rows(options, message):
    with pytest.raises(ValueError, match=message):
        loss(make_gp(), **{"neighbors": 3, "batch_size": 4} | options)


@pytest.mark.slow
@pytest.mark.parametrize("nu", [0.5, 1.5, 2.5])
@pytest.mark.parametrize("trend", [None, "constant", "linear"])
def test_the_compiled_loops_equal_torch(nu, trend, compile_always):
    kernel = (
        kernels.ScaleKernel(kernels.MaternKernel(nu, ard_num_dims=2)) + kernels.RBFKernel() + kernels.PeriodicKernel()
    )
    model = make_gp(150, kernel=kernel)
    new = torch.rand(7, 2)

    def assessed():
        with torch.no_grad():
            result = cross_validate(model, 4, trend, neighbors=11)
            predicted = predict(model, new, trend, neighbors=11)
        return result.mean, result.variance, result.score("log"), predicted.mean, predicted.variance

    expected = loss(model, criterion="log", neighbors=11, trend=trend)
    by_torch = assessed()
    compile_always()
    with mock.patch.object(local_kriging._Krige, "apply", side_effect=AssertionError):
        value = loss(model, criterion="log", neighbors=11, trend=trend)
    for ours, theirs in zip(assessed(), by_torch, strict=True):
        close(ours, theirs)
    close(value, expected)
    close(*(gradient(x, model.parameters()) for x in (value, expected)), 1e-7)


def test_pickling_runs_no_pass_over_the_rows():
    result = cross_validate(make_gp(100), 4, neighbors=8)
    with Count() as count:
        stored = pickle.dumps(result)
    assert not any("cholesky" in name or "exp" in name.split("_") for name in count.operations)
    close(pickle.loads(stored).score(), result.score())
