"""The route by nearest neighbours, against the exact route, gstat, and kriging each value in a loop."""

import copy
import json
import pickle
from pathlib import Path

import numpy as np
import pytest
import torch
from botorch.models import MultiTaskGP, SingleTaskGP
from botorch.models.transforms import Normalize
from gpytorch import kernels, likelihoods, means, settings
from linear_operator.utils.warnings import NumericalWarning

from gpytorch_mfcv import Folds, MultiFoldCVLoss, cross_validate, predict

from .. import oracle
from ..exact.test_against_dense import Largest, sgpr
from ..helpers import FOLDS, GP, close, data, figures_of, gradient, loss, make_gp, make_multitask, same_with_gradient
from ..models.test_models import Autoregressive, Hadamard

# Computed by krige.cv(nmax=) of the R package gstat 2.1.0 (Pebesma and Gräler).
GSTAT = json.loads((Path(__file__).parents[1] / "data" / "gstat.json").read_text())
CRITERIA = ["pseudo", "marginal", "log", "crps", "mse", lambda result: -(result.latent_variance * result.mean).sum(-1)]
pytestmark = pytest.mark.filterwarnings("ignore::botorch.exceptions.warnings.InputDataWarning")


class Deep(GP):
    def forward(self, x):
        return super().forward(self.network(x))


class Unbatched(kernels.Kernel):
    has_lengthscale = True

    def forward(self, x1, x2, diag=False, **params):
        entries = torch.exp(-((x1[:, None, :] - x2[None, :, :]) / self.lengthscale).square().sum(2))
        return entries.diagonal() if diag else entries


def deep(n=14):
    model = Deep(*data(n, 3), likelihoods.GaussianLikelihood(), means.ZeroMean(), kernels.RBFKernel())
    model.network = torch.nn.Sequential(torch.nn.Linear(3, 2), torch.nn.Tanh())
    return model


def several_targets():
    model = make_gp(batch=(2,))
    model.set_train_data(targets=torch.randn(3, 2, 14), strict=False)
    return model


def masked():
    model = make_gp()
    model.train_targets[[4, 9]] = torch.nan
    return model


MODELS = {
    "plain": make_gp,
    "batches": several_targets,
    "masked": masked,
    "noise per row": lambda: make_gp(likelihood=likelihoods.FixedNoiseGaussianLikelihood(0.1 + torch.rand(14))),
    "sum and product": lambda: make_gp(
        kernel=kernels.RQKernel() * kernels.PeriodicKernel(active_dims=[1]) + kernels.RFFKernel(2, 2)
    ),
    "own kernel": lambda: make_gp(kernel=kernels.ScaleKernel(Unbatched())),
    "inducing": sgpr,
    "deep": deep,
    "two inputs": lambda: Hadamard(likelihoods.GaussianLikelihood()),
}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("folds", "trend"), [*((name, None) for name in FOLDS), ("partition", "linear"), ("buffered", "constant")]
)
@pytest.mark.parametrize("kind", MODELS)
def test_with_every_row_as_a_neighbour_it_is_exact(kind, folds, trend, device):
    model, options = MODELS[kind](), {"folds": FOLDS[folds], "trend": trend}
    with settings.observation_nan_policy("mask"):
        values = [torch.stack([loss(model, criterion=c, neighbors=m, **options) for c in CRITERIA]) for m in (13, None)]
        local, exact = (figures_of(cross_validate(model, neighbors=m, **options)) for m in (13, None))
    same_with_gradient(*values, model.parameters())
    of_one_value = {"fold"} if exact["fold"].shape[-1] == 1 else set()  # whose covariance is its variance
    assert local.keys() == {"mean", "variance", "pseudo", "marginal", "chi", "latent"} | of_one_value
    for name, figures in local.items():
        close(figures, exact[name])


@pytest.mark.parametrize("trend", [None, "linear"])
@pytest.mark.parametrize("kind", MODELS)
def test_prediction_from_every_row_is_exact(kind, trend):
    model = MODELS[kind]()
    new = tuple(x[:5] * 0.9 if x.is_floating_point() else x[:5] for x in model.train_inputs)
    with settings.observation_nan_policy("mask"):
        local, exact = (predict(model, new, trend, neighbors=m) for m in (14, None))
    same_with_gradient(*(p.mean + 10 * p.variance for p in (local, exact)), model.parameters())
    close(local.confidence_region()[0], exact.confidence_region()[0])


def test_a_prediction_has_no_joint_covariance():
    marginals = predict(make_gp(), torch.rand(3, 2), "linear", neighbors=5)
    for name in ("covariance_matrix", "lazy_covariance_matrix", "sample"):
        with pytest.raises(AttributeError, match="no joint covariance"):
            getattr(marginals, name)


