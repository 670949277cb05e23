"""Every error names its cause, and leaves the model as it was."""

import gpytorch
import pytest
import torch
from gpytorch import kernels, likelihoods, means, settings
from gpytorch.distributions import MultivariateNormal
from linear_operator import to_linear_operator
from linear_operator.utils.errors import NanError, NotPSDError
from linear_operator.utils.warnings import NumericalWarning

from gpytorch_mfcv import MultiFoldCVLoss, cross_validate, fold_residuals
from gpytorch_mfcv.exact.algebra.factorisation import Blocks
from gpytorch_mfcv.exact.formula import fold_errors
from gpytorch_mfcv.folds.bucket import Bucket

from .helpers import FOLDS, GP, loss, make_gp, make_multitask

ROUTES = [loss, cross_validate]


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize(
    ("folds", "message"),
    [
        ([[0, 1], [13, 14]], "fold 1 holds index 14, but there are 14 rows"),
        ([[0], [-1]], "fold 1 holds the negative index -1"),
        ([[3, 3]], "fold 0 has index 3 repeated"),
        ([[0], []], "fold 1 is empty"),
        ([], "folds is empty"),
        ([0, 1] * 5, "10 labels, but the data have 14 rows"),
        (["a"] * 13 + [None], "label of row 13 is missing"),
        (torch.tensor([0.0, float("nan")] * 7), "label of row 1 is missing"),
        (1, "at least 2, got 1"),
        (15, "15 folds from 14 rows"),
        ("kfold", "unknown folds 'kfold'"),
        (2.5, "got the float 2.5"),
        (True, "got the bool"),
        ([[0.5, 1.0]], "integer indices"),
        ([torch.rand(14) < 2], "boolean mask"),
        ([([0, 1], [1, 2])], "index 1 in both its train and its test half"),
        (torch.zeros(14, 1, dtype=torch.long), r"flatten it to \(14,\)"),
    ],
)
def test_bad_folds(route, folds, message):
    model = make_gp()
    before = {key: value.clone() for key, value in model.state_dict().items()}
    with pytest.raises((ValueError, TypeError), match=message):
        route(model, folds=folds)
    assert model.training
    assert all(torch.equal(value, before[key]) for key, value in model.state_dict().items())


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda y: y[:, None], r"shape \(14, 1\).*squeeze"),
        (lambda y: y[:10], r"shape \(10,\)"),
        (lambda y: y.index_fill(0, torch.tensor(3), torch.nan), 'NaN at index 3.*"mask"'),
        (lambda y: y.index_fill(0, torch.tensor(5), -torch.inf), r"infinite \(-inf\) at index 5"),
    ],
)
def test_bad_targets(route, spoil, message):
    model = make_gp()
    model.set_train_data(targets=spoil(model.train_targets), strict=False)
    with pytest.raises(ValueError, match=message):
        route(model)


@pytest.mark.parametrize("route", ROUTES)
def test_bad_inputs_and_hyperparameters(route):
    model = make_gp()
    model.train_inputs[0][2, 1] = torch.inf
    with pytest.raises(ValueError, match=r"input is infinite \(inf\) at index \(2, 1\)"):
        route(model)
    for name in ("mean_module.raw_constant", "covar_module.raw_outputscale", "likelihood.noise_covar.raw_noise"):
        model = make_gp()
        model.get_parameter(name).data.fill_(torch.nan)
        with pytest.raises(NanError, match="NaN or infinite"):
            route(model)


@pytest.mark.parametrize("route", ROUTES)
def test_fixed_noise_of_the_wrong_length(route):
    with pytest.raises(ValueError, match=r"noise has shape \(9,\), but there are 14"):
        route(make_gp(likelihood=likelihoods.FixedNoiseGaussianLikelihood(torch.ones(9))))


def test_noise_that_gpytorch_would_ignore():
    with pytest.raises(ValueError, match="ignores noise="):
        cross_validate(make_multitask(), noise=torch.ones(42))


def test_unknown_names():
    model = make_gp()
    with pytest.raises(ValueError, match="unknown criterion 'rmse'.*'crps'"):
        MultiFoldCVLoss(model.likelihood, model, criterion="rmse")
    with pytest.raises(ValueError, match="unknown trend 'cubic'"):
        MultiFoldCVLoss(model.likelihood, model, trend="cubic")
    with pytest.raises(ValueError, match="unknown method 'map'"):
        cross_validate(model).scale_estimate("map")
    with pytest.raises(TypeError, match="must return a tensor"):
        loss(model, criterion=lambda result: 1.0)


