"""A model's parameters, each with its module, its constraint and its log prior.

GPyTorch takes the leading dimensions of a prior term for the batch, which is wrong for a parameter
that the batch shares. Here the module that owns the parameter says which dimensions are its batch.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import torch
from gpytorch import Module
from gpytorch.constraints import Interval
from gpytorch.distributions import MultivariateNormal
from gpytorch.means import Mean
from gpytorch.models import GP
from gpytorch.variational import _VariationalDistribution
from linear_operator.operators import BlockLinearOperator
from torch import Tensor, nn

from .._support.shards import ONE_PROCESS, Shards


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


def with_priors(
    value: Tensor, model: GP, prior: MultivariateNormal, params: Sequence[Any], shards: Shards = ONE_PROCESS
) -> Tensor:
    """Add the log priors and the model's added loss terms, per observation, to a log density per observation."""
    terms = log_priors(model, prior) + [shards.sum(term.loss(*params)) for term in model.added_loss_terms()]
    return value + sum(terms) / shards.total(prior.event_shape.numel()) if terms else value


def log_priors(model: GP, prior: MultivariateNormal) -> list[Tensor]:
    batch = prior.batch_shape
    # Independent outputs are a batch of kernels, whose last dimension became the task.
    tasks_in_batch = isinstance(prior.lazy_covariance_matrix, BlockLinearOperator)
    terms = []
    for _, module, density, closure, _ in model.named_priors():
        term = density.log_prob(closure(module))
        own = _batch_shape(module, batch, tasks_in_batch) if batch else ()
        while own and not _expands(term.shape[: len(own)], batch, len(own)):
            own = own[:-1]
        terms.append(term.reshape(*term.shape[: len(own)], -1).sum(-1))
    return terms


class Support(NamedTuple):
    """The values of a hyperparameter outside which its prior is 0. Both ends have its shape."""

    lower: Tensor
    upper: Tensor


def supports_of(model: nn.Module) -> dict[int, Support]:
    """Find the priors with two edges, such as uniform ones, by the ``id`` of the parameter that each limits."""
    found: dict[int, Support] = {}
    priors = model.named_priors() if isinstance(model, Module) else ()
    for _, module, density, closure, _ in priors:
        edges = []
        with suppress(AttributeError, NotImplementedError):  # The support lacks an edge.
            edges = [density.support.lower_bound, density.support.upper_bound]
        if not edges or getattr(density, "_transform", None) is not None:
            continue
        if (ref := parameter_read_by(closure, module)) is not None:
            raw = ref.raw.detach()
            own = Support(*(torch.as_tensor(edge, dtype=raw.dtype, device=raw.device).expand_as(raw) for edge in edges))
            other = found.get(id(ref.raw), own)
            found[id(ref.raw)] = Support(own.lower.maximum(other.lower), own.upper.minimum(other.upper))
    return found


@torch.enable_grad()
def parameter_read_by(closure: Callable[[nn.Module], Tensor], module: nn.Module) -> ParameterRef | None:
    """Find the trainable parameter whose value a prior's closure gives, if it gives nothing else."""
    value = closure(module)
    refs = [ref for ref in parameter_refs(module) if ref.raw.requires_grad]
    if not value.requires_grad or not refs:
        return None
    grads = torch.autograd.grad(value.sum(), [ref.raw for ref in refs], allow_unused=True)
    read = [ref for ref, grad in zip(refs, grads, strict=True) if grad is not None]
    return read[0] if len(read) == 1 and torch.equal(read[0].value, value) else None


def _batch_shape(module: torch.nn.Module, batch: torch.Size, tasks_in_batch: bool) -> tuple[int, ...]:
    for name in ("raw_noise", "raw_task_noises"):
        if isinstance(getattr(module, name, None), Tensor):
            return getattr(module, name).shape[:-1]
    own = getattr(module, "batch_shape", None)
    if own is None or hasattr(module, "train_inputs"):  # The prior is on the model itself.
        return batch
    return own[:-1] if tasks_in_batch else own


def _expands(shape: torch.Size, batch: torch.Size, dimensions: int) -> bool:
    pairs = zip(shape[::-1], batch[::-1], strict=False)
    return len(shape) == dimensions <= len(batch) and all(a in (1, b) for a, b in pairs)
