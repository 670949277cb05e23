"""One call of a model: its distribution and its targets as flat cells, whatever the tasks and missing values."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import torch
from gpytorch import settings
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from gpytorch.models import GP
from linear_operator.operators import LinearOperator
from linear_operator.utils.errors import NanError
from torch import Tensor

from .._support.process import SharedChange, load_linear_algebra
from ..exact.algebra.symmetric import KeptFactor
from ..folds.cells import Cells
from .noise import read_noise
from .support import all_finite, broadcasts, check_finite, check_normal
from .transforms import Units

MASK = 'drop it, or leave missing values out with gpytorch.settings.observation_nan_policy("mask")'
_MASKING = SharedChange(lambda: settings.observation_nan_policy("mask"))


def under_nan_policy(policy: str) -> AbstractContextManager[object]:
    """Apply a policy for NaN again, for work that is done later, or elsewhere, than where it was asked for."""
    return _MASKING if policy == "mask" else nullcontext()


class Observations:
    """The targets of a model and their noisy distribution.

    Attributes:
        covariance: The covariance of every value, missing or not, in the model's own order.
        batch: The batch shape of the covariance.
        target, deviation: The targets, and the targets less their mean, ``(..., cells)``.
        kept: Where the factor of the covariance may be found, and is left.
    """

    def __init__(self, normal: MultivariateNormal, y: Tensor, kept: KeptFactor | None = None) -> None:
        self.kept = kept
        check_normal(normal)
        self.normal = normal
        mean = normal.mean
        load_linear_algebra(mean)
        self.covariance = normal.lazy_covariance_matrix
        self.batch = self.covariance.batch_shape if normal.batch_shape else normal.batch_shape
        y = _read_target(y, normal)
        observed = _observed(y, normal.event_shape.numel())
        if isinstance(normal, MultitaskMultivariateNormal):
            self.cells = Cells(mean.shape[-2], mean.shape[-1], normal._interleaved, observed)
            y = y.flatten(-2)
            mean = mean.flatten(-2)
        else:
            self.cells = Cells(mean.shape[-1], observed=observed)
        self.target = self.cells.select(y)
        self.deviation = self.target - self.cells.select(mean)
        if not all_finite(self.deviation):
            y = y.unflatten(-1, normal.event_shape)
            check_finite(torch.where(y.isnan(), 0, y), "the target")
            if observed is None:
                check_finite(y, "the target", MASK)
            raise NanError("the model's mean has NaN or infinite entries: check the inputs and the parameters")


def _read_target(y: object, normal: MultivariateNormal) -> Tensor:
    """Check that the targets match the model's output in shape and device."""
    mean = normal.loc
    event = tuple(normal.event_shape)
    if not isinstance(y, Tensor):
        raise TypeError(f"the target must be a tensor, got a {type(y).__name__}: use torch.as_tensor")
    batch = y.shape[: -len(event)]
    if y.shape[-len(event) :] != event:
        column = y.shape[-len(event) - 1 :] == (*event, 1)
        remedy = "drop its last dimension with .squeeze(-1)" if column else "give one target for each output"
        raise ValueError(f"the target has shape {tuple(y.shape)}, but the model's output has shape {event}: {remedy}")
    if not broadcasts(batch, normal.batch_shape):
        raise ValueError(
            f"the target has batch shape {tuple(batch)}, which does not broadcast with the model's, "
            f"{tuple(normal.batch_shape)}: give one set of targets for each batch member"
        )
    if y.device != mean.device:
        raise ValueError(f"the target is on {y.device}, but the model is on {mean.device}: move one with .to()")
    if mean.dtype not in (torch.float32, torch.float64):
        raise TypeError(f"the model's output is {mean.dtype}: use float32 or float64")
    return y


def _observed(y: Tensor, count: int) -> np.ndarray | None:
    """Flag the observed values. As in GPyTorch, one that is missing in any batch member is left out of all."""
    policy = settings.observation_nan_policy.value()
    if policy == "fill":
        raise ValueError('observation_nan_policy("fill") is not supported, as it makes targets up: use "mask"')
    if policy != "mask":
        return None
    observed = ~y.isnan().reshape(-1, count).any(0).cpu().numpy()
    if not observed.any():
        raise ValueError("every target is missing (NaN) in some batch member, so there is nothing to score")
    return None if observed.all() else observed


class ModelOutput(Protocol):
    """One call of a model. ``Reading`` is one, and explains the names. A loss makes :class:`LossArguments`."""

    model: GP
    prior: MultivariateNormal
    data: Observations
    inputs: tuple[Tensor, ...]
    model_inputs: tuple[Tensor, ...]
    units: Units | None

    def noise(self) -> LinearOperator | None:
        """Return the covariance of the noise, or ``None`` if nothing will ask for a latent variance."""


@dataclass
class LossArguments:
    """A model's output and data, as the loss receives them in a call."""

    model: GP
    prior: MultivariateNormal
    data: Observations
    inputs: tuple[Tensor, ...]
    model_inputs: tuple[Tensor, ...]
    noise_reader: Callable[[], LinearOperator] | None = None
    units: Units | None = None

    def noise(self) -> LinearOperator | None:
        return None if self.noise_reader is None else self.noise_reader()


def noise_of(output: ModelOutput) -> dict[str, Tensor] | None:
    """Read the noise of a model's output in the form that ``read_noise`` gives."""
    noise = output.noise()
    return None if noise is None else read_noise(noise, output.data.cells)
