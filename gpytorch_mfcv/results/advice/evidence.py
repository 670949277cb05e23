"""The predictions and figures that the checks read.

Each is computed when it is first asked for, so a ranking pays only for its own checks.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from ..._support.host import to_numpy
from ..._support.lazy import cached
from ...folds.batches import with_gaps
from ...held_out.record import HeldOut
from ..scores.baseline import Baseline, baseline_of, hindsight_of
from ..scores.figures import Sample, figure_named, interval_width
from ..scores.spread import inflation_for, information_share
from ..scores.table import member_name
from ..scores.verdict import ChiSquare, Verdict, fold_tests, judge

T = TypeVar("T")
MOST_CHECKED = 64  # Only this many members of a batch are checked, since each takes its own time.


def all_targets(held: HeldOut) -> Tensor:
    """Give the targets of all rows, ``(*batch, rows, tasks)``, with NaN where they are masked or not known."""
    layout = held.layout
    cells = held.cells
    series = held.provenance.series
    if series is None:
        series = held.target.detach()
        if not layout.count == layout.distinct_cells == cells.count:
            series = with_gaps(series, layout.cell, cells.count, 1)
    if cells.observed is not None:
        series = with_gaps(series, layout.tensor(cells.observed.nonzero()[0]), len(cells.observed), 1)
    return series.expand(*held.batch, -1).unflatten(-1, (cells.rows, cells.width))


class Evidence:
    """Held-out predictions, with the figures and the tests that several checks read.

    Attributes:
        inner: The predictions before any ``transformed``. The size of the errors is judged on these.
    """

    def __init__(self, held: HeldOut, level: float = 0.95) -> None:
        self.held = held
        self.inner = held.on_model_scale
        self.provenance = held.provenance
        self.level = level
        self.width = interval_width(level)
        self._figures: dict[str, Tensor] = {}

    def figure(self, name: str) -> Tensor:
        if name not in self._figures:
            sample = Sample(self.held, self.level, lambda: self.baseline)
            self._figures[name] = figure_named(name).of(sample)
        return self._figures[name]

    @cached
    def targets(self) -> Tensor:
        return all_targets(self.held)

    @cached
    def baseline(self) -> Baseline:
        held = self.held
        is_known = self.provenance.series is not None or held.layout.distinct_cells == held.cells.count
        return baseline_of(held, self.targets if is_known else None, self.provenance.inputs)

    @cached
    def hindsight(self) -> Baseline | None:
        """A baseline that predicts one constant fitted to all rows, or ``None`` if the model need not beat that.

        A fitted mean has seen the held-out rows, and so has a mean of 0 under targets that the user centred. A model is
        spared this comparison if it estimates its level without each fold, or if it forecasts.
        """
        level = self.provenance.level
        is_per_fold = level == "per fold" or (level == "fitted" and self.held.route.is_refitted)
        if is_per_fold or self.held.folds.is_forecast:
            return None
        return hindsight_of(self.held, self.targets)

    @cached
    def skill_in_hindsight(self) -> Tensor:
        return figure_named("skill").of(Sample(self.held, baseline=lambda: self.hindsight))

    @cached
    def independent_share(self) -> float:
        return information_share(self.held)

    @cached
    def fold_tests(self) -> ChiSquare:
        return fold_tests(self.inner)

    @cached
    def verdict(self) -> Verdict | None:
        return judge(self.inner, self.fold_tests) if self.inner.predictive.is_normal else None

    @cached
    def standardised(self) -> Tensor:
        """The quantile residuals, which under a Gaussian likelihood are the errors in standard deviations."""
        return self.inner.predictive.quantile_residual().detach()

    @cached
    def innovations(self) -> Tensor | None:
        with torch.no_grad():
            return self.inner.innovations()

    @cached
    def model_innovations(self) -> Tensor | None:
        """The innovations of these predictions or else, if they have none, of the Gaussian model behind them."""
        if self.innovations is not None or self.held.basis is None:
            return self.innovations
        return Evidence(self.held.basis).model_innovations

    @cached
    def across_folds(self) -> np.ndarray:
        """The factor by which shared errors between folds, as from repeats, raise a variance, ``(*batch)``."""
        layout = self.held.layout
        folds = np.count_nonzero(layout.sizes)
        factor = inflation_for(self.inner, "log").factor * (folds - 1) / folds
        return np.full(self.held.batch, np.fmax(factor, layout.count / layout.distinct_cells))

    @cached
    def outputs(self) -> list[Output]:
        """The outputs to check. A task without any scored value is left out."""
        members = list(np.ndindex(*self.held.batch))[:MOST_CHECKED]
        tasks = np.flatnonzero(self.held.layout.task_sizes.any(-1)).tolist()
        return [Output(self, member, task) for member in members for task in tasks]


class Output:
    """One output of a model, which is one task of one batch member. Most checks look at one output at a time.

    Attributes:
        flags: The flags that the checks have raised on this output so far.
    """

    def __init__(self, evidence: Evidence, member: tuple[int, ...], task: int) -> None:
        self.evidence = evidence
        self.provenance = evidence.provenance
        self.held = evidence.held
        self.member = member
        self.task = task
        self._tasks = (task,) if self.held.cells.tasks else ()
        self.name = member_name(member, *self._tasks)
        self.flags: set[str] = set()
        self._analyses: dict[object, Any] = {}

    @cached
    def own(self) -> Tensor | None:
        """A mask of the values that belong to this task, or ``None`` if the model has no tasks."""
        return self.held.layout.task == self.task if self._tasks else None

    def figure(self, name: str) -> float:
        return self.read(self.evidence.figure(name))

    def read(self, figure: Tensor) -> float:
        """Take this output's value from a figure of all outputs."""
        return figure[self.member + self._tasks].item()

    def once(self, analysis: Callable[[Output], T]) -> T:
        """Run an analysis that several checks read, unless it has been run."""
        if analysis not in self._analyses:
            self._analyses[analysis] = analysis(self)
        return self._analyses[analysis]

    def pick(self, values: Tensor) -> np.ndarray:
        """Take this output's entries of ``(..., values)`` to the host."""
        if values.ndim > 1:
            values = values.expand(*self.held.batch, -1)[self.member]
        return to_numpy(values if self.own is None else values[self.own])

    @cached
    def targets(self) -> np.ndarray:
        """The targets of all rows that are known, scored or not."""
        values = to_numpy(self.evidence.targets[self.member][:, self.task]).astype(float, copy=False)
        missing = np.isnan(values)
        return values[~missing] if missing.any() else values

    @cached
    def standardised(self) -> Tensor:
        values = self.evidence.standardised[self.member]
        return values if self.own is None else values[self.own]

    @cached
    def independent_values(self) -> float | None:
        """The number of independent values that would say as much about the size of the errors, if it is known."""
        dependence = self.evidence.inner.dependence
        if dependence is None:
            return None
        return 2 / dependence.mean_square_variance.expand(*self.held.batch, -1)[self.member][self.task].item()

    @cached
    def innovations(self) -> np.ndarray | None:
        return None if self.evidence.innovations is None else self.pick(self.evidence.innovations)

    def covariates(self, some: np.ndarray) -> np.ndarray:
        """Give the prediction and then each input, at some of the values, ``(1 + columns, values)``."""
        mean = self.pick(self.held.predictive.mean)[some]
        inputs = self.provenance.inputs
        if inputs is None:
            return mean[None]
        rows = torch.as_tensor(self.pick(self.held.layout.row)[some], device=inputs.device)
        return np.vstack([mean, to_numpy(inputs.expand(*self.held.batch, -1, -1)[self.member][rows]).T])
