"""Joint samples of new observations."""

import numpy as np
import pytest
import scipy
import torch

from gpytorch_mfcv import predict
from gpytorch_mfcv.estimators import GPRegressor
from gpytorch_mfcv.fitting.fit import Way, predict_by

NEW = np.array([[1.3], [1.32], [0.5]])


def fitted(**options):
    random = np.random.default_rng(0)
    x = random.random((80, 1))
    return GPRegressor(starts=1, **options).fit(x, np.exp(np.sin(6 * x[:, 0]) + 0.05 * random.standard_t(3, 80)))


@pytest.mark.parametrize("way", [Way(), Way(inducing=12)], ids=["exact", "inducing points"])
def test_samples_have_the_mean_and_the_covariance_of_the_posterior(way):
    model = fitted(calibration=None, trend="linear")
    predict_by(model.fitted_, way)
    with torch.no_grad():
        posterior = predict(model, NEW, observation_noise=True)
    root = np.linalg.cholesky(posterior.covariance_matrix.numpy())
    white = np.linalg.solve(root, model.sample_y(NEW, 40_000) - posterior.mean.numpy()[:, None])
    np.testing.assert_allclose(white.mean(1), 0, atol=0.02)
    np.testing.assert_allclose(np.cov(white), np.eye(3), atol=0.03)


@pytest.mark.parametrize("transform", [None, "log", "power"])
def test_calibrated_samples_have_the_predicted_quantiles_and_go_together(transform):
    model = fitted(transform=transform)
    samples = model.sample_y(NEW, 20_000)
    for q in (0.02, 0.3, 0.9):
        below = samples <= model.predict_distribution(NEW).quantile(q).numpy()[:, None]
        is_atom = (samples == 0).mean(1) > q
        np.testing.assert_allclose(below.mean(1)[~is_atom], q, atol=0.012)
    correlations = scipy.stats.spearmanr(samples.T).statistic
    assert correlations[0, 1] > 0.8
    assert abs(correlations[0, 2]) < 0.1


def test_a_seed_fixes_the_samples_and_torchs_generator_stays():
    model = fitted(calibration=None)
    state = torch.get_rng_state()
    assert model.sample_y(NEW).shape == (3, 1)
    np.testing.assert_array_equal(model.sample_y(NEW, 5, 1), model.sample_y(NEW, 5, np.random.RandomState(1)))
    assert (model.sample_y(NEW, 5, 1) != model.sample_y(NEW, 5, 2)).all()
    assert torch.equal(state, torch.get_rng_state())


def test_neighbours_and_impossible_requests_are_refused_by_name():
    with pytest.raises(ValueError, match="neighbors=10: fit it with neighbors=None"):
        fitted(neighbors=10, calibration=None).sample_y(NEW)
    model = fitted(calibration=None)
    with pytest.raises(ValueError, match="n_samples"):
        model.sample_y(NEW, 0)
    with pytest.raises(MemoryError, match="fewer rows or samples"):
        model.sample_y(NEW, 10**12)
