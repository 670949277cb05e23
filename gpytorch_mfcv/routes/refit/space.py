"""The coordinates in which parameters are optimised.

Positive parameters go by their logarithms. Raw lengthscales, which is what BoTorch's bounds leave, are so badly
conditioned that a fit takes ten times the evaluations.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from gpytorch.constraints import GreaterThan
from torch import Tensor

from ...runtime.host import to_numpy


def trainable(model: Any) -> list[Tensor]:
    return [parameter for parameter in model.parameters() if parameter.requires_grad]


class Start(NamedTuple):
    """Where a run begins, and the size of a natural step along each coordinate."""

    vector: np.ndarray
    units: np.ndarray


class _Coordinate(NamedTuple):
    to_raw: Callable[[Tensor], Tensor]
    from_raw: Callable[[Tensor], Tensor]
    lower: Tensor
    upper: Tensor


class Space:
    """
    Attributes:
        present, lower, upper: A number for each element of ``trainable(model)``.
    """

    def __init__(self, model: Any) -> None:
        constraints = {
            id(parameter): getattr(module, "_constraints", {}).get(f"{name}_constraint")
            for module in model.modules()
            for name, parameter in module.named_parameters(recurse=False)
        }
        parameters = trainable(model)
        self._coordinates = [_coordinate(p.detach().double(), constraints[id(p)]) for p in parameters]
        self._shapes = [parameter.shape for parameter in parameters]
        self.lower = self.flatten([coordinate.lower for coordinate in self._coordinates])
        self.upper = self.flatten([coordinate.upper for coordinate in self._coordinates])
        self.present = self.read(model)

    def flatten(self, values: Sequence[Tensor]) -> np.ndarray:
        """From a value for each parameter to one vector."""
        parts = [value.double().expand(shape).flatten() for value, shape in zip(values, self._shapes, strict=True)]
        return to_numpy(torch.cat(parts))

    def read(self, model: Any) -> np.ndarray:
        pairs = zip(self._coordinates, trainable(model), strict=True)
        vector = self.flatten([coordinate.from_raw(raw.detach().double()) for coordinate, raw in pairs])
        return np.clip(vector, self.lower, self.upper)

    def assign(self, model: Any, vectors: np.ndarray) -> tuple[Tensor, list[Tensor]]:
        """Set the parameters of a model, or of a batch of them, from ``(folds, elements)``.

        Returns:
            The vectors, and as a function of them each parameter's values, ``(folds, ...)``.
        """
        parameters = trainable(model)
        point = torch.tensor(vectors, device=parameters[0].device, requires_grad=True)
        parts = point.split([shape.numel() for shape in self._shapes], -1)
        raws = []
        for parameter, coordinate, part, shape in zip(parameters, self._coordinates, parts, self._shapes, strict=True):
            raws.append(coordinate.to_raw(part.reshape(len(vectors), *shape)))
            parameter.data = raws[-1].detach().to(parameter.dtype).reshape(parameter.shape)
        return point, raws

    def confine(self, start: Start, steps: float) -> None:
        """Keep each coordinate within so many of its own units of a start."""
        self.lower = np.maximum(self.lower, start.vector - steps * start.units)
        self.upper = np.minimum(self.upper, start.vector + steps * start.units)

    def slope(self, vector: np.ndarray, gradient: np.ndarray, units: np.ndarray) -> float:
        """The steepest slope downhill that the bounds leave open, for a step of one unit."""
        room = ((self.lower - vector) / units, (self.upper - vector) / units)
        return float(np.abs(np.clip(-gradient * units, *room)).max())


def _coordinate(raw: Tensor, constraint: Any) -> _Coordinate:
    free = (raw.new_tensor(-torch.inf), raw.new_tensor(torch.inf))
    if constraint is None:
        return _Coordinate(torch.clone, torch.clone, *free)
    if not constraint.enforced:
        lower = constraint.lower_bound.to(raw)
        upper = constraint.upper_bound.to(raw)
        if (lower < 0).any():
            return _Coordinate(torch.clone, torch.clone, lower, upper)
        return _Coordinate(torch.exp, _logarithm, lower.log(), upper.log())
    if isinstance(constraint, GreaterThan) and constraint._transform.__class__ is torch.nn.Softplus:
        return _Coordinate(_raw_of_softplus, _logarithm_of_softplus, *free)
    return _Coordinate(torch.clone, torch.clone, *free)


def _logarithm(raw: Tensor) -> Tensor:
    return raw.clamp_min(1e-12).log()


def _logarithm_of_softplus(raw: Tensor) -> Tensor:
    return torch.nn.functional.softplus(raw).clamp_min(1e-300).log()


def _raw_of_softplus(logarithm: Tensor) -> Tensor:
    value = logarithm.exp()
    return value + torch.log(-torch.expm1(-value))
