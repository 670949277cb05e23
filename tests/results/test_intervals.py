"""Intervals, quantiles, densities and the CRPS, of held-out rows and of new ones."""

import copy
import io
import pickle

import numpy as np
import pytest
import torch
from botorch.models import SingleTaskGP
from gpytorch import likelihoods, settings
from scipy import stats
from torch import distributions
from torch.distributions import ExpTransform

from gpytorch_mfcv import cross_validate, fit, predict
from gpytorch_mfcv.estimators import GPRegressor

from .. import svgp
from ..helpers import close, data, make_gp, make_multitask, present
from ..support.test_round_trips import PublicOnly
from ..svgp import make_case

Z = np.linspace(-9, 9, 3601)
WEIGHTS = stats.norm.pdf(Z) / stats.norm.pdf(Z).sum()


def conditional(kind, case, mean, variance, row):
    """SciPy's distribution of one row's observation, at each point of a fine grid of f."""
    keywords = {"exposure": case["exposure"][row]} if "exposure" in case else {}
    with torch.no_grad():
        law = case["likelihood"].forward(mean[row] + variance[row].sqrt() * torch.tensor(Z)[:, None], **keywords)
    make = {
        "poisson": lambda: stats.poisson(law.rate),
        "exposure": lambda: stats.poisson(law.rate),
        "negative binomial": lambda: stats.nbinom(law.total_count, 1 - law.probs),
        "beta": lambda: stats.beta(law.concentration1, law.concentration0),
        "student": lambda: stats.t(law.df, law.loc, law.scale),
    }
    return make[kind]()


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["poisson", "exposure", "negative binomial", "beta", "student"])
def test_held_out_intervals_and_the_crps_are_those_of_the_likelihood(kind):
    model, case = make_case(kind, 30, 5)
    result = cross_validate(model, 3, **case)
    low, high = result.interval(0.9)
    is_count = kind not in ("beta", "student")
    for row in range(30):
        law = conditional(kind, case, result.latent_mean, result.latent_variance, row)
        for end, q in ((low[row].item(), 0.05), (high[row].item(), 0.95)):
            before, at = WEIGHTS @ law.cdf([end - 1, end])
            if is_count:
                assert before < q <= at
            else:
                assert at == pytest.approx(q, abs=1e-5)
    row = 7
    alone = cross_validate(model, [[row]], **case)
    y = alone.target.item()
    law = conditional(kind, case, alone.latent_mean.expand(30), alone.latent_variance.expand(30), row)
    if is_count:
        points, steps = np.arange(800.0), 1
    else:
        edges = y + np.sinh(np.linspace(-5, 5, 601)) * alone.variance.sqrt().item() / 4
        points, steps = (edges[1:] + edges[:-1]) / 2, np.diff(edges)
    expected = np.sum(np.square(WEIGHTS @ law.cdf(points) - (y <= points)) * steps)
    assert alone.summary().crps.item() == pytest.approx(expected, rel=1e-3)
    assert alone.score("crps").item() == -alone.summary().crps.item()


def test_large_counts_whose_likelihood_is_narrow_beside_the_function():
    model, case = make_case("exposure", 30, 5)
    x, y = case["data"]
    case |= {"exposure": 1e5 * case["exposure"], "data": (x, 1e5 * y)}
    result = cross_validate(model, 3, **case)
    rate = stats.lognorm(result.latent_variance.sqrt(), scale=case["exposure"] * result.latent_mean.exp())
    for ours, theirs in zip(result.interval(0.9), rate.interval(0.9), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=2e-3)


@pytest.mark.slow
@torch.no_grad()
@pytest.mark.parametrize("kind", ["poisson", "exposure", "student"])
def test_new_observations_have_the_distribution_of_the_likelihood(kind):
    model, case = make_case(kind, 40, 5)
    with torch.enable_grad():
        fitted = fit(model, starts=1, **case)
    x, y = case["data"]
    keywords = {name: case[name] for name in case.keys() & {"exposure"}}
    latent, observed = fitted.predict(x), fitted.predict(x, observation_noise=True, **keywords)
    for own in (observed, PublicOnly(io.BytesIO(pickle.dumps(observed))).load()):
        density, median = own.log_density(y.numpy()), own.quantile([0.2, 0.5])[1]
        for row in range(0, 40, 8):
            values = {name: column[row] for name, column in keywords.items()}
            expected = svgp.log_density(case["likelihood"], y[row], latent.mean[row], latent.variance[row], **values)
            assert density[row].item() == pytest.approx(expected, abs=1e-6)
            assert WEIGHTS @ conditional(kind, case, latent.mean, latent.variance, row).cdf([median[row]]) > 0.49999
    if kind != "student":
        assert observed.confidence_region()[0].min() == 0
        assert observed.log_density(-1).isneginf().all()
        assert observed.log_density(0.5).isneginf().all()


class OwnPoisson(distributions.Poisson):
    """We do not know its distribution function."""


class OwnStudent(distributions.StudentT):
    pass


class Unusual(likelihoods._OneDimensionalLikelihood):
    def __init__(self, law):
        super().__init__()
        self.law = law

    def forward(self, f):
        return self.law(f)


