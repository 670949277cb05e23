"""Objectives that go by a route: a criterion on folds, or the likelihood from neighbours."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from ..held_out.record import HeldOut
from ..indexing.fold_rows import FoldRows
from ..models.model_output import LossArguments
from ..models.noise import noise_alone
from ..models.reading import likelihood_params
from ..models.trend import Trend
from ..models.working_copy import WorkingCopy
from ..optimise.objective import Likelihood
from ..routes.neighbors.cache import STALE, NeighborCache
from ..routes.selection import Options, hold_out
from ..scores import criteria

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

    def criterion(self, call: LossArguments) -> Tensor:
        criterion: Any = self._options.criterion
        if not callable(criterion):
            return criteria.score(self._hold_out(call), criterion)
        likelihood = self.model.likelihood
        params = likelihood_params(likelihood, call.model_inputs)
        call.noise_reader = lambda: noise_alone(likelihood, call.prior, params, self.copy.keywords)
        return criterion(self._hold_out(call))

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
    """

    def __init__(self, copy: WorkingCopy, folds: FoldRows, options: Options) -> None:
        super().__init__(copy, folds, options)
        with torch.no_grad():
            data = self.observe().data
            basis = Trend(copy.trend, self.model.train_inputs, data.cells, data.deviation).basis
            fitted = basis.mT @ data.deviation.unsqueeze(-1)
            # A coefficient of 1 then moves the targets by their own spread.
            spread = torch.linalg.vector_norm(data.deviation.unsqueeze(-1) - basis @ fitted, dim=-2, keepdim=True)
        self._basis = basis
        self._spread = spread
        self.model.register_parameter(COEFFICIENTS, torch.nn.Parameter(torch.zeros_like(fitted)))

    def _hold_out(self, call: LossArguments) -> HeldOut:
        # Least squares follows the model's own mean, which a new start may have moved far.
        least_squares = self._basis.mT @ call.data.deviation.unsqueeze(-1)
        coefficients = least_squares + self._spread * getattr(self.model, COEFFICIENTS)
        call.data.deviation = call.data.deviation - (self._basis @ coefficients).squeeze(-1)
        return super()._hold_out(call)

    def forget_coefficients(self) -> None:
        delattr(self.model, COEFFICIENTS)
