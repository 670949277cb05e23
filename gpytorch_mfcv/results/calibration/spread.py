"""The spread and the tails of new observations, from the standardised held-out residuals z.

Each z is taken as exp(h / 2) times Student's t, where h is a ridge regression on smooth functions of the ranks of the
covariates. ``docs/theory.md`` has the method, and the benchmark suite "calibration" judges its constants.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy

from ...held_out.normal import Student
from ...held_out.predictive import Predictive
from .cases import MOST_POOLS, Cases

WAVES = np.arange(1, 4)  # These are the frequencies of the cosines of each rank.
KNOTS = 65  # The ranks of a covariate are interpolated between this many of its values.
# Means and variances are told apart only as finely as the rows of one of this many equal parts could estimate them.
PARTS = 8
LEAST_IN_LEVEL = 10  # A rarer flag or category is given no more room to differ than one of this many rows.
WORKING_FREEDOM = 5  # A t with these degrees of freedom is used to fit h, so that outliers do not steer it.
WORKING_MEDIAN = 0.53  # This is the median of the square of that t.
WEIGHT = WORKING_FREEDOM / (2 * (WORKING_FREEDOM + 3))  # This is the Fisher information of one z on its h.
# The prior standard deviation of a coefficient is chosen from these.
PRIOR_SIZES = np.array([0.003, 0.03, 0.06, 0.12, 0.25, 0.5])
FREEDOMS = np.array([3.0, 4, 5, 7, 10, 20, 1000])
STEPS, DAMPING = 25, 0.7

# The overall width is shrunk as if this many more values had been of the predicted size: usually, and with few cases.
PRIOR_VALUES, PRIOR_VALUES_IF_FEW = 2, 10
FREEDOM_IF_FEW = 20.0


class Spread(NamedTuple):
    """A correction of normal predictions. The fields are part of the stored format.

    Attributes:
        knots: For each covariate, some of its values and their ranks from 0 to 1, ``(2, knots)``.
        coefficients: The weight in h of each feature of each covariate, ``(covariates, waves)``.
        level: The constant term of h.
        freedom: The degrees of freedom of the t.
    """

    knots: list[np.ndarray]
    coefficients: np.ndarray
    level: float
    freedom: float

    @classmethod
    def learn(cls, cases: Cases) -> Spread:
        if not len(cases.row):
            return cls([], np.zeros((0, len(WAVES))), 0.0, FREEDOMS[-1])
        squares = np.square(cases.outcome).clip(1e-20)
        if cases.are_few:
            level, _ = _last_level(squares, np.array([FREEDOM_IF_FEW]))
            kept = cases.independent / (cases.independent + PRIOR_VALUES_IF_FEW)
            return cls([], np.zeros((0, len(WAVES))), kept * level, FREEDOM_IF_FEW)
        knots = list(map(_knots_of, cases.covariates.T))
        sizes = np.ones(len(knots) * len(WAVES))
        if not cases.is_unblurred:
            knots[:2] = _knots_of_predictions(cases)
            sizes = np.repeat([_size_of(own, len(squares)) for own in knots], len(WAVES))
        features = np.hstack([_features(i, own, cases.covariates[:, i]) for i, own in enumerate(knots)])
        centre = features.mean(0)
        pools = np.unique(cases.fold, return_inverse=True)[1] % MOST_POOLS
        coefficients, intercept, held_out = _regression(sizes * (features - centre), squares, pools, cases.share)
        coefficients *= sizes
        last, freedom = _last_level(squares * np.exp(-held_out), FREEDOMS)
        overall = intercept + last
        # At this level, the t is about as near to the standard normal distribution as it can be.
        unchanged = np.log(1 - 2 / freedom) / 2
        overall += (unchanged - overall) * PRIOR_VALUES / (cases.independent + PRIOR_VALUES)
        return cls(knots, coefficients.reshape(len(knots), -1), float(overall - centre @ coefficients), freedom)

    def effects(self, covariates: np.ndarray) -> np.ndarray:
        """Give each covariate's term in h, ``(covariates, values)``."""
        terms = [_features(i, own, covariates[:, i]) @ self.coefficients[i] for i, own in enumerate(self.knots)]
        return np.reshape(terms, (len(self.knots), len(covariates)))

    def parameters(self, covariates: np.ndarray) -> np.ndarray:
        """Give the scale of each t over the predicted standard deviation, and its degrees of freedom."""
        factor = np.exp((self.level + self.effects(covariates).sum(0)) / 2)
        return np.column_stack([factor, np.full_like(factor, self.freedom)])

    @staticmethod
    def corrected(normal: Predictive, parameters: np.ndarray) -> Student:
        factor, freedom = (normal.mean.new_tensor(column).view_as(normal.mean) for column in parameters.T)
        scale = factor * normal.variance.sqrt()
        return Student(normal.mean, scale, freedom, normal.target, normal.known_latent_variance())


def _knots_of(column: np.ndarray) -> np.ndarray:
    """Equal values share their middle rank. A covariate that varies by rounding alone gets one knot."""
    if np.ptp(column) <= 1e-12 * np.abs(column).max():
        return np.array([[column[0]], [0.5]])
    values, counts = np.unique(column, return_counts=True)
    ranks = (counts.cumsum() - counts / 2) / len(column)
    some = np.unique(np.searchsorted(ranks, np.linspace(ranks[0], ranks[-1], KNOTS)).clip(0, len(ranks) - 1))
    return np.stack([values, ranks]) if len(values) <= KNOTS else np.stack([values[some], ranks[some]])


