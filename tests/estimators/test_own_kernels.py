"""A user's kernel gets standardised columns only if it is sure to suit them."""

import numpy as np
import pytest
import torch
from gpytorch import kernels

from gpytorch_mfcv.estimators import GPRegressor


class Brownian(kernels.Kernel):
    def forward(self, x1, x2, diag=False, **params):
        return torch.minimum(x1, x2)[..., 0] if diag else torch.minimum(x1, x2.mT)


class ScaledBrownian(Brownian):
    has_lengthscale = True

    def forward(self, x1, x2, **params):
        return super().forward(x1 / self.lengthscale, x2 / self.lengthscale, **params)


class Cauchy(kernels.Kernel):
    has_lengthscale = True

    def forward(self, x1, x2, **params):
        return 1 / (1 + self.covar_dist(x1 / self.lengthscale, x2 / self.lengthscale, square_dist=True, **params))


@pytest.mark.parametrize(
    ("kernel", "is_scaled"),
    [
        (Brownian(active_dims=[0]), [False, True]),
        (ScaledBrownian(active_dims=[0]), [False, True]),
        (kernels.ScaleKernel(Brownian(active_dims=[0])) + kernels.MaternKernel(active_dims=[1]), [False, True]),
        (Cauchy(ard_num_dims=2), [True, True]),
    ],
)
@pytest.mark.filterwarnings("ignore:The fit")
def test_a_kernel_that_depends_on_the_origin_gets_the_raw_column(kernel, is_scaled):
    random = np.random.default_rng(0)
    x = np.column_stack([np.arange(1.0, 121), random.random(120)])
    y = random.normal(size=120).cumsum()
    model = GPRegressor(kernel, starts=1, calibration=None).fit(x[::2], y[::2])
    assert model.model_.is_scaled.tolist() == is_scaled
    assert np.std(model.predict(x[1::2]) - y[1::2]) < 1


def test_hammings_kernel_gets_its_indicators():
    random = np.random.default_rng(0)
    x = np.eye(4)[random.integers(0, 4, (160, 4))].reshape(160, -1)
    y = x @ random.normal(size=16) + 0.1 * random.normal(size=160)
    model = GPRegressor(kernels.HammingIMQKernel(vocab_size=4), starts=1, calibration=None).fit(x[:80], y[:80])
    assert np.std(model.predict(x[80:]) - y[80:]) < 0.2
