"""Each kind of predicted distribution against SciPy's, or against a plain integral."""

import numpy as np
import pytest
import torch
from scipy import integrate, stats
from torch.distributions import AffineTransform, ComposeTransform, ExpTransform

from gpytorch_mfcv.held_out.categorical import Categorical
from gpytorch_mfcv.held_out.from_cdf import Distributions
from gpytorch_mfcv.held_out.joined import joined
from gpytorch_mfcv.held_out.normal import Normal, Student
from gpytorch_mfcv.held_out.predictive import Point, Unavailable
from gpytorch_mfcv.held_out.warped import Warped

from ..helpers import close

MEAN, DEVIATION, TARGET = np.array([0.3, -1.0, 2.0]), np.array([0.2, 1.0, 0.6]), np.array([0.1, 1.5, 2.2])


def normal(some=slice(None), target=True):
    mean, deviation, y = (torch.tensor(values[some]) for values in (MEAN, DEVIATION, TARGET))
    return Normal(mean, deviation.square(), y if target else None)


def in_two_parts(make):
    places = [torch.tensor([2, 0]), torch.tensor([1])]
    return joined([make(own.numpy()) for own in places], places)


def crps_by_integral(law, y):
    below = integrate.quad(lambda t: law.cdf(t) ** 2, law.ppf(1e-9), y, points=[min(law.median(), y)])[0]
    edges = np.maximum(y, law.isf([1, 0.5, 1e-2, 1e-4, 1e-7]))
    above = [integrate.quad(lambda t: law.sf(t) ** 2, *pair)[0] for pair in zip(edges, edges[1:], strict=False)]
    return below + sum(above)


TWO, MANY = torch.tensor(2.0).double(), torch.tensor(1e5).double()
KINDS = {
    "normal": (normal, stats.norm),
    "student": (
        lambda: Student(*map(torch.tensor, (MEAN, DEVIATION, np.full(3, 4.0), TARGET))),
        lambda m, s: stats.t(4, m, s),
    ),
    "affine": (lambda: normal().affine(TWO, MANY), lambda m, s: stats.norm(1e5 + 2 * m, 2 * s)),
    "falling": (lambda: Warped.of(normal(), AffineTransform(1.0, -3.0)), lambda m, s: stats.norm(1 - 3 * m, 3 * s)),
    "log-normal": (lambda: Warped.of(normal(), ExpTransform()), lambda m, s: stats.lognorm(s, 0, np.exp(m))),
    "by quadrature": (
        lambda: Warped.of(normal(), ComposeTransform([ExpTransform()])).affine(TWO, MANY),
        lambda m, s: stats.lognorm(s, 1e5, 2 * np.exp(m)),
    ),
    "joined normals": (lambda: in_two_parts(normal), stats.norm),
    "joined log-normals": (
        lambda: in_two_parts(lambda some: Warped.of(normal(some), ExpTransform())),
        lambda m, s: stats.lognorm(s, 0, np.exp(m)),
    ),
}


@pytest.mark.parametrize("kind", KINDS)
def test_it_is_the_distribution_that_scipy_has(kind):
    make, law_of = KINDS[kind]
    predictive, law = make(), law_of(MEAN, DEVIATION)
    close(predictive.mean, law.mean())
    close(predictive.variance, law.var())
    for ours, theirs in zip(predictive.interval(0.8), law.interval(0.8), strict=True):
        close(ours, theirs)
    for given in (None, predictive.quantile(0.3)):
        y = predictive.observed(given).numpy()
        close(predictive.errors(given), y - law.mean())
        close(predictive.log_density(given), law.logpdf(y))
        close(predictive.quantile_residual(given), stats.norm.ppf(law.cdf(y)))
        expected = [crps_by_integral(law_of(*pair), own) for *pair, own in zip(MEAN, DEVIATION, y, strict=True)]
        close(predictive.crps(given), expected, 1e-6)


def test_what_a_log_normal_distribution_cannot_give_has_no_density():
    predictive = Warped.of(normal(target=False), ExpTransform())
    assert predictive.log_density(torch.tensor([0.0, -1.0, 1.0])).isneginf().tolist() == [True, True, False]


