"""Starting points on the scales of the data.

GPyTorch starts every lengthscale, period and variance at 0.69. For inputs in metres the likelihood is flat there, and
an optimiser takes that for an optimum. Only parameters that require a gradient are ever changed.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import scipy
import torch
from gpytorch import kernels, means
from gpytorch.constraints import GreaterThan
from torch import Tensor
from torch.nn import Module

from ..._support.host import to_numpy
from ..._support.memory import tolerating
from ...models.kernels import stock
from ...models.kernels.kernel_table import SAMPLE, Guess
from ...models.kernels.stock import kernel_columns
from ...models.parameters import ParameterRef, parameter_refs
from ...models.rescaling import scale_parameters
from .designs import (
    FIRST,
    FIRST_WITHIN,
    FOR_PERIODS,
    FURTHER,
    FURTHER_WITHIN,
    PERIODS,
    Design,
    Periodogram,
    shares_within,
    spread_of,
)
from .endings import Bound
from .objective import Objective, Survey
from .space import Space, Start

SHORTEST = 0.4  # No start has lengthscales below this share of the gap between near rows.
SPARSE = 0.4  # Rows are sparse if that least lengthscale exceeds this many standard deviations.
SEPARATION = 5  # Equal terms of a sum start with lengthscales that differ by this factor.
MOST_ROWS = 600  # The gap is measured only among this many rows or fewer, as it takes all their distances.
# GPyTorch's default floor under the noise suits targets with a variance near 1, and blurs those far below that.
STOCK_FLOOR, SMALL_VARIANCE = 1e-4, 0.1


class Starts:
    """The starting points for one objective. Proposing them overwrites the model's parameters.

    Attributes:
        variance: The smallest variance of any output about the model's mean, or NaN if the data say nothing.
    """

    def __init__(self, objective: Objective, space: Space) -> None:
        self._model = objective.model
        self._space = space
        self._scales: _Scales | None = None
        self._ranked_picks: list[list[int]] = []
        self._has_clusters = False
        self.variance = np.nan
        with torch.no_grad(), tolerating(RuntimeError, ValueError, AttributeError):  # The fit will say what is wrong.
            self._scales = _Scales(self._model, objective.survey())
            self.variance = self._scales.variance.min().item()
            self._has_clusters = self._scales.has_clusters()
        self._base = space.read(self._model)

    def lower_stock_floors(self) -> None:
        """Make GPyTorch's default floor under each fitted noise as low for small targets as it is for standard ones."""
        if self._scales is None or not 0 < (variance := self._scales.least_variance()) < SMALL_VARIANCE:
            return
        factor = 10.0 ** math.floor(math.log10(variance))  # The folds of a refit then seldom differ.
        for ref in parameter_refs(self._model):
            constraint = ref.constraint
            if constraint is None or type(constraint) is not GreaterThan or not constraint.enforced:
                continue
            if "noise" in ref.name and ref.raw.requires_grad and (constraint.lower_bound.float() == STOCK_FLOOR).all():
                constraint.lower_bound = factor * constraint.lower_bound

    def check_floors(self, bounds: Sequence[Bound]) -> None:
        """Refuse a fit that a default floor has held back, if that could not be lowered. BoTorch's cannot."""
        for bound in bounds:
            is_stock = bound.is_noise and bound.is_lower and math.isclose(bound.limit, STOCK_FLOOR, rel_tol=1e-6)
            if is_stock and self._scales is not None and self._scales.least_variance():
                raise ValueError(bound.problem().finding().sentences())

    def first(self) -> list[Start]:
        """Propose the present values, and the other candidates for a single run."""
        designs = (*FIRST, FIRST_WITHIN) if self._has_clusters else FIRST
        others = list(map(self.of, designs))
        steps = {} if self._scales is None else self._scales.steps_at(self._space, self._space.present)
        self._space.assign(self._model, self._space.present)
        return [self._space.start(self._model, steps), *others]

    def further(self, count: int | None) -> list[Start]:
        """Propose the fixed designs, and then random ones with a private seed. By default, those that suit the data."""
        within = FURTHER_WITHIN if self._has_clusters else ()
        designs = (*within, *self._useful_designs()) if count is None else (*FURTHER, *within)[:count]
        starts = list(map(self.of, designs))
        random = np.random.RandomState(0)
        for i in range((count or 0) - len(starts)):
            share = 10 ** random.uniform(-2, 0.7)
            noise = 10 ** random.uniform(-3, -0.2)
            start = self.of(Design(share, noise, rank=i % 3))
            jitter = 0.7 * start.units * random.randn(len(start.vector))
            starts.append(start.at(start.vector + jitter))
        return starts

    def choose_periods(self, judge: Callable[[np.ndarray], np.ndarray]) -> bool:
        """Rank the candidates for each period that was left at its default, and say whether there are any."""
        if self._scales is None or not self._scales.has_open_periods:
            return False
        self.of(FOR_PERIODS)
        picks = list(range(len(self._scales.open_periods)))
        for slot in range(len(picks)):
            trials = [[*picks[:slot], pick, *picks[slot + 1 :]] for pick in range(PERIODS)]
            values = judge(np.stack([self._start(FOR_PERIODS, trial).vector for trial in trials]))
            self._ranked_picks.append(np.argsort(values, kind="stable").tolist())
            picks[slot] = self._ranked_picks[-1][0]
        return True

    def _useful_designs(self) -> list[Design]:
        """List the designs, without lengthscales far below the gaps between rows, where a run starts on a plateau."""
        shortest = 0.0 if self._scales is None else min(SHORTEST * self._scales.gap(), 1.0)
        designs = [design._replace(share=max(design.share or 0, shortest)) for design in FURTHER]
        # Among rows so far apart, the first start is already a short one.
        if shortest >= SPARSE:
            designs = [design for design in designs if design.share != shortest]
        return list(dict.fromkeys(designs))

    def of(self, design: Design) -> Start:
        return self._start(design, [ranked[design.rank] for ranked in self._ranked_picks])

    def _start(self, design: Design, picks: list[int]) -> Start:
        self._space.assign(self._model, self._base)
        if self._scales is None:
            return self._space.start(self._model, {})
        with torch.no_grad(), tolerating(RuntimeError, ValueError):
            self._scales.apply(design, picks)
        return self._space.start(self._model, self._scales.steps)