def test_counts_without_a_distribution_function_are_summed_and_other_numbers_refused():
    model, case = make_case("poisson", 30, 5)
    stock = cross_validate(model, 3, **case)
    own = cross_validate(model, 3, **case | {"likelihood": Unusual(lambda f: OwnPoisson(f.exp().log1p()))})
    close(torch.stack(own.interval()), torch.stack(stock.interval()))
    close(own.summary().crps, stock.summary().crps, 1e-6)
    numbers = cross_validate(model, 3, **case | {"likelihood": Unusual(lambda f: OwnStudent(4.0, f))})
    assert numbers.summary().crps.isnan()
    with pytest.raises(ValueError, match="needs a cdf method"):
        numbers.interval()


def test_successes_out_of_trials_stay_within_their_number():
    model, case = make_case("poisson", 30, 5)
    y = case["data"][1].clamp_max(3)
    likelihood = Unusual(lambda f: distributions.Binomial(3, logits=f))
    result = cross_validate(model, 3, data=(case["data"][0], y), likelihood=likelihood)
    f = result.latent_mean[:, None] + result.latent_variance.sqrt()[:, None] * torch.tensor(Z)
    below = np.stack([stats.binom.cdf(k, 3, f.sigmoid()) @ WEIGHTS for k in range(4)])
    assert result.interval(0.8)[1].tolist() == (below < 0.9).sum(0).tolist()
    close(result.summary().crps, np.square(below - (y.numpy() <= np.arange(4)[:, None])).sum(0).mean(), 1e-4)


def test_a_stored_result_keeps_its_intervals_if_its_likelihood_can_be_pickled_and_else_says_so():
    model, case = make_case("exposure", 30, 5)
    result = cross_validate(model, 3, **case)
    close(torch.stack(copy.deepcopy(result).interval(0.7)), torch.stack(result.interval(0.7)))
    model, case = make_case("poisson", 30, 5)
    result = cross_validate(model, 3, **case | {"likelihood": Unusual(lambda f: distributions.Poisson(f.exp()))})
    twin = pickle.loads(pickle.dumps(result))
    assert repr(twin.summary()) == repr(result.summary())
    with pytest.raises(ValueError, match="stored without their likelihood"):
        twin.interval()


@pytest.mark.slow
def test_each_refit_gives_intervals_under_its_own_likelihood():
    model, case = make_case("student", 40, 4)
    result = pickle.loads(pickle.dumps(cross_validate(model, 2, refit=True, **case).unstandardize(1e5, 30.0)))
    for level in (0.3, 0.8):
        low, high = result.interval(level)
        inside = result.quantile_residuals().abs() <= stats.norm.ppf((1 + level) / 2)
        assert torch.equal((low <= result.target) & (result.target <= high), inside)


def test_gaussian_intervals_keep_batches_tasks_and_gaps():
    model = make_multitask(batch=(2,))
    model.train_targets[:, 3, 1] = torch.nan
    with settings.observation_nan_policy("mask"):
        result = cross_validate(model, 3)
    law = stats.norm(present(result.mean), present(result.variance).sqrt())
    for ours, logged, theirs in zip(
        result.interval(0.8), result.transformed(ExpTransform()).interval(0.8), law.interval(0.8), strict=True
    ):
        assert torch.equal(ours.isnan(), result.target.isnan())
        close(present(ours), theirs)
        close(present(logged), np.exp(theirs))


def test_neighbours_predict_a_normal_distribution_in_the_units_of_the_targets():
    x, y = data(40)
    marginals = predict(SingleTaskGP(x, 1e5 + 300 * y[:, None]), x[:4], None, neighbors=8, observation_noise=True)
    law = stats.norm(marginals.mean.detach(), marginals.stddev.detach())
    close(marginals.quantile(0.1), law.ppf(0.1))
    close(marginals.log_density([1e5] * 4), law.logpdf(1e5))
    assert marginals.log_density(1e5).requires_grad


@pytest.mark.parametrize("transform", [None, "log"])
def test_an_estimator_has_one_distribution_wherever_it_is_read(transform):
    x, y = (values.numpy() for values in data(50))
    y = 1e5 * np.exp(y)
    model = GPRegressor(transform=transform, starts=1, calibration=None).fit(x, y)
    predicted = pickle.loads(pickle.dumps(model.predict_distribution(x[:5])))
    mean, deviation = model.predict(x[:5], return_std=True)
    shape = np.log1p((deviation / mean) ** 2)
    law = stats.lognorm(shape**0.5, scale=mean * np.exp(-shape / 2)) if transform else stats.norm(mean, deviation)
    close(predicted.mean, mean)
    close(predicted.log_density(y[:5]), law.logpdf(y[:5]))
    close(torch.stack(predicted.interval(0.8), -1), np.column_stack(law.interval(0.8)))
    close(model.predict_interval(x[:5], 0.8), np.column_stack(law.interval(0.8)))


def test_bad_arguments():
    model = make_gp()
    marginals = predict(model, torch.rand(3, 2), None, neighbors=13)
    classifier, case = make_case("bernoulli", 20, 4)
    for call, message in [
        (lambda: marginals.interval(95), "between 0 and 1"),
        (lambda: marginals.quantile([0.5, 1.0]), "between 0 and 1"),
        (lambda: marginals.quantile("median"), "between 0 and 1"),
        (lambda: marginals.log_density(torch.zeros(3, 1)), r"shape \(3, 1\)"),
        (lambda: marginals.log_density([0.0, np.nan, 0.0]), "NaN at index 1"),
        (lambda: cross_validate(model).interval(0), "between 0 and 1"),
        (lambda: cross_validate(classifier, 2, **case).interval(), "for a classifier"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
