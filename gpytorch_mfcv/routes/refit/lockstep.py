"""Independent runs of SciPy's L-BFGS-B, whose evaluations are made together.

One run on the sum of the objectives would be simpler, but each fold's path would then depend on the others, and so
on its own held-out targets. SciPy calls its objective, so each run waits in a thread for the batch to be evaluated.
"""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import CancelledError, ThreadPoolExecutor
from queue import SimpleQueue
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import Bounds, minimize
from threadpoolctl import threadpool_limits

from .space import Space, Start

OPTIONS = {"maxiter": 1000, "maxcor": 20, "ftol": 1e-11, "gtol": 1e-5}
# From some runs and their vectors to values and gradients. A value that is not finite sends a run back.
Evaluate = Callable[[list[int], np.ndarray], tuple[np.ndarray, np.ndarray]]


class Outcome(NamedTuple):
    """Where a run ended, its value there, :meth:`Space.slope`, and whether it had iterations to spare."""

    vector: np.ndarray
    value: float
    slope: float
    stopped_early: bool


def minimise(
    evaluate: Evaluate,
    starts: list[Start],
    space: Space,
    done: Callable[[int], Any],
    options: dict[str, float] | None = None,
) -> list[Outcome]:
    """One run from each start. ``done`` is told how many have ended since it was last called."""
    count = len(starts)
    questions: SimpleQueue[tuple[int, Any]] = SimpleQueue()
    answers: list[SimpleQueue[Any]] = [SimpleQueue() for _ in range(count)]

    def run(i: int) -> Outcome:
        """SciPy sees each coordinate in its own units."""
        start, units = starts[i]
        worst = -np.inf

        def objective(vector: np.ndarray) -> tuple[float, np.ndarray]:
            nonlocal worst
            questions.put((i, vector * units))
            if (answer := answers[i].get()) is None:
                raise CancelledError
            value, gradient = answer
            if np.isfinite(value) and np.isfinite(gradient).all():
                worst = max(worst, value)
                return value, gradient * units
            if worst == -np.inf:
                return np.inf, np.zeros_like(vector)
            return worst + 1, np.zeros_like(vector)  # infinity would end the line search, where this shortens it

        try:
            bounds = Bounds(space.lower / units, space.upper / units)
            settings = OPTIONS | (options or {})
            found = minimize(objective, start / units, jac=True, method="L-BFGS-B", bounds=bounds, options=settings)
            slope = space.slope(found.x * units, found.jac / units, units)
            return Outcome(found.x * units, found.fun, slope, found.nit < settings["maxiter"])
        finally:
            questions.put((i, None))

    # SciPy's idle BLAS threads would spin, and take the cores from torch.
    with threadpool_limits({"libscipy_openblas": 1}), ThreadPoolExecutor(count) as pool:
        futures = [pool.submit(run, i) for i in range(count)]
        active = count
        try:
            while active:
                asked = {i: x for i, x in (questions.get() for _ in range(active)) if x is not None}
                done(active - len(asked))
                runs = sorted(asked)
                active = len(runs)
                values, gradients = evaluate(runs, np.stack([asked[i] for i in runs])) if runs else ((), ())
                for i, value, gradient in zip(runs, values, gradients, strict=True):
                    answers[i].put((value, gradient))
        finally:
            for queue in answers:
                queue.put(None)
    return [future.result() for future in futures]
