"""The facts about a model that a route needs."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

from gpytorch.distributions import MultivariateNormal
from gpytorch.models import GP
from linear_operator.operators import LinearOperator
from torch import Tensor

from .noise import read_noise
from .observations import Observations
from .transforms import Units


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
