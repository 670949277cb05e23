"""Log priors, for each member of a batch.

GPyTorch takes the leading dimensions of a prior term for the batch, which is wrong for a parameter
that the batch shares. Here the module that owns the parameter says which dimensions are its batch.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
from gpytorch.distributions import MultivariateNormal
from linear_operator.operators import BlockLinearOperator
from torch import Tensor

from ..runtime.shards import ONE_PROCESS, Shards


def with_priors(
    value: Tensor, model: Any, prior: MultivariateNormal, params: Sequence[Any], shards: Shards = ONE_PROCESS
) -> Tensor:
    """A log density per observation, plus the log priors and the model's added loss terms per observation."""
    terms = log_priors(model, prior) + [shards.sum(term.loss(*params)) for term in model.added_loss_terms()]
    return value + sum(terms) / shards.total(prior.event_shape.numel()) if terms else value


def log_priors(model: Any, prior: MultivariateNormal) -> list[Tensor]:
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


def _batch_shape(module: Any, batch: torch.Size, tasks_in_batch: bool) -> tuple[int, ...]:
    for name in ("raw_noise", "raw_task_noises"):
        if isinstance(getattr(module, name, None), Tensor):
            return getattr(module, name).shape[:-1]
    own = getattr(module, "batch_shape", None)
    if own is None or hasattr(module, "train_inputs"):  # a prior on the model itself
        return batch
    return own[:-1] if tasks_in_batch else own


def _expands(shape: torch.Size, batch: torch.Size, dimensions: int) -> bool:
    pairs = zip(shape[::-1], batch[::-1], strict=False)
    return len(shape) == dimensions <= len(batch) and all(a in (1, b) for a, b in pairs)
