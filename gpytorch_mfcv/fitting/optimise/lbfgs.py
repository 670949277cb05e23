"""Independent runs of SciPy's L-BFGS-B, whose evaluations are made together.

One run on the sum of the objectives would be simpler, but each fold's path would then depend on the others, and so
on its own held-out targets. SciPy calls its objective, so each run waits in a thread for the batch to be evaluated.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import CancelledError
from queue import SimpleQueue
from threading import Thread
from typing import NamedTuple

import numpy as np
import scipy

from ..._support import blas
from .space import Start

MOST_ITERATIONS = 1000
Answer = tuple[float, np.ndarray]
# It takes the numbers of some runs and their vectors, and gives values and gradients. A value that is not finite sends
# a run back.
Evaluate = Callable[[list[int], np.ndarray], tuple[np.ndarray, np.ndarray]]


class Stop(NamedTuple):
    """The rule that ends a run: ``patience`` iterations gain less than ``gain``, or no slope exceeds ``slope``."""

    gain: float
    slope: float
    iterations: int | None = None
    patience: int = 1


class Run:
    """One run of L-BFGS-B.

    Attributes:
        point, value, gradient: The best point so far, with its value and its gradient.
        history: The best value after each evaluation.
        stopped_early: Whether it ended of itself, with iterations to spare.
    """

    def __init__(self, start: Start, shape: np.ndarray | None = None) -> None:
        """Prepare a run. ``shape`` takes SciPy's steps to steps in units, and may not mix bounded coordinates."""
        self.point = self._start = start
        self.value = np.inf
        self.gradient = np.zeros_like(start.vector)
        self.history: list[float] = []
        self.stopped_early = False
        self.shape = shape
        self._worst = -np.inf

    @property
    def slope(self) -> float:
        return self.point.slope(self.gradient) if np.isfinite(self.value) else np.inf

    def solve(self, ask: Callable[[np.ndarray], Answer], stop: Stop) -> None:
        """Run SciPy on the steps from the start, in units.

        Its own test of the gain would depend on the targets' units.
        """
        start = self._start
        shape = self.shape
        reached: list[float] = []

        def objective(steps: np.ndarray) -> Answer:
            vector = start.vector + start.units * (steps if shape is None else shape @ steps)
            value, gradient = self._record(vector, *ask(vector))
            return value, gradient * start.units if shape is None else (gradient * start.units) @ shape

        def check_gain(_: np.ndarray) -> None:
            reached.append(self.value)
            if len(reached) > stop.patience and reached[-1 - stop.patience] - self.value < stop.gain:
                raise StopIteration

        lengths = start.units if shape is None else start.units * np.linalg.norm(shape, axis=1)
        bounds = scipy.optimize.Bounds((start.lower - start.vector) / lengths, (start.upper - start.vector) / lengths)
        most = min(stop.iterations or MOST_ITERATIONS, MOST_ITERATIONS)
        options = {"maxiter": most, "maxcor": 20, "ftol": 1e-14, "gtol": stop.slope}
        origin = np.zeros_like(lengths)
        found = scipy.optimize.minimize(
            objective, origin, jac=True, method="L-BFGS-B", bounds=bounds, options=options, callback=check_gain
        )
        self.stopped_early = found.get("nit", 0) < most

    def _record(self, vector: np.ndarray, value: float, gradient: np.ndarray) -> Answer:
        """Keep the best point so far, and replace a value that is not finite by one that L-BFGS-B can use."""
        is_finite = np.isfinite(value) and np.isfinite(gradient).all()
        if is_finite and value < self.value:
            self.point = self.point.at(vector)
            self.value = value
            self.gradient = gradient
        self.history.append(self.value)
        if is_finite:
            self._worst = max(self._worst, value)
            return value, gradient
        if self._worst == -np.inf:
            return np.inf, np.zeros_like(vector)
        # Infinity would end the line search, where this shortens it.
        return self._worst + 1, np.zeros_like(vector)


def solve(
    runs: Sequence[Run], evaluate: Evaluate, stop: Stop, losers: Callable[[list[int]], Iterable[int]] = lambda _: ()
) -> None:
    """Take several runs to their ends, evaluating them together.

    Args:
        losers: Says which of the runs that are still going are to be ended where they are.
    """
    with blas.working():
        if len(runs) > 1:
            return _in_lockstep(runs, evaluate, stop, losers)

        def ask(vector: np.ndarray) -> Answer:
            values, gradients = evaluate([0], vector[None])
            return values[0], gradients[0]

        runs[0].solve(ask, stop)


def _in_lockstep(runs: Sequence[Run], evaluate: Evaluate, stop: Stop, losers: Callable[..., Iterable[int]]) -> None:
    """Advance several runs together, so that their evaluations form one batch.

    SciPy's optimiser owns its loop, so each run lives in a thread that waits for its next answer.
    """
    # A run asks a question by putting a vector. It says that it is over by putting None, or an error.
    questions: SimpleQueue[np.ndarray | BaseException | None] = SimpleQueue()
    answers: list[SimpleQueue[Answer | None]] = [SimpleQueue() for _ in runs]

    def work(i: int) -> None:
        def ask(vector: np.ndarray) -> Answer:
            questions.put(vector)
            if (answer := answers[i].get()) is None:
                raise CancelledError
            return answer

        try:
            runs[i].solve(ask, stop)
            questions.put(None)
        except CancelledError:
            pass
        except BaseException as error:
            questions.put(error)

    threads = [Thread(target=work, args=(i,), daemon=True) for i in range(len(runs))]
    asked: dict[int, np.ndarray] = {}

    def wait_for(i: int) -> None:
        """Wait for run i to ask. Only one thread runs at a time, or they would fight for the interpreter's lock."""
        question = questions.get()
        if isinstance(question, BaseException):
            raise question
        if question is not None:
            asked[i] = question

    try:
        for i, thread in enumerate(threads):
            thread.start()
            wait_for(i)
        while going := sorted(asked.keys() - {*losers(list(asked))}):
            values, gradients = evaluate(going, np.stack([asked[i] for i in going]))
            asked.clear()
            for i, value, gradient in zip(going, values, gradients, strict=True):
                answers[i].put((value, gradient))
                wait_for(i)
    finally:
        for queue in answers:
            queue.put(None)
        for thread in threads:
            if thread.is_alive():
                thread.join()
