"""Fitting, refitting and predicting with variational models, against GPyTorch's own ELBO."""

import copy
import pickle
import re

import gpytorch
import numpy as np
import pandas as pd
import pytest
import torch
from botorch.models import SingleTaskVariationalGP
from botorch.models.transforms import Normalize, Standardize
from gpytorch import kernels, likelihoods, priors, variational
from gpytorch.mlls import PredictiveLogLikelihood, VariationalELBO
from sklearn.metrics import roc_auc_score

from gpytorch_mfcv import Folds, compare, cross_validate, fit, fold_residuals, predict

from ..helpers import close, gradient, rmse
from ..svgp import LIKELIHOODS, SVGP, Exposed, make_case, train_q

pytestmark = pytest.mark.filterwarnings("ignore::botorch.exceptions.warnings.UserInputWarning")


def fixed(model):
    model.variational_strategy.inducing_points.requires_grad_(False)
    return model


def their_elbo(model, data, likelihood, **keywords):
    return VariationalELBO(likelihood, model.train(), len(data[1]))(model(data[0]), data[1], **keywords)


def check_optimum(model, case, slope=3e-3):
    fitted = fit(model, **case)
    value = their_elbo(model, **case)
    assert fitted.converged
    close(fitted.value, value, 1e-3)
    free = [p for part in (model, case["likelihood"]) for p in part.parameters() if p.requires_grad]
    assert gradient(value, free).abs().max() < slope
    return fitted


@pytest.mark.slow
@pytest.mark.parametrize("kind", LIKELIHOODS)
def test_gpytorchs_own_elbo_has_no_slope_where_the_fit_ends(kind):
    model, case = make_case(kind, 150)
    check_optimum(fixed(model), case)


@pytest.mark.slow
@pytest.mark.parametrize("strategy", [variational.VariationalStrategy, variational.UnwhitenedVariationalStrategy])
@pytest.mark.parametrize("form", ["Cholesky", "MeanField", "Delta", "Natural", "TrilNatural"])
def test_every_form_of_q_gets_its_own_optimum(strategy, form):
    distribution = getattr(variational, f"{form}VariationalDistribution")
    model, case = make_case("poisson", 100, 5, strategy=strategy, distribution=distribution)
    if form == "Delta":  # whose density has no upper bound as the prior narrows or widens
        model.covar_module.requires_grad_(False)
    check_optimum(fixed(model), case, 1e-2)


@pytest.mark.slow
def test_learnt_inducing_points_networks_and_priors():
    model, case = make_case("bernoulli", 150, 4)
    held = fit(fixed(copy.deepcopy(model)), **case).value
    assert check_optimum(model, case, 2e-2).value > held + 0.005
    kernel = kernels.ScaleKernel(kernels.RBFKernel(), outputscale_prior=priors.LogNormalPrior(0.0, 0.1))
    model, case = make_case("gaussian", 150, 6, kernel=kernel, network=torch.nn.Linear(2, 1))
    case["likelihood"] = likelihoods.GaussianLikelihood(priors.GammaPrior(2.0, 10.0))
    check_optimum(fixed(model), case, 2e-2)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["gaussian", "student", "exposure"])
def test_raw_units_and_many_rows(kind):
    model, case = make_case(kind, 700, 12)
    x, y = case["data"]
    plain = fit(fixed(copy.deepcopy(model)), **copy.deepcopy(case))
    unit, level = (1, 0) if kind == "exposure" else (3e3, 1e5)
    kernel = kernels.ScaleKernel(kernels.MaternKernel())
    raw = fixed(SVGP(5e6 + 2e4 * model.variational_strategy.inducing_points.detach(), kernel))
    fitted = fit(raw, **case | {"data": (5e6 + 2e4 * x, level + unit * y)})
    assert fitted.value.item() == pytest.approx(plain.value.item() - np.log(unit), abs=2e-3)


@pytest.mark.parametrize("variance", [200.0, 1e4])
def test_large_counts_and_zeros_under_a_wide_prior(variance):
    x = torch.rand(150, 1)
    f = 9 * x[:, 0] - 3
    model = SVGP(torch.linspace(0, 1, 8)[:, None], kernels.ScaleKernel(kernels.RBFKernel()))
    model.covar_module.outputscale = variance
    y = torch.poisson(50 * f.exp())
    result = cross_validate(model, 4, data=(x, y), likelihood=Exposed(), exposure=torch.full((150,), 50.0))
    assert (result.latent_mean - f).abs().median() < 0.1


