"""Sending chunks of folds to other cores or machines, through joblib."""

from __future__ import annotations

from collections.abc import Callable
from numbers import Integral
from typing import Generic, TypeVar

import torch

from ...optimise.minimiser import Tick
from ...runtime import progress
from ...runtime.advice import warn
from ...runtime.precision import full_precision
from ...runtime.process import ONE_AT_A_TIME, muted
from ...runtime.settings import Settings

T = TypeVar("T")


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
    def __call__(self, chunk: list[int]) -> tuple[list[T], list[tuple[type[Warning], str]]]:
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
            for category, message in dict.fromkeys(held):
                warn(message, category)
            bar.update(len(chunk))
    return results