class _Scales:
    """The scales of the data. It sets a model's means at once, and its noise and kernels for any design.

    Attributes:
        variance: The variance of each output about the mean and any linear terms.
        steps: A natural step, by ``id``, for each parameter whose logarithm does not give one, such as a mean.
        open_periods: The kernels whose periods were left at their defaults, each with its number.
    """

    def __init__(self, model: Module, survey: Survey) -> None:
        self.steps = dict(survey.steps or {})
        self.open_periods: dict[int, int] = {}
        self.picks: list[int] = []
        self.has_tasks = survey.has_tasks
        self._model = model
        self._survey = survey
        self._periodograms: dict[int, np.ndarray] = {}
        self._spreads: dict[int, Tensor] = {}
        self._is_within = False
        self._inner: dict[int, list[tuple[kernels.Kernel, Tensor]]] = {}
        self._terms = self._summands(survey.kernels)
        self._linear: dict[int, Tensor] = {}
        constants = self._set_means()
        self.deviation = self._without_linear_terms(survey.deviation().double(), constants)
        self._signal = self.deviation.square().nanmean(-1)
        self.variance = _variance(self.deviation)

    @property
    def has_open_periods(self) -> bool:
        periods = [getattr(module, "raw_period_length", None) for module in self._model.modules()]
        return any(raw is not None and raw.requires_grad and not raw.any() for raw in periods)

    def least_variance(self) -> float:
        """Give the smallest variance of any output or task, or 0 if all that is left of the targets is rounding."""
        by_task = self._variance_by_index()
        least = (self.variance if by_task is None else by_task).min().item()
        targets = self._survey.targets
        return least if least > torch.finfo(targets.dtype).eps * _variance(targets).min().item() else 0.0

    def has_clusters(self) -> bool:
        """Say whether a kernel with a lengthscale reads a column whose values lie in far clusters."""
        seen = {id(x): x for term, x in self._terms if any(leaf.has_lengthscale for leaf in stock.leaves_of(term))}
        return any((shares_within(x, spread_of(x)) < 1).any() for x in seen.values())

    def apply(self, design: Design, picks: list[int]) -> None:
        self.picks = picks
        self._is_within = design.is_within
        if self._survey.likelihood is not None:
            self._set_noise(self._survey.likelihood, design.noise)
        self._set_sum(self._terms, self._signal, design.share)

    def steps_at(self, space: Space, vector: np.ndarray) -> dict[int, Tensor]:
        """Find the natural steps at these values."""
        space.assign(self._model, vector)
        self._is_within = False
        with torch.no_grad(), tolerating(RuntimeError, ValueError):
            self._set_sum(self._terms, self._signal, None)
        return self.steps

    def gap(self) -> float:
        """Measure the gap between near rows, in standard deviations, for the kernel that sees them closest."""
        gaps = []
        for term, x in self._terms:
            for kernel, columns in kernel_columns(term, torch.arange(x.shape[-1], device=x.device)):
                if x.shape[-2] <= MOST_ROWS and stock.inherited_entry(kernel).lengths:
                    points = to_numpy(x[..., columns].double()).reshape(-1, x.shape[-2], len(columns))[0]
                    gaps.append(_gap_between(points))
        return min(gaps, default=0.0)

    def periodograms(self, x: Tensor) -> np.ndarray:
        """Compute the periodogram of each output along each column, ``(*outputs, columns)``."""
        if id(x) not in self._periodograms:
            targets = to_numpy(self.deviation)
            times = to_numpy(x.double())
            times = times if times.shape[:-2] == targets.shape[:-1] else times.reshape(-1, *times.shape[-2:])[0]
            times = np.broadcast_to(times, (*targets.shape, x.shape[-1]))
            found = np.empty((*targets.shape[:-1], x.shape[-1]), dtype=object)
            for *output, column in np.ndindex(*found.shape):
                found[(*output, column)] = Periodogram(times[(*output, ..., column)], targets[tuple(output)])
            self._periodograms[id(x)] = found
        return self._periodograms[id(x)]

    def _summands(self, terms: Sequence[tuple[kernels.Kernel, Tensor]]) -> list[tuple[kernels.Kernel, Tensor]]:
        found = []
        for kernel, x in terms:
            if isinstance(kernel, kernels.AdditiveKernel | kernels.LCMKernel):
                parts = kernel.kernels if isinstance(kernel, kernels.AdditiveKernel) else kernel.covar_module_list
                found += self._summands(stock.with_columns(parts, x))
            elif isinstance(kernel, kernels.InducingPointKernel):
                self.steps[id(kernel.inducing_points)] = spread_of(x)
                found += self._summands(stock.with_columns([kernel.base_kernel], x))
            else:
                found.append((kernel, x))
        return found

    def _set_sum(self, terms: Sequence[tuple[kernels.Kernel, Tensor]], variance: Tensor, share: float | None) -> None:
        seen: Counter[str] = Counter()
        for kernel, x in terms:
            # Terms of one kind would stay equal for ever if they started equal.
            kind = repr([(type(leaf), leaf.active_dims) for leaf in stock.leaves_of(kernel)]) if len(terms) > 1 else ""
            own = self._linear.get(id(kernel), variance / len(terms))
            own_share = None if share is None else share / SEPARATION ** seen[kind]
            self._set(kernel, x, own, own_share)
            seen[kind] += 1

    def _set(self, kernel: kernels.Kernel, x: Tensor, variance: Tensor, share: float | None) -> None:
        """Set the starting values of a kernel and its parts, so that it has about this variance."""
        if isinstance(kernel, kernels.MultitaskKernel):
            self._set_parts([kernel.data_covar_module], x, variance.new_ones(()), share)
            return self._guess(kernel.task_covar_module, x, share, variance)
        if isinstance(kernel, kernels.ProductKernel):
            parts = self._inner.setdefault(id(kernel), stock.with_columns(kernel.kernels, x))
            for part, columns in parts:
                self._set_parts([part], columns, torch.ones_like(variance), share)
        else:
            children = [part for child in kernel.children() for part in stock.outermost_kernels(child)]
            self._set_parts(children, x, torch.ones_like(variance), share)
        self._guess(kernel, x, share)
        self._scale_to(kernel, x, variance)

    def _scale_to(self, kernel: kernels.Kernel, x: Tensor, variance: Tensor) -> None:
        """Multiply a kernel so that its mean variance on a sample of the rows is the given one."""
        scales = list(scale_parameters(kernel))
        if not scales:
            return
        stride = math.ceil(x.shape[-2] / SAMPLE)
        sample = x[..., ::stride, :]
        with tolerating(RuntimeError, IndexError, TypeError, ValueError):  # A kernel need not give its diagonal.
            factor = variance / _diagonal(kernel, sample).mean(-1)
            for scale in scales:
                raw = scale.ref.raw
                batch = raw.shape[: raw.ndim - scale.dimensions]
                has_own_factors = factor.shape == batch[: factor.ndim]
                self._put(scale.ref, scale.scaled(factor if has_own_factors else factor.mean()))

    def _set_parts(self, parts: Sequence[kernels.Kernel], x: Tensor, variance: Tensor, share: float | None) -> None:
        """Give each of these kernels the whole variance. One that is a sum shares it among its terms."""
        for part in parts:
            key = -id(part)  # The positive key holds the factors of a product.
            if key not in self._inner:
                self._inner[key] = self._summands([(part, x)])
            self._set_sum(self._inner[key], variance, share)

    def _guess(self, kernel: kernels.Kernel, x: Tensor, share: float | None, by_task: Tensor | None = None) -> None:
        if id(x) not in self._spreads:
            self._spreads[id(x)] = spread_of(x)
        spread = self._spreads[id(x)]
        if self._is_within:
            spread = spread * spread.new_tensor(shares_within(x, spread))
        data = _KernelScales(self, kernel, x, spread, share, by_task)
        for name, guess in stock.inherited_entry(kernel).starts(kernel, data).items():
            self._take(ParameterRef(kernel, name), guess)

    def _take(self, ref: ParameterRef, guess: Guess) -> None:
        if guess.value is not None:
            ref.set_inside(guess.value)
        if guess.step is not None:
            self.steps[id(ref.raw)] = guess.step

    def _put(self, ref: ParameterRef, value: Tensor) -> None:
        """Set a scale. One without a constraint is a factor of a matrix, and moves by the size of each of its rows."""
        step = value.square().mean(-1, keepdim=True).sqrt() if ref.constraint is None else None
        self._take(ref, Guess(value, step))

    def _set_noise(self, likelihood: Module, share: float) -> None:
        """Set each output's noise by its own variance. A noise that is shared follows the smallest."""
        scales = list(scale_parameters(likelihood))
        variance = share * self.variance / max(len(scales), 1)
        if (by_task := self._variance_by_index()) is not None:
            variance = share * by_task
        for scale in scales:
            raw = scale.ref.raw
            if scale.power != 1:
                directions = torch.nn.functional.normalize(raw, dim=-1)
                self._put(scale.ref, directions * variance.sqrt().unsqueeze(-1))
            elif variance.ndim and variance.shape[-1] == raw.shape[-1] > 1:
                scale.ref.set_inside(variance)
            elif self.has_tasks or by_task is not None:
                scale.ref.set_inside(variance.amin(-1, keepdim=True))
            else:
                scale.ref.set_inside(variance.unsqueeze(-1) if raw.numel() > 1 else variance.min())

    def _variance_by_index(self) -> Tensor | None:
        """Compute the variance of each task, if an ``IndexKernel`` reads the task from a column."""
        for term, x in self._terms:
            for kernel, columns in stock.with_columns(stock.parts_of(term), x) or [(term, x)]:
                if type(kernel) is kernels.IndexKernel and (tasks := self.by_task(columns, kernel.raw_var.shape[-1])):
                    return torch.stack([_variance(own) for own in tasks], -1)
        return None

    def by_task(self, x: Tensor, count: int) -> list[Tensor]:
        """Split the deviations by the task that a column numbers, if each task has some."""
        if x.shape[-1] != 1 or self.has_tasks:
            return []
        flags = [x.squeeze(-1) == task for task in range(count)]
        if min(int(own.sum(-1).min()) for own in flags) < 3:
            return []
        return [torch.where(own, self.deviation, torch.nan) for own in flags]

    def _set_means(self) -> list[ParameterRef]:
        """Set the model's means from the targets, and return the constants that are free."""
        survey = self._survey
        found = [(mean, survey.targets) for mean in self._model.modules() if isinstance(mean, means.Mean)]
        if survey.has_tasks:  # Each task may have a mean of its own, as a module or as a batch member.
            own = [mean.base_means for mean, _ in found if isinstance(mean, means.MultitaskMean)]
            found = [pair for tasks in own for pair in zip(tasks, survey.targets.unbind(-2), strict=False)] or found
        constants = []
        for mean, y in found:
            spread = _variance(y).sqrt()
            if isinstance(mean, means.ConstantMean):
                constants.append(ParameterRef(mean, "raw_constant"))
                self._take(constants[-1], Guess(y.nanmean(-1), spread))
            elif isinstance(mean, means.LinearMean) and mean.weights.shape[-2] == survey.x.shape[-1]:
                slopes, intercept = _regress(survey.x, y, mean.bias is not None)
                step = spread.unsqueeze(-1) / survey.x.double().square().mean(-2).sqrt()
                self._take(ParameterRef(mean, "weights"), Guess(slopes.unsqueeze(-1), step.unsqueeze(-1)))
                if mean.bias is not None:
                    self._take(ParameterRef(mean, "bias"), Guess(intercept.unsqueeze(-1), spread.unsqueeze(-1)))
        return [ref for ref in constants if ref.raw.requires_grad]

    def _without_linear_terms(self, deviation: Tensor, constants: list[ParameterRef]) -> Tensor:
        """Fit any linear kernels, and subtract them. A line through the origin needs the mean as its intercept."""
        for kernel, x in self._terms:
            leaves = stock.leaves_of(kernel)
            is_linear = len(leaves) == 1 and isinstance(leaves[0], kernels.LinearKernel)
            if not is_linear or self.has_tasks or 2 * x.shape[-1] > x.shape[-2]:
                continue
            x = x.double()
            slopes, intercept = _regress(x, deviation, len(constants) == 1 or self._survey.has_trend)
            deviation = deviation - (x @ slopes.unsqueeze(-1)).squeeze(-1) - intercept.unsqueeze(-1)
            spread = x.var(-2)
            slope_variances = _variance(deviation).unsqueeze(-1) / (x.shape[-2] * spread).clamp_min(1e-300)
            squared_slopes = slopes.square() + slope_variances * (spread > 0)
            self._linear[id(kernel)] = (squared_slopes * x.square().mean(-2)).sum(-1)
            if len(constants) == 1:
                self._take(constants[0], Guess(constants[0].value + intercept, self._linear[id(kernel)].sqrt()))
        return deviation


