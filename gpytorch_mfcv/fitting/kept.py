"""What a fit keeps from one prediction for the next. None of it is pickled."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable
from typing import NamedTuple

import torch
from gpytorch import settings
from torch import Tensor
from torch.nn import Module

from .._support.lazy import outside_inference
from .._support.problems import Held, warn_again
from .._support.process import muted
from ..exact.algebra.symmetric import KeptFactor
from ..exact.kriging import FeatureKriging, Kriging

SKIPPED = set(vars(Module())) | {"prediction_strategy"}  # These are torch's hooks and mode, and GPyTorch's cache.


class State:
    """All that a model and some arguments hold now. Its tensors are copied, so any later change to them shows."""

    def __init__(self, model: Module, arguments: Iterable[object]) -> None:
        self._plain: list[object] = [settings.observation_nan_policy.value()]
        self._objects: list[object] = []
        self._tensors: dict[tuple[torch.device, torch.dtype], list[Tensor]] = defaultdict(list)
        self._read(arguments)
        for module in model.modules():
            self._plain.append(type(module))
            self._read([*module._parameters.values(), *module._buffers.values()])
            own = vars(module)
            self._read(own[name] for name in sorted(own.keys() - SKIPPED))
        self.requires_grad = any(x.requires_grad for own in self._tensors.values() for x in own)
        with torch.no_grad():
            self._bytes = [torch.cat([x.reshape(-1) for x in own]).view(torch.uint8) for own in self._tensors.values()]

    def _read(self, values: Iterable[object]) -> None:
        for value in values:
            if value is None or isinstance(value, (int, float, str, torch.Size)):
                self._plain.append(value)
            elif isinstance(value, Tensor) and not value.is_sparse:
                self._plain.append((value.shape, value.device, value.dtype))
                self._tensors[value.device, value.dtype].append(value)
            elif isinstance(value, (list, tuple)):
                self._read(value)
            elif not isinstance(value, (dict, set)):
                self._objects.append(value)

    def is_like(self, other: State) -> bool:
        is_alike = self._plain == other._plain and list(map(id, self._objects)) == list(map(id, other._objects))
        return is_alike and all(map(torch.equal, self._bytes, other._bytes))


class _Entry(NamedTuple):
    state: State
    kriging: Kriging | FeatureKriging
    warnings: Held


class Kept:
    """A fit's solution of its training rows. An entry is replaced whole and never changed, so threads may share it.

    Attributes:
        factor: The last factor of the covariance. It also serves where the rest cannot, as it can join a new graph.
    """

    def __init__(self) -> None:
        self.factor = KeptFactor()
        self._entry: _Entry | None = None

    def kriging(self, state: State, solve: Callable[[], Kriging | FeatureKriging]) -> Kriging | FeatureKriging:
        """Give what ``solve`` gives for a model in this state, with its warnings."""
        if state.requires_grad and torch.is_grad_enabled():
            return solve()
        entry = self._entry
        if entry is None or not entry.state.is_like(state):
            entry = self._entry = None  # The old one must not hold memory that the new one needs.
            with outside_inference(), torch.no_grad(), muted() as warnings:
                entry = self._entry = _Entry(state, solve(), warnings)
        warn_again(entry.warnings)
        return entry.kriging.apart()
