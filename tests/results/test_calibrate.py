"""``fitted.calibrate``, judged by fresh data."""

import pickle
from functools import cache

import numpy as np
import pytest
import torch
from botorch.models import SingleTaskGP
from botorch.models.transforms import Normalize
from gpytorch import kernels, likelihoods, means, settings
from gpytorch.constraints import Interval
from scipy import stats

import gpytorch_mfcv
from gpytorch_mfcv import Folds, Marginals, compare, cross_validate, fit, plots, rescale
from gpytorch_mfcv.results.calibration import spread

from ..helpers import GP, close, make_gp, make_multitask, unfitted_gp
from ..svgp import SVGP, make_case

pytestmark = pytest.mark.filterwarnings("ignore::botorch.exceptions.warnings.InputDataWarning")


def uneven(n):
    """The noise grows tenfold along the first input."""
    x = torch.rand(n, 2)
    return x, torch.sin(5 * x[:, 1]) + 0.05 * 10 ** x[:, 0] * torch.randn(n)


def in_raw_units(x, y):
    return torch.tensor([5e6, 1.7e9]) + torch.tensor([1e3, 1e6]) * x, 1e5 + 300 * y


def observed(fitted, x):
    with torch.no_grad():
        prediction = fitted.predict(x, observation_noise=True)
        return prediction if isinstance(prediction, Marginals) else Marginals(prediction.mean, prediction.variance)


def gain(fitted, calibrated, x, y):
    return (observed(calibrated, x).log_density(y) - observed(fitted, x).log_density(y)).mean().item()


def inside(ends, y):
    return ((ends[0] <= y) & (y <= ends[1])).double()


def low_rank(x, y):
    model = unfitted_gp(x, y, ard_num_dims=2)
    model.covar_module = kernels.InducingPointKernel(model.covar_module, x[:12].clone(), model.likelihood)
    model.covar_module.inducing_points.requires_grad_(False)
    return fit(model, starts=1)


