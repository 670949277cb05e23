"""What one stage of a fit minimises: minus the value of ``MultiFoldCVLoss``, on any route that has one."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from ..folds.folds import Folds, rows_of
from ..models.noise import noise_alone
from ..models.observations import Observations
from ..models.priors import log_priors
from ..models.trend import Trend
from ..models.view import Call
from ..results import criteria
from ..results.result import CVResult
from ..routes.base import Predictions
from ..routes.neighbors.cache import NeighborCache
from ..routes.refit.copies import Copy
from ..routes.refit.objectives import Single
from ..routes.selection import Options, hold_out
from ..runtime.seeding import private_seed

COEFFICIENTS = "sampled_trend_coefficients"


class Objective(Single):
    """
    Attributes:
        unit: The size of a large change. A criterion that is no log density is in the units of the targets.
    """

    def __init__(self, copy: Copy, folds: Folds, options: Options) -> None:
        super().__init__(copy)
        self.folds = folds
        self.options = options
        self.cache = NeighborCache(warns=False)
        self.unit = 1.0

    @property
    def is_log_density(self) -> bool:
        return self.options.criterion in criteria.LOG_DENSITIES

    def values(self) -> Tensor:
        return -self.by_member().sum()[None] / self.unit

    def by_member(self) -> Tensor:
        """As the loss gives it."""
        criterion: Any = self.options.criterion
        prior, data, params = self.observe()
        predictions = self._hold_out(Call(self.model, prior, data, self.model.train_inputs, self.inputs()), params)
        if callable(criterion):
            return CVResult(predictions, self.folds).score(criterion)
        value = criteria.score(predictions, criterion)
        if not self.is_log_density:
            return value
        terms = log_priors(self.model, prior) + [term.loss(*params) for term in self.model.added_loss_terms()]
        return value + sum(terms) / prior.event_shape.numel()

    def log_likelihood(self) -> float:
        """Minibatches are the same on every call, so that two calls can be compared."""
        prior, data, params = self.observe()
        with private_seed(0):
            call = Call(self.model, prior, data, self.model.train_inputs, self.inputs())
            return self._hold_out(call, params).marginal().sum().item()

    def _hold_out(self, call: Call, params: tuple[object, ...]) -> Predictions:
        if callable(self.options.criterion):
            call.noise_reader = lambda: noise_alone(self.model.likelihood, call.prior, params, {})
        return hold_out(call, rows_of(self.folds), self.options, self.cache)


class SampledTrend(Objective):
    """The likelihood with a trend, by minibatches.

    The restricted likelihood is no mean over rows, so the trend's coefficients are fitted beside the hyperparameters,
    as a parameter of the copy. With rows enough for minibatches the two fits agree.
    """

    def __init__(self, copy: Copy, folds: Folds, options: Options) -> None:
        super().__init__(copy, folds, options)
        with torch.no_grad():
            data = super().observe()[1]
            basis = Trend(copy.trend, self.model.train_inputs, data.cells, data.deviation).basis
            fitted = basis.mT @ data.deviation.unsqueeze(-1)
            # A coefficient of 1 then moves the targets by their own spread.
            spread = torch.linalg.vector_norm(data.deviation.unsqueeze(-1) - basis @ fitted, dim=-2, keepdim=True)
        self._basis = basis
        self._least_squares = fitted
        self._spread = spread
        self.model.register_parameter(COEFFICIENTS, torch.nn.Parameter(torch.zeros_like(fitted)))

    def _hold_out(self, call: Call, params: tuple[object, ...]) -> Predictions:
        data: Observations = call.data
        coefficients = self._least_squares + self._spread * getattr(self.model, COEFFICIENTS)
        data.deviation = data.deviation - (self._basis @ coefficients).squeeze(-1)
        return super()._hold_out(call, params)

    def forget_coefficients(self) -> None:
        delattr(self.model, COEFFICIENTS)
