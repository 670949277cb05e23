import copy
import pickle

import gpytorch
import numpy as np
import pandas as pd
import pytest
import torch
from botorch.models import SingleTaskVariationalGP
from botorch.models.transforms import Normalize, Standardize
from gpytorch import kernels, likelihoods, variational
from gpytorch.distributions import MultivariateNormal
from scipy import stats
from sklearn import metrics

from gpytorch_mfcv import Folds, MultiFoldCVLoss, compare, cross_validate, fit
from gpytorch_mfcv.approximate.variational import elbo, removal

from ..helpers import close, make_gp
from ..svgp import LIKELIHOODS, SVGP, Exposed, log_density, make_case, retrained, train_q


def check_against_retraining(model, folds, case, tolerance=0.02, some=None):
    result = cross_validate(model, folds, **case)
    mean, variance = retrained(model, result, case, some)
    known = ~mean.isnan()
    assert ((result.latent_mean - mean) / variance.sqrt())[known].abs().max() < tolerance
    assert (result.latent_variance / variance).log()[known].abs().max() < 2 * tolerance
    return result, mean, variance


def mean_log_density(result, case, mean, variance):
    rows = result.index.tolist()
    extra = [{"exposure": case["exposure"][row]} if "exposure" in case else {} for row in rows]
    parts = zip(result.target, mean, variance, extra, strict=True)
    return np.mean([log_density(case["likelihood"], y, m, v, **own) for y, m, v, own in parts])


@pytest.mark.slow
@pytest.mark.parametrize("kind", LIKELIHOODS)
def test_each_likelihood_agrees_with_retraining(kind):
    model, case = make_case(kind, 60)
    folds = Folds.clusters(case["data"][0], 3)
    result, mean, variance = check_against_retraining(model, folds, case, 1e-4 if kind == "gaussian" else 0.02)
    assert abs(result.score("log") - mean_log_density(result, case, mean, variance)) < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"strategy": variational.UnwhitenedVariationalStrategy},
        {"kernel": kernels.RBFKernel(active_dims=[0]) * kernels.PeriodicKernel() + kernels.LinearKernel()},
        {"network": torch.nn.Sequential(torch.nn.Linear(2, 3, dtype=torch.float64), torch.nn.Tanh())},
    ],
)
def test_strategies_and_kernels(options):
    model, case = make_case("poisson", 50, 6, **options)
    check_against_retraining(model.double(), 2, case)


def test_a_network_in_front_of_the_gp():
    class Deep(gpytorch.Module):
        def __init__(self, gp):
            super().__init__()
            self.network = torch.nn.Sequential(torch.nn.Linear(2, 2), torch.nn.Dropout(), torch.nn.Sigmoid())
            self.gp = gp

        def forward(self, x):
            return self.gp(self.network(x))

    gp, case = make_case()
    model = Deep(gp)
    result = cross_validate(model, 3, **case)
    x, y = case["data"]
    close(result.mean, cross_validate(gp, 3, **case | {"data": (model.network.eval()(x), y)}).mean)


@pytest.mark.slow
@pytest.mark.parametrize(
    "make_folds",
    [
        lambda x: Folds.kfold(len(x), 2, repeats=2),
        lambda x: Folds.clusters(x, 3).buffered(x, 0.1),
        lambda x: Folds.forecasts(x[:, 0], 0.2, 3, gap=0.05, window=0.5),
    ],
)
def test_every_kind_of_folds(make_folds):
    model, case = make_case("bernoulli", 60, 6)
    check_against_retraining(model, make_folds(case["data"][0]), case)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["gaussian", "bernoulli", "exposure"])
@pytest.mark.parametrize("radius", [0, 0.15])
def test_many_small_folds_equal_iterating_each(kind, radius, monkeypatch):
    model, case = make_case(kind, 300)
    folds = Folds("loo", 300).buffered(case["data"][0], radius)
    fast = cross_validate(model, folds, **case)
    monkeypatch.setattr(removal, "FEW_FOLDS", 1000)
    slow = cross_validate(model, folds, **case)
    tolerance = 1e-8 if kind == "gaussian" else 0.02
    assert ((fast.latent_mean - slow.latent_mean) / slow.latent_variance.sqrt()).abs().max() < tolerance
    assert abs(fast.score("log") - slow.score("log")) < tolerance / 20