@pytest.mark.parametrize("case", GSTAT, ids=lambda case: case["name"])
def test_gstat_figures(case):
    kernel = kernels.ScaleKernel(kernels.MaternKernel(0.5, ard_num_dims=2))
    model = GP(
        torch.tensor(case["x"]), torch.tensor(case["y"]), likelihoods.GaussianLikelihood(), means.ConstantMean(), kernel
    )
    kernel.outputscale, kernel.base_kernel.lengthscale = case["outputscale"], torch.tensor(case["lengthscale"])
    model.likelihood.noise, model.mean_module.constant = case["noise"], float(case["mean"])
    result = cross_validate(model, case["labels"], case["trend"], neighbors=case["neighbors"])
    close(result.mean, case["cv_mean"], 1e-7)
    close(result.variance, case["cv_variance"], 1e-7)


@pytest.mark.parametrize("trend", [None, "linear"])
@pytest.mark.parametrize("make", [lambda: make_gp(40), lambda: deep(40)], ids=["ARD", "deep"])
def test_few_neighbours_equal_a_loop_over_rows(make, trend):
    model, folds, turn = make(), Folds.kfold(40, 3), np.random.RandomState(0).permutation(40)
    x, lazy = model.train_inputs[0], model(*model.train_inputs).lazy_covariance_matrix
    points = (lazy.x1 / getattr(lazy.kernel, "base_kernel", lazy.kernel).lengthscale).detach()

    def alone(chained):
        pairs = []
        for train, test in folds.split():
            for row in test:
                allowed = np.concatenate([train, test[turn[test] < turn[row]]]) if chained else train
                pairs.append((allowed[(points[allowed] - points[row]).norm(dim=1).argsort()[:7]], [row]))
        return oracle.refit(model, pairs, trend)

    for criterion, expected in (("pseudo", alone(True).score("pseudo")), ("crps", alone(False).score("crps"))):
        value = loss(model, folds=folds, criterion=criterion, trend=trend, neighbors=7)
        same_with_gradient(value, expected, model.parameters(), 1e-8)
    assert x.grad is None


def test_each_batch_member_has_its_own_neighbours():
    model = make_gp(40, batch=(2,))
    model.covar_module.base_kernel.lengthscale = torch.tensor([[[0.05, 1.0]], [[1.0, 0.05]]])
    result = cross_validate(model, 4, neighbors=4)
    for i in range(2):
        single = make_gp(xy=(model.train_inputs[0], model.train_targets[i]))
        for own, theirs in zip(single.parameters(), model.parameters(), strict=True):
            own.data = theirs.data[i]
        close(result.mean[i], cross_validate(single, 4, neighbors=4).mean)


def test_second_derivatives_and_gradients_of_a_trend():
    model, power = make_gp(), torch.tensor(1.5, requires_grad=True)
    parameters = [power, *model.parameters()]
    values = [loss(model, trend=lambda x: x**power, neighbors=m) for m in (13, None)]
    same_with_gradient(*values, parameters)
    direction = torch.randn(sum(p.numel() for p in parameters))
    close(*(gradient(gradient(value, parameters, create_graph=True) @ direction, parameters) for value in values))


@pytest.mark.parametrize("kind", ["outputs", "tasks"])
def test_botorch_transforms(kind):
    x, y = 30 * torch.rand(14, 2), 50 + 9 * torch.randn(14, 2)
    if kind == "tasks":
        x[:, 1] = torch.arange(14) % 2
        model = MultiTaskGP(x, y[:, :1], task_feature=1, input_transform=Normalize(2, indices=[0]))
    else:
        model = SingleTaskGP(x, y, 1 + torch.rand_like(y), input_transform=Normalize(2))
    local, exact = (figures_of(cross_validate(model, 3, "constant", neighbors=m)) for m in (13, None))
    for name, figures in local.items():
        close(figures, exact[name])
    ours, theirs = predict(model, x[:4], None, neighbors=14), model.posterior(x[:4])
    close(ours.mean.reshape(-1, 4).T, theirs.mean)
    close(ours.variance.reshape(-1, 4).T, theirs.variance)


@pytest.mark.filterwarnings("ignore:the kernel has changed since")
def test_neighbours_stay_fixed_until_updated_or_the_data_change():
    model = make_gp(60)
    mll, (x,) = MultiFoldCVLoss(model.likelihood, model, 3, neighbors=4), model.train_inputs

    def stale(mll):
        return mll(mll.model(*mll.model.train_inputs), mll.model.train_targets) != loss(
            model, folds=mll.folds, neighbors=4
        )

    changes = [mll.update_neighbors, lambda: setattr(mll, "folds", 4), lambda: x.mul_(1.01)]
    assert not stale(mll)
    for change, scales in zip(changes, ([0.02, 1.0], [1.0, 0.02], [0.02, 1.0]), strict=True):
        model.covar_module.base_kernel.lengthscale = torch.tensor(scales)
        assert stale(mll)
        assert stale(copy.deepcopy(mll))
        change()
        assert not stale(mll)


