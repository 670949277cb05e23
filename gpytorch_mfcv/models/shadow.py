"""A stand-in for a model, so that reading it cannot change its mode, buffers or caches."""

from __future__ import annotations

import copy
from typing import Any

import torch
from gpytorch import Module


def shadow(module: Any, own_parameters: bool = False, made: dict[int, Any] | None = None) -> Any:
    """A copy of a tree of modules that by default shares its parameters, and so their gradients.

    ``copy.deepcopy`` would copy the data, and fails on what a training step leaves in a model.
    """
    made = {} if made is None else made
    if module is None or isinstance(module, torch.jit.ScriptModule):
        return module
    if id(module) not in made:
        twin = made[id(module)] = object.__new__(type(module))
        state = vars(twin)
        state.update({k: v.copy() if isinstance(v, dict | set) else v for k, v in vars(module).items()})
        state["_buffers"] = {k: None if v is None else v.clone() for k, v in module._buffers.items()}
        state["_modules"] = {k: shadow(child, own_parameters, made) for k, child in module._modules.items()}
        if own_parameters:
            state["_parameters"] = copy.deepcopy(module._parameters, made)
        if isinstance(twin, Module):
            twin._clear_cache()
    return made[id(module)]
