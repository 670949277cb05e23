"""Fitting again in each fold, against a loop of fresh models."""

import copy
import pickle

import gpytorch
import numpy as np
import pytest
import torch
from botorch.fit import fit_gpytorch_mll
from botorch.models import KroneckerMultiTaskGP, MultiTaskGP, SingleTaskGP
from botorch.models.transforms import ChainedOutcomeTransform, Log, Normalize, Standardize, Warp
from gpytorch import kernels, likelihoods, means, priors, settings
from gpytorch.mlls import ExactMarginalLogLikelihood

from gpytorch_mfcv import Folds, MultiFoldCVLoss, cross_validate, plots, predict
from gpytorch_mfcv.fitting.optimise import lbfgs, together

from ..approximate.test_neighbors import masked
from ..exact.test_against_dense import sgpr
from ..helpers import FOLDS, GP, close, data, figures_of, idle_refit, make_gp, make_multitask, may_fit_nothing
from ..models.test_models import Autoregressive, Hadamard

pytestmark = pytest.mark.filterwarnings("ignore::botorch.exceptions.warnings.InputDataWarning")
UNEQUAL = [range(4), range(4, 7), range(7, 14)]


def plain(x, y, batch=(), mean=means.ConstantMean):
    shape = torch.Size(batch)
    base = kernels.MaternKernel(batch_shape=shape, lengthscale_prior=priors.GammaPrior(3.0, 6.0))
    likelihood = likelihoods.GaussianLikelihood(priors.GammaPrior(2.0, 10.0), batch_shape=shape)
    return GP(x, y, likelihood, mean(batch_shape=shape), kernels.ScaleKernel(base, priors.GammaPrior(2.0, 2.0)))


BOTORCH = {
    "one output": lambda x, y: SingleTaskGP(x, y[:, :1], input_transform=Normalize(2)),
    "two outputs with noise": lambda x, y: SingleTaskGP(x, y, 0.1 + x / 50, input_transform=Normalize(2)),
    "tasks": lambda x, y: MultiTaskGP(torch.cat([x / 20, (x[:, :1] > 10).double()], 1), y[:, :1], -1),
    "warped": lambda x, y: SingleTaskGP(
        x / 20,
        y[:, :1],
        input_transform=Warp(
            2,
            [0],
            bounds=torch.tensor([[0.0, 0], [1, 1]]),
            concentration0_prior=priors.LogNormalPrior(0.0, 0.5),
            concentration1_prior=priors.LogNormalPrior(0.0, 0.5),
        ),
    ),
}


def raw(n=14):
    x = 20 * torch.rand(n, 2)
    return x, 50 + 3 * torch.sin(x / 4) + 0.3 * torch.randn(n, 2)


@pytest.fixture
def batches(monkeypatch):
    """Whether each chunk of folds was fitted as one batch. However few they are, a batch is tried first."""
    monkeypatch.setattr(together, "CROWD", 2)
    seen, check = [], together._checked_batch
    monkeypatch.setattr(together, "_checked_batch", lambda *args: seen.append(check(*args)) or seen[-1])
    return seen


@pytest.mark.parametrize("kind", ["one output", "two outputs with noise"])
@pytest.mark.filterwarnings("ignore:Unknown solver options")  # of the peer, in BoTorch before 0.18
def test_botorch_models_equal_a_fresh_model_for_each_fold(kind, batches):
    (x, y), make = raw(), BOTORCH[kind]
    result = cross_validate(make(x, y), UNEQUAL, refit=True)
    assert batches[0] is not None
    for j, (train, test) in enumerate(result.folds.split()):
        model = make(x[train], y[train])
        fit_gpytorch_mll(
            ExactMarginalLogLikelihood(model.likelihood, model),
            optimizer_kwargs={
                "options": {"ftol": 1e-14, "gtol": 1e-8} | ({} if kind == "one output" else {"factr": None})
            },
        )
        posterior = model.posterior(x[test])
        close(result.mean[..., result.fold == j].reshape(-1, len(test)).T - 50, posterior.mean - 50, 1e-3)
        close(result.latent_variance[..., result.fold == j].reshape(-1, len(test)).T, posterior.variance, 1e-3)


