"""The one loop of refits, which every kind of model runs with its own work for a fold."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from ...calibration.calibration import Correction
from ...held_out.dependence import Dependence
from ...held_out.joined import joined
from ...held_out.predictive import Predictive
from ...held_out.provenance import Route
from ...indexing.fold_rows import FoldRows
from ...indexing.layout import Layout
from ...indexing.pools import pools_of
from ...indexing.training import training_sizes
from ...optimise.minimiser import Tick
from ...runtime.advice import warn
from ...runtime.problems import Problem
from .jobs import run_jobs

FROZEN = Problem("frozen")
REFITTED = "The model was fitted again in each fold."
POOLED = "The folds were pooled, and the hyperparameters were fitted again without each pool."


class FitError(RuntimeError):
    """The fit of some fold failed."""

    @classmethod
    def of(cls, fold: str, cause: object) -> FitError:
        return cls(f"the fit of {fold} failed: {cause}")


class FoldFit(NamedTuple):
    """What one fit has given.

    Attributes:
        predictions: Those of each fold that it serves, by the fold's number.
        route, dependence: How it predicted, and how much all folds err together. Only the first fit's are read.
        correction: Its calibration, if one was asked for.
    """

    predictions: dict[int, Any]
    problems: Sequence[Problem] = ()
    route: Route = Route()
    dependence: Dependence | None = None
    correction: Correction | None = None


class Refitted(NamedTuple):
    """What all fits have given. Each correction comes with the numbers of the folds that it serves."""

    predictions: dict[int, Any]
    route: Route
    dependence: Dependence | None
    corrections: list[tuple[np.ndarray, Correction | None]]

    def joined(self, layout: Layout, target: Tensor | None = None) -> Predictive:
        """Put the distributions of the folds together, in the order of the results."""
        return joined(list(self.predictions.values()), list(map(layout.values_of, self.predictions)), target)


class Refits:
    """The fits that some folds need. Many folds share theirs if ``may_share``.

    Attributes:
        pools: The folds that each fit predicts, by the first of them, with the largest training sets first.
    """

    def __init__(self, folds: FoldRows, layout: Layout, may_share: bool = False) -> None:
        known = training_sizes(layout)
        live = np.flatnonzero(layout.sizes)
        order = live[np.argsort(-known[live], kind="stable")].tolist()
        if not known[order[-1]]:
            raise ValueError(f"refit= has nothing to fit in {folds.name(order[-1])}, which trains on no rows")
        pools = {int(own[0]): own for own in (pools_of(folds, live) if may_share else live[:, None])}
        self.pools = {j: pools[j] for j in order if j in pools}
        self._folds = folds
        self._is_pooled = len(pools) < len(live)

    def run(
        self,
        work: Callable[[list[int], Tick], list[FoldFit]],
        n_jobs: int | None,
        chunks: Iterable[list[int]] | None = None,
    ) -> Refitted:
        """Do the work for some chunks of the pools' numbers, or for each alone."""
        fits = run_jobs(work, [[j] for j in self.pools] if chunks is None else list(chunks), n_jobs)
        first = fits[next(iter(self.pools))]
        route = _report({j: fit.problems for j, fit in fits.items()}, self._folds, first.route, self._is_pooled)
        predictions = {j: own for fit in fits.values() for j, own in fit.predictions.items()}
        return Refitted(
            predictions, route, first.dependence, [(self.pools[j], fit.correction) for j, fit in fits.items()]
        )


def _report(found: dict[int, Sequence[Problem]], folds: FoldRows, within: Route, is_pooled: bool) -> Route:
    """Warn once about each problem in the folds' fits, and add what was done to the route of the first."""
    numbers = defaultdict(list)
    first: dict[str, Problem] = {}
    for j, own in sorted(found.items()):
        for problem in own:
            text = problem.finding().found
            numbers[text].append(j)
            first.setdefault(text, problem)
    problems = [problem._replace(where=folds.names(numbers[text])) for text, problem in first.items()]
    findings = [problem.finding() for problem in problems]
    for finding in findings:
        warn(finding.sentences())
    # If the folds were not really refitted, the summary decides from the number of rows whether that matters.
    is_refitted = not any(finding.flag == "flattered" for finding in findings)
    kept = [problem for problem in problems if problem.finding().flag != "flattered"]
    notes = [POOLED if is_pooled else REFITTED] if is_refitted else []
    notes += [finding.found for finding in findings]
    return Route("refit", (*notes, *within.notes), (*within.problems, *kept), is_refitted)