@pytest.mark.slow
def test_the_fit_remembers_its_data_and_predicts_new_rows():
    model, case = make_case("exposure", 120)
    x, y = case["data"]
    state = torch.get_rng_state()
    frame = pd.DataFrame(x.numpy().copy(), columns=["east", "north"])
    fitted = fit(fixed(model).eval(), **case | {"data": (frame, y.clone())})
    assert torch.equal(torch.get_rng_state(), state)
    assert not model.training
    frame["east"] = 0.0
    fitted = pickle.loads(pickle.dumps(fitted))
    close(cross_validate(fitted, 4).mean, cross_validate(model, 4, **case).mean)
    assert Folds.matching(fitted, x + 0.01) == Folds.matching(model, x + 0.01, **case)
    new = torch.rand(5, 2)
    latent = model(new)
    close(predict(fitted, new).covariance_matrix, latent.covariance_matrix, 1e-5)
    swapped = pd.DataFrame(new.flip(-1).numpy(), columns=["north", "east"])
    hours = torch.arange(1.0, 6)
    close(fitted.predict(swapped, exposure=hours).mean, hours * (latent.mean + latent.variance / 2).exp(), 1e-6)
    assert "ELBO" in repr(fitted)
    for call, message in [
        (lambda: fitted.predict(new, observation_noise=True), "exposure= for each row"),
        (lambda: fitted.predict(swapped.rename(columns={"east": "x"})), "column names"),
        (lambda: fitted.predict(new[:, :1]), "same columns"),
        (lambda: cross_validate(fitted, data=(x, y)), "drop data="),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            call()
    fitted.model.covar_module.outputscale = 9.0
    with pytest.raises(ValueError, match="changed since"):
        fitted.predict(new)


def test_matching_folds_follow_the_targets():
    model, case = make_case("bernoulli", 150)
    x = case["data"][0]
    assert len(Folds.matching(model, x + 0.001, **case)) >= 10
    assert len(Folds.matching(model, x + 0.7, **case)) <= 3


@pytest.mark.slow
def test_botorch_and_float32():
    x = 5e5 + 1000 * torch.rand(80, 1)
    y = 1e5 + 300 * torch.sin(x / 200) + 30 * torch.randn(80, 1)
    model = SingleTaskVariationalGP(
        x, y, inducing_points=8, input_transform=Normalize(1), outcome_transform=Standardize(1)
    )
    fitted = fit(model)
    close(fitted.predict(x[:5]).mean - 1e5, model.posterior(x[:5]).mean[:, 0] - 1e5, 1e-6)
    assert rmse(fitted.cross_validate(3, refit=True)) < 40
    model, case = make_case("bernoulli")
    case["data"] = tuple(values.float() for values in case["data"])
    check_optimum(fixed(model.float()), case)
    assert {value.dtype for value in model.state_dict().values() if value.is_floating_point()} == {torch.float32}


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["bernoulli", "exposure", "gaussian"])
def test_a_refit_is_the_fit_of_each_folds_training_rows(kind):
    model, case = make_case(kind, 100)
    x, y = case["data"]
    unfitted, likelihood = copy.deepcopy((fixed(model), case["likelihood"]))
    folds = Folds([range(20), range(20, 55)], 100).buffered(x, 0.02)
    result = fit(model, **case).cross_validate(folds, refit=True)
    train = next(folds.split())[0]
    per_row = [{"exposure": case["exposure"][rows]} if kind == "exposure" else {} for rows in (train, slice(20))]
    alone = fit(unfitted, data=(x[train], y[train]), likelihood=likelihood, **per_row[0])
    close(result.mean[:20], alone.predict(x[:20], observation_noise=True, **per_row[1]).mean, 5e-3)
    assert not {"flattered", "approximate"} & set(pickle.loads(pickle.dumps(result)).summary().flags)
    close(cross_validate(model, folds, refit=True, **case).mean, result.mean, 1e-3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The fit (ended flat|did not)")
def test_the_advised_refit_finds_nothing_in_coin_flips():
    x, y = torch.randn(80, 10), (torch.rand(80) < 0.5).double()
    network = torch.nn.Sequential(torch.nn.Linear(10, 4), torch.nn.Tanh())
    fitted = fit(fixed(SVGP(x[:10], network=network)), data=(x, y), likelihood=likelihoods.BernoulliLikelihood())
    hopeful = fitted.cross_validate(3, refit=False)
    assert roc_auc_score(y, hopeful.mean) > 0.8
    assert hopeful.summary().flags[0] == "flattered"
    honest = eval(
        re.search(r"fitted\.cross_validate\(.*?\)", hopeful.summary().advice)[0], {"fitted": fitted, "folds": 3}
    )
    assert roc_auc_score(y, honest.mean) < 0.66


@pytest.mark.slow
def test_the_advised_fit_clears_the_flag():
    model, case = make_case("exposure", 400)
    x, y = case["data"]
    advice = cross_validate(fixed(model), 4, **case).summary().advice
    eval(re.search(r"fit\(model, data=\(x, y\).*?\)", advice)[0], {"fit": fit, "model": model, "x": x, "y": y, **case})
    assert "approximate" not in cross_validate(model, 4, **case).summary().flags


def test_a_mean_field_q_is_flagged_where_it_is_too_sure():
    model, case = make_case("gaussian", 200, 25, distribution=variational.MeanFieldVariationalDistribution)
    model.covar_module.requires_grad_(False)
    folds = Folds.blocks(case["data"][0], 0.5)
    fitted = fit(fixed(model), **case)
    full = fitted.cross_validate(folds)
    assert "approximate" in full.summary().flags
    stated = float(re.search(r"typically (\S+) times as wide", full.summary().advice)[1])
    own = fitted.cross_validate(folds, refit=True)
    assert (own.variance / full.variance).log().mean().div(2).exp().item() == pytest.approx(stated, abs=0.05)


def test_a_model_trained_by_the_predictive_likelihood_is_told_so():
    model, case = make_case("gaussian", 200)
    x, y = case["data"]
    objective = PredictiveLogLikelihood(case["likelihood"], model, 200)
    adam = torch.optim.Adam(objective.parameters(), 0.1)
    for _ in range(200):
        adam.zero_grad()
        (-objective(model(x), y)).backward()
        adam.step()
    advice = cross_validate(model, 4, **case).summary().advice
    assert "PredictiveLogLikelihood" in advice
    assert "for longer" not in advice


def test_with_frozen_hyperparameters_q_alone_is_fitted():
    model, case = make_case()
    for parameter in model.hyperparameters():
        parameter.requires_grad_(False)
    expected = their_elbo(train_q(copy.deepcopy(model), **case), **case)
    close(fit(model, **case).value, expected, 1e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"folds": 3}, "folds= does not go"),
        ({"groups": [0, 1] * 45}, "groups="),
        ({"criterion": "log"}, "criterion="),
        ({"trend": "linear"}, "trend="),
        ({"neighbors": 5}, "neighbors="),
        ({"batch_size": 5}, "batch_size="),
        ({"starts": 0}, "starts"),
        ({"exposure": torch.ones(90)}, "takes no exposure="),
        ({"likelihood": likelihoods.SoftmaxLikelihood(2, 3)}, "DirichletClassificationLikelihood"),
    ],
)
def test_what_it_cannot_serve_is_refused_and_nothing_changes(options, message):
    model, case = make_case()
    before = copy.deepcopy(model.state_dict())
    with pytest.raises((TypeError, ValueError), match=message):
        fit(model, **case | options)
    assert all(torch.equal(value, before[name]) for name, value in model.state_dict().items())