def _knots_of_predictions(cases: Cases) -> list[np.ndarray]:
    """Give the knots of the mean and of the variance, whose ranks are blurred.

    Holding out a high target lowers its own mean by about its error over the number of rows. Where the inputs explain
    little, that is all that sets the means apart, so their sharp ranks would give the targets away.
    """
    means, variances = cases.covariates.T[:2]
    resolution = PARTS / cases.independent
    squared_error = np.mean(np.square(cases.outcome) * variances)
    return [
        _blurred(means, np.sqrt(resolution * squared_error)),
        _blurred(variances, resolution * np.median(variances)),
    ]


def _blurred(column: np.ndarray, blur: float) -> np.ndarray:
    """Give knots whose ranks are those that are expected if normal noise of this size is added to the column."""
    quantiles = np.quantile(column, np.linspace(0, 1, KNOTS))
    values = np.unique([*quantiles, (quantiles[0] + quantiles[-1]) / 2])  # Two values alone would be taken for a flag.
    if len(values) < 3 or not blur > 0:
        return np.array([[column[0]], [0.5]])
    return np.stack([values, scipy.special.ndtr((values[:, None] - quantiles) / blur).mean(1)])


def _size_of(knots: np.ndarray, count: int) -> float:
    """Give the factor on a covariate's features. A flag gets a standard deviation of 2, however rare it is."""
    if knots.shape[1] != 2:
        return 1.0
    share = 2 * knots[1, 0]
    return 2 / np.sqrt(max(share * (1 - share), min(LEAST_IN_LEVEL / count, 0.25)))


def _features(number: int, knots: np.ndarray, column: np.ndarray) -> np.ndarray:
    """Give one covariate's features, ``(values, waves)``. Beyond its knots they stay as they are at the ends."""
    values, ranks = knots
    if len(values) <= 2:  # It is a flag, or a level of a category.
        return np.outer(np.interp(column, values, np.arange(len(values))), WAVES == 1)
    waves = np.sqrt(2) * np.cos(np.pi * np.outer(np.interp(column, values, ranks), WAVES)) / WAVES
    return 2 * waves if number == 0 else waves  # The spread follows the mean more often than any one input.


def _regression(
    features: np.ndarray, squares: np.ndarray, pools: np.ndarray, share: float
) -> tuple[np.ndarray, float, np.ndarray]:
    """Fit h under each prior by Fisher scoring, and keep the fit that best predicts the pools that it does without.

    Returns:
        The coefficients, the intercept, and each case's h without its own pool.
    """
    count = len(squares)
    eigenvalues, vectors = np.linalg.eigh(features.T @ features)
    # Along these orthogonal columns a ridge regression divides each coefficient by its own number.
    design = np.column_stack([np.ones(count), features @ vectors])
    penalties = np.vstack([0 * PRIOR_SIZES, np.tile(1 / (WEIGHT * PRIOR_SIZES**2), (len(eigenvalues), 1))])
    precisions = np.append(count, eigenvalues.clip(0))[:, None] + penalties
    coefficients = np.zeros_like(precisions)
    coefficients[0] = np.log(np.median(squares) / WORKING_MEDIAN)
    for _ in range(STEPS):
        slopes = design.T @ _slopes(squares, design @ coefficients) - penalties * coefficients
        coefficients += DAMPING * slopes / precisions
    held_out = design @ coefficients
    slopes = _slopes(squares, held_out)
    for pool in np.unique(pools):
        own = pools == pool
        held_out[own] -= _pull_of(design[own], slopes[own], precisions)
    scores = share * _log_density(squares[:, None], held_out, WORKING_FREEDOM).sum(0)
    # A pattern must gain more than one nat over the narrowest prior, which allows next to none.
    best = int(np.argmax(scores - (PRIOR_SIZES[0] < PRIOR_SIZES)))
    return vectors @ coefficients[1:, best], coefficients[0, best], held_out[:, best]


def _pull_of(design: np.ndarray, slopes: np.ndarray, precisions: np.ndarray) -> np.ndarray:
    """Give how far some cases have moved their own h under each prior: D (P − DᵀD)⁻¹ Dᵀ s, by the smaller system."""
    if len(design) < len(precisions):
        leverage = (design / precisions.T[:, None]) @ design.T
        return np.linalg.solve(np.eye(len(design)) - leverage, leverage @ slopes.T[..., None])[..., 0].T
    rest = precisions.T[:, :, None] * np.eye(len(precisions)) - design.T @ design
    return design @ np.linalg.solve(rest, (slopes.T @ design)[..., None])[..., 0].T


def _slopes(squares: np.ndarray, h: np.ndarray) -> np.ndarray:
    """Give the slope of each case's log density by its h, over its Fisher information."""
    ratios = squares[:, None] / (WORKING_FREEDOM * np.exp(h) + squares[:, None])
    return ((WORKING_FREEDOM + 1) * ratios - 1) / (2 * WEIGHT)


def _log_density(squares: np.ndarray, h: np.ndarray, freedom: float | np.ndarray) -> np.ndarray:
    constant = -scipy.special.betaln(0.5, freedom / 2) - np.log(freedom) / 2
    return constant - h / 2 - (freedom + 1) / 2 * np.log1p(squares * np.exp(-h) / freedom)


def _last_level(squares: np.ndarray, freedoms: np.ndarray) -> tuple[float, float]:
    """Fit one h for all cases by expectation maximisation, and choose the degrees of freedom by likelihood."""
    column = squares[:, None]
    variances = np.full(len(freedoms), np.median(squares) / WORKING_MEDIAN)
    for _ in range(STEPS):
        weights = (freedoms + 1) / (freedoms + column / variances)
        variances = (weights * column).sum(0) / weights.sum(0)
    best = _log_density(column, np.log(variances), freedoms).sum(0).argmax()
    return float(np.log(variances[best])), float(freedoms[best])