def test_leave_one_out_agrees_with_retraining():
    model, case = make_case("poisson", 60, 6)
    check_against_retraining(model, "loo", case, some=[0, 17, 59])


def test_gaussian_noise_with_an_inducing_point_at_every_row_is_the_exact_gp():
    exact = make_gp(30)
    x, y = exact.train_inputs[0], exact.train_targets
    model = SVGP(x, exact.covar_module)
    model.mean_module = exact.mean_module
    model.variational_strategy.jitter_val = 1e-12
    ours = cross_validate(model, 5, data=(x, y), likelihood=exact.likelihood)
    theirs = cross_validate(exact, 5)
    close(ours.mean, theirs.mean, 1e-7)
    close(ours.variance, theirs.variance, 1e-7)
    close(ours.summary().rmse_standard_error, theirs.summary().rmse_standard_error, 1e-6)
    assert ours.summary().verdict == theirs.summary().verdict
    assert abs(ours.compare(theirs).difference) < 1e-7


def test_fixed_noise_may_be_held_or_passed():
    model, case = make_case("gaussian", 40)
    noise = 0.05 + torch.rand(40)
    case["likelihood"] = likelihoods.FixedNoiseGaussianLikelihood(noise)
    check_against_retraining(model, 2, case | {"noise": noise}, 1e-4)
    close(cross_validate(model, 2, **case).variance, cross_validate(model, 2, **case, noise=noise.numpy()).variance)


def test_a_learnt_noise_joins_the_fixed_one():
    model, case = make_case("gaussian")
    noise = 0.05 + torch.rand(90)
    both = likelihoods.FixedNoiseGaussianLikelihood(noise, learn_additional_noise=True)
    result = cross_validate(model, 3, **case | {"likelihood": both})
    close(result.variance - result.latent_variance, noise + both.second_noise)


def test_a_row_without_exposure_tells_nothing():
    model, case = make_case("exposure", 40)
    x, y = case["data"]
    case["exposure"][0] = y[0] = 0
    result = cross_validate(model, np.arange(40) % 3, **case)
    rest = case | {"data": (x[1:], y[1:]), "exposure": case["exposure"][1:]}
    close(result.mean[1:], cross_validate(model, np.arange(1, 40) % 3, **rest).mean)


@pytest.mark.parametrize("link", ["exp", "softplus"])
def test_large_counts_are_integrated_accurately(link):
    x = torch.rand(60, 2)
    y = torch.poisson(3000 * torch.exp(torch.sin(6 * x[:, 0])))
    model = SVGP(x)
    case = {"data": (x, y), "likelihood": Exposed(), "exposure": torch.ones(60)}
    model.covar_module.outputscale = 16.0
    if link == "softplus":
        case = {"data": (x, y), "likelihood": likelihoods.PoissonLikelihood()}
        model.mean_module.constant = 4000.0
        model.covar_module.outputscale = 4e6
    result = cross_validate(model, Folds.clusters(x, 4), **case)
    expected = mean_log_density(result, case, result.latent_mean, result.latent_variance)
    assert abs(result.score("log") - expected) < 1e-4
    if link == "exp":
        mean = torch.exp(result.latent_mean + result.latent_variance / 2)
        close(result.mean / mean, torch.ones(60), 1e-6)
        close(result.variance / (mean + mean**2 * result.latent_variance.expm1()), torch.ones(60), 1e-5)


class Binomial(likelihoods._OneDimensionalLikelihood):
    def forward(self, f):
        return torch.distributions.Binomial(12, logits=f)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["poisson", "negative binomial", "beta", "student", "laplace", "binomial"])
