"""The model that several notebooks share."""

import gpytorch
import torch

torch.set_default_dtype(torch.float64)


class GP(gpytorch.models.ExactGP):
    """Matérn 5/2 with a constant mean. Given ``noise``, its variance is fixed there."""

    def __init__(self, x: torch.Tensor, y: torch.Tensor, noise: float | None = None) -> None:
        if noise is None:
            likelihood = gpytorch.likelihoods.GaussianLikelihood()
            likelihood.noise = 0.05
        else:
            likelihood = gpytorch.likelihoods.FixedNoiseGaussianLikelihood(torch.full_like(y, noise))
        super().__init__(x, y, likelihood)
        self.mean_module = gpytorch.means.ConstantMean()
        self.covar_module = gpytorch.kernels.ScaleKernel(gpytorch.kernels.MaternKernel(nu=2.5))
        self.covar_module.base_kernel.lengthscale = 0.2
        self.covar_module.outputscale = y.var()

    def forward(self, x: torch.Tensor) -> gpytorch.distributions.MultivariateNormal:
        return gpytorch.distributions.MultivariateNormal(self.mean_module(x), self.covar_module(x))
