import functools
import pickle

import pytest
import torch
from botorch.cross_validation import efficient_loo_cv
from botorch.exceptions.warnings import UserInputWarning
from botorch.fit import fit_gpytorch_mll
from botorch.models import KroneckerMultiTaskGP, ModelListGP, MultiTaskGP, SingleTaskGP, SingleTaskVariationalGP
from botorch.models.map_saas import EnsembleMapSaasSingleTaskGP
from botorch.models.transforms import Bilog, ChainedOutcomeTransform, Log, Normalize, Power, Standardize
from gpytorch.mlls import ExactMarginalLogLikelihood, SumMarginalLogLikelihood
from torch.distributions import ExpTransform

from gpytorch_mfcv import Folds, MultiFoldCVLoss, cross_validate, fit, predict, trend_coefficients

from .. import oracle
from ..helpers import CRITERIA, FOLDS, PARTITION, close, gradient

pytestmark = pytest.mark.filterwarnings("ignore::botorch.exceptions.warnings.InputDataWarning")


def data(n, outputs=1):
    x = 10 + 20 * torch.rand(n, 2)
    return x, 100 + torch.arange(1, outputs + 1) * 7 * (torch.sin(x[:, :1] / 4) + 0.2 * torch.randn(n, outputs))


def single(n, outputs=1, fixed=False):
    x, y = data(n, outputs)
    return SingleTaskGP(x, y, 1 + torch.rand_like(y) if fixed else None, input_transform=Normalize(2)), x, y


def multitask(n):
    x, y = data(n)
    x = torch.cat([x, torch.arange(n)[:, None] % 2], 1)
    return MultiTaskGP(x, y, task_feature=-1, input_transform=Normalize(3, indices=[0, 1])), x, y


def kronecker(n):
    x, y = data(n, 2)
    return KroneckerMultiTaskGP(x, y, input_transform=Normalize(2), outcome_transform=Standardize(2)), x, y


MODELS = {
    "one output": single,
    "two outputs": functools.partial(single, outputs=2),
    "train_Yvar": functools.partial(single, fixed=True),
    "two outputs with train_Yvar": functools.partial(single, outputs=2, fixed=True),
    "MultiTaskGP": multitask,
    "KroneckerMultiTaskGP": kronecker,
}


def value(mll):
    model = mll.train().model
    return mll(model(*model.train_inputs), model.train_targets, model.transform_inputs(model.train_inputs[0])).sum()


@pytest.mark.slow
@pytest.mark.parametrize("n", [3, 16])
@pytest.mark.parametrize("kind", MODELS)
def test_fit_gpytorch_mll_converges(kind, n):
    model = MODELS[kind](n)[0]
    mll = MultiFoldCVLoss(model.likelihood, model)
    start = value(mll)
    assert not fit_gpytorch_mll(mll).training  # which is how BoTorch reports success
    assert value(mll) > start
    if kind == "one output":
        assert gradient(value(mll), model.covar_module.parameters()).abs().max() < 1e-3


def test_fit_a_model_list():
    model = ModelListGP(single(3)[0], single(12)[0])
    mll = SumMarginalLogLikelihood(model.likelihood, model, mll_cls=MultiFoldCVLoss)
    before = [value(part) for part in mll.mlls]
    assert not fit_gpytorch_mll(mll).training
    assert [len(result.index) for result in cross_validate(model)] == [3, 12]
    assert all(value(part) > start for part, start in zip(mll.mlls, before, strict=True))


@pytest.mark.parametrize("kind", MODELS)
def test_the_marginal_criterion_counts_botorchs_priors_as_gpytorch_does(kind):
    model = MODELS[kind](9)[0]
    ours, theirs = (
        MultiFoldCVLoss(model.likelihood, model, criterion="marginal"),
        ExactMarginalLogLikelihood(model.likelihood, model),
    )
    close(value(ours), value(theirs))