def test_quantile_residuals_are_normal_under_the_model(kind):
    make = LIKELIHOODS | {"laplace": likelihoods.LaplaceLikelihood, "binomial": Binomial}
    likelihood = make[kind]()
    x = torch.rand(1500, 2)
    model = SVGP(torch.cartesian_prod(*[torch.linspace(0, 1, 5)] * 2))
    with torch.no_grad():
        y = likelihood.forward(model.forward(x).add_jitter(1e-6).sample()).sample()
    state = torch.get_rng_state()
    result = cross_validate(model, 4, data=(x, y), likelihood=likelihood)
    assert torch.equal(torch.get_rng_state(), state)
    assert stats.kstest(result.quantile_residuals().numpy(), "norm").pvalue > 1e-3
    summary = result.summary()
    assert abs(summary.coverage - 0.95) < 0.02
    assert summary.verdict is None
    assert not {"too_narrow", "too_wide", "uneven_noise", "bias"} & set(summary.flags)
    assert not any(word in repr(summary) for word in ("verdict", "consistent", "chi-square", "nan"))


def test_dispersed_counts_have_intervals_that_are_too_narrow():
    model, case = make_case("exposure", 400, 16)
    x, y = case["data"]
    case["data"] = (x, (y * torch.randn(400).exp()).round())
    advice = cross_validate(model, 5, **case).summary().advice
    assert "too narrow on the whole" in advice
    assert "negative binomial" in advice


def test_the_summary_of_classes():
    model, case = make_case("bernoulli", 200)
    result = cross_validate(model, 4, **case)
    summary = result.summary()
    y, p = result.target.numpy(), result.mean.numpy()
    close(result.mean, stats.norm.cdf(result.latent_mean / (1 + result.latent_variance).sqrt()))
    close(result.variance, p * (1 - p))
    close(summary.log_score, -metrics.log_loss(y, p))
    close(summary.brier, np.mean((y - p) ** 2))
    close(summary.auc, metrics.roc_auc_score(y, p))
    close(summary.accuracy, np.mean(y == (p > 0.5)))
    assert summary.verdict is None
    shares = np.array([y[train].mean() for train, _ in result.folds.split()])[result.fold]
    assert f"{-metrics.log_loss(y, shares):.3f}" in repr(summary)
    assert "AUC" in repr(result)
    assert "one class alone" in cross_validate(model, [np.flatnonzero(y)[:5]], **case).summary().advice
    x = case["data"][0]
    for labels in (2 * y - 1, y.astype(bool), pd.Series(y.astype(int)), y[:, None]):
        close(cross_validate(model, 4, **case | {"data": (x.numpy(), labels)}).mean, p)


def test_the_summary_says_how_far_q_is_from_its_optimum():
    model, case = make_case()
    assert "Train the model for longer" in cross_validate(model, 3, **case).summary().advice
    summary = cross_validate(train_q(model, **case), 3, **case).summary()
    assert "0.00 standard deviations" in repr(summary)
    assert "longer" not in repr(summary)


@pytest.mark.parametrize(
    "distribution",
    [
        variational.MeanFieldVariationalDistribution,
        variational.NaturalVariationalDistribution,
        variational.TrilNaturalVariationalDistribution,
        variational.DeltaVariationalDistribution,
    ],
)
def test_the_form_of_q_does_not_matter(distribution):
    model, case = make_case()
    other = SVGP(model.variational_strategy.inducing_points.detach(), distribution=distribution)
    close(cross_validate(other, 3, **case).mean, cross_validate(model, 3, **case).mean)


def test_the_model_is_left_untouched_and_float32_works():
    model, case = make_case("student")
    model.variational_strategy.jitter_val = 1e-4
    expected = cross_validate(model, 3, **case)
    model.variational_strategy.jitter_val = None
    case = {"data": tuple(x.float() for x in case["data"]), "likelihood": case["likelihood"].float()}
    before = copy.deepcopy(model.float().state_dict())
    with torch.inference_mode():
        result = cross_validate(model, 3, **case)
    assert result.mean.dtype == torch.float32
    close(result.mean, expected.mean, 1e-4)
    assert model.training
    assert all(torch.equal(value, before[name]) for name, value in model.state_dict().items())
    assert all(parameter.grad is None for parameter in model.parameters())


