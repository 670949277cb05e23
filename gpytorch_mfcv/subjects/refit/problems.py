"""Problems that can arise in a refit, and the warnings that report them."""

from __future__ import annotations

from collections import defaultdict

import numpy as np

from ...held_out.provenance import Route
from ...indexing.fold_rows import FoldRows
from ...indexing.layout import Layout
from ...indexing.pools import pools_of
from ...indexing.training import training_sizes
from ...runtime.advice import warn
from ...runtime.problems import Problem

FROZEN = Problem("frozen")
REFITTED = "The model was fitted again in each fold."
POOLED = "The folds were pooled, and the hyperparameters were fitted again without each pool."


class FitError(RuntimeError):
    """The fit of some fold failed."""

    @classmethod
    def of(cls, fold: str, cause: object) -> FitError:
        return cls(f"the fit of {fold} failed: {cause}")


def largest_first(layout: Layout, folds: FoldRows) -> list[int]:
    """List the folds that score any row, largest training set first. An empty training set is an error."""
    known = training_sizes(layout)
    live = np.flatnonzero(layout.sizes)
    order = live[np.argsort(-known[live], kind="stable")].tolist()
    if not known[order[-1]]:
        raise ValueError(f"refit= has nothing to fit in {folds.name(order[-1])}, which trains on no rows")
    return order


def sharing_fits(order: list[int], folds: FoldRows, may_share: bool) -> dict[int, np.ndarray]:
    """Give the folds that each fit predicts, by the first of them, with the largest training sets first."""
    if not may_share:
        return {j: np.array([j]) for j in order}
    pools = {int(own[0]): own for own in pools_of(folds, np.sort(order))}
    return {j: pools[j] for j in order if j in pools}


def report(found: dict[int, list[Problem]], folds: FoldRows, within: Route, is_pooled: bool = False) -> Route:
    """Warn once about each problem in the folds' fits, and return the route.

    ``within`` is the route by which each fitted copy predicted its fold.
    """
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
