"""Fitting copies of a model by likelihood: as one batch where the model broadcasts, and else in turn."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import torch
from linear_operator.utils.warnings import NumericalWarning

from ...runtime import memory
from .copies import Copy
from .lockstep import Evaluate, Outcome, minimise
from .objectives import Batched, Minimand, Padded, Single
from .scales import FLAT, Scales, ends_flat, like_parameter, stretched
from .space import Space, Start, trainable

# A fit has converged if no parameter (or its logarithm) moves the objective per observation faster than this.
CONVERGED = 1e-2
NEARLY_CONVERGED = 2e-2  # as a user's own loop leaves a model
# The lengthscales that are tried as starts, as shares of each column's standard deviation. None keeps the present.
SHARES = (None, 0.2, 1.0)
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


class Ending(NamedTuple):
    """How a fit ended. On a plateau, the likelihood does not depend on the lengthscales."""

    converged: bool
    on_plateau: bool


def fit_copies(copies: list[Copy], names: list[str], done: Callable[[int], Any]) -> list[Ending]:
    """In place, from their present parameters, which must be the same, or from the scales of their own data."""
    singles = list(map(Single, copies))
    space = Space(copies[0].model)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", NumericalWarning)  # of points on the way; prediction checks the last
        choices = [candidate_starts(single, space) for single in singles]
        together = _together(singles, space, choices) if len(singles) > 1 else None
        if together is not None:
            ranked = ranked_starts(together.evaluate, choices)
            outcomes = minimise(together.evaluate, [starts[0] for starts in ranked], space, done)
            sloped = _clearly_sloped(together.whole, space, outcomes)
        else:
            sloped = [False] * len(singles)
            ranked = [ranked_starts(alone(one, space), [own])[0] for one, own in zip(singles, choices, strict=True)]
            pairs = zip(singles, ranked, strict=True)
            outcomes = [minimise(alone(single, space), starts[:1], space, done)[0] for single, starts in pairs]
        endings = []
        for single, outcome, starts, name, is_sloped in zip(singles, outcomes, ranked, names, sloped, strict=True):
            try:
                endings.append(settle(single, space, outcome, starts[1:], is_sloped))
            except (RuntimeError, ValueError) as error:
                raise FitError.of(name, error) from error
            single.model.train()
    return endings


def _clearly_sloped(batch: Batched, space: Space, outcomes: list[Outcome]) -> list[bool]:
    """Which runs have surely not ended flat. One look at the batch spares most folds a look of their own."""
    space.assign(batch.model, np.stack([outcome.vector for outcome in outcomes]))
    with torch.no_grad(), suppress(RuntimeError, ValueError):
        present = batch.log_likelihoods()
        with stretched(batch.model, 2.0):
            return (np.abs(batch.log_likelihoods() - present) > 10 * FLAT).tolist()
    return [False] * len(outcomes)


def candidate_starts(single: Single, space: Space, shares: Sequence[float | None] = SHARES) -> list[Start]:
    """The present values, and then values on the scales of this model's own rows. The model is left at the first."""
    vectors = [space.present]
    steps = {}
    with torch.no_grad():
        try:
            with suppress(RuntimeError, ValueError):  # the fit itself will say what is wrong
                scales = Scales(single)
                scales.set_noise()
                for share in shares:
                    scales.set_kernels(share)
                    vectors.append(space.read(single.model))
                steps = scales.units
        finally:
            space.assign(single.model, space.present[None])
        parameters = trainable(single.model)
        units = space.flatten([like_parameter(steps.get(id(p), p.new_ones(())), p) for p in parameters])
    units = np.where(np.isfinite(units) & (units > 0), units, 1)
    vectors += [space.present] * (1 + len(shares) - len(vectors))
    return [Start(vector, units) for vector in vectors]


def ranked_starts(evaluate: Evaluate, choices: list[list[Start]]) -> list[list[Start]]:
    """Each run's starts, from the best to the worst."""
    runs = list(range(len(choices)))
    rounds = [np.stack([start.vector for start in starts]) for starts in zip(*choices, strict=True)]
    values = np.stack([evaluate(runs, vectors)[0] for vectors in rounds], -1)
    return [[own[i] for i in np.argsort(row, kind="stable")] for own, row in zip(choices, values, strict=True)]