@pytest.mark.filterwarnings("ignore::botorch.exceptions.warnings.UserInputWarning")
def test_botorch_needs_no_data_and_gives_the_users_units():
    x = 5e5 + 1000 * torch.rand(40, 2)
    y = 1e5 + 300 * torch.sin(x[:, :1] / 200) + 30 * torch.randn(40, 1)
    model = SingleTaskVariationalGP(
        x, y, inducing_points=8, input_transform=Normalize(2), outcome_transform=Standardize(1)
    )
    result = cross_validate(model, 3)
    close(result.target, y[:, 0])
    close(cross_validate(model, 3, data=(x, y)).mean, result.mean)
    inner = model.model
    case = {"data": (inner.train_inputs[0], inner.train_targets), "likelihood": model.likelihood}
    plain = check_against_retraining(inner, 3, case, 1e-4)[0]
    close(result.latent_mean, y.mean() + y.std() * plain.latent_mean)
    close(result.score("log"), plain.score("log") - y.std().log())


def test_a_fold_that_does_not_converge_is_named(monkeypatch):
    model, case = make_case()
    monkeypatch.setattr(elbo, "MOST_STEPS", 2)
    with pytest.warns(UserWarning, match=r"did not converge in fold 0 \(label east\)"):
        result = cross_validate(model, np.where(case["data"][0][:, 0] > 0.5, "east", "west"), **case)
    assert "did not converge" in repr(result.summary())


@pytest.mark.parametrize("kind", ["gaussian", "bernoulli", "poisson"])
def test_results_are_stored_compared_and_ranked(kind):
    model, case = make_case(kind, 120)
    result = cross_validate(model, 6, **case)
    twin = pickle.loads(pickle.dumps(result))
    assert repr(twin.summary()) == repr(result.summary())
    assert twin.to_frame().equals(result.to_frame())
    model.covar_module.outputscale = 1e-3
    flat = cross_validate(model, 6, **case)
    comparison = twin.compare(flat)
    close(comparison.difference, result.score("log") - flat.score("log"))
    assert comparison.low > 0
    assert compare({"flat": flat, "fitted": twin}).best == "fitted"


@pytest.mark.parametrize(
    "ask",
    [
        *(lambda r, name=name: r.score(name) for name in ("pseudo", "joint", "marginal")),
        *(lambda r, name=name: getattr(r, name)() for name in ("standardized", "whitened", "covariance", "chi_square")),
        lambda r: r.fold_chi_square(),
        lambda r: r.fold_covariance(0),
        lambda r: r.scale_estimate("cv"),
        lambda r: r.scale_variance("cv"),
    ],
)
def test_what_needs_gaussian_residuals_says_so(ask):
    model, case = make_case("poisson", 20)
    with pytest.raises(ValueError, match="not Gaussian"):
        ask(cross_validate(model, 2, **case))


class Doubled(SVGP):
    def __call__(self, x):
        latent = super().__call__(x)
        return MultivariateNormal(2 * latent.mean, latent.lazy_covariance_matrix)


class Inconsistent(likelihoods.BernoulliLikelihood):
    def forward(self, f):
        return torch.distributions.Bernoulli(logits=f)


class Cauchy(likelihoods._OneDimensionalLikelihood):
    def forward(self, f):
        return torch.distributions.Cauchy(f, 1.0)


def batched():
    class Batch(gpytorch.models.ApproximateGP):
        def __init__(self):
            q = variational.CholeskyVariationalDistribution(4, batch_shape=torch.Size([2]))
            super().__init__(variational.VariationalStrategy(self, torch.rand(2, 4, 2), q))

        def forward(self, x):
            return MultivariateNormal(0 * x[..., 0], kernels.RBFKernel()(x))

    return Batch()


