"""The one loop of refits, which every kind of model runs with its own work for a fold, on any number of cores."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from numbers import Integral
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from ..._support import progress
from ..._support.precision import full_precision
from ..._support.problems import Held, Problem, warn, warn_again
from ..._support.process import ONE_AT_A_TIME, Settings, muted
from ...folds.batches import Layout
from ...folds.fold_rows import FoldRows, pools_of
from ...folds.training import training_sizes
from ...held_out.dependence import Dependence
from ...held_out.joined import joined
from ...held_out.predictive import Predictive
from ...held_out.record import Route
from ...results.calibration.calibration import Correction
from ..optimise.minimiser import Tick

T = TypeVar("T")

FROZEN = Problem("frozen")
REFITTED = "The model was fitted again in each fold."
POOLED = "The folds were pooled, and the hyperparameters were fitted again without each pool."


def check_jobs(n_jobs: object, refits: bool) -> None:
    if n_jobs is None:
        return
    if isinstance(n_jobs, bool) or not isinstance(n_jobs, Integral) or not n_jobs:
        raise ValueError(f"n_jobs must be a number of jobs, -1 for all cores, or None; got {n_jobs!r}")
    if not refits:
        raise ValueError("n_jobs= needs refit=, since only then are the folds separate jobs: add it, or drop n_jobs=")


class _Job(Generic[T]):
    """Work for another process, which runs under the GPyTorch settings of the user's process."""

    def __init__(self, work: Callable[[list[int], Tick], list[T]]) -> None:
        self._work = work
        with ONE_AT_A_TIME:  # Another thread may have changed a setting for a moment.
            self._settings = Settings.here()

    @full_precision
    def __call__(self, chunk: list[int]) -> tuple[list[T], Held]:
        """Run the work on a chunk. Return the results and the warnings, which the user's process raises again."""
        with self._settings.applied(), torch.enable_grad(), muted() as held:
            return self._work(chunk, lambda: None), held


def run_jobs(work: Callable[[list[int], Tick], list[T]], chunks: list[list[int]], n_jobs: int | None) -> dict[int, T]:
    """Return the result of each fold, by its number.

    As in scikit-learn, ``n_jobs=None`` means one job unless ``joblib.parallel_config`` asks for more.
    """
    import joblib

    results: dict[int, T] = {}
    with progress.bar(sum(map(len, chunks)), "Fitting", "fold") as bar:
        if joblib.effective_n_jobs(n_jobs) == 1 or len(chunks) == 1:
            for chunk in chunks:
                results.update(zip(chunk, work(chunk, lambda: bar.update(0)), strict=True))
                bar.update(len(chunk))
            return results
        job = _Job(work)
        backend = joblib.parallel.get_active_backend()[0]
        parallel = joblib.Parallel(n_jobs, return_as="generator" if backend.supports_return_generator else "list")
        for chunk, (done, held) in zip(chunks, parallel(joblib.delayed(job)(chunk) for chunk in chunks), strict=True):
            results.update(zip(chunk, done, strict=True))
            warn_again(held)
            bar.update(len(chunk))
    return results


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