def settle(single: Single, space: Space, outcome: Outcome, others: list[Start], is_sloped: bool = False) -> Ending:
    """Leave the model where a run ended. If that is a plateau, the other starts get their turn."""

    def on_plateau(found: Outcome) -> bool:
        space.assign(single.model, found.vector[None])
        with torch.no_grad():
            if not np.isfinite(found.value):
                single.values()  # which may give the reason
                raise ValueError("the likelihood, a prior or a gradient is not finite at the starting values")
            return not is_sloped and ends_flat(single.model, single.log_likelihood)

    flat = on_plateau(outcome)
    for start in others:
        if not flat:
            break
        (again,) = minimise(alone(single, space), [start], space, lambda _: None)
        outcome = again if again.value < outcome.value else outcome
        flat = on_plateau(outcome)
    with torch.no_grad():
        single.observe()  # which sets any running statistics
    return Ending(outcome.slope < CONVERGED, flat)


def is_at_optimum(copy: Copy) -> bool:
    """Whether a fit would stay at the present values, and not because they lie on a plateau."""
    single = Single(copy)
    space = Space(copy.model)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        (start,) = candidate_starts(single, space, ())
        values, gradients = alone(single, space)([0], start.vector[None])
        if not (np.isfinite(values[0]) and space.slope(start.vector, gradients[0], start.units) < NEARLY_CONVERGED):
            return False
        with torch.no_grad():
            return not ends_flat(single.model, single.log_likelihood)


def alone(objective: Minimand, space: Space) -> Evaluate:
    def evaluate(_: list[int], vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        with suppress(RuntimeError, ValueError):  # a singular covariance, or a value outside a prior's support
            return objective(space, vectors)
        return np.full(1, np.nan), vectors

    return evaluate


class _Together(NamedTuple):
    """``evaluate`` drops folds from its batch as they end, while ``whole`` keeps them all."""

    evaluate: Evaluate
    whole: Batched


def _together(singles: list[Single], space: Space, choices: list[list[Start]]) -> _Together | None:
    """The batch, if it agrees with the plain model on two folds, with other parameters in every fold."""
    if singles[0].kwargs:
        return None
    centres = np.stack([starts[-1].vector for starts in choices])
    steps = np.stack([starts[-1].units for starts in choices]) * np.random.RandomState(0).randn(*centres.shape)
    trial = np.clip(centres + 0.1 * steps, space.lower, space.upper)
    rows = [single.model.train_inputs[0].shape[-2] for single in singles]
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            members = [Padded(single, max(rows)) for single in singles]
            batch = Batched(singles[0], members)
            batched_runs = list(range(len(singles)))
            found = np.column_stack(batch(space, trial))
            tolerance = torch.finfo(members[0].targets.dtype).eps ** 0.4
            for i in (int(np.argmin(rows)), len(singles) - 1):
                expected = np.column_stack(singles[i](space, trial[[i]]))
                if not np.abs(found[i] - expected).max() <= tolerance * np.abs(expected).max():
                    return None
    except Exception:  # whatever a model that does not broadcast raises
        return None

    def evaluate(runs: list[int], vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        nonlocal batch, batched_runs
        if 1 < len(runs) <= len(batched_runs) // 2:
            batch = Batched(singles[0], [members[i] for i in runs])
            batched_runs = runs
        values = np.full(len(runs), np.nan)
        gradients = np.zeros_like(vectors)
        places = np.searchsorted(batched_runs, runs)
        point = centres[batched_runs]
        point[places] = vectors
        with suppress(RuntimeError, ValueError):
            values, gradients = (x[places] for x in batch(space, point))
        for i in np.flatnonzero(~np.isfinite(values)):  # alone, it may have jitter
            values[[i]], gradients[[i]] = alone(singles[runs[i]], space)([0], vectors[[i]])
        return values, gradients

    return _Together(evaluate, batch)
