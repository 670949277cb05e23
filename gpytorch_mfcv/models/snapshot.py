"""A model's values at one moment, as plain data."""

from __future__ import annotations

from typing import Any, NamedTuple

import torch
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood
from gpytorch.models import ExactGP
from torch import Tensor
from torch.nn import Module

from ..runtime.shadow import own_copy, shadow
from .parameters import parameter_refs
from .rescaling import ScaleParameter, distinct_scale_parameters
from .transforms import raw_inputs


class Snapshot(NamedTuple):
    """The values of a model's parameters and buffers. The fields are part of the stored format.

    Attributes:
        free: The names of the parameters that required a gradient.
        data: A few sums, by which other training data are noticed.
    """

    parameters: dict[str, Tensor]
    buffers: dict[str, Tensor]
    free: list[str]
    data: list[Tensor]

    @classmethod
    def of(cls, model: Module) -> Snapshot:
        parameters = dict(model.named_parameters())
        return cls(
            {name: value.detach().clone() for name, value in parameters.items()},
            {name: value.detach().clone() for name, value in model.named_buffers()},
            [name for name, value in parameters.items() if value.requires_grad],
            _sums(model),
        )

    def fits(self, model: Module) -> bool:
        """Say whether the model still has these parameters, in these shapes."""
        shapes = {name: value.shape for name, value in model.named_parameters()}
        return shapes == {name: value.shape for name, value in self.parameters.items()}

    def restored(self, model: Module) -> Any:
        """Make a copy of the model in train mode, with these values."""
        twin = shadow(model, own_copy).train()
        for name, parameter in twin.named_parameters():
            parameter.data = self.parameters[name].to(parameter, copy=True)
            parameter.requires_grad_(name in self.free)
        for name, buffer in twin.named_buffers():
            if name in self.buffers:
                buffer.data = self.buffers[name].to(buffer, copy=True)
        return twin

    @torch.no_grad()
    def has_moved(self, model: Module) -> bool:
        """Say whether any parameter has another value now."""
        return not self.fits(model) or not all(map(_close, model.parameters(), self.parameters.values()))

    @torch.no_grad()
    def differs_from(self, model: Module) -> bool:
        """Say whether the model or its data have changed. Multiplying its whole covariance does not count."""
        sums = _sums(model)
        if not self.fits(model) or len(sums) != len(self.data) or not all(map(_close, sums, self.data)):
            return True
        pairs = zip(parameter_refs(model), self.parameters.values(), strict=True)
        moved = {id(ref.raw): old for ref, old in pairs if not _close(ref.raw, old)}
        if not moved:
            return False
        scales = distinct_scale_parameters(model)
        if not isinstance(model, ExactGP) or isinstance(model.likelihood, FixedNoiseGaussianLikelihood):
            return True
        if moved.keys() != {id(scale.ref.raw) for scale in scales}:
            return True
        factors = [_factor(scale, moved[id(scale.ref.raw)]) for scale in scales]
        return not all(_close(factor, factors[0][..., :1], 1e-3) for factor in factors)


def _factor(scale: ScaleParameter, old: Tensor) -> Tensor:
    """Infer from each element by what factor the covariance has been multiplied, ``(..., elements)``."""
    ref = scale.ref
    old = old.to(ref.raw)
    ratio = ref.value / (old if ref.constraint is None else ref.constraint.transform(old))
    return (ratio ** (1 / scale.power)).reshape(*ratio.shape[: ratio.ndim - scale.dimensions], -1)


def _close(first: Tensor, second: Tensor, tolerance: float = 1e-6) -> bool:
    try:
        return torch.allclose(first, second.to(first), rtol=tolerance, atol=0, equal_nan=True)
    except RuntimeError:  # Their shapes differ.
        return False


def _sums(model: Module) -> list[Tensor]:
    noise_model = getattr(getattr(model, "likelihood", None), "noise_covar", None)
    noise = getattr(noise_model, "__dict__", {}).get("noise")  # Only fixed noise is kept there.
    given = [*(raw_inputs(model) or ()), getattr(model, "train_targets", None), noise]
    flat = [x.detach().double().flatten().nan_to_num() for x in given if isinstance(x, Tensor)]
    return [(x.abs() * torch.linspace(1, 2, len(x), dtype=x.dtype, device=x.device)).sum() for x in flat]