def test_a_frozen_q_is_refused():
    model, case = make_case()
    with pytest.raises(ValueError, match="frozen"):
        fit(model.requires_grad_(False), **case)


class Successes(likelihoods._OneDimensionalLikelihood):
    def __init__(self, trials=None):
        super().__init__()
        self.trials = trials

    def forward(self, f, trials=None):
        return torch.distributions.Binomial(self.trials if trials is None else trials, logits=f)


@pytest.mark.slow
def test_a_likelihood_that_keeps_a_value_for_each_row_equals_one_that_is_given_it():
    model, case = make_case(n=100)
    x = case["data"][0]
    trials = torch.randint(3, 12, (100,)).double()
    data = (x, Successes(trials).forward(3 * x[:, 0] - 1).sample())
    kept = fit(copy.deepcopy(fixed(model)), data=data, likelihood=Successes(trials))
    given = fit(model, data=data, likelihood=Successes(), trials=trials)
    for refit in (False, True):
        close(*(fitted.cross_validate(3, refit=refit).mean for fitted in (kept, given)))
    assert kept.cross_validate(3).summary().skill > 0.2
    with pytest.raises(ValueError, match="keeps a value for each row"):
        kept.predict(x, observation_noise=True)


def test_a_polya_gamma_bound_is_assessed_as_the_logistic_model():
    class PolyaGamma(LIKELIHOODS["logistic"]):
        def expected_log_prob(self, y, latent):
            square = latent.variance + latent.mean.square()
            tilt = square.detach().sqrt()
            return ((y - 0.5) * latent.mean - square * torch.tanh(tilt / 2) / (4 * tilt)).sum(-1)

    model, case = make_case("logistic")
    result = cross_validate(model, 3, **case | {"likelihood": PolyaGamma()})
    close(result.mean, cross_validate(model, 3, **case).mean)
    assert "Polya-Gamma" in repr(result.summary())


class Grades(likelihoods._OneDimensionalLikelihood):
    def __init__(self):
        super().__init__()
        self.raw_gap = torch.nn.Parameter(torch.zeros(()))

    def forward(self, f):
        below = torch.sigmoid(self.raw_gap.exp() * torch.tensor([-1.0, 0.0, 1.0]) - f[..., None])
        ends = torch.zeros_like(below[..., :1])
        return torch.distributions.Categorical(below.diff(prepend=ends, append=ends + 1).clamp_min(1e-15))


