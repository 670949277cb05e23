"""What a route needs to know of a model."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

from gpytorch.distributions import MultivariateNormal
from linear_operator.operators import LinearOperator
from torch import Tensor

from .noise import read_noise
from .observations import Observations
from .transforms import Units


class ModelOutput(Protocol):
    """``Reading``, which explains the names, gives this of a model. A loss gives :class:`LossArguments`."""

    model: Any
    prior: MultivariateNormal
    data: Observations
    inputs: tuple[Tensor, ...]
    model_inputs: tuple[Tensor, ...]
    units: Units | None

    def noise(self) -> LinearOperator | None:
        """``None`` if nothing will ask for a latent variance."""


@dataclass
class LossArguments:
    model: Any
    prior: MultivariateNormal
    data: Observations
    inputs: tuple[Tensor, ...]
    model_inputs: tuple[Tensor, ...]
    noise_reader: Callable[[], LinearOperator] | None = None
    units: Units | None = None

    def noise(self) -> LinearOperator | None:
        return None if self.noise_reader is None else self.noise_reader()


def noise_of(output: ModelOutput) -> dict[str, Tensor] | None:
    """As ``read_noise`` gives it."""
    noise = output.noise()
    return None if noise is None else read_noise(noise, output.data.cells)
