"""Calls that are valid, but may not do what was meant."""

import pickle

import gpytorch
import pytest
import torch
from botorch.models import SingleTaskGP
from gpytorch import kernels, likelihoods

from gpytorch_mfcv import Folds, cross_validate, predict

from .exact.test_against_dense import Largest
from .helpers import close, data, loss, make_gp


def test_predict_adds_no_trend_unasked():
    model = make_gp()
    far = 3 + torch.rand(3, 2)
    found, expected = predict(model, far), model.eval()(far)
    close(found.mean, expected.mean)
    close(found.covariance_matrix, expected.covariance_matrix)


@pytest.mark.parametrize("neighbors", [None, 20])
@pytest.mark.parametrize("noise", [True, 4.0, torch.tensor([1.0, 4.0, 9.0], dtype=torch.float64)])
def test_observation_noise_is_in_the_units_of_the_targets(noise, neighbors):
    x, y = data(20)
    model = SingleTaskGP(x, 300 + 50 * y[:, None])
    new = torch.rand(3, 2)
    added = model.likelihood.noise * (50 * y).var() if noise is True else noise
    found = predict(model, new, None, neighbors=neighbors, observation_noise=noise)
    close(found.variance, model.posterior(new).variance[:, 0] + added)


def test_a_fold_that_trains_on_nothing_is_named():
    model = make_gp()
    folds = Folds(list("ab") * 7).buffered(model.train_inputs[0], 500)
    for call in (lambda: cross_validate(model, folds), lambda: loss(model, folds=folds)):
        with pytest.warns(UserWarning, match=r"label a\) has no rows to train on"):
            call()


def test_outputs_that_are_flattened_into_rows_are_detected_by_their_shape():
    class Flat(gpytorch.models.ExactGP):
        def __init__(self):
            super().__init__(torch.rand(10, 2), torch.randn(30), likelihoods.GaussianLikelihood())
            self.kernel = kernels.MultitaskKernel(kernels.RBFKernel(), 3)

        def forward(self, x):
            return gpytorch.distributions.MultivariateNormal(torch.zeros(3 * len(x)), self.kernel(x))

    with pytest.raises(ValueError, match="flatten 3 outputs"):
        cross_validate(Flat(), 5)
    assert len(cross_validate(Flat(), torch.arange(30) // 3).folds) == 10
    assert len(cross_validate(Flat(), torch.arange(30).view(5, 6)).folds) == 5


def test_windows_on_a_long_series_need_no_matrix_of_all_rows():
    time = torch.arange(20_000.0)[:, None]
    with Largest() as largest:
        result = cross_validate(make_gp(xy=(time, torch.randn(20_000))), Folds.forecasts(time, 20, 10, window=100))
        stored = pickle.dumps(result)
        assert repr(pickle.loads(stored).summary()) == repr(result.summary())
    assert largest.elements < 20 * 20_000
    assert len(stored) < 200 * 20_000