def test_joint_refuses_overlap():
    with pytest.raises(ValueError, match="overlap.*singular"):
        loss(make_gp(), folds=FOLDS["overlapping"], criterion="joint")


def test_the_loss_refuses_a_posterior():
    model = make_gp().eval()
    with pytest.raises(RuntimeError, match=r"eval mode.*model\.train\(\)"):
        MultiFoldCVLoss(model.likelihood, model)(model(torch.rand(14, 2)), model.train_targets)


def test_unsupported_models_are_refused_by_name():
    class Variational(gpytorch.models.ApproximateGP):
        def __init__(self):
            distribution = gpytorch.variational.CholeskyVariationalDistribution(3)
            super().__init__(gpytorch.variational.VariationalStrategy(self, torch.rand(3, 1), distribution))

    with pytest.raises(TypeError, match="Gaussian likelihood, got BernoulliLikelihood"):
        MultiFoldCVLoss(likelihoods.BernoulliLikelihood(), make_gp())
    with pytest.raises(TypeError, match="variational.*InducingPointKernel"):
        MultiFoldCVLoss(likelihoods.GaussianLikelihood(), Variational())
    with pytest.raises(TypeError, match="variational.*data="):
        cross_validate(Variational())
    with pytest.raises(TypeError, match="KeOps"):
        cross_validate(make_gp(kernel=kernels.ScaleKernel(kernels.keops.RBFKernel())))


@pytest.mark.parametrize("route", ROUTES)
def test_a_dense_problem_too_large_says_what_it_needs_before_allocating(route):
    with pytest.raises(MemoryError, match=r"1,000,000 values needs about [\d,.]+ GiB.*InducingPointKernel"):
        route(make_gp(1_000_000, 1))
    with pytest.raises(MemoryError, match="GiB"):
        route(make_multitask(300_000))


@pytest.mark.filterwarnings("ignore:the covariance is too ill-conditioned")
def test_a_singular_covariance_gets_jitter_and_then_an_error():
    def normal(matrix):
        return MultivariateNormal(torch.zeros(4), to_linear_operator(matrix))

    with pytest.warns(NumericalWarning, match="added jitter"):
        result = fold_residuals(normal(torch.ones(4, 4)), torch.zeros(4), 2)
    assert (result.variance > 0).all()
    with pytest.warns(NumericalWarning, match="added jitter"), pytest.raises(NotPSDError, match="float64.*noise"):
        fold_residuals(normal(torch.ones(4, 4) - 0.1 * torch.eye(4)), torch.zeros(4), 2)


@pytest.mark.filterwarnings("ignore:.*added jitter")
@pytest.mark.parametrize("size", [1, 2])
def test_a_singular_fold_block_is_a_not_psd_error(size):
    with pytest.raises(NotPSDError, match="fold's block.*Use float64"):
        fold_errors(Blocks(Bucket.single(torch.arange(size)), -torch.eye(size)[None]), torch.ones(1, size, 1))


@pytest.mark.filterwarnings("ignore::linear_operator.utils.warnings.NumericalWarning")
@pytest.mark.parametrize("trend", [None, "linear"])
@pytest.mark.parametrize("folds", ["loo", 2, 10])
def test_duplicates_in_float32_never_give_a_negative_variance_or_nan(folds, trend):
    for seed in range(10):
        torch.manual_seed(seed)
        x = torch.rand(20, 1).repeat(2, 1)
        with settings.min_fixed_noise(float_value=0.0, double_value=0.0):
            likelihood = likelihoods.FixedNoiseGaussianLikelihood(torch.full((40,), 1e-9))
        model = GP(x, x[:, 0].sin(), likelihood, means.ZeroMean(), kernels.RBFKernel()).float()
        try:
            result = cross_validate(model, folds, trend)
        except NotPSDError:
            continue
        assert (result.variance > 0).all()
        assert result.residuals.isfinite().all()
        assert result.score().isfinite()


@pytest.mark.parametrize("criterion", ["pseudo", "marginal"])
def test_float32_warns_where_it_stops_being_accurate(criterion):
    model = make_gp(300, 1, likelihood=likelihoods.GaussianLikelihood(noise_constraint=gpytorch.constraints.Positive()))
    model.likelihood.noise = 3e-5
    loss(model, criterion=criterion)
    with pytest.warns(NumericalWarning, match="use float64"):
        loss(model.float(), criterion=criterion)
