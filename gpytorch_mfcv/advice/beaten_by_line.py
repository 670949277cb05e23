"""The check that least squares on the inputs, under the same folds, does not clearly beat the model.

A kernel can take an input that is constant within groups for the name of the group, and then fail on new groups. It
also returns to its mean where a line would go on.
"""

from __future__ import annotations

import math

import numpy as np
import scipy

from ..held_out.record import HeldOut
from ..indexing.least_squares import coefficients_without
from ..runtime.advice import Finding
from ..runtime.host import to_numpy
from ..scores.spread import inflation_of_member, p_value_of_mean
from ..scores.table import format_like
from .check import Check, Outcome
from .evidence import Output
from .remedies import OUTSIDERS

# The line's RMSE must be below this share of the model's. A smaller gain is not worth a finding, however sure it is.
MOST_RATIO = 0.92
# The p-value is lenient, since a few groups seldom give a small one. A healthy model rarely loses by that ratio, and
# the remedy is harmless.
P_VALUE = 0.2
# A line needs several training rows for each column to be a fair rival, and its cost grows with the columns squared.
ROWS_PER_COLUMN, MOST_COLUMNS = 4, 100
SCREENED = 2000  # The first, quick comparison uses about this many values.


def _applies(held: HeldOut) -> bool:
    """Say whether a line is a fair rival. It cannot follow an exposure, and other libraries' models take no trend."""
    provenance = held.provenance
    is_known = provenance.inputs is not None and provenance.series is not None and held.cells.observed is None
    return is_known and not held.predictive.is_discrete and provenance.caller.holds not in OUTSIDERS


def _basis(x: np.ndarray) -> np.ndarray:
    """Give an orthonormal basis of a constant and the columns, which may be collinear and in any units."""
    centred = x - x[0]
    scaled = centred / np.maximum(np.abs(centred).max(0), 1e-300)
    return scipy.linalg.orth(np.column_stack([np.ones(len(x)), scaled]), 1e-9)


def _errors_of_line(output: Output) -> np.ndarray | None:
    """Give the held-out errors of least squares, unless it is no better even where it has seen the scored rows."""
    held = output.held
    inputs = output.provenance.inputs
    assert inputs is not None
    if inputs.shape[-1] > min(MOST_COLUMNS, held.folds.training_counts.min() / ROWS_PER_COLUMN):
        return None
    x = inputs.expand(*held.batch, -1, -1)[output.member]
    y = output.targets - output.targets.mean()
    row = output.pick(held.layout.row)
    some = row[:: math.ceil(len(row) / SCREENED)]
    seen = _basis(to_numpy(x[held.layout.tensor(some)].double()))
    if not np.std(y[some] - seen @ (seen.T @ y[some])) < output.figure("rmse") * (1 + MOST_RATIO) / 2:
        return None
    basis = _basis(to_numpy(x.double()))
    coefficients = coefficients_without(held.folds.scored, held.folds.buffers, basis, y[:, None])[..., 0]
    return y[row] - np.einsum("ij,ij->i", basis[row], coefficients[output.pick(held.layout.owner)])


def beaten_by_line(output: Output) -> Outcome:
    errors = _errors_of_line(output)
    if errors is None:
        return None
    held = output.held
    own, line = output.figure("rmse"), math.sqrt(np.mean(errors**2))
    baseline = np.sqrt(np.mean(output.pick(output.evidence.baseline.squared_errors)))
    # A line that does not beat the baseline has no slope, so no trend would help.
    if not line < MOST_RATIO * own or line > MOST_RATIO * baseline:
        return None
    gains = held.predictive.squared_errors()[output.member].detach().double().clone()
    gains[slice(None) if output.own is None else output.own] -= gains.new_tensor(errors**2)
    inflation = inflation_of_member(output.evidence.inner, "mse", output.member)
    if not p_value_of_mean(held.layout, gains, output.task, inflation) < P_VALUE:
        return None
    write = format_like([own, line])
    found = (
        f"A linear model of the inputs, fitted by least squares under the same folds, predicts better: its RMSE is "
        f"{write(line)}, against {write(own)}."
    )
    return Finding("beaten_by_line", found, _remedy(output))


def _remedy(output: Output) -> str:
    if output.provenance.has_slopes:
        return "The kernel does harm beside the trend: keep the linear model, or give the kernel fewer inputs."
    if output.provenance.caller.holds == "estimator":
        return 'Give the estimator trend="linear", and fit it again.'
    if output.provenance.is_variational:  # It takes no trend.
        return "Give the model a LinearMean, and fit it again."
    return 'Give trend="linear" to fit and to cross_validate.'


BEATEN_BY_LINE = Check(
    "beaten_by_line",
    beaten_by_line,
    when=f"A linear model of the inputs predicts better under the same folds: its RMSE is at least "
    f"{1 - MOST_RATIO:.0%} smaller (p < {P_VALUE}).",
    then="add a linear trend",
    applies=_applies,
)
