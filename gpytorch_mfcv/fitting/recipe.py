"""The recipe: fit by likelihood, and then fine-tune on folds if any are given. A refit follows it too."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from gpytorch.models import GP
from linear_operator.operators import ConstantMulLinearOperator
from torch import Tensor

from .._support.problems import warn
from .._support.progress import bar, showing
from ..aliases import TrendLike
from ..approximate.neighbors.cache import STALE, NeighborCache
from ..approximate.neighbors.neighborhoods import Neighbors
from ..folds.fold_rows import FoldRows
from ..held_out import criteria
from ..held_out.criteria import NameOrWeights
from ..held_out.record import HeldOut
from ..models.copies import copies_in
from ..models.keywords import check_positive
from ..models.noise import noise_alone, with_covariance
from ..models.observations import LossArguments, Observations
from ..models.reading import likelihood_params
from ..models.trend import Trend, check_trend
from ..models.working_copy import WorkingCopy, adopt
from ..selection import Options, hold_out
from . import roughness
from .optimise.endings import Ending
from .optimise.minimiser import Failure, Tick, fine_tune, is_at_optimum, is_batched, minimise
from .optimise.objective import Likelihood

COEFFICIENTS = "sampled_trend_coefficients"
STEPS_BETWEEN_CHECKS = 30  # Under minibatches, the neighbours are checked after this many steps.
T = TypeVar("T")
MANY_ROWS = 10_000  # With more rows, a model with neighbours is fitted by minibatches unasked.
MANY_ROWS_OF_DEFAULT = 3000  # The default kernel starts from its pilot's fit, so they serve it sooner.
BATCH_SIZE = 512
MOST_STARTS = 1000
# With neighbours, the test whether a model is already fitted is skipped above this many rows, since the likelihood of
# all rows would then cost far more than one fold's.
MOST_ROWS_ASKED = 2000


class RouteObjective(Likelihood):
    """The value of ``MultiFoldCVLoss``. Its minibatches have a generator of their own."""

    def __init__(self, copy: WorkingCopy, folds: FoldRows, options: Options) -> None:
        super().__init__(copy)
        self.is_log_density = criteria.is_log_density(options.criterion)
        self.is_local = options.neighbors is not None
        self.is_sampled = options.batch_size is not None
        self._folds = folds
        self._options = options
        self._generator = torch.Generator().manual_seed(0)
        self._cache = NeighborCache(warns=False)
        self._cache.generator = self._generator
        self._cache.least_calls = STEPS_BETWEEN_CHECKS if self.is_sampled else None
        self._holds_scale = False

    def criterion(self, call: LossArguments) -> Tensor:
        criterion = self._options.criterion
        assert criterion is not None
        if callable(criterion):
            likelihood = self.model.likelihood
            params = likelihood_params(likelihood, call.model_inputs)
            call.noise_reader = lambda: noise_alone(likelihood, call.prior, params, self.copy.keywords)
        held = self._hold_out(call)
        value = criterion(held) if callable(criterion) else criteria.score(held, criterion)
        return value - value.abs() * _misfit_of_scale(held) if self._holds_scale else value

    @torch.no_grad()
    def hold_scale(self) -> None:
        """If the criterion ignores the size of the intervals, add a penalty that makes them suit the errors.

        Where the model can scale its whole covariance, the penalty ends at 0, and costs the criterion nothing.
        """
        if not callable(self._options.criterion):
            self._holds_scale = list(self._options.names) == ["mse"]
            return
        call = self.observe()
        value = self.criterion(call)
        wider = ConstantMulLinearOperator(call.data.covariance, call.data.deviation.new_tensor(4.0))
        call.data = Observations(with_covariance(call.data.normal, wider), self.model.train_targets)
        tolerance = torch.finfo(value.dtype).eps ** 0.5
        self._holds_scale = torch.allclose(self.criterion(call), value, rtol=tolerance, atol=0)

    def log_density(self, call: LossArguments) -> Tensor:
        return self._hold_out(call).gaussian("the likelihood").marginal()

    def is_stale(self) -> bool:
        return self._cache.staleness > STALE

    def refresh(self) -> None:
        self._cache.clear()

    def _hold_out(self, call: LossArguments) -> HeldOut:
        if not torch.is_grad_enabled():  # Values alone are compared with each other, and so need the same rows.
            self._generator.manual_seed(0)
        return hold_out(call, self._folds, self._options, self._cache)


class SampledTrend(RouteObjective):
    """The likelihood with a trend, by minibatches.

    The restricted likelihood is no mean over rows, so the trend's coefficients are fitted beside the hyperparameters,
    as a parameter of the copy. With rows enough for minibatches the two fits agree.

    Args:
        on_folds: The rest of a weighted sum, which estimates the trend in its own way.
    """

    def __init__(
        self, copy: WorkingCopy, folds: FoldRows, options: Options, on_folds: RouteObjective | None = None
    ) -> None:
        super().__init__(copy, folds, options)
        self._on_folds = on_folds
        with torch.no_grad():
            data = self.observe().data
            basis = Trend(copy.trend, self.model.train_inputs, data.cells, data.deviation).basis
            fitted = basis.mT @ data.deviation.unsqueeze(-1)
            # A coefficient of 1 then moves the targets by their own spread.
            spread = torch.linalg.vector_norm(data.deviation.unsqueeze(-1) - basis @ fitted, dim=-2, keepdim=True)
        self._basis = basis
        self._spread = spread
        self.model.register_parameter(COEFFICIENTS, torch.nn.Parameter(torch.zeros_like(fitted)))

    def criterion(self, call: LossArguments) -> Tensor:
        on_folds = 0.0 if self._on_folds is None else self._on_folds.criterion(call)
        return on_folds + super().criterion(call)

    def refresh(self) -> None:
        super().refresh()
        if self._on_folds is not None:
            self._on_folds.refresh()

    def _hold_out(self, call: LossArguments) -> HeldOut:
        # Least squares follows the model's own mean, which a new start may have moved far.
        least_squares = self._basis.mT @ call.data.deviation.unsqueeze(-1)
        coefficients = least_squares + self._spread * getattr(self.model, COEFFICIENTS)
        call.data.deviation = call.data.deviation - (self._basis @ coefficients).squeeze(-1)
        return super()._hold_out(call)

    def forget_coefficients(self) -> None:
        delattr(self.model, COEFFICIENTS)


def _misfit_of_scale(held: HeldOut) -> Tensor:
    """Measure how far the mean square of each task's standardised residuals is from 1, as a squared logarithm."""
    squares = held.residuals.square() / held.predictive.variance
    by_task = [squares[..., own] for own in held.layout.task_flags()] if held.cells.tasks else [squares]
    return torch.stack([own.mean(-1).log().square() for own in by_task if own.numel()]).sum(0)


