"""Shadows: cheap copies of a model, so that reading it cannot change its parameters, buffers, mode or caches."""

from __future__ import annotations

import copy
from collections.abc import Callable
from contextlib import suppress
from types import CellType, FunctionType, MethodType
from typing import Any

import torch
from gpytorch import Module
from torch import Tensor
from torch.nn import Parameter

NOT_COPIED = {"_compiled_call_impl", "_parameters", "_buffers"}  # The last two are converted on their own.


def uncompiled(module: Any) -> Any:
    """Return the module inside a ``torch.compile`` wrapper."""
    return module._orig_mod if type(module).__name__ == "OptimizedModule" else module


def own_copy(parameter: Tensor) -> Tensor:
    """Copy a parameter without its graph, for a shadow that is to be changed or fitted."""
    return Parameter(parameter.detach().clone(), parameter.requires_grad)


def outside_inference_mode(values: Tensor) -> Tensor:
    """Copy a tensor that was made in inference mode, if that mode has been left. Autograd could not save it."""
    return values.clone() if values.is_inference() and not torch.is_inference_mode_enabled() else values


def shadow(module: torch.nn.Module, convert: Callable[[Tensor], Tensor] = torch.clone) -> Any:
    """Copy a tree of modules. ``copy.deepcopy`` would copy the data too, and fails on what a training step leaves.

    Args:
        convert: Gives each parameter's stand-in. Through the default, gradients still reach the original.
    """
    return _Copier(convert).module(module)


def in_float64(value: Any) -> Any:
    """Cast a tensor, or those within a tuple or a dict, with their gradients. Anything else stays as it is."""
    if isinstance(value, Tensor):
        return value.double() if value.is_floating_point() else value
    if type(value) is dict:
        return {name: in_float64(item) for name, item in value.items()}
    return tuple(map(in_float64, value)) if type(value) is tuple else value


def shadow_in_float64(module: torch.nn.Module) -> Any:
    """Copy a tree of modules in float64, with its data. Gradients still reach the original."""
    twin = shadow(module, in_float64)
    for part in twin.modules():
        vars(part).update(in_float64(vars(part)))
    return twin


class _Copier:
    """A maker of shallow copies of modules, which converts each parameter and keeps shared ones shared."""

    def __init__(self, convert: Callable[[Tensor], Tensor]) -> None:
        self._convert = convert
        self._made: dict[int, Any] = {}

    def module(self, module: torch.nn.Module) -> Any:
        module = uncompiled(module)
        if id(module) in self._made:
            return self._made[id(module)]
        if isinstance(module, torch.jit.ScriptModule):
            twin = self._made[id(module)] = copy.deepcopy(module)
            for part, original in zip(twin.modules(), module.modules(), strict=True):
                for name, parameter in original.named_parameters(recurse=False):
                    setattr(part, name, self._parameter(parameter))
            return twin
        twin = self._made[id(module)] = object.__new__(type(module))
        state = vars(twin)
        state.update({key: self._value(value) for key, value in vars(module).items() if key not in NOT_COPIED})
        state["_buffers"] = {k: None if v is None else v.clone() for k, v in module._buffers.items()}
        state["_parameters"] = {k: None if v is None else self._parameter(v) for k, v in module._parameters.items()}
        if isinstance(twin, Module):
            twin._clear_cache()
        return twin

    def _parameter(self, parameter: Tensor) -> Tensor:
        if id(parameter) not in self._made:
            self._made[id(parameter)] = self._convert(parameter)
        return self._made[id(parameter)]

    def _value(self, value: Any) -> Any:
        """Copy an attribute, so that whatever led to a module of the original leads to its copy."""
        if value is None or isinstance(value, (int, float, str)):
            return value
        if isinstance(value, (dict, set)):
            twin = value.copy()
            if twin and isinstance(twin, dict):
                twin.update({key: self._value(item) for key, item in twin.items()})
            return twin
        if type(value) in (list, tuple):
            return type(value)(map(self._value, value))
        if isinstance(value, Parameter):
            return self._parameter(value)
        if isinstance(value, Tensor):
            return outside_inference_mode(value)
        if isinstance(value, torch.nn.Module):
            return self.module(value)
        if isinstance(value, torch.distributions.Distribution):  # It is inside a prior, which writes to it.
            return copy.copy(value)
        if isinstance(value, MethodType) and isinstance(value.__self__, torch.nn.Module):
            return MethodType(value.__func__, self.module(value.__self__))
        if isinstance(value, FunctionType) and hasattr(value, "_torchdynamo_orig_callable"):
            return self._value(value._torchdynamo_orig_callable)
        if isinstance(value, FunctionType) and value.__closure__:
            cells = tuple(map(self._cell, value.__closure__))
            function = FunctionType(value.__code__, value.__globals__, value.__name__, value.__defaults__, cells)
            function.__kwdefaults__ = value.__kwdefaults__
            return function
        return value

    def _cell(self, cell: CellType) -> CellType:
        with suppress(ValueError):  # The cell is empty.
            if isinstance(cell.cell_contents, torch.nn.Module):
                return CellType(self.module(cell.cell_contents))
        return cell