def test_ordered_classes():
    x = torch.rand(200, 2)
    y = Grades().forward(4 * torch.sin(5 * x[:, 0])).sample().double()
    likelihood = Grades()
    fitted = check_optimum(fixed(SVGP(x[:10])), {"data": (x, y), "likelihood": likelihood})
    result = fitted.cross_validate(4)
    draws = result.latent_mean + result.latent_variance.sqrt() * torch.special.ndtri(
        torch.arange(0.5, 2000)[:, None] / 2000
    )
    close(result.probabilities, likelihood.forward(draws).probs.mean(0), 1e-3)
    summary = pickle.loads(pickle.dumps(result)).summary()
    close(summary.brier, (result.probabilities - torch.eye(4)[y.long()]).square().sum(-1).mean())
    assert (summary.auc, summary.flags) == (None, ())
    assert fitted.predict(x[:3], observation_noise=True).probabilities.shape == (3, 4)
    with pytest.raises(ValueError, match="from 0 to 3"):
        cross_validate(fitted.model, data=(x, y + 1), likelihood=likelihood)


def test_the_baseline_of_counts_knows_the_exposure_and_the_training_rows_alone():
    model, case = make_case("exposure", 120)
    y, exposure = case["data"][1], case["exposure"]
    result = cross_validate(model, Folds.blocks(case["data"][0], 0.34), **case)
    errors = [y[test] - exposure[test] * y[train].sum() / exposure[train].sum() for train, test in result.folds.split()]
    close(result.summary().skill, 1 - rmse(result) ** 2 / torch.cat(errors).square().mean(), 1e-4)


@pytest.mark.slow
def test_sites_of_unequal_prevalence():
    x, site = torch.rand(400, 2), torch.arange(400) // 100
    y = (0.8 * site - 1.2 + 2 * (x[:, 0] - 0.5) + torch.randn(400) > 0).double()
    result = fit(fixed(SVGP(x[:8])), data=(x, y), likelihood=likelihoods.BernoulliLikelihood()).cross_validate(site)
    summary = result.summary()
    close(summary.auc_within_folds, np.mean(list(map(roc_auc_score, y.split(100), result.mean.split(100)))))
    assert summary.flags == ("miscalibrated",)
    frame = compare({"only": result}).to_frame()
    close(
        frame.loc["only", ["log_score", "brier", "auc"]].tolist(),
        torch.stack([summary.log_score, summary.brier, summary.auc]),
    )


class Dirichlet(gpytorch.models.ExactGP):
    def __init__(self, x, labels):
        likelihood = likelihoods.DirichletClassificationLikelihood(labels, learn_additional_noise=True, dtype=x.dtype)
        super().__init__(x, likelihood.transformed_targets, likelihood)
        shape = torch.Size([likelihood.num_classes])
        self.mean_module = gpytorch.means.ConstantMean(batch_shape=shape)
        self.covar_module = kernels.ScaleKernel(kernels.RBFKernel(batch_shape=shape), batch_shape=shape)

    def forward(self, x):
        return gpytorch.distributions.MultivariateNormal(self.mean_module(x), self.covar_module(x))


def dirichlet(n=150, classes=3):
    x = torch.rand(n, 2)
    labels = (classes * x[:, 0] + 0.15 * torch.randn(n)).clamp(0, classes - 1).long()
    return Dirichlet(x, labels), labels


@pytest.mark.slow
@pytest.mark.parametrize("classes", [2, 3])
@pytest.mark.parametrize("options", [{}, {"refit": True}, {"neighbors": 40}], ids=str)
def test_a_dirichlet_model_is_one_classifier(classes, options):
    model, labels = dirichlet(classes=classes)
    fitted = fit(model, neighbors=options.get("neighbors"))
    result = fitted.cross_validate([range(40), range(40, 90)], refit="refit" in options)
    assert result.mean.shape == (90,)
    close(result.score("log"), result.summary().log_score)
    if not options:
        regressions = fold_residuals(model.likelihood(model(*model.train_inputs)), model.train_targets, result.folds)
        latent = regressions.variance - model.likelihood.noise[:, :90]
        draws = regressions.mean + latent.sqrt() * torch.randn(5000, classes, 90)
        close(result.probabilities, draws.softmax(1).mean(0).T, 0.02)
    summary = pickle.loads(pickle.dumps(result)).summary()
    close(summary.accuracy, (result.probabilities.argmax(1) == labels[:90]).double().mean())
    close(summary.log_score, result.probabilities[range(90), labels[:90]].log().mean())
    assert summary.skill > 0.5
    assert (summary.auc is None) == (classes == 3)
    close(compare({"only": result}).to_frame()["brier"].item(), summary.brier)