@dataclass
class _KernelScales:
    """The scales of the data as one kernel sees them. ``variances`` are those of a multitask model's outputs."""

    scales: _Scales
    kernel: kernels.Kernel
    x: Tensor
    spread: Tensor
    share: float | None
    variances: Tensor | None

    def period(self) -> Tensor | None:
        slot = self.scales.open_periods.setdefault(id(self.kernel), len(self.scales.open_periods))
        pick = self.scales.picks[slot] if slot < len(self.scales.picks) else slot
        ref = ParameterRef(self.kernel, "raw_period_length")
        constraint = self.kernel.raw_period_length_constraint
        band = (constraint.lower_bound.min().item(), 2 * constraint.upper_bound.max().item())

        def picked(periodogram: Periodogram) -> float:
            periods = periodogram.periods(*band)
            return periods[pick % len(periods)] if len(periods) else np.nan

        found = np.vectorize(picked, [float])(self.scales.periodograms(self.x))
        periods = self.spread.new_tensor(found).unsqueeze(-2)
        # An average of periods is none, so a period that is shared takes that of one column, or of one output.
        if ref.raw.shape[-1] != periods.shape[-1]:
            periods = periods[..., pick % periods.shape[-1], None]
        return periods if ref.raw.shape == periods.shape else periods.reshape(-1, *periods.shape[-2:])[0]

    def frequencies(self, count: int) -> Tensor:
        periodograms = self.scales.periodograms(self.x)
        found = np.reshape([own.frequencies(count) for own in periodograms.flat], (*periodograms.shape, count))
        frequencies = self.spread.new_tensor(found).mT.unsqueeze(-2)
        is_own = frequencies.shape == self.kernel.raw_mixture_means.shape
        return frequencies if is_own else frequencies.reshape(-1, *frequencies.shape[-3:])[0]

    def task_variances(self, count: int) -> Tensor | None:
        if self.variances is not None:
            return self.variances if self.scales.has_tasks else None
        tasks = self.scales.by_task(self.x, count)
        return torch.stack([own.square().nanmean(-1) for own in tasks], -1) if tasks else None


