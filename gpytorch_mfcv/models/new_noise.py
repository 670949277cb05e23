"""The noise of an observation at new inputs."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import torch
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood
from linear_operator import operators as ops
from torch import Tensor

from . import transforms
from .inputs import as_tensor
from .noise import is_usual, noise_alone
from .reading import Reading, likelihood_params


def observation_noise_at(reading: Reading, new: tuple[Tensor, ...], mean: Tensor, given: Any) -> ops.LinearOperator:
    """Build the covariance of the noise at new inputs, in the user's units, by row and then task.

    Args:
        mean: The prediction, ``(..., rows)`` or ``(..., rows, tasks)``.
        given: ``True`` for the model's own noise, or variances.
    """
    if given is not True:
        return ops.DiagLinearOperator(_read_variances(reading, mean, given))
    seen = reading.transformed(new)
    noise = _own_noise(reading, seen, mean)
    units = reading.units_at(mean, seen)
    if units is None:
        return noise
    scale = ops.DiagLinearOperator(units.scale)
    return ops.MatmulLinearOperator(scale, ops.MatmulLinearOperator(noise, scale))


def _own_noise(reading: Reading, seen: tuple[Tensor, ...], mean: Tensor) -> ops.LinearOperator:
    """Apply the model's own noise to new rows.

    Where each training row has its own, they get the mean, as in BoTorch, but without any few that are far larger.
    """
    likelihood = reading.model.likelihood
    cells = reading.data.cells
    kwargs = dict(reading.kwargs)
    fixed = kwargs.pop("noise", None)
    for name, value in kwargs.items():
        if cells.rows in getattr(value, "shape", ()):
            raise ValueError(
                f"{name}= holds a value for each training row, which says nothing of the noise at new inputs: give "
                "observation_noise= as variances"
            )
    if fixed is None and isinstance(likelihood, FixedNoiseGaussianLikelihood):
        fixed = likelihood.noise_covar.noise
    flat = mean.flatten(-2) if cells.tasks else mean
    if fixed is not None:
        known = replace(cells, observed=None).arrange(fixed).unflatten(-1, (cells.rows, -1)).mT
        usual = is_usual(known)
        by_task = known.where(usual, 0).sum(-1) / usual.sum(-1)
        kwargs["noise"] = by_task.tile(flat.shape[-1] // cells.width)
    zero = ops.DiagLinearOperator(torch.zeros_like(flat))
    normal = (MultitaskMultivariateNormal if cells.tasks else MultivariateNormal)(mean, zero)
    return noise_alone(likelihood, normal, likelihood_params(likelihood, seen), kwargs)


def _read_variances(reading: Reading, mean: Tensor, given: Any) -> Tensor:
    """Check the variances given as ``observation_noise``, and shape them like the predicted values."""
    if name := transforms.non_linear_transform(reading.model):
        raise ValueError(
            f"under the outcome transform {name}, variances in the targets' units cannot be added to the model's "
            "own: give observation_noise=True"
        )
    variances = as_tensor(given, mean, "observation_noise")
    if variances.dtype == torch.bool:
        raise TypeError("observation_noise holds several flags: give one True or False, or variances")
    variances = variances.to(mean)
    tasks = reading.data.cells.tasks
    if not tasks and variances.ndim > 1:  # BoTorch has the outputs last.
        if variances.shape[-2:] == (mean.shape[-1], 1):
            variances = variances.squeeze(-1)
        elif transforms.outputs_in_batch(reading.model) and variances.shape[-1] == mean.shape[-2]:
            variances = variances.mT
    sizes = zip(variances.shape[::-1], mean.shape[::-1], strict=False)
    if variances.ndim > mean.ndim or not all(size in (1, wanted) for size, wanted in sizes):
        raise ValueError(
            f"observation_noise has shape {tuple(variances.shape)}, but the prediction has {tuple(mean.shape)}: "
            "give True, one variance, or one for each predicted value"
        )
    if not (variances.isfinite() & (variances >= 0)).all():
        raise ValueError(f"observation_noise must hold finite variances of at least 0, got {variances.min().item():g}")
    variances = variances.expand_as(mean)
    return variances.flatten(-2) if tasks else variances
