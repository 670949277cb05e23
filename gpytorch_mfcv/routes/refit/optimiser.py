"""Fitting copies of a model by likelihood: as one batch where the model broadcasts, and else in turn."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
import torch
from linear_operator.utils.warnings import NumericalWarning

from ...runtime import memory
from .copies import Copy
from .lockstep import Evaluate, minimise
from .objectives import Batched, Padded, Single
from .space import Space, trainable

# A fit has converged if no parameter (or its logarithm) moves the objective per observation faster than this.
FLAT = 1e-2
MOST_RUNS = 256


class FitError(RuntimeError):
    @classmethod
    def of(cls, fold: str, cause: Any) -> FitError:
        return cls(f"the fit of {fold} failed: {cause}")


def chunk_size(values: int, members: int, like: torch.Tensor) -> int:
    """How many folds to fit together. Larger batches leave a CPU's cache, and gain nothing."""
    size = min(MOST_RUNS, 8 * memory.working_size(like.device) // (members * values**2))
    while size > 1 and not memory.fits(like, size * members * values**2, 20):
        size //= 2
    return max(size, 1)


def fit(copies: list[Copy], names: list[str], done: Callable[[int], Any]) -> list[bool]:
    """In place, from their present parameters, which must be the same. Returns which converged."""
    if not trainable(copies[0].model):
        done(len(copies))
        return [True] * len(copies)
    singles, space = list(map(Single, copies)), Space(copies[0].model)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", NumericalWarning)  # of points on the way; prediction checks the last
        together = _together(singles, space) if len(singles) > 1 else None
        if together is not None:
            results = minimise(together, len(singles), space, done)
        else:
            results = [minimise(_alone(single, space), 1, space, done)[0] for single in singles]
        for single, result, name in zip(singles, results, names, strict=True):
            space.assign(single.model, result.x[None])
            try:
                # Where a run found no value at all, this gives the reason. It also sets any running statistics.
                with torch.no_grad():
                    (single.observe if np.isfinite(result.fun) else single.values)()
            except (RuntimeError, ValueError) as error:
                raise FitError.of(name, error) from error
            if not np.isfinite(result.fun):
                raise FitError.of(name, "the likelihood, a prior or a gradient is not finite at the starting values")
            single.model.train()
    return [space.slope(result.x, result.jac) < FLAT for result in results]


def _alone(single: Single, space: Space) -> Evaluate:
    def evaluate(_: list[int], vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        with suppress(RuntimeError, ValueError):  # a singular covariance, or a value outside a prior's support
            return single(space, vectors)
        return np.full(1, np.nan), vectors

    return evaluate


def _together(singles: list[Single], space: Space) -> Evaluate | None:
    """The batch, if it agrees with the plain model on two folds, with other parameters in every fold."""
    if singles[0].kwargs:
        return None
    trial = space.start + 0.1 * np.random.RandomState(0).randn(len(singles), len(space.start))
    trial, rows = np.clip(trial, space.lower, space.upper), [s.model.train_inputs[0].shape[-2] for s in singles]
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            members = [Padded(single, max(rows)) for single in singles]
            batch, held = Batched(singles[0], members), list(range(len(singles)))
            found = np.column_stack(batch(space, trial))
            tolerance = torch.finfo(members[0].targets.dtype).eps ** 0.4
            for i in (int(np.argmin(rows)), len(singles) - 1):
                expected = np.column_stack(singles[i](space, trial[[i]]))
                if not np.abs(found[i] - expected).max() <= tolerance * np.abs(expected).max():
                    return None
    except Exception:  # whatever a model that does not broadcast raises
        return None

    def evaluate(runs: list[int], vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        nonlocal batch, held
        if 1 < len(runs) <= len(held) // 2:
            batch, held = Batched(singles[0], [members[i] for i in runs]), runs
        values, gradients = np.full(len(runs), np.nan), np.zeros_like(vectors)
        places, point = np.searchsorted(held, runs), np.tile(space.start, (len(held), 1))
        point[places] = vectors
        with suppress(RuntimeError, ValueError):
            values, gradients = (x[places] for x in batch(space, point))
        for i in np.flatnonzero(~np.isfinite(values)):  # alone, it may have jitter
            values[[i]], gradients[[i]] = _alone(singles[runs[i]], space)([0], vectors[[i]])
        return values, gradients

    return evaluate
