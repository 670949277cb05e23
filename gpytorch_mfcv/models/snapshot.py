"""A model's values at one moment, as plain data."""

from __future__ import annotations

from typing import Any, NamedTuple, TypeAlias

import torch
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood
from gpytorch.models import ExactGP
from torch import Tensor
from torch.nn import Module

from ..runtime.shadow import own_copy, shadow
from .parameters import parameter_refs
from .rescaling import ScaleParameter, distinct_scale_parameters
from .transforms import raw_inputs

Values: TypeAlias = dict[str, Tensor]  # These are parameters or buffers, by their names.


class Snapshot(NamedTuple):
    """The values of a model's parameters and buffers. The fields are part of the stored format.

    Attributes:
        free: The names of the parameters that required a gradient.
        data: A few sums, by which other training data are noticed.
    """

    parameters: Values
    buffers: Values
    free: list[str]
    data: list[Tensor]

    @classmethod
    def of(cls, model: Module) -> Snapshot:
        parameters = parameters_of(model)
        return cls(
            {name: value.detach().clone() for name, value in parameters.items()},
            {_plain(name): value.detach().clone() for name, value in model.named_buffers()},
            [name for name, value in parameters.items() if value.requires_grad],
            sums_of_data(model),
        )

    def fits(self, model: Module) -> bool:
        """Say whether the model still has these parameters, in these shapes."""
        shapes = {name: value.shape for name, value in parameters_of(model).items()}
        return shapes == {name: value.shape for name, value in self.parameters.items()}

    def restored(self, model: Module) -> Any:
        """Make a copy of the model in train mode, with these values."""
        twin = shadow(model, own_copy).train()
        set_parameters(twin, self.parameters)
        for name, parameter in twin.named_parameters():
            parameter.requires_grad_(name in self.free)
        for name, buffer in twin.named_buffers():
            if name in self.buffers:
                buffer.data = self.buffers[name].to(buffer, copy=True)
        return twin

    @torch.no_grad()
    def holds(self, parameters: Values) -> bool:
        """Say whether these are its parameters."""
        own = self.parameters
        return parameters.keys() == own.keys() and all(are_close(own[name], parameters[name]) for name in own)

    @torch.no_grad()
    def differs_from(self, model: Module) -> bool:
        """Say whether parameters of the same shapes have changed. Multiplying the whole covariance does not count."""
        pairs = zip(parameter_refs(model), self.parameters.values(), strict=True)
        moved = {id(ref.raw): old for ref, old in pairs if not are_close(ref.raw, old)}
        if not moved:
            return False
        scales = distinct_scale_parameters(model)
        if not isinstance(model, ExactGP) or isinstance(model.likelihood, FixedNoiseGaussianLikelihood):
            return True
        if moved.keys() != {id(scale.ref.raw) for scale in scales}:
            return True
        factors = [_factor(scale, moved[id(scale.ref.raw)]) for scale in scales]
        return not all(are_close(factor, factors[0][..., :1], 1e-3) for factor in factors)


def parameters_of(model: Module) -> Values:
    """Give a model's parameters, by the names that they have in a copy, which drops any ``torch.compile`` wrapper."""
    return {_plain(name): parameter for name, parameter in model.named_parameters()}


def _plain(name: str) -> str:
    return name.replace("_orig_mod.", "")


def set_parameters(model: Module, values: Values) -> None:
    """Give a copy of a model these values, and leave its other parameters as they are."""
    for name, parameter in model.named_parameters():
        if name in values:
            parameter.data = values[name].to(parameter, copy=True)


def _factor(scale: ScaleParameter, old: Tensor) -> Tensor:
    """Infer from each element by what factor the covariance has been multiplied, ``(..., elements)``."""
    ref = scale.ref
    old = old.to(ref.raw)
    ratio = ref.value / (old if ref.constraint is None else ref.constraint.transform(old))
    return (ratio ** (1 / scale.power)).reshape(*ratio.shape[: ratio.ndim - scale.dimensions], -1)


def are_close(first: Tensor, second: Tensor, tolerance: float = 1e-6) -> bool:
    try:
        return torch.allclose(first, second.to(first), rtol=tolerance, atol=0, equal_nan=True)
    except RuntimeError:  # Their shapes differ.
        return False


def has_data(model: Module, sums: list[Tensor]) -> bool:
    """Say whether a model's training data are those of which these sums were taken."""
    own = sums_of_data(model)
    return len(own) == len(sums) and all(map(are_close, own, sums))


def sums_of_data(model: Module) -> list[Tensor]:
    noise_model = getattr(getattr(model, "likelihood", None), "noise_covar", None)
    noise = getattr(noise_model, "__dict__", {}).get("noise")  # Only fixed noise is kept there.
    given = [*(raw_inputs(model) or ()), getattr(model, "train_targets", None), noise]
    flat = [x.detach().double().flatten().nan_to_num() for x in given if isinstance(x, Tensor)]
    return [(x.abs() * torch.linspace(1, 2, len(x), dtype=x.dtype, device=x.device)).sum() for x in flat]
