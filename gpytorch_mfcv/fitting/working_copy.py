"""A fit works on a copy, and changes the user's model only once it has succeeded."""

from __future__ import annotations

from typing import Any

import torch
from gpytorch import Module

from ..covariance.centring import centre_kernels
from ..covariance.size import check_forward
from ..covariance.terms import exactly
from ..models import faithful, transforms
from ..models.support import check_has_data, check_model
from ..runtime.shadow import own_copy, shadow, uncompiled


def working_copy(model: Any) -> Any:
    """In train mode."""
    name = type(model).__name__
    check_model(model, getattr(model, "likelihood", None))
    if getattr(model, "_is_fully_bayesian", False):
        raise TypeError(f"{name} is sampled and not optimised: use botorch.fit.fit_fully_bayesian_model_nuts")
    check_has_data(model)
    if any(map(torch.nn.parameter.is_lazy, model.parameters())):
        raise ValueError(f"the {name} has lazy modules with no weights yet: call it once before the fit")
    transforms.check_transformed(model)
    return centre_kernels(shadow(model, own_copy)).train()


def check_prior(copy: Any, inputs: tuple[torch.Tensor, ...]) -> None:
    """Of a copy that an objective has put in its modes."""
    if not transforms.is_botorch(copy):
        faithful.check_call(copy)
    with exactly(), torch.no_grad():
        check_forward(copy.forward, inputs)


def adopt(model: Any, copy: Any) -> None:
    """Give a model the parameters and the buffers of its copy. Every module keeps its mode."""
    modes = [(module, module.training) for module in model.modules()]
    was_training = model.training
    model.train()  # which drops caches, and gives BoTorch its raw inputs back
    with torch.no_grad():
        _take(model, copy)
    model.train(was_training)
    for module, mode in modes:
        module.training = mode


def _take(module: Any, copy: Any) -> None:
    module = uncompiled(module)
    for name, parameter in module.named_parameters(recurse=False):
        if parameter.requires_grad:
            parameter.copy_(getattr(copy, name))
            parameter.grad = None
    for name, buffer in copy.named_buffers(recurse=False):  # learnt statistics, and random features
        module._buffers[name] = buffer.detach().clone()
    for name, child in module.named_children():
        _take(child, getattr(copy, name))
    if isinstance(module, Module):
        module._clear_cache()
