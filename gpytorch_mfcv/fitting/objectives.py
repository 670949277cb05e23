"""Objectives that go by a route: a criterion on folds, or the likelihood from neighbours."""

from __future__ import annotations

import torch
from linear_operator.operators import ConstantMulLinearOperator
from torch import Tensor

from ..approximate.neighbors.cache import STALE, NeighborCache
from ..folds.fold_rows import FoldRows
from ..held_out import criteria
from ..held_out.record import HeldOut
from ..models.noise import noise_alone, with_covariance
from ..models.observations import LossArguments, Observations
from ..models.reading import likelihood_params
from ..models.trend import Trend
from ..models.working_copy import WorkingCopy
from ..selection import Options, hold_out
from .optimise.objective import Likelihood

COEFFICIENTS = "sampled_trend_coefficients"
STEPS_BETWEEN_CHECKS = 30  # Under minibatches, the neighbours are checked after this many steps.


class RouteObjective(Likelihood):
    """The value of ``MultiFoldCVLoss``. Its minibatches have a generator of their own."""

    def __init__(self, copy: WorkingCopy, folds: FoldRows, options: Options) -> None:
        super().__init__(copy)
        self.is_log_density = criteria.is_log_density(options.criterion)
        self.is_local = options.neighbors is not None
        self.is_sampled = options.batch_size is not None
        self._folds = folds
        self._options = options
        self._generator = torch.Generator().manual_seed(0)
        self._cache = NeighborCache(warns=False)
        self._cache.generator = self._generator
        self._cache.least_calls = STEPS_BETWEEN_CHECKS if self.is_sampled else None
        self._holds_scale = False

    def criterion(self, call: LossArguments) -> Tensor:
        criterion = self._options.criterion
        assert criterion is not None
        if callable(criterion):
            likelihood = self.model.likelihood
            params = likelihood_params(likelihood, call.model_inputs)
            call.noise_reader = lambda: noise_alone(likelihood, call.prior, params, self.copy.keywords)
        held = self._hold_out(call)
        value = criterion(held) if callable(criterion) else criteria.score(held, criterion)
        return value - value.abs() * _misfit_of_scale(held) if self._holds_scale else value

    @torch.no_grad()
    def hold_scale(self) -> None:
        """If the criterion ignores the size of the intervals, add a penalty that makes them suit the errors.

        Where the model can scale its whole covariance, the penalty ends at 0, and costs the criterion nothing.
        """
        if not callable(self._options.criterion):
            self._holds_scale = list(self._options.names) == ["mse"]
            return
        call = self.observe()
        value = self.criterion(call)
        wider = ConstantMulLinearOperator(call.data.covariance, call.data.deviation.new_tensor(4.0))
        call.data = Observations(with_covariance(call.data.normal, wider), self.model.train_targets)
        tolerance = torch.finfo(value.dtype).eps ** 0.5
        self._holds_scale = torch.allclose(self.criterion(call), value, rtol=tolerance, atol=0)

    def log_density(self, call: LossArguments) -> Tensor:
        return self._hold_out(call).gaussian("the likelihood").marginal()

    def is_stale(self) -> bool:
        return self._cache.staleness > STALE

    def refresh(self) -> None:
        self._cache.clear()

    def _hold_out(self, call: LossArguments) -> HeldOut:
        if not torch.is_grad_enabled():  # Values alone are compared with each other, and so need the same rows.
            self._generator.manual_seed(0)
        return hold_out(call, self._folds, self._options, self._cache)


class SampledTrend(RouteObjective):
    """The likelihood with a trend, by minibatches.

    The restricted likelihood is no mean over rows, so the trend's coefficients are fitted beside the hyperparameters,
    as a parameter of the copy. With rows enough for minibatches the two fits agree.

    Args:
        on_folds: The rest of a weighted sum, which estimates the trend in its own way.
    """

    def __init__(
        self, copy: WorkingCopy, folds: FoldRows, options: Options, on_folds: RouteObjective | None = None
    ) -> None:
        super().__init__(copy, folds, options)
        self._on_folds = on_folds
        with torch.no_grad():
            data = self.observe().data
            basis = Trend(copy.trend, self.model.train_inputs, data.cells, data.deviation).basis
            fitted = basis.mT @ data.deviation.unsqueeze(-1)
            # A coefficient of 1 then moves the targets by their own spread.
            spread = torch.linalg.vector_norm(data.deviation.unsqueeze(-1) - basis @ fitted, dim=-2, keepdim=True)
        self._basis = basis
        self._spread = spread
        self.model.register_parameter(COEFFICIENTS, torch.nn.Parameter(torch.zeros_like(fitted)))

    def criterion(self, call: LossArguments) -> Tensor:
        on_folds = 0.0 if self._on_folds is None else self._on_folds.criterion(call)
        return on_folds + super().criterion(call)

    def refresh(self) -> None:
        super().refresh()
        if self._on_folds is not None:
            self._on_folds.refresh()

    def _hold_out(self, call: LossArguments) -> HeldOut:
        # Least squares follows the model's own mean, which a new start may have moved far.
        least_squares = self._basis.mT @ call.data.deviation.unsqueeze(-1)
        coefficients = least_squares + self._spread * getattr(self.model, COEFFICIENTS)
        call.data.deviation = call.data.deviation - (self._basis @ coefficients).squeeze(-1)
        return super()._hold_out(call)

    def forget_coefficients(self) -> None:
        delattr(self.model, COEFFICIENTS)


def _misfit_of_scale(held: HeldOut) -> Tensor:
    """Measure how far the mean square of each task's standardised residuals is from 1, as a squared logarithm."""
    squares = held.residuals.square() / held.predictive.variance
    by_task = [squares[..., own] for own in held.layout.task_flags()] if held.cells.tasks else [squares]
    return torch.stack([own.mean(-1).log().square() for own in by_task if own.numel()]).sum(0)
