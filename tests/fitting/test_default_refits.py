"""What a fit does about its own optimism when it is not told: when it refits, and what it keeps of the closed form."""

import pickle

import numpy as np
import pytest
import torch
from gpytorch import likelihoods, mlls

from gpytorch_mfcv import Folds, cross_validate, fit, rescale
from gpytorch_mfcv.fitting.refit.loop import POOLED, REFITTED
from gpytorch_mfcv.folds.fold_rows import pools_of
from gpytorch_mfcv.folds.folds import rows_of

from ..helpers import close, data, make_gp, unfitted_gp
from ..svgp import SVGP

pytestmark = pytest.mark.filterwarnings("ignore:The calibration does little")


def fit_of(n, *arguments, **options):
    return fit(unfitted_gp(*data(n), ard_num_dims=2), *arguments, starts=1, **options)


@pytest.mark.slow
@pytest.mark.parametrize(("rows", "tuning", "refits"), [(60, None, True), (400, None, False), (300, 3, True)])
def test_it_refits_for_few_rows_and_after_any_fine_tuning(rows, tuning, refits):
    fitted = fit_of(rows, tuning)
    for result in (fitted.cross_validate(4), cross_validate(fitted, 4)):
        close(result.mean, fitted.cross_validate(4, refit=refits).mean)
        assert (REFITTED in result.notes) == refits
    close(cross_validate(fitted.model, 4).mean, fitted.cross_validate(4, refit=False).mean)


def test_a_fit_that_cannot_be_repeated_on_these_folds_says_how_to_do_without():
    with pytest.raises(ValueError, match="tune on more folds.*give refit=False"):
        fit_of(40, 2).cross_validate(2)


def test_a_rescaled_model_is_assessed_as_it_is():
    fitted = fit_of(60)
    before = fitted.cross_validate(4, refit=False).variance
    rescale(fitted, 4.0)
    close(fitted.cross_validate(4).variance, 4 * before, 1e-6)


@pytest.mark.parametrize("calibrates", [False, True])
def test_the_checks_of_the_gaussian_model_come_from_the_closed_form(calibrates):
    fitted = fit_of(60)
    fixed, refitted = (fitted.cross_validate(4, refit=refit).unstandardize(5, 3) for refit in (False, True))
    result = (fitted.calibrate(4) if calibrates else fitted).cross_validate(4)
    result = pickle.loads(pickle.dumps(result.unstandardize(5, 3)))
    close(result.mean, refitted.mean)
    for name in ("covariance", "correlation", "whitened", "scale_estimate", "scale_variance"):
        close(getattr(result, name)(), getattr(fixed, name)(), 1e-7)
    close(result.scale_estimate("cv"), fixed.scale_estimate("cv"))
    close(result.summary().chi_square.p_value, fixed.chi_square().p_value)
    close(result.score("marginal"), fixed.score("marginal"))
    close(result.score("pseudo"), refitted.score("pseudo"))
    close(result.standardized(), refitted.standardized())
    close(result.to_frame()["standardized"].tolist(), refitted.standardized())
    close(result.fold_covariance(1), refitted.fold_covariance(1))
    close(result.fold_chi_square().statistic, refitted.fold_chi_square().statistic)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"trend": "linear"}, {"neighbors": 12}], ids=str)
def test_many_folds_take_their_hyperparameters_from_a_fit_without_their_pool(options):
    x, y = data(40)
    fitted = fit(unfitted_gp(x, y), starts=1, **options)
    result = fitted.cross_validate(Folds.groups(np.arange(40) * 3 // 4))
    assert POOLED in result.notes
    is_in_pool = result.fold % 10 == 3
    model = fit(unfitted_gp(x[~is_in_pool], y[~is_in_pool]), starts=1, **options).model
    model.set_train_data(x, y, strict=False)
    expected = cross_validate(model, result.folds, **options)
    close(result.mean[is_in_pool], expected.mean[is_in_pool], 2e-3)
    close(result.variance[is_in_pool], expected.variance[is_in_pool], 2e-3)


@pytest.mark.slow
def test_a_batch_and_a_variational_model_share_their_fits_too():
    x, y = data(24)
    sparse = SVGP(x[:6])
    for fitted in (
        fit(make_gp(xy=(x, torch.stack([y, 2 * y])), batch=(2,)), starts=1),
        fit(sparse, data=(x, y), likelihood=likelihoods.GaussianLikelihood(), starts=1),
    ):
        pooled, tenfold = fitted.cross_validate("loo"), fitted.cross_validate(np.arange(24) % 10, refit=True)
        assert POOLED in pooled.notes
        assert not torch.allclose(pooled.mean, tenfold.mean)
        assert pooled.residuals.norm().item() == pytest.approx(tenfold.residuals.norm().item(), rel=0.2)


@pytest.mark.parametrize(
    ("folds", "count"),
    [
        (Folds(20, 200), 20),
        (Folds("loo", 200), 10),
        (Folds("loo", 200).buffered(np.arange(200), 3), 10),
        (Folds.forecasts(range(200), 4, k=30, window=10), 30),
    ],
)
def test_a_pool_keeps_most_of_the_training_rows_of_its_folds(folds, count):
    rows = rows_of(folds)
    pools = pools_of(rows, np.arange(len(rows)))
    assert len(pools) == count
    assert sorted(np.concatenate(pools)) == list(range(len(rows)))
    for pool in pools:
        kept = set(rows.training_of_all(pool))
        assert all(kept <= set(rows.training(j)) and len(kept) >= 0.8 * len(rows.training(j)) for j in pool)


def test_a_calibration_of_a_small_design_learns_from_refits():
    def simulator(x):
        return (3 * x[:, 0] * x[:, 1]).sin() + x[:, 2].exp() * x[:, 3] + 0.3 * (4 * x[:, 4:]).cos().sum(-1)

    shares = []
    for _ in range(3):
        x, new = torch.rand(30, 8), torch.rand(500, 8)
        fitted = fit(unfitted_gp(x, simulator(x), ard_num_dims=8))
        ends = [
            fitted.calibrate(5, refit=own).predict(new, observation_noise=True).interval() for own in (False, "auto")
        ]
        shares.append([((low < simulator(new)) & (simulator(new) < high)).double().mean() for low, high in ends])
    fixed, honest = np.mean(shares, 0)
    assert honest > max(0.88, fixed)


def test_a_nested_calibration_never_sees_the_targets_of_its_fold():
    x, y = data(30)
    site = torch.arange(30) % 3
    results = [
        fit(unfitted_gp(x, own), starts=1).calibrate(site, refit=True).cross_validate(site, refit=True)
        for own in (y, y + 0.3 * (site == 0) * torch.randn(30))
    ]
    close(*(result.variance[site == 0] for result in results), 1e-6)


def test_a_variational_model_that_is_far_from_its_optimum_is_refused():
    x, y = data(100)
    model, likelihood = SVGP(x[:15]), likelihoods.GaussianLikelihood()
    likelihood.noise = 0.02
    elbo, adam = mlls.VariationalELBO(likelihood, model, 100), torch.optim.Adam(model.parameters(), 0.01)
    for _ in range(20):
        adam.zero_grad()
        (-elbo(model(x), y)).backward()
        adam.step()
    with pytest.raises(ValueError, match="far from the one that maximises its ELBO.*call fit"):
        cross_validate(model, 4, data=(x, y), likelihood=likelihood)
    fit(model, data=(x, y), likelihood=likelihood, starts=1)
    assert cross_validate(model, 4, data=(x, y), likelihood=likelihood).summary().skill > 0.5