@pytest.mark.parametrize("trend", [None, "constant"])
@pytest.mark.parametrize("training", [True, False])
@pytest.mark.parametrize("kind", MODELS)
def test_results_are_in_the_users_units_with_inputs_transformed_once(kind, training, trend):
    model, x, y = MODELS[kind](14)
    member = (1,) if kind.startswith("two") else ()
    expected = oracle.refit(model, PARTITION, trend, member, params=(model.transform_inputs(x),))
    scale = model.outcome_transform.stdvs[0][member].expand(14, -1 if kind.startswith("Kron") else 1).flatten()
    result = cross_validate(model.train(training), PARTITION, trend)
    assert model.training == training
    close(result.target[member].flatten(), (y[:, 1] if member else y).flatten())
    close(result.residuals[member].flatten(), scale * expected.residuals)
    close(result.covariance()[member], scale * expected.covariance * scale[:, None])


@pytest.mark.parametrize("folds", ["partition", "partial", "buffered"])
@pytest.mark.parametrize("trend", [None, "linear"])
def test_scores_under_standardize_are_those_of_the_distribution_in_the_users_units(trend, folds):
    model, x, y = kronecker(14)
    normal, transform = model.likelihood(model(x)), model.outcome_transform
    scale = transform.stdvs.repeat(14, 1).flatten()
    mean, covariance = (
        transform.means + transform.stdvs * normal.mean,
        scale * normal.covariance_matrix * scale[:, None],
    )
    expected = oracle.Refit(mean, covariance, y, FOLDS[folds], oracle.polynomial(x, trend, 2))
    result = cross_validate(model, FOLDS[folds], trend)
    for criterion in CRITERIA:
        close(result.score(criterion), expected.score(criterion))
    close(result.whitened().square().sum(), result.chi_square().statistic)


@pytest.mark.parametrize("kind", ["one output", "two outputs", "train_Yvar"])
def test_leave_one_out_agrees_with_botorch(kind):
    model = MODELS[kind](12)[0].eval()
    theirs, ours = efficient_loo_cv(model).posterior, cross_validate(model, "loo")
    close(ours.mean.reshape(-1, 12).T, theirs.mean.squeeze(1))
    close(ours.variance.reshape(-1, 12).T, theirs.variance.squeeze(1))


@pytest.mark.parametrize("training", [True, False])
@pytest.mark.parametrize("kind", ["one output", "two outputs", "MultiTaskGP"])
def test_predict_without_a_trend_is_botorchs_posterior(kind, training):
    model, x, _ = MODELS[kind](12)
    new = x[:3] + torch.tensor([1.0, 2.0, 0.0])[: x.shape[1]]
    ours, theirs = predict(model.train(training), new, None), model.posterior(new)
    close(ours.mean.reshape(-1, 3).T, theirs.mean)
    close(ours.variance.reshape(-1, 3).T, theirs.variance)


def test_a_batch_of_new_inputs_is_not_taken_for_the_outputs():
    model, new = single(12, outputs=2)[0], 10 + 20 * torch.rand(2, 5, 2)
    close(predict(model, new, None).mean.mT, model.posterior(new).mean)


def test_latent_variances_and_coefficients_are_in_the_users_units():
    x, y = data(20)
    noise = 1 + torch.rand_like(y)
    model = SingleTaskGP(x, y + 50 * x[:, :1], noise, input_transform=Normalize(2))
    result = cross_validate(model, Folds.kfold(20, 4))
    close(result.variance - result.latent_variance, noise[:, 0])
    assert abs(trend_coefficients(model).mean[1] - 50) < 2


BENT = {
    "log": lambda: Log(),
    "log, standardised": lambda: ChainedOutcomeTransform(log=Log(), scale=Standardize(1)),
    "root, standardised": lambda: ChainedOutcomeTransform(root=Power(0.5), scale=Standardize(1)),
    "standardised, bilog": lambda: ChainedOutcomeTransform(scale=Standardize(1), bilog=Bilog()),
}