def test_classes():
    table = torch.tensor([[0.2, 0.5, 0.3], [0.0, 0.1, 0.9]])
    named, graded = (Categorical(table, torch.tensor([0.0, 2.0]), is_ordinal) for is_ordinal in (False, True))
    close(named.log_density(), np.log([0.2, 0.9]))
    close(named.errors(), [0.8, 0.1])
    close(named.squared_errors(), [0.98, 0.02])
    close(graded.errors(), [-1.1, 0.1])
    close(graded.crps(), [0.8**2 + 0.3**2, 0.1**2])
    for call in (named.crps, named.quantile_residual, lambda: graded.interval(0.9)):
        with pytest.raises(Unavailable, match="for a classifier"):
            call()
    with pytest.raises(ValueError, match="from 0 to 2"):
        named.log_density(torch.tensor([0.0, 3.0]))
    with pytest.raises(ValueError, match="classes, which have no other units"):
        named.affine(TWO, MANY)


def test_a_point_invents_nothing():
    point = Point(torch.zeros(2), torch.ones(2)).affine(TWO, MANY)
    close(point.squared_errors(), [4, 4])
    for call in (point.crps, point.log_density, point.quantile_residual, lambda: point.variance):
        with pytest.raises(Unavailable, match="point predictions"):
            call()


def known_by_cdf(laws, is_whole, scale=None):
    def at_most(points, which, error):
        assert not is_whole or (points == points.round()).all()
        return np.choose(which, [law.cdf(points) for law in laws])

    centre = np.array([law.median() for law in laws])
    deviation = np.array([law.std() for law in laws]) if scale is None else np.full(len(laws), scale)
    return Distributions(at_most, centre, deviation, is_whole)


@pytest.mark.parametrize("scale", [None, 1e-3, 1e6])
def test_quantiles_and_the_crps_of_counts_from_their_distribution_function(scale):
    """The scale is only a first guess."""
    laws = [stats.poisson(0.01), stats.poisson(3), stats.poisson(1e5), stats.nbinom(0.3, 0.002), stats.binom(40, 0.9)]
    counts = known_by_cdf(laws, True, scale)
    for q in (1e-4, 0.025, 0.5, 0.995):
        assert counts.quantile(q).tolist() == [law.ppf(q) for law in laws]
    k = np.arange(120_000)
    for y in ([0, 2, 100_100, 0, 40], [7, 40, 90_000, 3000, 0]):
        expected = [np.square(law.cdf(k) - (own <= k)).sum() for law, own in zip(laws, y, strict=True)]
        np.testing.assert_allclose(counts.crps(np.array(y, float)), expected, rtol=1e-3)


@pytest.mark.parametrize("scale", [None, 1e-3, 1e6])
def test_quantiles_and_the_crps_of_real_numbers_from_their_distribution_function(scale):
    laws = [stats.t(2.1, 1e5, 30), stats.beta(1.5, 9), stats.laplace(0, 1e-4), stats.lognorm(1.5)]
    numbers = known_by_cdf(laws, False, scale)
    for q in (1e-4, 0.3, 0.995):
        np.testing.assert_allclose(numbers.quantile(q), [law.ppf(q) for law in laws], rtol=1e-6)
    for q in (0.05, 0.6, 0.999):
        y = np.array([law.ppf(q) for law in laws])
        expected = [crps_by_integral(law, own) for law, own in zip(laws, y, strict=True)]
        np.testing.assert_allclose(numbers.crps(y), expected, rtol=1e-3)


def test_the_moments_of_students_t_under_a_transform_are_those_of_draws():
    inner = Student(torch.tensor([-1.0]), torch.tensor([1.0]), torch.tensor([200.0]))
    known = torch.linspace(-30, 30, 50)
    warped = Warped.of(inner, torch.distributions.SoftplusTransform(), known)
    draws = torch.nn.functional.softplus(torch.distributions.StudentT(200.0, -1.0, 1.0).sample((400_000,)))
    assert warped.mean.item() == pytest.approx(draws.mean().item(), rel=0.02)
    assert warped.variance.item() == pytest.approx(draws.var().item(), rel=0.03)