def test_a_trend_is_fitted_by_reml():
    x, y = data()
    result = cross_validate(plain(x, y, mean=means.ZeroMean), UNEQUAL, "linear", refit=True)
    model = plain(x[4:], y[4:], mean=means.ZeroMean)
    mll = MultiFoldCVLoss(model.likelihood, model, criterion="marginal", trend="linear")
    optimiser = torch.optim.LBFGS(model.parameters(), max_iter=200, line_search_fn="strong_wolfe")

    def closure():
        optimiser.zero_grad()
        # The loss has the criterion and the priors per observation, as a fit does.
        value = -mll(model(x[4:]), y[4:])
        value.backward()
        return value

    optimiser.step(closure)
    expected = model.likelihood(predict(model, x[:4], "linear"))
    close(result.mean[:4], expected.mean, 1e-3)
    close(result.fold_covariance(0), expected.covariance_matrix, 1e-3)
    close(
        result.fold_chi_square().statistic[0],
        (y[:4] - expected.mean) @ expected.covariance_matrix.inverse() @ (y[:4] - expected.mean),
        1e-3,
    )


@pytest.mark.slow
@pytest.mark.parametrize("trend", [None, "linear", torch.linspace(1, 2, 14, dtype=torch.float64)])
@pytest.mark.parametrize("batch", [(), (2,)])
def test_the_batch_and_the_loop_agree(batch, trend, batches, monkeypatch, device):
    model = plain(*data(batch=batch), batch, means.ZeroMean)
    model.train_targets[..., 5] = torch.nan
    with settings.observation_nan_policy("mask"):
        at_once = cross_validate(model, FOLDS["buffered"], trend, refit=True)
        assert batches[0] is not None
        monkeypatch.setattr(together, "MOST_RUNS", 1)
        in_turn = cross_validate(model, FOLDS["buffered"], trend, refit=True)
    for name, figures in figures_of(at_once).items():
        close(figures, figures_of(in_turn)[name], 1e-4)


def test_a_model_that_mixes_the_batch_goes_in_turn(batches, monkeypatch):
    class Centring(GP):
        def forward(self, x):
            return super().forward(x / x.std())

    model = plain(*data())
    model.__class__ = Centring
    result = cross_validate(model, 2, refit=True)
    assert batches == [None]
    monkeypatch.setattr(together, "MOST_RUNS", 1)
    close(result.mean, cross_validate(model, 2, refit=True).mean)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The fit is held back")
@pytest.mark.parametrize("kind", [*BOTORCH, "logged"])
def test_a_folds_targets_do_not_reach_its_predictions(kind):
    (x, y), results = raw(), []
    for wild in (0, 300):
        torch.manual_seed(1)
        y[:4] += wild
        if kind == "logged":
            model = SingleTaskGP(x / 20, y[:, :1], outcome_transform=ChainedOutcomeTransform(a=Log(), b=Standardize(1)))
            results.append(cross_validate(model, UNEQUAL, refit=True))
        else:
            results.append(cross_validate(BOTORCH[kind](x, y), UNEQUAL, refit=True))
    close(*(result.mean[..., :4] for result in results), 1e-7)
    close(*(result.variance[..., :4] for result in results), 1e-4)
    assert (results[0].mean[..., 4:] - results[1].mean[..., 4:]).abs().max() > 1


MODELS = {
    "batch": lambda: make_gp(batch=(2,)),
    "masked": masked,
    "noise per row": lambda: make_gp(
        likelihood=likelihoods.FixedNoiseGaussianLikelihood(0.1 + torch.rand(14), learn_additional_noise=True)
    ),
    "correlated noise": lambda: make_gp(likelihood=Autoregressive()),
    "multitask": lambda: make_multitask(kind="by task"),
    "inducing": sgpr,
    "two inputs": lambda: Hadamard(likelihoods.HadamardGaussianLikelihood(3)),
}


