"""Fitting a copy of an exact model for each fold, and predicting with it."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterator
from contextlib import nullcontext, suppress
from typing import Any

import numpy as np
import torch
from gpytorch.mlls import MarginalLogLikelihood
from gpytorch.models import GP, ExactGP
from torch import Tensor

from ..._support import progress
from ..._support.problems import Problem, warn
from ..._support.process import muted
from ..._support.shadow import own_copy, shadow
from ...folds.batches import Layout, layout_of
from ...folds.fold_rows import FoldRows
from ...folds.training import training_sizes
from ...held_out.dependence import Dependence
from ...held_out.joint import Joint, ScaledJoint
from ...held_out.record import Caller, HeldOut, Provenance, Route
from ...held_out.tabulated import FoldPrediction, from_folds
from ...models import transforms
from ...models.history import Snapshot, parameters_of
from ...models.parameters import fitted_parameters, trainable
from ...models.reading import Reading, precisely
from ...models.trend import Trend, check_rank, loses_rank
from ...models.working_copy import WorkingCopy
from ...results.calibration.calibration import Calibration, Correction, by_fold
from ...selection import Options, hold_out
from ..optimise.minimiser import STARTS, Failure, Tick
from ..optimise.together import most_together
from ..recipe import Refit
from .afresh import FROM_DEFAULTS, Reset, start_afresh
from .loop import FROZEN, FitError, FoldFit, Refits
from .raw_data import RawData


def refitted(reading: Reading, folds: FoldRows, options: Options, refit: Refit, provenance: Provenance) -> HeldOut:
    """Fit a copy of the model to each fold's training rows, and return the predictions in the user's units."""
    layout = layout_of(folds, reading.data.cells, reading.data.target.device)
    raw = RawData(reading, options.trend)
    if options.trend is not None:
        basis = Trend(options.trend, reading.inputs, layout.cells, reading.data.target).basis
        numbers = torch.cat([bucket.folds for bucket in layout.buckets()])
        check_rank(loses_rank(basis, layout.buckets()), numbers, folds.name, basis.shape[-1])
    refits = Refits(folds, layout, refit.is_unasked)
    order = list(refits.pools)
    is_free = bool(trainable(reading.original))
    with torch.inference_mode(False), torch.enable_grad():
        reset = Reset({}, [])
        if is_free:
            reset = start_afresh(raw, reading.original, refit, training_sizes(layout)[order[0]])
        is_split = refit.function is not None or refit.recipe.neighbors is not None
        if refit.n_jobs not in (None, 1) and not is_split and is_free:
            is_split = not refit.recipe.is_batched(raw.copy_for(folds.training(order[0])))
        work = _FoldWork(raw, reset, folds, options, refit, refits.pools, reading, provenance)
        found = refits.run(work, refit.n_jobs, None if is_split else _chunks(layout, order, reading.data.deviation))
    joint = from_folds(folds, layout, reading.user_target()[..., layout.cell], found.predictions, found.dependence)
    held = HeldOut.of_joint(joint, found.route, provenance)
    return held if refit.calibration_folds is None else by_fold(held, found.corrections)


def _chunks(layout: Layout, order: list[int], like: Tensor) -> Iterator[list[int]]:
    """Yield the folds that are fitted together. Padding may at most double a training set."""
    known = training_sizes(layout)
    start = 0
    while start < len(order):
        largest = int(known[order[start]])
        count = max(1, most_together(largest, like.shape[:-1].numel(), like) // STARTS)
        chunk = [j for j in order[start : start + count] if 2 * known[j] >= largest]
        start += len(chunk)
        yield chunk


class _FoldWork:
    """A callable that fits and predicts a chunk of folds. It can be pickled and sent to another process."""

    def __init__(
        self,
        raw: RawData,
        reset: Reset,
        folds: FoldRows,
        options: Options,
        refit: Refit,
        pools: dict[int, np.ndarray],
        reading: Reading,
        provenance: Provenance,
    ) -> None:
        self._raw = raw
        self._reset = reset
        self._folds = folds.without_cache()
        self._options = options
        self._refit = refit
        self._pools = pools
        self._first = next(iter(pools))
        self._inducing = reading.inducing
        self._is_calibrated = provenance.caller.is_calibrated
        self._inputs = None if refit.calibration_folds is None else provenance.inputs
        self._is_dirichlet = provenance.is_dirichlet
        self._free_numbers = provenance.free_numbers or 0

    def __call__(self, chunk: list[int], tick: Tick) -> list[FoldFit]:
        rows = [self._folds.training_of_all(self._pools[j]) for j in chunk]
        copies = list(map(self._raw.copy_for, rows))
        if self._refit.function is not None:
            return [self._by_function(self._refit.function, chunk[0], copies[0], rows[0])]
        found = [[FROZEN]] * len(chunk)
        if trainable(copies[0].model):
            try:
                found = [ending.problems() for ending in self._refit.recipe.fit(copies, rows, tick)]
            except Failure as failure:
                raise FitError.of(self._folds.name(chunk[failure.number]), failure.__cause__) from failure.__cause__
        results = []
        for j, copy, training, own in zip(chunk, copies, rows, found, strict=True):
            self._check_start(j, copy)
            # The copy is calibrated first, because predicting gives it every row.
            correction = self._correction(copy, training)
            results.append(self._predict(j, copy.model.train(), None, own)._replace(correction=correction))
        return results

    @torch.no_grad()
    def _correction(self, copy: WorkingCopy, rows: np.ndarray) -> Correction | None:
        """Calibrate a fitted copy on its training rows. Return ``None`` without calibration folds among those rows."""
        wanted = self._refit.calibration_folds
        if wanted is None or not len(folds := wanted.among(rows)):
            return None
        inputs = self._inputs
        inputs = None if inputs is None else inputs.index_select(-2, torch.as_tensor(rows, device=inputs.device))
        added = fitted_parameters(copy.model) - fitted_parameters(self._raw.model)  # Its kernel may have another form.
        provenance = Provenance(inputs=inputs, free_numbers=self._free_numbers + added, is_dirichlet=self._is_dirichlet)
        options = Options(copy.trend, self._options.neighbors)

        def calibrate(reading: Reading) -> Correction:
            return Calibration.of(hold_out(reading, folds, options, provenance=provenance)).correction

        with progress.showing(False), muted():
            if self._refit.refits_calibration:
                return Calibration.of(self._refitted_within(rows, folds, provenance)).correction
            return precisely(Reading(copy.model, copy.keywords, True, self._inducing), calibrate)

    def _refitted_within(self, rows: np.ndarray, folds: FoldRows, provenance: Provenance) -> HeldOut:
        """Predict some folds of one fold's training rows, by refits to those rows alone."""
        fresh = self._raw.copy_for(rows)
        reading = Reading(fresh.model, fresh.keywords, True, self._inducing)
        options = Options(fresh.trend, self._options.neighbors)
        provenance = provenance._replace(caller=Caller(is_calibrated=True))
        return refitted(reading, folds, options, Refit(self._refit.recipe.among(rows), is_unasked=True), provenance)

    def _check_start(self, j: int, copy: WorkingCopy) -> None:
        if j == self._first:
            self._reset.check_fit(copy, self._refit.recipe)

    def _by_function(self, function: Callable[..., Any], j: int, copy: WorkingCopy, rows: np.ndarray) -> FoldFit:
        """Fit a fold by the user's function, and refuse an outcome that is no fresh fit to its training rows."""
        name = self._folds.name(j)
        before = Snapshot.of(copy.model)
        try:
            model = fit_by_function(function, copy, rows, name)
        except FitError as error:
            if _holds_nan(copy.model, self._reset.lost):
                raise self._reset.refusal() from error
            raise
        if _holds_nan(model, self._reset.lost):
            raise self._reset.refusal()
        if before.free and before.holds(parameters_of(model)):
            raise ValueError(
                f"the function given as refit= left the hyperparameters unchanged in {name}, so nothing was fitted: it "
                "must fit the copy that it is given, and not a global model, or return the model that it fitted"
            )
        if model is not copy.model:
            return self._by_own_model(j, model, rows)
        self._check_start(j, copy)
        return self._predict(j, model, None, [] if before.free else [FROZEN])

    def _by_own_model(self, j: int, model: GP, rows: np.ndarray) -> FoldFit:
        with torch.no_grad():
            units = self._raw.units_of(model, rows)
        if units is None:
            raise ValueError(
                f"the function given as refit= returned a model of other data than the training rows of "
                f"{self._folds.name(j)}, which may have seen the held-out rows or be in other units: fit the copy that "
                "the function is given, or build the model on copy.train_inputs and copy.train_targets"
            )
        # Predicting changes the model's data, and the user may still hold the model that was returned.
        return self._predict(j, shadow(model, own_copy), units, [])

    def _predict(self, j: int, model: GP, units: transforms.Units | None, found: list[Problem]) -> FoldFit:
        """Predict one fold, or the pool that it leads, with a fitted copy.

        In closed form, a single fold's targets are set to zero so that they cannot leak in through rounding. The
        neighbour approximation never reads them.
        """
        pool = self._pools[j]
        fold = self._folds.only(pool)
        is_exact = self._options.neighbors is None

        def predict(reading: Reading) -> tuple[list[FoldPrediction], Route]:
            own = hold_out(reading, fold, self._options)
            return self._by_fold(own.gaussian("a refit"), model, units, targets), own.route

        try:
            with torch.no_grad(), progress.showing(False), nullcontext() if is_exact or j == self._first else muted():
                hidden = fold.removed(0) if is_exact and len(pool) == 1 else np.empty(0, int)
                widened, targets = self._raw.widen(model, hidden, units)
                reading = Reading(model, widened.keywords, self._is_calibrated, self._inducing)
                predictions, route = precisely(reading, predict)
                dependence = self._dependence(reading) if j == self._first else None
        except RuntimeError as error:
            raise FitError.of(self._folds.name(j), error) from error
        if self._reset.trained and units is None:
            route = route._replace(notes=(FROM_DEFAULTS, *route.notes))
        return FoldFit(dict(zip(pool.tolist(), predictions, strict=True)), found, route, dependence)

    def _by_fold(self, own: Joint, model: GP, units: transforms.Units | None, targets: Tensor) -> list[FoldPrediction]:
        """Give the predictions of each fold, in the units of the result."""
        if units is not None and not transforms.non_linear_transform(model):
            by_cell = [x.expand_as(targets).flatten(-2 if own.cells.tasks else -1) for x in units.inverse()]
            own = ScaledJoint(own, *map(own.cells.select, by_cell))
        margins = (own.target - own.residuals, own.variance, own.latent_variance())

        def of_fold(k: int) -> FoldPrediction:
            mean, variance, latent = (values[..., own.layout.values_of(k)] for values in margins)
            if self._options.neighbors is None:
                return FoldPrediction(mean, variance, latent, own.fold_covariance(k))
            return FoldPrediction(mean, variance, latent, (own.fold_quadratic[..., k], own.fold_logdet[..., k]))

        return list(map(of_fold, range(len(own.folds))))

    def _dependence(self, reading: Reading) -> Dependence | None:
        """Measure how much the folds err together, at the fit of the largest training set, held fixed."""
        with muted(), suppress(MemoryError, RuntimeError):
            return hold_out(reading, self._folds, self._options).dependence
        return None


def _holds_nan(model: GP, names: list[str]) -> bool:
    return any(name in names and bool(parameter.isnan().any()) for name, parameter in model.named_parameters())


def fit_by_function(function: Callable[..., Any], copy: WorkingCopy, rows: np.ndarray, name: str) -> GP:
    """Call the user's fit function on one fold's copy. Return that copy, or a model that the function built itself."""
    if "noise" in copy.keywords:
        raise TypeError("a function given as refit= would not see noise=: use a FixedNoiseGaussianLikelihood")
    wants_rows = "rows" in inspect.signature(function).parameters
    try:
        with progress.showing(False), muted() as held:
            returned = function(copy.model, rows=rows) if wants_rows else function(copy.model)
    except Exception as error:
        raise FitError.of(name, f"{type(error).__name__}: {error}") from error
    for category, message in dict.fromkeys(held):
        warn(f"{message} (in the fit of {name})", category)
    # A marginal likelihood and the result of our own `fit` both hold the model as an attribute.
    if isinstance(returned, MarginalLogLikelihood) or hasattr(returned, "converged"):
        returned = getattr(returned, "model", None)
    return returned if isinstance(returned, ExactGP) else copy.model
