"""The interface that the minimiser needs of an objective, and the objective of an exact model."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from gpytorch import kernels
from gpytorch.distributions import MultivariateNormal
from gpytorch.kernels import Kernel
from gpytorch.models import GP
from linear_operator import LinearOperator
from torch import Tensor
from torch.nn import Module
from torch.nn.modules.batchnorm import _NormBase

from ..._support.lazy import cached
from ..._support.process import private_seed, random_state
from ...exact.system import System, lapack_threads
from ...folds.batches import with_gaps
from ...folds.cells import Cells
from ...models import transforms
from ...models.kernels import stock
from ...models.kernels.centring import centre_kernels
from ...models.kernels.stock import kernels_in
from ...models.kernels.terms import exactly
from ...models.noise import add_noise
from ...models.observations import LossArguments, Observations
from ...models.parameters import with_priors
from ...models.reading import likelihood_params
from ...models.trend import Trend
from ...models.working_copy import WorkingCopy

FAILURES = (RuntimeError, ValueError)  # These come of a singular covariance, or a value outside a prior's support.
MOST_CALLS = 200  # A running mean with torch's usual momentum of 0.1 has then forgotten all but 1e-9 of its past.


class Survey(NamedTuple):
    """The data that starting values are read from. Any tasks are the last batch dimension, and a gap is NaN.

    Attributes:
        kernels: The terms of the covariance, each with the columns that it reads.
        x: The inputs that the model's mean reads.
        targets: The targets on the scale of the function, ``(..., rows)``.
        deviation: Gives the targets less the model's present mean and any trend.
        steps: A natural step in each parameter that no kernel or mean owns, by the parameter's ``id``.
        likelihood: The module whose noise is on the scale of the targets, if there is one.
    """

    kernels: list[tuple[Kernel, Tensor]]
    x: Tensor
    targets: Tensor
    deviation: Callable[[], Tensor]
    likelihood: Module | None
    has_tasks: bool = False
    has_trend: bool = False
    steps: dict[int, Tensor] | None = None


class Objective:
    """A function of the trainable parameters of a working copy.

    Attributes:
        model: The module that holds those parameters.
        rows: The number of rows that it reads, or 0 if it cannot take some of them alone.
        unit: The size of a large change. A criterion that is no log density is in the units of the targets.
        least_gain: A smaller change in its value may be the error of the value itself.
        is_local: Whether it rests on choices, such as of neighbours, that suit only parameters near the present ones.
        is_sampled: Whether each value is that of a fresh minibatch.
        may_be_imitated: Whether faster code may stand in for calls of the model.
    """

    model: Any
    rows: int
    unit = 1.0
    least_gain = 0.0
    is_log_density = True
    is_local = False
    is_sampled = False
    may_be_imitated = True

    def by_member(self) -> Tensor:
        """Compute what is maximised: a criterion per observation, with its priors, for each batch member."""
        raise NotImplementedError

    def log_likelihood(self) -> float:
        """Compute the total over rows and batch members, without priors. Two calls may be compared."""
        raise NotImplementedError

    def survey(self) -> Survey:
        raise NotImplementedError

    def pilot(self, rows: np.ndarray | None) -> Objective:
        """Make a pilot: a plain likelihood of a further copy, with some of the rows or with all."""
        raise NotImplementedError

    def values(self) -> Tensor:
        """Compute what is minimised, ``(1,)``."""
        return -self.by_member().sum()[None] / self.unit

    def output_shape(self) -> torch.Size:
        """Return the shape of the batch members and tasks."""
        return torch.Size()

    def is_stale(self) -> bool:
        """Say whether its local choices no longer suit the parameters."""
        return False

    def refresh(self) -> None:
        """Make its local choices again on the next call."""

    def settle(self) -> None:
        """Set whatever follows from the parameters, once they are final."""


class Likelihood(Objective):
    """The log likelihood of an exact model (with a trend, the restricted one), and its priors."""

    def __init__(self, copy: WorkingCopy) -> None:
        self.copy = copy
        self.model = centre_kernels(copy.model)
        set_modes(self.model, self._prior)
        self.model.training = False  # Otherwise BoTorch's forward would transform the inputs again.
        self.learns_transform = hasattr(self.model, "input_transform")
        if self.learns_transform:
            self.model.input_transform.train()

    @cached
    def cells(self) -> Cells:
        with torch.no_grad():
            return self.observe().data.cells

    @cached
    def rows(self) -> int:
        inputs = self.model.train_inputs
        is_by_row = all(isinstance(x, Tensor) and x.shape[-2] == self.cells.rows for x in inputs)
        return self.cells.rows if is_by_row else 0

    def inputs(self) -> tuple[Tensor, ...]:
        given = self.model.train_inputs
        return (self.model.transform_inputs(given[0]),) if transforms.is_botorch(self.model) else given

    def observe(self) -> LossArguments:
        inputs = self.inputs()
        prior = self._prior(inputs)
        params = likelihood_params(self.model.likelihood, inputs)
        data = Observations(
            add_noise(self.model.likelihood, prior, params, self.copy.keywords), self.model.train_targets
        )
        vars(self).setdefault("cells", data.cells)
        return LossArguments(self.model, prior, data, self.model.train_inputs, inputs)

    def by_member(self) -> Tensor:
        call = self.observe()
        value = self.criterion(call)
        if not self.is_log_density:
            return value
        return with_priors(value, self.model, call.prior, likelihood_params(self.model.likelihood, call.model_inputs))

    def criterion(self, call: LossArguments) -> Tensor:
        """Compute the criterion per observation. As in GPyTorch, masked targets count in the divisor."""
        return self.log_density(call) / call.prior.event_shape.numel()

    def log_density(self, call: LossArguments) -> Tensor:
        threads = lapack_threads(self.model, self.copy.trend, call.data.cells.count)
        return System.of(call.data, self.copy.trend, call.inputs, threads=threads).log_likelihood()

    def log_likelihood(self) -> float:
        return self.log_density(self.observe()).sum().item()

    def survey(self) -> Survey:
        call = self.observe()
        has_tasks = bool(call.data.cells.tasks)
        targets = self.model.train_targets.mT if has_tasks else self.model.train_targets
        terms = kernels_with_inputs(self.model, call.prior.lazy_covariance_matrix, call.model_inputs)
        has_trend = self.copy.trend is not None
        return Survey(
            terms, call.model_inputs[0], targets, self._deviation, self.model.likelihood, has_tasks, has_trend
        )

    def output_shape(self) -> torch.Size:
        targets = self.model.train_targets
        return (targets.mT if self.cells.tasks else targets).shape[:-1]

    def pilot(self, rows: np.ndarray | None) -> Likelihood:
        self.inputs()  # A transform learns its bounds from this call.
        pilot = Likelihood(self.copy.take(np.arange(self.rows) if rows is None else rows, self.cells))
        pilot.may_be_imitated = self.may_be_imitated
        if self.learns_transform:
            pilot.model.input_transform.eval()
        return pilot

    def settle(self) -> None:
        settle_statistics(self.model, self._prior)

    def _prior(self, inputs: tuple[Tensor, ...] | None = None) -> MultivariateNormal:
        with exactly():
            return self.model.forward(*(inputs or self.inputs()))

    def _deviation(self) -> Tensor:
        data = self.observe().data
        cells = data.cells
        deviation = data.deviation
        if self.copy.trend is not None:
            basis = Trend(self.copy.trend, self.model.train_inputs, cells, deviation).basis
            deviation = deviation - (basis @ (basis.mT @ deviation.unsqueeze(-1))).squeeze(-1)
        if cells.observed is not None:
            slots = cells.select(torch.arange(len(cells.observed), device=deviation.device))
            deviation = with_gaps(deviation, slots, len(cells.observed), 1)
        return deviation.unflatten(-1, (cells.rows, -1)).mT if cells.tasks else deviation


def set_modes(model: GP, run: Callable[[], object]) -> None:
    """Put in train mode whatever learns statistics in its buffers, unless it then draws random numbers.

    So dropout stays off, as a line search needs. ``run`` calls the model.
    """
    foreign = []
    for module in model.modules():
        module.training = module is not model and bool(module._buffers)
        if module.training and not type(module).__module__.startswith(("gpytorch.", "botorch.", "torch.")):
            foreign.append(module)
            module.training = False
    device = next(model.parameters(), torch.empty(0)).device
    for module in foreign:
        with torch.no_grad(), private_seed(0, device):
            before = random_state(device)
            module.training = True
            prior: Any = run()
            if isinstance(module, kernels.Kernel):  # A kernel runs only when its entries are read.
                prior.lazy_covariance_matrix[..., :2, :2].to_dense()
            module.training = all(map(torch.equal, before, random_state(device)))


@torch.no_grad()
def settle_statistics(model: GP, run: Callable[[], object]) -> None:
    """Give each module that keeps running statistics, such as batch norm, those of the data at the present parameters.

    ``run`` calls the model.
    """
    learners = [own for own in model.modules() if own.training and not type(own).__module__.startswith("gpytorch.")]
    momenta = {own: own.momentum for own in learners if isinstance(own, _NormBase)}

    def statistics() -> list[Tensor]:
        return [x.clone() for own in learners for x in own.buffers(recurse=False) if x.is_floating_point()]

    for norm in momenta:
        norm.momentum = 1.0
    for _ in range(MOST_CALLS):
        before = statistics()
        run()
        if all(a.shape == b.shape and a.allclose(b, atol=0) for a, b in zip(before, statistics(), strict=False)):
            break
    for norm, momentum in momenta.items():
        norm.momentum = momentum


def kernels_with_inputs(
    model: GP, covariance: LinearOperator, inputs: tuple[Tensor, ...]
) -> list[tuple[Kernel, Tensor]]:
    """Pair each kernel with its inputs. If ``forward`` has evaluated the kernels, the model's own inputs serve."""
    if lazies := kernels_in(covariance):
        return [(lazy.kernel, lazy.x1) for lazy in lazies]
    indices = next((x for x in inputs if not x.is_floating_point()), inputs[0])
    found = []
    for kernel in stock.outermost_kernels(model):
        found += stock.with_columns([kernel], indices if isinstance(kernel, kernels.IndexKernel) else inputs[0])
    return found