ROUTES = {
    "exact": lambda x, y: fit(unfitted_gp(x, y, ard_num_dims=2), starts=1),
    "trend": lambda x, y: fit(unfitted_gp(x, y, ard_num_dims=2), trend="linear", starts=1),
    "neighbours": lambda x, y: fit(unfitted_gp(x, y, ard_num_dims=2), neighbors=30, starts=1),
    "botorch": lambda x, y: fit(SingleTaskGP(x, y[:, None], input_transform=Normalize(2)), starts=1),
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The fit (ended flat|did not)")
@pytest.mark.parametrize("route", [*ROUTES, "low rank"])
def test_intervals_hold_where_the_noise_is_low_and_where_it_is_high(route):
    units = (lambda *data: data) if route == "low rank" else in_raw_units
    fitted = ROUTES.get(route, low_rank)(*units(*uneven(350)))
    calibrated = pickle.loads(pickle.dumps(fitted.calibrate(10)))
    unit_x, unit_y = uneven(2000)
    x, y = units(unit_x, unit_y)
    covered = inside(observed(calibrated, x).interval(0.9), y)
    assert [covered[part].mean() for part in (unit_x[:, 0] < 0.3, unit_x[:, 0] > 0.7)] == pytest.approx(
        [0.9] * 2, abs=0.08
    )
    assert gain(fitted, calibrated, x, y) > 0.2
    close(observed(calibrated, x).mean, observed(fitted, x).mean)
    close(calibrated.predict(x[:5]).variance, fitted.predict(x[:5]).variance)
    assert "calibrated" not in repr(fitted)
    assert "along input 0" in " ".join(repr(calibrated).split())


@cache
def uneven_fit():
    torch.manual_seed(1)
    return fit(unfitted_gp(*uneven(240)), starts=1)


DESIGNS = {
    "leave-one-out": lambda x: "loo",
    "repeats": lambda x: Folds.kfold(240, 4, repeats=3),
    "unequal": lambda x: np.sqrt(np.arange(240)).astype(int),
    "buffered rows": lambda x: Folds("loo", 240).buffered(x, 0.1),
    "forecasts": lambda x: Folds.forecasts(range(240), 6, k=30),
}


@pytest.mark.slow
@pytest.mark.parametrize("design", DESIGNS)
def test_under_any_folds_it_helps_and_its_assessment_says_so(design):
    fitted = uneven_fit()
    folds = DESIGNS[design](fitted.model.train_inputs[0])
    calibrated = fitted.calibrate(folds)
    assert gain(fitted, calibrated, *uneven(1000)) > 0.15
    results = {
        "before": fitted.cross_validate(folds),
        "after": pickle.loads(pickle.dumps(cross_validate(calibrated, folds))),
    }
    assert compare(results).best == "after"
    close(results["after"].mean, results["before"].mean)
    close(results["after"].latent_variance, results["before"].latent_variance)
    close(inside(results["after"].interval(), results["after"].target).mean(), results["after"].summary().coverage)


@pytest.mark.slow
@pytest.mark.parametrize("folds", [4, "loo", Folds.forecasts(range(240), 6, k=30)], ids=["four", "rows", "forecasts"])
def test_no_fold_is_scored_by_a_calibration_that_has_seen_its_errors(folds):
    calibrated = uneven_fit().calibrate("loo")
    result = calibrated.cross_validate(folds)
    cases = calibrated._calibration.cases
    cases.outcome[result.folds.removed(2)] *= 100
    spoilt = calibrated.cross_validate(folds)
    assert torch.equal(spoilt.variance[result.fold == 2], result.variance[result.fold == 2])
    assert not torch.equal(spoilt.variance, result.variance)


def test_the_assessment_is_of_the_calibration_that_was_made():
    """Leave-one-out cannot show the error at a new site, and a calibration on it does not mend that."""
    site = torch.arange(300) // 3
    x = torch.rand(100, 2)[site]
    kernel = kernels.ScaleKernel(kernels.RBFKernel().initialize(lengthscale=0.08)).requires_grad_(False)
    y = torch.randn(100)[site] + 0.1 * torch.randn(300)
    fitted = fit(GP(x, y, likelihoods.GaussianLikelihood(), means.ZeroMean(), kernel), starts=1)
    coverage = [
        fitted.calibrate(**given).cross_validate(site).summary().coverage
        for given in ({"folds": "loo"}, {"groups": site})
    ]
    assert coverage[0] < 0.8 < 0.88 < coverage[1]


@pytest.mark.slow
@pytest.mark.parametrize("route", ROUTES)
def test_a_refit_repeats_the_fit_and_the_calibration_on_each_folds_training_rows(route):
    x, y = uneven(90)
    site = torch.arange(90) % 3
    result = ROUTES[route](x, y).calibrate("loo").cross_validate(site, refit=True)
    by_hand = observed(ROUTES[route](x[site > 0], y[site > 0]).calibrate("loo"), x[site == 0])
    for ours, theirs in zip(result.interval(0.9), by_hand.interval(0.9), strict=True):
        close(ours[site == 0], theirs, 0.01)


def test_a_healthy_model_is_left_nearly_as_it_was():
    gains = []
    for _ in range(6):
        x = torch.rand(1200, 4)
        y = (4 * x[:, 0]).sin() + 0.3 * torch.randn(1200)
        fitted = fit(unfitted_gp(x[:200], y[:200]), starts=1)
        gains.append(gain(fitted, fitted.calibrate(), x[200:], y[200:]))
    assert np.mean(gains) > -0.01


def test_heavy_tails_get_narrow_central_intervals_and_wide_outer_ones():
    x = torch.rand(3400, 1)
    y = x[:, 0] + 0.1 * torch.tensor(stats.t.rvs(2.5, size=3400, random_state=0))
    predicted = observed(fit(unfitted_gp(x[:400], y[:400]), starts=1).calibrate("loo"), x[400:])
    for level, slack in ((0.5, 0.05), (0.99, 0.01)):
        assert inside(predicted.interval(level), y[400:]).mean() == pytest.approx(level, abs=slack)


@pytest.mark.filterwarnings("ignore:The fit (ended flat|did not)")
@pytest.mark.parametrize(("n", "folds"), [(12, "loo"), (100, 2)])
def test_with_too_few_rows_or_folds_it_does_little_and_says_so(n, folds):
    fitted = fit(unfitted_gp(*uneven(n)), starts=1)
    with pytest.warns(UserWarning, match="does little, since it has too few rows or folds"):
        calibrated = fitted.calibrate(folds)
    x = torch.rand(50, 2)
    ratios = observed(calibrated, x).stddev / observed(fitted, x).stddev
    assert 0.75 < ratios.min() < 1.3
    close(ratios.max(), ratios.min())
    assert "does little" in repr(calibrated)
    assert calibrated.cross_validate(folds).summary().log_score.isfinite()


def test_the_regression_without_a_pool_is_nearly_that_of_the_other_pools(monkeypatch):
    monkeypatch.setattr(spread, "PRIOR_SIZES", np.array([0.25]))
    features = torch.randn(400, 5).numpy()
    features -= features.mean(0)
    squares = np.exp(features[:, 0]) * torch.randn(400).square().numpy()
    pools = np.arange(400) % 10
    coefficients, intercept, held_out = spread._regression(features, squares, pools, 1.0)
    rest = features[pools > 0]
    theirs, level, _ = spread._regression(rest - rest.mean(0), squares[pools > 0], pools[pools > 0], 1.0)
    expected = level + (features[pools == 0] - rest.mean(0)) @ theirs
    with_it = intercept + features[pools == 0] @ coefficients
    assert np.std(held_out[pools == 0] - expected) < 0.3 * np.std(with_it - expected)


def rare_class(n):
    x = torch.randn(n, 1)
    return x, (torch.rand(n) < (2 * x[:, 0] - 2.5).sigmoid()).long()


def dirichlet_fit(x, labels, **options):
    likelihood = likelihoods.DirichletClassificationLikelihood(labels, dtype=torch.float64)
    mean = means.ConstantMean(batch_shape=torch.Size([2]))
    model = GP(x, likelihood.transformed_targets, likelihood, mean, kernels.ScaleKernel(kernels.MaternKernel()))
    return fit(model, starts=1, **options)


def overconfident_fit(x, labels):
    """Its function is frozen at a steep line through 0."""
    model = SVGP(x[:3], kernels.LinearKernel().initialize(variance=1e-4))
    model.mean_module = means.LinearMean(1, bias=False).initialize(weights=torch.full((1, 1), 3.0))
    model.mean_module.requires_grad_(False)
    model.covar_module.register_constraint("raw_variance", Interval(1e-5, 1e-3))
    model.variational_strategy.inducing_points.requires_grad_(False)
    return fit(model, data=(x, labels), likelihood=likelihoods.BernoulliLikelihood(), starts=1)


CLASSIFIERS = {
    "dirichlet": dirichlet_fit,
    "dirichlet, neighbours": lambda *data: dirichlet_fit(*data, neighbors=60),
    "bernoulli": overconfident_fit,
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The fit is held back")
@pytest.mark.parametrize("kind", CLASSIFIERS)
def test_a_rare_class_gets_its_share_of_the_probability(kind):
    x, labels = rare_class(400)
    fitted = CLASSIFIERS[kind](x, labels)
    calibrated = pickle.loads(pickle.dumps(fitted.calibrate()))
    new_x, new_labels = rare_class(2000)
    predicted = observed(calibrated, new_x)
    assert predicted.probabilities[:, 1].mean().item() == pytest.approx(labels.double().mean().item(), rel=0.15)
    before, after = (own.cross_validate().summary().log_score for own in (fitted, calibrated))
    assert after > before + 0.01
    assert predicted.log_density(new_labels).mean().item() == pytest.approx(after.item(), abs=0.07)
    assert "share of the rows" in calibrated._repr_html_()


@pytest.mark.filterwarnings("ignore:The fit is held back")
@pytest.mark.parametrize("kind", ["dirichlet", "bernoulli"])
def test_a_classifiers_refit_repeats_its_calibration(kind):
    x, labels = rare_class(120)
    site = torch.arange(120) % 2
    result = CLASSIFIERS[kind](x, labels).calibrate("loo").cross_validate(site, refit=True)
    by_hand = observed(CLASSIFIERS[kind](x[1::2], labels[1::2]).calibrate("loo"), x[::2])
    close(result.probabilities[::2], by_hand.probabilities, 0.01)


def test_missing_targets_given_noise_batches_of_new_inputs_and_plots():
    x, y = uneven(150)
    y[::10] = torch.nan
    with settings.observation_nan_policy("mask"):
        calibrated = fit(unfitted_gp(x, y), starts=1).calibrate()
        result = calibrated.cross_validate()
        new = torch.rand(3, 4, 2)
        close(observed(calibrated, new).quantile(0.9)[1], observed(calibrated, new[1]).quantile(0.9))
        assert calibrated.predict(new[0], observation_noise=1e4).stddev.min() > 10
    assert len(result.index) == 135
    low, high = result.interval()
    close(np.array(plots.predictions(result).collections[0].get_segments())[..., 1], torch.stack([low, high], -1))
    assert all(ax.has_data() for ax in plots.panel(result, x).flat)
    assert "nan" not in repr(result.summary())


def test_a_model_that_is_rescaled_after_its_calibration_must_be_calibrated_again():
    calibrated = fit(unfitted_gp(*uneven(60)), starts=1).calibrate()
    rescale(calibrated, 4.0)
    with pytest.raises(ValueError, match="rescaled.*calibrate again"):
        calibrated.cross_validate()
    assert calibrated.calibrate().cross_validate().summary().coverage > 0.85


@pytest.mark.filterwarnings("ignore:The fit (ended flat|did not)")
def test_what_is_not_served_is_refused_by_name():
    counts, case = make_case("poisson", 30, 4)
    calibrated = uneven_fit().calibrate()
    for call, message in [
        (
            lambda: fit(make_gp(batch=(2,)), starts=1).calibrate(),
            r"one output, but this one has a batch of shape \(2,\)",
        ),
        (lambda: fit(make_multitask(), starts=1).calibrate(), "3 tasks"),
        (lambda: fit(counts, starts=1, **case).calibrate(), "variational model with a PoissonLikelihood"),
        (lambda: calibrated.calibrate([0, 1]), "2 labels"),
        (lambda: gpytorch_mfcv.predict(calibrated, torch.rand(2, 2), "linear", observation_noise=True), "drop trend="),
        (
            lambda: gpytorch_mfcv.predict(calibrated, torch.rand(2, 2), neighbors=5, observation_noise=True),
            "drop neighbors=",
        ),
        (lambda: dirichlet_fit(*rare_class(60)).calibrate().predict([[0.0]], observation_noise=0.1), "True or False"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            call()
