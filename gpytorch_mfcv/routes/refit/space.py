"""The coordinates in which parameters are optimised.

Positive parameters go by their logarithms. Raw lengthscales, which is what BoTorch's bounds leave, are so badly
conditioned that a fit takes ten times the evaluations.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from gpytorch.constraints import GreaterThan
from torch import Tensor


def trainable(model: Any) -> list[Tensor]:
    return [parameter for parameter in model.parameters() if parameter.requires_grad]


class Space:
    """
    Attributes:
        start, lower, upper: A number for each element of ``trainable(model)``.
    """

    def __init__(self, model: Any) -> None:
        constraints = {
            id(parameter): getattr(module, "_constraints", {}).get(f"{name}_constraint")
            for module in model.modules()
            for name, parameter in module.named_parameters(recurse=False)
        }
        parameters = trainable(model)
        with torch.no_grad():
            parts = [_coordinates(p.detach().double(), constraints[id(p)]) for p in parameters]
        self._to_raw = [to_raw for to_raw, _ in parts]
        self._shapes = [parameter.shape for parameter in parameters]
        start, self.lower, self.upper = (
            torch.cat(
                [limits[i].expand(shape).flatten() for (_, limits), shape in zip(parts, self._shapes, strict=True)]
            )
            .cpu()
            .numpy()
            for i in range(3)
        )
        self.start = np.clip(start, self.lower, self.upper)

    def assign(self, model: Any, vectors: np.ndarray) -> tuple[Tensor, list[Tensor]]:
        """Set the parameters of a model, or of a batch of them, from ``(folds, elements)``.

        Returns:
            The vectors, and as a function of them each parameter's values, ``(folds, ...)``.
        """
        parameters, raws = trainable(model), []
        point = torch.tensor(vectors, device=parameters[0].device, requires_grad=True)
        parts = point.split([shape.numel() for shape in self._shapes], -1)
        for parameter, to_raw, part, shape in zip(parameters, self._to_raw, parts, self._shapes, strict=True):
            raws.append(to_raw(part.reshape(len(vectors), *shape)))
            parameter.data = raws[-1].detach().to(parameter.dtype).reshape(parameter.shape)
        return point, raws

    def slope(self, vector: np.ndarray, gradient: np.ndarray) -> float:
        """The steepest slope downhill that the bounds leave open."""
        return float(np.abs(np.clip(vector - gradient, self.lower, self.upper) - vector).max())


def _coordinates(raw: Tensor, constraint: Any) -> tuple[Callable[[Tensor], Tensor], tuple[Tensor, Tensor, Tensor]]:
    """The way back to raw values; and the start, the lower bound and the upper one."""
    free = (raw.new_tensor(-torch.inf), raw.new_tensor(torch.inf))
    if constraint is None:
        return torch.clone, (raw, *free)
    lower, upper = constraint.lower_bound.to(raw), constraint.upper_bound.to(raw)
    if not constraint.enforced:
        if (lower < 0).any():
            return torch.clone, (raw, lower, upper)
        return torch.exp, (raw.clamp_min(1e-12).log(), lower.log(), upper.log())
    if isinstance(constraint, GreaterThan) and constraint._transform.__class__ is torch.nn.Softplus:
        return _raw_of_softplus, (torch.nn.functional.softplus(raw).clamp_min(1e-300).log(), *free)
    return torch.clone, (raw, *free)


def _raw_of_softplus(logarithm: Tensor) -> Tensor:
    value = logarithm.exp()
    return value + torch.log(-torch.expm1(-value))