@pytest.mark.parametrize("kind", BENT)
def test_a_non_linear_outcome_transform_is_undone(kind):
    x, y = data(20)
    model = SingleTaskGP(x, y, input_transform=Normalize(2), outcome_transform=BENT[kind]())
    model.covar_module.lengthscale = 3.0
    result = pickle.loads(pickle.dumps(cross_validate(model, [[0, 1, 2]])))
    close(result.target, y[:3, 0])
    model.set_train_data(x[3:], model.train_targets[3:], strict=False)
    model.input_transform.eval().learn_coefficients = False
    with torch.no_grad():
        samples = model.posterior(x[:3], observation_noise=True).rsample(torch.Size([100_000]))[..., 0]
    prediction = predict(model, x[:3], observation_noise=True)
    for own in (result, prediction):
        assert ((own.mean - samples.mean(0)).abs() < 0.02 * samples.std(0)).all()
        close(own.variance, samples.var(0), 0.03)
        assert ((own.interval(0.8)[1] - samples.quantile(0.9, 0)).abs() < 0.03 * samples.std(0)).all()
    low, high = prediction.quantile(0.299), prediction.quantile(0.301)
    close(prediction.log_density((low + high) / 2).exp(), 0.002 / (high - low), 1e-4)


def test_a_logarithm_of_some_outputs_and_of_tasks():
    x, y = data(16, 2)
    some = SingleTaskGP(x, y, outcome_transform=ChainedOutcomeTransform(log=Log([1]), scale=Standardize(2)))
    plain = cross_validate(SingleTaskGP(x, torch.stack([y[:, 0], y[:, 1].log()], -1)), 4)
    result = cross_validate(some, 4)
    close(result.mean, torch.stack([plain.mean[0], (plain.mean[1] + plain.variance[1] / 2).exp()]))
    close(cross_validate(KroneckerMultiTaskGP(x, y, outcome_transform=Log()), 4).target, y)
    with pytest.raises(ValueError, match="treats the tasks differently"):
        cross_validate(KroneckerMultiTaskGP(x, y, outcome_transform=Log([1])), 4)


@pytest.mark.slow
def test_a_logarithm_goes_with_refits_calibration_neighbours_ensembles_and_variational_models():
    x, y = data(60)
    options = {"input_transform": Normalize(2), "outcome_transform": BENT["log, standardised"]()}
    fitted = fit(SingleTaskGP(x, y, **options))
    by_hand = fit(SingleTaskGP(x, y.log(), input_transform=Normalize(2)))
    for assess in (
        lambda own: own.cross_validate(3, refit=True),
        lambda own: own.calibrate(10).cross_validate(3),
        lambda own: cross_validate(own.model, 3, neighbors=50),
    ):
        close(assess(fitted).mean, assess(by_hand).transformed(ExpTransform()).mean, 1e-6)
    ends = [own.calibrate(10).predict(x[:3], observation_noise=True).interval()[1] for own in (fitted, by_hand)]
    close(ends[0], ends[1].exp(), 1e-6)
    ensemble = EnsembleMapSaasSingleTaskGP(x / 30, y, num_taus=2, outcome_transform=Log())
    close(cross_validate(ensemble, 3).mixture().target, y[:, 0])
    with pytest.warns(UserInputWarning):
        sparse = fit(SingleTaskVariationalGP(x / 30, y, inducing_points=x[:9] / 30, outcome_transform=Log()))
    close(sparse.cross_validate(3).mean, y[:, 0], 0.1)
    close(sparse.predict(x / 30).mean, y[:, 0], 0.1)
    with pytest.raises(ValueError, match="gives each fold other units"):
        cross_validate(SingleTaskGP(x, y, outcome_transform=BENT["standardised, bilog"]()), 3, refit=True)


def test_a_variational_model_has_no_loss():
    model = SingleTaskVariationalGP(torch.rand(8, 1), torch.randn(8, 1))
    with pytest.raises(TypeError, match="SingleTaskVariationalGP is a variational model.*cross_validate"):
        MultiFoldCVLoss(model.likelihood, model)
