"""Log priors, for each member of a batch.

GPyTorch takes the leading dimensions of a prior term for the batch, which is wrong for a parameter
that the batch shares. Here the module that owns the parameter says which dimensions are its batch.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import torch
from gpytorch import Module
from gpytorch.distributions import MultivariateNormal
from gpytorch.models import GP
from linear_operator.operators import BlockLinearOperator
from torch import Tensor, nn

from ..runtime.shards import ONE_PROCESS, Shards
from .parameters import ParameterRef, parameter_refs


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
