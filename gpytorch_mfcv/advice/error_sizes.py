"""Why the errors of one batch member and task are not of the predicted size, if they are not.

A verdict of "errors too large" may come from a few outlying folds, from a bias, or from intervals that are too narrow
everywhere. Each has another cure, so they are told apart here.
"""

from __future__ import annotations

from typing import Literal, NamedTuple

import numpy as np
import scipy
from torch import Tensor

from ..held_out.record import HeldOut
from ..runtime.host import to_numpy
from ..scores.spread import inflation_of_member, p_value_of_mean, task_means
from ..scores.verdict import WORST_FOLD, ChiSquare, Verdict

# A bias is reported if it is this sure and this share of the RMSE, or else this many predicted standard deviations.
BIAS_P_VALUE = 0.01
BIAS_SHARE = 0.3
GROSS_BIAS = 2.0
MEDIAN_SQUARE = 0.4549364  # of a standard normal value
CLEARLY_LARGE = 1.5  # a mean square, of what remains without the outlying folds or the bias
FEW = 0.2  # of the folds

Intervals = Literal["right", "narrow", "wide", "outliers", "shifted", "correlated"]


class Sizes(NamedTuple):
    """
    Attributes:
        intervals: "outliers" and "shifted" say that outlying folds, or the bias, explain why they miss. "correlated"
            says that each has the right width, but that the errors within folds do not go together as predicted.
        ratio: Of the errors to the predicted ones, leaving out any outlying folds.
        outliers: Their numbers, from the worst.
        worst_row: The row of those folds that lies furthest from its prediction, if there are any.
    """

    is_biased: bool
    intervals: Intervals
    ratio: float
    outliers: list[int]
    worst_row: int | None


class ErrorSizes:
    """``verdict`` is ``None`` unless the likelihood is Gaussian. Quantile residuals then stand in for the errors."""

    def __init__(self, held: HeldOut, tests: ChiSquare, verdict: Verdict | None, width: float) -> None:
        self._held = held
        self._layout = held.layout
        self._tests = tests
        self._verdict = verdict
        self._width = width
        self._standard = held.predictive.quantile_residual().detach()
        self._flags = self._layout.task_flags() if held.cells.tasks else [None]
        errors = held.residuals.detach()
        terms = (errors, errors.square(), self._standard.square())
        self._means = np.stack([task_means(self._layout, own) for own in terms], -1)

    def of(self, member: tuple[int, ...], task: int) -> Sizes:
        own = self._flags[task]
        z = self._standard[member] if own is None else self._standard[member][own]
        bias, mean_square, standard_square = self._means[member][task]
        is_biased = bool(abs(bias) > BIAS_SHARE * mean_square**0.5) and self._is_sure_of_bias(member, task, z)
        large, small, alarm = self._alarms(member, task, z)
        sizes = Sizes(is_biased, "wide" if small else "right", float(standard_square) ** 0.5, [], None)
        return self._explain(sizes, member, own, z, large) if alarm else sizes

    def _alarms(self, member: tuple[int, ...], task: int, z: Tensor) -> tuple[bool, bool, bool]:
        """Whether the errors are too large on the whole, too small, and too large on the whole or in some fold."""
        if self._verdict is not None:
            large = bool(self._verdict.large[member][task])
            alarm = large or (self._verdict.words[member] == "errors too large" and self._owns_worst(member, task))
            return large, bool(self._verdict.small[member][task]), alarm
        nominal = scipy.special.erf(self._width / np.sqrt(2))
        excess = (z.abs() <= self._width).double() - nominal
        dependence = self._held.dependence
        count = len(z) if dependence is None else 2 / dependence.mean_square_variance.item()  # of independent values
        margin = max(3 * np.sqrt(nominal * (1 - nominal) / count), 0.3 * nominal * (1 - nominal))
        large = excess.mean().item() < -margin
        alarm = large or self._tests.p_value.min().item() * np.count_nonzero(self._layout.sizes) < WORST_FOLD
        return large, excess.mean().item() > margin, bool(alarm)

    def _owns_worst(self, member: tuple[int, ...], task: int) -> bool:
        """A fold is tested over all tasks. The task with the largest residual in the worst fold gets the blame."""
        own = self._flags[task]
        if own is None:
            return True
        values = self._layout.values_of(int(self._tests.p_value[member].argmin()))
        return bool(own[values[self._standard[member][values].abs().argmax()]])

    def _is_sure_of_bias(self, member: tuple[int, ...], task: int, z: Tensor) -> bool:
        if z.mean().abs() > GROSS_BIAS and z.median().abs() > GROSS_BIAS:
            return True
        inflation = inflation_of_member(self._held, "log", member)
        p_value = p_value_of_mean(self._layout, self._held.residuals[member], task, inflation)
        return 2 * min(p_value, 1 - p_value) < BIAS_P_VALUE

    def _explain(self, sizes: Sizes, member: tuple[int, ...], own: Tensor | None, z: Tensor, large: bool) -> Sizes:
        values = to_numpy(z).astype(float)
        if sizes.is_biased and values.var() < CLEARLY_LARGE:
            return sizes._replace(intervals="shifted")
        owner = to_numpy(self._layout.owner if own is None else self._layout.owner[own])
        typical = max(1.0, float(np.median(values**2)) / MEDIAN_SQUARE)
        # Where most errors are too large, an outlier is what stands out from them.
        outliers = self._outlying_folds(member, typical if large and typical > CLEARLY_LARGE else 1.0)
        flags = np.zeros(len(self._layout.sizes), dtype=bool)
        flags[outliers] = True
        inside = flags[owner]
        is_few = len(outliers) <= max(1, FEW * np.count_nonzero(self._layout.sizes))
        is_scattered = typical < CLEARLY_LARGE and np.abs(values).max() > -scipy.special.ndtri(
            WORST_FOLD / 2 / len(values)
        )
        if not inside.any() or not ((is_few and not inside.all()) or is_scattered):
            return sizes._replace(intervals="narrow" if large else "correlated")
        rest = float(np.mean(values[~inside] ** 2)) if not inside.all() else typical
        cells = to_numpy(self._layout.cell if own is None else self._layout.cell[own])
        # Outliers spoil the predictions of their neighbours too, so where they dominate the rest is judged leniently.
        dominate = np.sum(values[inside] ** 2 - 1) > np.sum(values[~inside] ** 2 - 1)
        is_narrow = large and min(rest, typical) > (CLEARLY_LARGE**2 if dominate else CLEARLY_LARGE)
        return sizes._replace(
            intervals="narrow" if is_narrow else "outliers",
            ratio=rest**0.5,
            outliers=outliers.tolist(),
            worst_row=self._row_of(int(cells[np.argmax(np.abs(values) * inside)])),
        )

    def _outlying_folds(self, member: tuple[int, ...], scale: float) -> np.ndarray:
        statistic = to_numpy(self._tests.statistic[member]).astype(float) / scale
        dof = to_numpy(self._tests.dof)
        count = np.count_nonzero(dof)
        (beyond,) = np.nonzero((statistic > dof + 2 * np.sqrt(2 * dof)) & (dof > 0))
        tests = count if self._held.joint is not None else count * self._layout.sizes[beyond]
        found = beyond[scipy.special.chdtrc(dof[beyond], statistic[beyond]) * tests < WORST_FOLD]
        return found[np.argsort(-(statistic[found] - dof[found]) / np.sqrt(dof[found]), kind="stable")]

    def _row_of(self, cell: int) -> int:
        cells = self._held.cells
        return int(cell if cells.observed is None else np.flatnonzero(cells.observed)[cell]) // cells.width
