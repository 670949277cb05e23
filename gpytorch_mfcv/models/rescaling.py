"""Multiplying a model's whole covariance by a factor."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import torch
from gpytorch import Module, kernels, likelihoods
from gpytorch.likelihoods import MultitaskGaussianLikelihood
from gpytorch.likelihoods.noise_models import HomoskedasticNoise, MultitaskHomoskedasticNoise
from gpytorch.models import GP
from torch import Tensor

from .._support.host import on_host
from .._support.precision import full_precision
from .kernels import stock
from .parameters import ParameterRef
from .reading import Reading

NOISES = (
    HomoskedasticNoise,
    MultitaskHomoskedasticNoise,
    likelihoods.StudentTLikelihood,
    likelihoods.LaplaceLikelihood,
)


class ScaleParameter(NamedTuple):
    """A parameter that scales a covariance.

    Attributes:
        power: To multiply the covariance by a factor, multiply the parameter by this power of the factor.
        dimensions: The number of the parameter's dimensions after its batch.
    """

    ref: ParameterRef
    power: float
    dimensions: int

    def scaled(self, factor: Tensor) -> Tensor:
        """Compute the value at which it would multiply the covariance by a factor for each batch member."""
        # Independent outputs have one more batch dimension, the task.
        factor = factor.reshape(factor.shape + (1,) * max(self.dimensions, self.ref.raw.ndim - factor.ndim))
        return self.ref.value * factor**self.power


@full_precision
def multiply_covariance(model: GP, factor: Tensor | float) -> None:
    """Multiply the kernel and the noise in place. If the model cannot take the factor, nothing is changed."""
    with torch.no_grad():
        before = _variances(model)
        factor = torch.as_tensor(on_host(factor), dtype=before.dtype, device=before.device)
        if not ((factor > 0) & factor.isfinite()).all() or factor.shape not in [(), before.shape[:-1]]:
            raise ValueError(f"factor must be positive, and of shape () or {tuple(before.shape[:-1])}; got {factor}")
        saved = [(parameter, parameter.clone()) for parameter in model.parameters()]
        try:
            for scale in distinct_scale_parameters(model):
                _multiply(scale, factor)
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


def _variances(model: GP) -> Tensor:
    """Compute the variances of the function, followed by those of the noise, which may be far smaller."""
    reading = Reading(model, {})
    parts = (reading.prior.lazy_covariance_matrix, reading.noise())
    return torch.cat(torch.broadcast_tensors(*(part.diagonal(dim1=-2, dim2=-1) for part in parts)), -1)


def distinct_scale_parameters(model: GP) -> list[ScaleParameter]:
    """List the scale parameters. That of a module which is used twice is listed once."""
    return list({id(scale.ref.raw): scale for scale in scale_parameters(model)}.values())


def scale_parameters(module: torch.nn.Module) -> Iterator[ScaleParameter]:
    """Yield the parameters by which the whole covariance of a module can be scaled."""
    if isinstance(module, kernels.ScaleKernel):
        yield ScaleParameter(ParameterRef(module, "raw_outputscale"), 1, 0)
    elif declared := stock.inherited_entry(module).scales(module):
        yield from (
            ScaleParameter(ParameterRef(module, name), power, dimensions) for name, power, dimensions in declared
        )
    elif isinstance(module, kernels.MultitaskKernel):
        yield from scale_parameters(module.task_covar_module)
    elif isinstance(module, kernels.ProductKernel):
        # It is enough to scale the first factor that can be scaled.
        by_factor = (list(scale_parameters(factor)) for factor in module.kernels)
        yield from next(filter(None, by_factor), [])
    elif isinstance(module, NOISES):
        yield ScaleParameter(ParameterRef(module, "raw_noise"), 1, 1)
    elif isinstance(module, MultitaskGaussianLikelihood):
        scales = [
            ScaleParameter(ParameterRef(module, "raw_noise"), 1, 1),
            ScaleParameter(ParameterRef(module, "raw_task_noises"), 1, 1),
            ScaleParameter(ParameterRef(module, "task_noise_covar_factor"), 0.5, 2),
        ]
        yield from (scale for scale in scales if hasattr(module, scale.ref.name))
    else:
        for child in module.children():
            yield from scale_parameters(child)


def _multiply(scale: ScaleParameter, factor: Tensor) -> None:
    """Scale one parameter in place, or refuse if its shape or its constraint does not allow that."""
    raw = scale.ref.raw
    constraint = scale.ref.constraint
    value = scale.scaled(factor)
    title = f"the {scale.ref.title} of {type(scale.ref.module).__name__}"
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