@dataclass(frozen=True)
class Recipe:
    """The arguments of a fit. Those that do not go together are refused here.

    Attributes:
        folds, criterion: The folds and the criterion of the fine-tuning. Without one, the criterion is ``"marginal"``.
        exact_rows: After a fit by neighbours, go on by the exact likelihood of this many random rows.
        tries_rough_part: Whether the kernel is an estimator's default, which gets a rough part where that helps.
    """

    trend: TrendLike = None
    neighbors: Neighbors | None = None
    starts: int | None = None
    batch_size: int | None = None
    criterion: NameOrWeights | Callable[[HeldOut], Tensor] = "marginal"
    folds: FoldRows | None = None
    exact_rows: int | None = None
    tries_rough_part: bool = False

    def __post_init__(self) -> None:
        check_positive(self.starts, "starts", 5, MOST_STARTS)
        check_trend(self.trend)
        Options(None, self.neighbors, criteria.parsed(self.criterion), batch_size=self.batch_size)

    def fit(self, copies: Sequence[WorkingCopy], rows: Sequence[np.ndarray | None], tick: Tick) -> list[Ending]:
        """Fit some copies in place. Each holds the rows that are listed for it, or all rows for ``None``."""
        parts, numbers = zip(*map(_distinct_part, copies, rows), strict=True)
        endings = self._fit(parts, numbers, tick)
        for copy, part in zip(copies, parts, strict=True):
            if part is not copy:
                self.give_kernel(copy.model, part.model)
                adopt(copy.model, part.model)
        return endings

    def _fit(self, copies: Sequence[WorkingCopy], rows: Sequence[np.ndarray | None], tick: Tick) -> list[Ending]:
        with showing(False):
            fit = partial(self._by_likelihood, tick=tick)
            if self.tries_rough_part:
                endings = roughness.fit_with_choice(copies, fit, self.starts, self.neighbors, tick)
            else:
                endings = fit(copies, False)
            for i, copy in enumerate(copies):
                if self.exact_rows is not None:
                    fit_to_sample(copy, self.exact_rows, tick)
                if self.folds is None:
                    continue
                tuning = self._tuning(copy, rows[i], self._size(Likelihood(copy)))
                tuning.hold_scale()
                try:
                    tuned = fine_tune(tuning, tick)
                except Failure as failure:
                    raise Failure(i) from failure.__cause__
                if isinstance(tuning, SampledTrend):
                    tuning.forget_coefficients()
                endings[i] = endings[i]._replace(is_level=endings[i].is_level and tuned.is_level)
        return endings

    def _by_likelihood(self, copies: Sequence[WorkingCopy], is_warm: bool, tick: Tick) -> list[Ending]:
        objectives = list(map(self._likelihood, copies))
        endings = minimise(objectives, self.starts, tick, is_warm)
        for objective in objectives:
            if isinstance(objective, SampledTrend):
                objective.forget_coefficients()
        return endings

    def give_kernel(self, model: GP, fitted: GP) -> None:
        """Give a model the form of kernel that was chosen for its copy, but not yet the values."""
        if self.tries_rough_part:
            roughness.set_rough_part(model, roughness.has_rough_part(fitted))

    def among(self, rows: np.ndarray) -> Recipe:
        """Give the recipe of a model that holds only some sorted rows."""
        return self if self.folds is None else replace(self, folds=self.folds.among(rows))

    def last_objective(self, copy: WorkingCopy) -> Likelihood:
        """Give what the last stage maximised, on all rows."""
        return self._likelihood(copy, may_sample=False) if self.folds is None else self._tuning(copy, None, None)

    def is_sampled(self, copy: WorkingCopy) -> bool:
        return self._size(Likelihood(copy)) is not None

    def is_batched(self, copy: WorkingCopy) -> bool:
        """Say whether several copies like this one are fitted as one batch."""
        return self.neighbors is None and is_batched(Likelihood(copy))

    def is_done(self, copy: WorkingCopy) -> bool:
        """Say whether the copy is already fitted by likelihood."""
        objective = Likelihood(copy)
        return (self.neighbors is None or objective.cells.count <= MOST_ROWS_ASKED) and is_at_optimum(objective)

    def _size(self, objective: Likelihood) -> int | None:
        most = MANY_ROWS_OF_DEFAULT if self.tries_rough_part else MANY_ROWS
        is_large = self.neighbors is not None and objective.cells.rows > most
        return self.batch_size or (BATCH_SIZE if is_large else None)

    def _likelihood(self, copy: WorkingCopy, may_sample: bool = True) -> Likelihood:
        exact = Likelihood(copy)
        if self.neighbors is None:
            return exact
        everything = FoldRows.from_codes(np.zeros(exact.cells.rows, dtype=np.int64))
        options = Options(None, self.neighbors, {"marginal": 1.0}, batch_size=self._size(exact) if may_sample else None)
        if options.batch_size is None or copy.trend is None:
            return RouteObjective(copy, everything, replace(options, trend=copy.trend))
        return SampledTrend(copy, everything, options)

    def _tuning(self, copy: WorkingCopy, rows: np.ndarray | None, size: int | None) -> RouteObjective:
        assert self.folds is not None
        folds = self.folds if rows is None else self.folds.among(rows)
        if rows is not None and not len(folds):
            raise ValueError(
                "refit= cannot repeat the fine-tuning in a fold whose training rows hold fewer than two of the folds "
                "that the model was tuned on: tune on more folds"
            )
        options = Options(None, self.neighbors, criteria.parsed(self.criterion))
        options = options if callable(self.criterion) else replace(options, batch_size=size)
        if options.batch_size is None or copy.trend is None or "marginal" not in options.names:
            return RouteObjective(copy, folds, replace(options, trend=copy.trend))
        weights = criteria.weights_of(self.criterion)
        likelihood = {"marginal": weights.pop("marginal")}
        on_folds = RouteObjective(copy, folds, replace(options, trend=copy.trend, criterion=weights))
        return SampledTrend(copy, folds, replace(options, criterion=likelihood), on_folds)