def without_mean():
    model = Doubled(torch.rand(4, 2))
    model.mean_module.constant = 0.0
    return model


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda x, y: {"neighbors": 5}, "neighbors="),
        (lambda x, y: {"trend": "linear"}, "trend="),
        (lambda x, y: {"refit": print}, "refit="),
        (lambda x, y: {"data": None}, r"data=\(x, y\)"),
        (lambda x, y: {"likelihood": None}, "likelihood=likelihood"),
        (lambda x, y: {"data": x}, "pair"),
        (lambda x, y: {"data": (x[1:], y)}, "19 rows and y has 20"),
        (lambda x, y: {"data": (x, y + 1)}, "is 2, which BernoulliLikelihood does not support"),
        (lambda x, y: {"data": (x, y / y)}, "NaN"),
        (lambda x, y: {"data": (x * torch.nan, y)}, "x is NaN"),
        (lambda x, y: {"data": (x, x)}, "tasks"),
        (lambda x, y: {"data": (x, y + 0.5), "likelihood": likelihoods.PoissonLikelihood()}, "whole numbers"),
        (lambda x, y: {"likelihood": likelihoods.BetaLikelihood()}, "strictly between"),
        (lambda x, y: {"likelihood": likelihoods.SoftmaxLikelihood(2, 2)}, "SoftmaxLikelihood"),
        (lambda x, y: {"likelihood": likelihoods.PoissonLikelihood(), "exposure": y}, "takes no exposure="),
        (lambda x, y: {"noise": y}, "takes no noise="),
        (lambda x, y: {"likelihood": Exposed(), "exposure": y[:5]}, "5 values"),
        (lambda x, y: {"likelihood": Cauchy()}, "has no mean"),
        (lambda x, y: {"likelihood": Inconsistent()}, "expected_log_prob"),
        (lambda x, y: {"model": SVGP(x[:4], strategy=variational.CiqVariationalStrategy)}, "CiqVariationalStrategy"),
        (lambda x, y: {"model": SVGP(x[:4], strategy=variational.BatchDecoupledVariationalStrategy)}, "BatchDecoupled"),
        (lambda x, y: {"model": batched()}, "batch or tasks"),
        (lambda x, y: {"model": without_mean()}, "do not reproduce"),
    ],
)
def test_what_cannot_be_served_is_refused_by_name(change, message):
    model, case = make_case(n=20)
    with pytest.raises((TypeError, ValueError), match=message):
        cross_validate(**{"model": model, "folds": 2} | case | change(*case["data"]))


def test_training_points_to_the_arguments_of_fit():
    model, case = make_case(n=20)
    for train in (lambda: fit(model), lambda: MultiFoldCVLoss(case["likelihood"], model)):
        with pytest.raises(TypeError, match=r"data=\(x, y\)"):
            train()


def test_an_exact_model_does_not_ignore_data_in_silence():
    model = make_gp()
    with pytest.raises(TypeError, match="nothing reads data="):
        cross_validate(model, data=(model.train_inputs[0], model.train_targets), likelihood=model.likelihood)


@pytest.mark.parametrize("size", [1, 12], ids=["fewer rows than features", "more"])
def test_the_first_guess_is_exact_for_gaussian_noise(size, monkeypatch):
    """Folds that hardly move keep it as their answer."""
    model, case = make_case("gaussian", 48, 6)
    folds = np.arange(48) // size
    expected = cross_validate(model, folds, **case)
    monkeypatch.setattr(removal, "FEW_FOLDS", 1)
    monkeypatch.setattr(removal, "NEGLIGIBLE", np.inf)
    found = cross_validate(model, folds, **case)
    close(found.mean, expected.mean, 1e-6)
    close(found.variance, expected.variance, 1e-6)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The variational distribution did not converge in the fit to all rows")
def test_a_fold_under_students_t_does_not_start_from_a_fit_that_saw_it():
    """At one place some rows say 4 and a few more say -4. Whatever the held-out rows say must not decide."""
    x = torch.cat([torch.zeros(19), torch.linspace(1, 3, 10)])[:, None]
    training = torch.cat([torch.full((4,), 4.0), torch.full((5,), -4.0), torch.zeros(10)])
    likelihood = likelihoods.StudentTLikelihood().initialize(noise=0.01, deg_free=3.0)
    model = SVGP(torch.linspace(0, 3, 6)[:, None])
    model.covar_module.outputscale = 16.0
    means = []
    for held_out in (4.0, -4.0):
        y = torch.cat([torch.full((10,), held_out), training])
        means.append(cross_validate(model, [list(range(10))], data=(x, y), likelihood=likelihood).mean)
    close(*means, 1e-6)
