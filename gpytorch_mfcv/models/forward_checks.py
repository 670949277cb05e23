"""Checks that ``forward`` alone says what a model predicts."""

from __future__ import annotations

import copy
from collections.abc import Callable
from contextlib import suppress

import torch
from gpytorch.distributions import MultivariateNormal
from gpytorch.kernels import Kernel, RFFKernel
from gpytorch.models import GP, ExactGP
from torch import Tensor

from ..covariance.terms import dense
from ..runtime.process import random_state, set_random_state


def check_complete(model: GP) -> None:
    """Refuse a model that draws something on first use. Only its copy would draw it, and differently each time."""
    for module in model.modules():
        if isinstance(module, RFFKernel) and not hasattr(module, "randn_weights"):
            raise ValueError("the RFFKernel has not drawn its random features yet: give it num_dims=, or fit the model")
        if any(map(torch.nn.parameter.is_lazy, module.parameters(recurse=False))):
            raise ValueError(f"the {type(module).__name__} has no weights yet: call the model once, or fit it")


def check_call(model: GP) -> None:
    """Refuse a model whose own ``__call__`` changes what ``forward`` returns."""
    if not isinstance(model, ExactGP) or type(model).__call__ is ExactGP.__call__:
        return
    prior = copy.copy(model)
    # Only the top module is switched, since GPyTorch's prior_mode would reach every model in the process.
    prior.training = True
    with torch.no_grad():
        if not _alike(_glimpse(prior(*model.train_inputs)), _glimpse(prior.forward(*model.train_inputs))):
            raise TypeError(
                f"{type(model).__name__} overrides __call__ and changes its output there, so forward is not its "
                "prior: move that into forward, or use fold_residuals(likelihood(model(x)), y) in train mode"
            )


def repeatably(forward: Callable[[], MultivariateNormal], model: GP, device: torch.device) -> MultivariateNormal:
    """Call ``forward``, which must read a fresh copy of the model, and refuse the model if its result is random."""
    before = random_state(device)
    prior = forward()
    if any(isinstance(m, Kernel) and not type(m).__module__.startswith("gpytorch.") for m in model.modules()):
        _glimpse(prior)  # Kernels run only when their entries are read.
    # It may be another thread that has drawn, so the generator is put back only if the model proves to be random.
    if not _alike(before, random_state(device)) and not _alike(_glimpse(prior), _glimpse(forward())):
        set_random_state(before, device)
        raise ValueError(
            f"{type(model).__name__} draws random numbers in eval mode, so each reading would differ: pass "
            "training=self.training to dropout, trace networks in eval mode, and draw random features in __init__"
        )
    return prior


def _glimpse(normal: object) -> list[Tensor]:
    """Evaluate the mean and, where it can be cut out, a corner of the covariance."""
    if not isinstance(normal, MultivariateNormal):
        return []
    with torch.no_grad(), suppress(RuntimeError, IndexError, ValueError):
        size = 8 * normal.event_shape[1:].numel()
        return [normal.loc, dense(normal.lazy_covariance_matrix[..., :size, :size])]
    return [normal.loc]


def _alike(first: list[Tensor], second: list[Tensor]) -> bool:
    pairs = zip(first, second, strict=False)
    return len(first) == len(second) and all(a.shape == b.shape and a.allclose(b, equal_nan=True) for a, b in pairs)