def _distinct_part(whole: WorkingCopy, rows: np.ndarray | None) -> tuple[WorkingCopy, np.ndarray | None]:
    """Leave out the rows that repeat others, and list the rows that remain."""
    repeated = copies_in(whole.model)
    if repeated is None:
        return whole, rows
    cells = Likelihood(whole).cells
    kept = repeated.others(cells.rows)
    return whole.take(kept, cells), kept if rows is None else rows[kept]


def fit_to_sample(copy: WorkingCopy, rows: int, tick: Tick) -> Tensor:
    """Go on from a copy's present values by the exact likelihood of some random rows, and give its last value."""
    cells = Likelihood(copy).cells
    part = copy.take(np.sort(np.random.RandomState(1).permutation(cells.rows)[:rows]), cells)
    adopt(part.model, copy.model)  # Then both scale their inputs alike.
    objective = Likelihood(part)
    with torch.inference_mode(False), torch.enable_grad():
        minimise([objective], None, tick)
    adopt(copy.model, part.model)
    with torch.no_grad():
        return objective.by_member()


class Refit(NamedTuple):
    """The way in which each fold is fitted: by the recipe or, if there is one, by the user's function.

    Attributes:
        calibration_folds: If given, each fold's model is then calibrated on these, among its own training rows.
        refits_calibration: Whether that calibration learns from the errors of further refits.
        is_unasked: Whether ``refit="auto"`` chose it. Many folds then share their fits, and a calibration is
            assessed as it is without refits.
    """

    recipe: Recipe
    n_jobs: int | None = None
    function: Callable[..., Any] | None = None
    calibration_folds: FoldRows | None = None
    refits_calibration: bool = False
    is_unasked: bool = False


def last_criterion(has_folds: bool, criterion: T | None) -> T | NameOrWeights:
    """Check the arguments of the fine-tuning, and give its criterion, or ``"marginal"`` if there is none."""
    if criterion is None:
        return criteria.FOR_TUNING if has_folds else "marginal"
    if list(criteria.weights_of(criterion)) == ["marginal"]:
        if has_folds:
            warn("the criterion 'marginal' is the likelihood, which ignores the folds, so there is no fine-tuning")
        return "marginal"
    if not has_folds:
        raise ValueError("criterion= says how to fine-tune on folds, but none are given: add folds= or groups=")
    criteria.warn_if_unsound(criterion)
    return criteria.checked(criterion)


def with_progress(work: Callable[[Tick], Ending]) -> Ending:
    """Run one fit under a progress bar. If it fails, raise the error that caused that."""
    try:
        with bar(None, "Fitting", " steps") as steps:
            return work(lambda: steps.update(1))
    except Failure as failure:
        raise failure.__cause__ or failure from None


def notes_of(ending: Ending) -> tuple[str, ...]:
    return tuple(problem.finding().sentences() for problem in ending.problems())