@pytest.mark.slow
@pytest.mark.parametrize(("folds", "trend"), [("partition", None), ("overlapping", "constant"), ("buffered", "linear")])
@pytest.mark.parametrize("kind", MODELS)
@may_fit_nothing
def test_a_function_that_does_nothing_gives_the_fixed_answer(kind, folds, trend):
    model = MODELS[kind]()
    with settings.observation_nan_policy("mask"):
        idle, fixed = (assess(model, FOLDS[folds], trend) for assess in (idle_refit, cross_validate))
    figures = figures_of(pickle.loads(pickle.dumps(idle)))
    assert figures.keys() == {"mean", "variance", "fold", "pseudo", "chi", "latent"}
    for name, values in figures.items():
        close(values, figures_of(fixed)[name])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The fit (did not converge|ended flat)")
@pytest.mark.parametrize(
    "make",
    [
        lambda: make_multitask(20, 2),
        lambda: make_multitask(20, 2, kind="independent"),
        lambda: sgpr(20),
        lambda: KroneckerMultiTaskGP(*data(20, tasks=(2,))),
        lambda: make_gp(20).float(),
    ],
)
def test_other_models_are_fitted_and_left_untouched(make):
    model = make().eval()
    before = copy.deepcopy(model.state_dict())
    with torch.inference_mode():
        result = cross_validate(model, 2, refit=True)
    assert result.score().isfinite()
    assert (result.mean - cross_validate(model, 2).mean).abs().max() > 1e-3
    assert not model.training
    assert all(torch.equal(value, before[name]) for name, value in model.state_dict().items())
    assert all(parameter.grad is None for parameter in model.parameters())


def test_a_function_gets_the_training_rows_alone_and_lists_are_served():
    members, seen, noise = [make_gp(), make_gp()], [], torch.rand(14)

    def note(model, rows):
        seen.append((model.training, model.train_targets, rows))
        model.likelihood.noise = 0.1

    results = cross_validate(gpytorch.models.IndependentModelList(*members), 2, refit=note)
    for (training, targets, rows), (train, _) in zip(seen, results[0].folds.split(), strict=False):
        assert training
        assert np.array_equal(rows, train)
        assert torch.equal(targets, members[0].train_targets[train])
    model = plain(*data())
    result = cross_validate(model, 2, refit=True, noise=noise)
    close(result.variance - result.latent_variance, noise)


def test_failures_are_named_by_their_fold(monkeypatch):
    def failing(model):
        raise ArithmeticError("no luck")

    model, labels = plain(*data()), ["north", "south"] * 7
    with pytest.raises(RuntimeError, match=r"fold 0 \(label north\) failed: ArithmeticError: no luck"):
        cross_validate(model, labels, refit=failing)
    monkeypatch.setattr(lbfgs, "MOST_ITERATIONS", 1)
    with pytest.warns(UserWarning, match=r"did not converge in fold 0 \(label north\), fold 1"):
        assert "did not converge" in repr(cross_validate(model, labels, refit=True).summary())
    model.covar_module.raw_outputscale.data.fill_(torch.nan)
    with pytest.raises(RuntimeError, match="fit of fold 0 .* failed.*NaN"):
        cross_validate(model, labels, refit=True)


def test_what_the_route_lacks_is_refused():
    model = plain(*data())
    result = cross_validate(model, 3, refit=True)
    for ask in (result.covariance, result.chi_square, lambda: result.score("joint"), lambda: plots.correlation(result)):
        with pytest.raises(ValueError, match="refit="):
            ask()
    assert result.summary().chi_square is None
    with pytest.raises(TypeError, match="refit must be"):
        cross_validate(model, refit="yes")
    with pytest.raises(ValueError, match="nothing to fit in fold 0"):
        cross_validate(model, Folds([range(14)], 14), refit=True)


@pytest.mark.parametrize("options", [{"refit": True}, {"neighbors": 4}, {}])
def test_progress_can_be_forced_on_and_off(options, capsys):
    for progress in (True, False, None):
        cross_validate(plain(*data()), 2, progress=progress, **options)
        assert ("100%" in capsys.readouterr().err) == bool(progress)


def test_the_summary_suggests_a_refit_when_rows_are_few():
    assert "refit=True" in repr(cross_validate(make_gp(30, 6)).summary())
    assert "refit=True" not in repr(cross_validate(make_gp(100)).summary())
    assert "flattered" in cross_validate(make_gp(30, 6)).summary().flags
