"""What a calibration learns from given cases, against a slow search and against the truth that made them."""

import numpy as np
import pytest
import scipy

from gpytorch_mfcv.results.calibration.cases import Cases
from gpytorch_mfcv.results.calibration.odds import PRIOR_SIZE, Odds
from gpytorch_mfcv.results.calibration.spread import Spread, _pull_of


def cases_of(outcome, covariates, share=1.0):
    rows = np.arange(len(outcome))
    return Cases(rows, rows % 10, outcome, covariates, share)


def test_the_correction_of_classes_is_the_most_probable_one():
    random = np.random.default_rng(0)
    logs = scipy.special.log_softmax(3 * random.normal(size=(200, 3)), 1)
    labels = (0.4 * logs + [0.5, 0, -0.5] + random.gumbel(size=logs.shape)).argmax(1)

    def minus_log_posterior(numbers):
        corrected = scipy.special.log_softmax(np.exp(numbers[0]) * logs + numbers[1:], 1)
        return numbers @ numbers / (2 * PRIOR_SIZE**2) - 0.5 * corrected[np.arange(200), labels].sum()

    best = scipy.optimize.minimize(minus_log_posterior, np.zeros(4), method="Powell", tol=1e-10).x
    found = Odds.learn(cases_of(labels, logs, share=0.5))
    assert [np.log(found.power), *found.shifts] == pytest.approx(best, abs=1e-3)


def test_the_spread_of_each_side_of_a_flag_is_its_own():
    random = np.random.default_rng(0)
    flag = 1.0 * (random.random(4000) < 0.7)
    covariates = np.column_stack([np.zeros(4000), np.ones(4000), flag])
    spread = Spread.learn(cases_of((1 + 3 * flag) * random.normal(size=4000), covariates))
    assert spread.parameters(np.array([[0, 1, 0], [0, 1, 1.0]]))[:, 0] == pytest.approx([1, 4], rel=0.07)


def test_the_spreads_do_not_depend_on_which_side_of_a_flag_is_called_one():
    random = np.random.default_rng(0)
    flag = 1.0 * (random.random(200) < 0.7)
    outcome = (1 + 3 * flag) * random.normal(size=200)

    def spreads(column):
        covariates = np.column_stack([np.zeros(200), np.ones(200), column])
        return Spread.learn(cases_of(outcome, covariates)).parameters(covariates)

    np.testing.assert_allclose(spreads(1 - flag), spreads(flag), rtol=1e-9)


@pytest.mark.parametrize("cases", [3, 12])
def test_the_pull_of_few_or_many_cases_is_a_newton_step(cases):
    random = np.random.default_rng(0)
    design, slopes, precisions = (
        random.normal(size=(cases, 6)),
        random.normal(size=(cases, 2)),
        50 + random.random((6, 2)),
    )
    steps = [
        np.linalg.inv(np.diag(own) - design.T @ design) @ design.T @ s
        for own, s in zip(precisions.T, slopes.T, strict=True)
    ]
    np.testing.assert_allclose(_pull_of(design, slopes, precisions), design @ np.transpose(steps))
