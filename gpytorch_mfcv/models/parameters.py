"""A model's parameters, each with its module and its constraint."""

from __future__ import annotations

from typing import Any, NamedTuple

import torch
from gpytorch import Module
from gpytorch.constraints import Interval
from gpytorch.means import Mean
from gpytorch.variational import _VariationalDistribution
from torch import Tensor


class ParameterRef(NamedTuple):
    """A reference to a parameter, by its module and its name. ``path`` leads from the model to the module."""

    module: Any
    name: str
    path: str = ""

    @property
    def raw(self) -> Tensor:
        return getattr(self.module, self.name)

    @property
    def constraint(self) -> Interval | None:
        return getattr(self.module, "_constraints", {}).get(f"{self.name}_constraint")

    @property
    def value(self) -> Tensor:
        """The parameter after any constraint has been applied."""
        return self.raw if self.constraint is None else self.constraint.transform(self.raw)

    @property
    def title(self) -> str:
        """The name by which the user reads it from the model, such as ``covar_module.outputscale``."""
        return f"{self.path}.{self.name.removeprefix('raw_')}".lstrip(".")

    @property
    def batch_shape(self) -> torch.Size:
        """The batch shape of its module."""
        if hasattr(self.module, "raw_noise") or hasattr(self.module, "raw_task_noises"):
            return self.raw.shape[:-1]
        return torch.Size(() if hasattr(self.module, "train_inputs") else getattr(self.module, "batch_shape", ()))

    @property
    def is_feature(self) -> bool:
        """Whether it is an inducing point or a network's weight, and so no hyperparameter in the usual sense."""
        return self.name == "inducing_points" or self.is_weight

    @property
    def is_weight(self) -> bool:
        """Whether it belongs to a network, or to any other module that is not GPyTorch's."""
        return not isinstance(self.module, Module)

    @property
    def is_variational(self) -> bool:
        return isinstance(self.module, _VariationalDistribution)

    def raw_for(self, value: Tensor) -> Tensor:
        """Give the raw parameter at which it would have this value."""
        return value if self.constraint is None else self.constraint.inverse_transform(value)

    def set_inside(self, value: Tensor) -> None:
        """Set it, moved inside its constraint, unless it is frozen. Where the value is unusable, it stays."""
        raw = self.raw
        if not raw.requires_grad:
            return
        value = like_parameter(value, raw)
        if (constraint := self.constraint) is not None:
            lower = constraint.lower_bound.to(raw)
            upper = constraint.upper_bound.to(raw)
            margins = [0.05 * torch.minimum(x.abs(), upper - lower).nan_to_num(posinf=0) for x in (lower, upper)]
            inside = value.clamp(lower + margins[0], upper - margins[1])
            value = constraint.inverse_transform(torch.where(value == 0, torch.nan, inside))
        raw.data = torch.where(value.isfinite(), value, raw.data)


def parameter_refs(model: torch.nn.Module) -> list[ParameterRef]:
    """List a reference to each parameter, in the order of ``model.parameters()``."""
    paths = [path.rpartition(".") for path, _ in model.named_parameters()]
    modules = dict(model.named_modules())
    return [ParameterRef(modules[path], name, path) for path, _, name in paths]


def trainable(model: torch.nn.Module) -> list[Tensor]:
    return [parameter for parameter in model.parameters() if parameter.requires_grad]


def fitted_parameters(*modules: torch.nn.Module) -> int:
    """Count the scalars that a fit sets. A variational distribution does not count, as each fold has its own."""
    refs = [ref for module in modules for ref in parameter_refs(module) if ref.raw.requires_grad]
    sizes = {id(ref.raw): ref.raw.numel() for ref in refs if not ref.is_variational}
    return sum(sizes.values())


def has_free_mean(model: torch.nn.Module) -> bool:
    return any(trainable(module) for module in model.modules() if isinstance(module, Mean))


def like_parameter(value: Tensor, parameter: Tensor) -> Tensor:
    """Give a value the shape and the type of a parameter. What does not broadcast to it is averaged."""
    while value.ndim > parameter.ndim:
        value = value.mean(0)
    sizes = zip(value.shape[::-1], parameter.shape[::-1], strict=False)
    fits = all(own in (1, wanted) for own, wanted in sizes)
    return (value if fits else value.mean()).to(parameter).expand_as(parameter)