def _gap_between(points: np.ndarray) -> float:
    """Give the lower quartile of the distances to the nearest other point, in standard deviations of the columns."""
    standardised = points / np.maximum(points.std(0), 1e-300)
    distances = scipy.spatial.distance.squareform(scipy.spatial.distance.pdist(standardised))
    nearest = np.where(distances > 0, distances, 1e3).min(1)  # A point's own copies do not count.
    return np.quantile(nearest, 0.25)


def _regress(x: Tensor, y: Tensor, with_intercept: bool) -> tuple[Tensor, Tensor]:
    """Fit least squares to the rows that have a target. Return the slopes, ``(..., columns)``, and the intercept."""
    seen = (~y.isnan()).double().unsqueeze(-1)
    x = x.double() * seen
    y = y.double().nan_to_num().unsqueeze(-1)
    count = seen.sum(-2, keepdim=True)
    x_centre, y_centre = (with_intercept * values.sum(-2, keepdim=True) / count for values in (x, y))
    x = (x - x_centre) * seen
    gram = x.mT @ x
    ridge = torch.diag_embed(1e-8 * gram.diagonal(dim1=-2, dim2=-1) + 1e-300)
    slopes = torch.linalg.solve_ex(gram + ridge, x.mT @ (y - y_centre)).result
    intercept = y_centre - x_centre @ slopes
    return slopes.squeeze(-1), intercept[..., 0, 0]


def _variance(values: Tensor) -> Tensor:
    return (values - values.nanmean(-1, keepdim=True)).square().nanmean(-1)


def _diagonal(kernel: kernels.Kernel, x: Tensor) -> Tensor:
    entries = kernel.forward(x, x, diag=True)
    return entries if isinstance(entries, Tensor) else entries.diagonal(dim1=-2, dim2=-1)