def test_a_neighbourhood_on_which_the_trend_loses_rank_borrows_rows():
    """Two far lines: no neighbourhood can tell the slope across them, nor the step between them."""
    x = torch.stack([torch.rand(60), (torch.arange(60) % 2) * 50.0], 1)
    model = make_gp(xy=(x, torch.sin(5 * x[:, 0])), mean=means.ZeroMean())
    result, exact = (cross_validate(model, 5, "linear", neighbors=m) for m in (12, None))
    assert ((result.mean - exact.mean).abs() < 0.5 * exact.variance.sqrt()).all()
    assert (result.variance >= exact.variance - 1e-9).all()
    before = predict(model, torch.tensor([[0.5, 20.0]]), "linear", neighbors=12)
    model.set_train_data(targets=model.train_targets + 3 * x[:, 1])
    close(cross_validate(model, 5, "linear", neighbors=12).residuals, result.residuals, 1e-7)
    close(predict(model, torch.tensor([[0.5, 20.0]]), "linear", neighbors=12).mean, before.mean + 60)
    with pytest.raises(ValueError, match="loses rank without fold 0"):
        cross_validate(model, x[:, 1], "linear", neighbors=12)


def test_duplicates_without_noise_get_jitter():
    x = torch.rand(20, 1).repeat(2, 1)
    with settings.min_fixed_noise(double_value=0.0):
        model = make_gp(xy=(x, x[:, 0]), likelihood=likelihoods.FixedNoiseGaussianLikelihood(torch.zeros(40)))
    with pytest.warns(NumericalWarning, match="jitter"):
        result = cross_validate(model, "loo", neighbors=5)
    assert result.residuals.abs().max() < 1e-3
    assert (result.variance > 0).all()


def test_correlated_noise():
    model = make_gp(likelihood=Autoregressive())
    same_with_gradient(loss(model, neighbors=13), loss(model), model.parameters())


def test_nothing_grows_with_the_square_of_the_rows():
    model = make_gp(6000)
    with Largest() as largest:
        loss(model, neighbors=5, trend="constant").backward()
        summary = cross_validate(model, neighbors=5).summary()
        predict(model, torch.rand(6000, 2), "linear", neighbors=5)
    assert largest.elements <= 6000 * 40
    assert "approximation" in repr(summary)
    assert "5 nearest neighbours" in repr(summary)


def test_a_result_compares_rescales_and_is_stored():
    model = make_gp()
    local, exact = (cross_validate(model, 3, "linear", neighbors=m).unstandardize(3, 2) for m in (13, None))
    assert local.compare(exact).difference.abs() < 1e-9
    close(local.to_frame()["mean"].to_numpy().copy(), exact.mean)
    for name, figures in figures_of(pickle.loads(pickle.dumps(local))).items():
        close(figures, figures_of(exact)[name])


def test_what_the_route_cannot_do_is_refused():
    class Centred(kernels.LinearKernel):
        def forward(self, x1, x2, **params):
            return (x1 - x1.mean(-2, keepdim=True)) @ (x2 - x2.mean(-2, keepdim=True)).mT

    model, result = make_gp(), cross_validate(make_gp(), neighbors=5)
    for bad in (0, -3, 2.5, True, "30"):
        for call in (loss, cross_validate, lambda m, **k: predict(m, torch.rand(2, 2), **k)):
            with pytest.raises((TypeError, ValueError), match="neighbors must be a positive int"):
                call(model, neighbors=bad)
    for ask in (
        result.covariance,
        result.whitened,
        lambda: result.score("joint"),
        lambda: loss(model, criterion="joint", neighbors=5),
    ):
        with pytest.raises(ValueError, match="neighbors="):
            ask()
    with pytest.raises(ValueError, match="neighbors=2 is too few for the trend"):
        cross_validate(model, trend="linear", neighbors=2)
    with pytest.raises(TypeError, match="multitask.*task column"):
        cross_validate(make_multitask(), neighbors=5)
    with pytest.raises(TypeError, match="Centred depend on rows other"):
        cross_validate(make_gp(kernel=Centred()), neighbors=5)
    with pytest.raises(MemoryError, match="neighbors="):
        cross_validate(make_gp(1_000_000, 1))
