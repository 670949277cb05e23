"""The probabilities of classes, corrected to softmax(a log p + b) by the held-out probabilities p."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy

from ...held_out.categorical import Categorical
from ...held_out.predictive import Predictive
from .cases import Cases

# These are the prior standard deviations of log a and of each b: usually, and where the cases are few.
PRIOR_SIZE, PRIOR_SIZE_IF_FEW = 1.0, 0.3


class Odds(NamedTuple):
    """A correction of probabilities. The fields are part of the stored format.

    Attributes:
        power: The exponent a. If it is below 1, the model was too sure.
        shifts: The b of each class.
    """

    power: float
    shifts: np.ndarray

    @classmethod
    def learn(cls, cases: Cases) -> Odds:
        """Find the most probable correction. The cases count for as much as independent ones would."""
        logs = cases.covariates
        truth = cases.outcome[:, None] == np.arange(logs.shape[1])
        precision = (PRIOR_SIZE_IF_FEW if cases.are_few else PRIOR_SIZE) ** -2

        def loss(numbers: np.ndarray) -> tuple[float, np.ndarray]:
            scaled = np.exp(numbers[0]) * logs
            corrected = scipy.special.log_softmax(scaled + numbers[1:], 1)
            errors = np.exp(corrected) - truth
            slopes = np.append((errors * scaled).sum(), errors.sum(0))
            value = precision * numbers @ numbers / 2 - cases.share * corrected[truth].sum()
            return value, precision * numbers + cases.share * slopes

        numbers = np.zeros(1 + logs.shape[1])
        if len(logs):
            bounds = [(-6, 3)] + [(None, None)] * logs.shape[1]  # They keep trial steps from overflowing.
            numbers = scipy.optimize.minimize(loss, numbers, jac=True, method="L-BFGS-B", bounds=bounds).x
        return cls(float(np.exp(numbers[0])), numbers[1:])

    def parameters(self, covariates: np.ndarray) -> np.ndarray:
        """Give the corrected probabilities, ``(values, classes)``."""
        return scipy.special.softmax(self.power * covariates + self.shifts, 1)

    @staticmethod
    def corrected(classes: Predictive, parameters: np.ndarray) -> Categorical:
        variance = classes.known_latent_variance()
        mean = None if variance is None else classes.latent_mean()
        probabilities = classes.mean.new_tensor(parameters)
        return Categorical(probabilities, classes.target, classes.is_ordered, None, mean, variance)
