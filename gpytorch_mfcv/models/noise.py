"""Adding a likelihood's noise, with checks where GPyTorch would drop it or broadcast it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood, MultitaskGaussianLikelihood
from linear_operator.operators import DiagLinearOperator, LinearOperator
from torch import Tensor

from ..covariance.size import check_size
from ..covariance.terms import exactly
from .support import check_finite, check_normal


def add_noise(
    likelihood: Any, prior: MultivariateNormal, params: Sequence[Any], kwargs: dict[str, Any]
) -> MultivariateNormal:
    check_normal(prior)
    noise, multitask = kwargs.get("noise"), isinstance(prior, MultitaskMultivariateNormal)
    if noise is None:
        kwargs = {key: value for key, value in kwargs.items() if key != "noise"}
    if isinstance(likelihood, MultitaskGaussianLikelihood):
        if noise is not None:
            raise ValueError(
                "MultitaskGaussianLikelihood ignores noise=: add the noise to the covariance yourself, "
                "and use fold_residuals"
            )
    elif noise is None and isinstance(likelihood, FixedNoiseGaussianLikelihood):
        if multitask:
            raise TypeError("FixedNoiseGaussianLikelihood drops its noise for a multitask model: pass it as noise=")
        noise = likelihood.noise_covar.noise
    if noise is not None:
        _check_fixed(noise, prior.loc.shape[-1])
    check_size(prior)
    with exactly():
        return likelihood(prior, *params, **kwargs)


def noise_alone(
    likelihood: Any, prior: MultivariateNormal, params: Sequence[Any], kwargs: dict[str, Any]
) -> LinearOperator:
    """The covariance that the likelihood adds."""
    zero = DiagLinearOperator(torch.zeros_like(prior.loc))
    if isinstance(prior, MultitaskMultivariateNormal):
        certain = MultitaskMultivariateNormal(prior.mean, zero, interleaved=prior._interleaved)
    else:
        certain = MultivariateNormal(prior.mean, zero)
    return add_noise(likelihood, certain, params, kwargs).lazy_covariance_matrix


def _check_fixed(noise: Tensor, n: int) -> None:
    if not isinstance(noise, Tensor):
        raise TypeError(f"noise must be a tensor of {n} variances, got a {type(noise).__name__}")
    if noise.shape[-1:] != (n,):
        raise ValueError(
            f"the fixed noise has shape {tuple(noise.shape)}, but there are {n} observations: give one variance "
            "for each (for a minibatch, pass its own in the call, as noise=)"
        )
    check_finite(noise, "the fixed noise")
    if (noise < 0).any():
        raise ValueError(f"the fixed noise holds the negative variance {noise.min().item():g}: give at least 0")
