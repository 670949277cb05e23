"""Multiplying a model's whole covariance by a factor."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import torch
from gpytorch import Module, kernels
from gpytorch.likelihoods import MultitaskGaussianLikelihood
from gpytorch.likelihoods.noise_models import HomoskedasticNoise, MultitaskHomoskedasticNoise
from torch import Tensor

from ..runtime.precision import full_precision
from .reading import Reading

# A module, one of its parameters, the power of the factor that it takes, and its dimensions after the batch.
Knob = tuple[Any, str, float, int]


@full_precision
def rescale(model: Any, factor: Tensor | float) -> None:
    """Multiply the kernel and the noise by ``factor``, in place. Predictive means stay as they are.

    ``"mse"`` cannot tell such models apart, so follow it with
    ``rescale(model, cross_validate(model, folds).scale_estimate("cv"))``.
    If the model cannot take the factor, this raises an error and changes nothing.

    Args:
        factor: Positive; one number, or one for each batch member.
    """
    with torch.no_grad():
        before = _variances(model)
        factor = torch.as_tensor(factor, dtype=before.dtype, device=before.device)
        if not ((factor > 0) & factor.isfinite()).all() or factor.shape not in [(), before.shape[:-1]]:
            raise ValueError(f"factor must be positive, and of shape () or {tuple(before.shape[:-1])}; got {factor}")
        saved = [(parameter, parameter.clone()) for parameter in model.parameters()]
        try:
            # A module that is used twice is scaled once.
            for knob in {(id(k[0]), k[1]): k for k in _knobs(model)}.values():
                _multiply(knob, factor)
            if not torch.allclose(_variances(model), before * factor.unsqueeze(-1), rtol=1e-4, atol=0):
                raise ValueError(
                    "part of this model's covariance has no scale to set: wrap the kernel in a ScaleKernel, "
                    "and use a likelihood that learns its noise"
                )
        except BaseException:
            for parameter, value in saved:
                parameter.copy_(value)
            raise
    for module in model.modules():
        if isinstance(module, Module):
            module._clear_cache()


def _variances(model: Any) -> Tensor:
    """The variances of the function, and then of the noise, which may be far smaller."""
    reading = Reading(model, {})
    parts = (reading.prior.lazy_covariance_matrix, reading.noise())
    return torch.cat(torch.broadcast_tensors(*(part.diagonal(dim1=-2, dim2=-1) for part in parts)), -1)


def _knobs(module: Any) -> Iterator[Knob]:
    if isinstance(module, kernels.ScaleKernel):
        yield module, "raw_outputscale", 1, 0
    elif isinstance(module, kernels.LinearKernel):
        yield module, "raw_variance", 1, 2
    elif isinstance(module, kernels.ConstantKernel):
        yield module, "raw_constant", 1, 1
    elif isinstance(module, kernels.SpectralMixtureKernel):
        yield module, "raw_mixture_weights", 1 / module.ard_num_dims, 1
    elif type(module) is kernels.IndexKernel:
        yield from [(module, "covar_factor", 0.5, 2), (module, "raw_var", 1, 1)]
    elif isinstance(module, kernels.MultitaskKernel):
        yield from _knobs(module.task_covar_module)
    elif isinstance(module, kernels.ProductKernel):
        yield from next(filter(None, (list(_knobs(part)) for part in module.kernels)), [])
    elif isinstance(module, HomoskedasticNoise | MultitaskHomoskedasticNoise):
        yield module, "raw_noise", 1, 1
    elif isinstance(module, MultitaskGaussianLikelihood):
        knobs = [("raw_noise", 1.0, 1), ("raw_task_noises", 1.0, 1), ("task_noise_covar_factor", 0.5, 2)]
        yield from [(module, *knob) for knob in knobs if hasattr(module, knob[0])]
    else:
        for child in module.children():
            yield from _knobs(child)


def _multiply(knob: Knob, factor: Tensor) -> None:
    module, name, power, dimensions = knob
    raw, constraint = getattr(module, name), getattr(module, f"{name}_constraint", None)
    # Independent outputs have one more batch dimension, the task.
    factor = factor.reshape(factor.shape + (1,) * max(dimensions, raw.ndim - factor.ndim)) ** power
    value = (raw if constraint is None else constraint.transform(raw)) * factor
    title = f"the {name.removeprefix('raw_')} of {type(module).__name__}"
    if value.shape != raw.shape:
        raise ValueError(f"{title} is shared by the batch, so it cannot take a factor for each member")
    if constraint is not None:
        if not ((value > constraint.lower_bound) & (value < constraint.upper_bound)).all():
            raise ValueError(
                f"{title} would become {value.squeeze().tolist()}, outside its constraint {constraint}: "
                "widen the constraint"
            )
        value = constraint.inverse_transform(value)
    raw.copy_(value)
