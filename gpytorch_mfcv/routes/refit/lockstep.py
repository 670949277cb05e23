"""Independent runs of SciPy's L-BFGS-B, whose evaluations are made together.

One run on the sum of the objectives would be simpler, but each fold's path would then depend on the others, and so
on its own held-out targets. SciPy calls its objective, so each run waits in a thread for the batch to be evaluated.
"""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import CancelledError, ThreadPoolExecutor
from queue import SimpleQueue
from typing import Any

import numpy as np
from scipy.optimize import Bounds, minimize
from threadpoolctl import threadpool_limits

from .space import Space

OPTIONS = {"maxiter": 1000, "maxcor": 20, "ftol": 1e-11, "gtol": 1e-5}
# From some runs and their vectors to values and gradients. A value that is not finite sends a run back.
Evaluate = Callable[[list[int], np.ndarray], tuple[np.ndarray, np.ndarray]]


def minimise(evaluate: Evaluate, count: int, space: Space, done: Callable[[int], Any]) -> list[Any]:
    """SciPy's result for each run. ``done`` is told how many have ended since it was last called."""
    questions: SimpleQueue[tuple[int, Any]] = SimpleQueue()
    answers: list[SimpleQueue[Any]] = [SimpleQueue() for _ in range(count)]

    def run(i: int) -> Any:
        worst = -np.inf

        def objective(vector: np.ndarray) -> tuple[float, np.ndarray]:
            nonlocal worst
            questions.put((i, vector))
            if (answer := answers[i].get()) is None:
                raise CancelledError
            if np.isfinite(answer[0]) and np.isfinite(answer[1]).all():
                worst = max(worst, answer[0])
                return answer
            if worst == -np.inf:
                return np.inf, np.zeros_like(vector)
            return worst + 1, np.zeros_like(vector)  # infinity would end the line search, where this shortens it

        try:
            bounds = Bounds(space.lower, space.upper)
            return minimize(objective, space.start, jac=True, method="L-BFGS-B", bounds=bounds, options=OPTIONS)
        finally:
            questions.put((i, None))

    # SciPy's idle BLAS threads would spin, and take the cores from torch.
    with threadpool_limits({"libscipy_openblas": 1}), ThreadPoolExecutor(count) as pool:
        futures, active = [pool.submit(run, i) for i in range(count)], count
        try:
            while active:
                asked = {i: x for i, x in (questions.get() for _ in range(active)) if x is not None}
                done(active - len(asked))
                runs, active = sorted(asked), len(asked)
                values, gradients = evaluate(runs, np.stack([asked[i] for i in runs])) if runs else ((), ())
                for i, value, gradient in zip(runs, values, gradients, strict=True):
                    answers[i].put((value, gradient))
        finally:
            for queue in answers:
                queue.put(None)
    return [future.result() for future in futures]
