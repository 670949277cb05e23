"""Starting points on the scales of the data.

GPyTorch starts every lengthscale, period and variance at 0.69. For inputs in metres the likelihood is flat there, and
an optimiser takes that for an optimum. Only parameters that require a gradient are ever changed.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy
import torch
from gpytorch import kernels, means
from torch import Tensor

from ..covariance import stock
from ..covariance.kernel_table import SAMPLE, Guess
from ..covariance.lengthscales import kernel_columns
from ..models.parameters import Place
from ..models.rescaling import knobs_of
from ..runtime.host import to_numpy
from ..runtime.memory import tolerating
from .designs import FIRST, FIRST_WITHIN, FOR_PERIODS, FURTHER, FURTHER_WITHIN, Design, shares_within, spread_of
from .objective import Objective, Survey
from .periodogram import PERIODS, Periodogram
from .space import Space, Start

SHORTEST = 0.4  # of the gap between near rows
SPARSE = 0.4
MOST_ROWS = 600  # among which that gap is measured


class Starts:
    """Of one objective, whose model is left at other values.

    Attributes:
        variance: The smallest of any output's, about the model's mean; NaN if the data say nothing.
    """

    def __init__(self, objective: Objective, space: Space) -> None:
        self._model = objective.model
        self._space = space
        self._scales: _Scales | None = None
        self._ranked_picks: list[list[int]] = []
        self._has_clusters = False
        self.variance = np.nan
        with torch.no_grad(), tolerating(RuntimeError, ValueError, AttributeError):  # the fit will say what is wrong
            self._scales = _Scales(self._model, objective.survey())
            self.variance = self._scales.variance.min().item()
            self._has_clusters = self._scales.has_clusters()
        self._base = space.read(self._model)

    def first(self) -> list[Start]:
        """The present values, and the other candidates for a single run."""
        others = [self.of(design) for design in (*FIRST, *[FIRST_WITHIN] * self._has_clusters)]
        steps = {} if self._scales is None else self._scales.steps_at(self._space, self._space.present)
        self._space.assign(self._model, self._space.present)
        return [self._space.start(self._model, steps), *others]

    def further(self, count: int | None) -> list[Start]:
        """The fixed designs, and then random ones with a private seed. By default, those that suit the data."""
        within = FURTHER_WITHIN * self._has_clusters
        designs = (*within, *self._useful_designs()) if count is None else (*FURTHER, *within)[:count]
        starts = list(map(self.of, designs))
        random = np.random.RandomState(0)
        for i in range((count or 0) - len(starts)):
            start = self.of(Design(10 ** random.uniform(-2, 0.7), 10 ** random.uniform(-3, -0.2), i % 3))
            starts.append(start.at(start.vector + 0.7 * start.units * random.randn(len(start.vector))))
        return starts

    def choose_periods(self, judge: Callable[[np.ndarray], np.ndarray]) -> bool:
        """Rank the periodogram's periods by the objective, for each that was left at its default, if there are any."""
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
        """With lengthscales far below the gaps between rows, a run starts on a plateau."""
        shortest = 0.0 if self._scales is None else min(SHORTEST * self._scales.gap(), 1.0)
        designs = [design._replace(share=max(design.share or 0, shortest)) for design in FURTHER]
        # Among rows so far apart, the first start is already a short one.
        return list(dict.fromkeys(design for design in designs if shortest < SPARSE or design.share != shortest))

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
    """Sets a model's means at once, and its noise and kernels for any design.

    Attributes:
        variance: Of each output, about the mean and any linear terms.
        steps: By ``id``, a natural step for each parameter whose logarithm does not give one, such as a mean.
        open_periods: The kernels whose periods were left at their defaults, each with its number.
    """

    def __init__(self, model: Any, survey: Survey) -> None:
        self.steps = dict(survey.steps or {})
        self.open_periods: dict[int, int] = {}
        self.picks: list[int] = []
        self.has_tasks = survey.has_tasks
        self._model = model
        self._survey = survey
        self._periodograms: dict[int, Any] = {}
        self._spreads: dict[int, Tensor] = {}
        self._is_within = False
        self._inner: dict[int, list[tuple[Any, Tensor]]] = {}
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

    def has_clusters(self) -> bool:
        """Say whether a kernel with a lengthscale reads a column whose values lie in far clusters."""
        seen = {id(x): x for term, x in self._terms if any(leaf.has_lengthscale for leaf in stock.leaves_of(term))}
        return any((shares_within(x, spread_of(x)) < 1).any() for x in seen.values())

    def apply(self, design: Design, picks: list[int]) -> None:
        self.picks = picks
        self._is_within = design.is_within
        if self._survey.likelihood is not None:
            self._set_noise(design.noise)
        self._set_sum(self._terms, self._signal, design.share)

    def steps_at(self, space: Space, vector: np.ndarray) -> dict[int, Tensor]:
        """The steps that suit these values."""
        space.assign(self._model, vector)
        self._is_within = False
        with torch.no_grad(), tolerating(RuntimeError, ValueError):
            self._set_sum(self._terms, self._signal, None)
        return self.steps

    def gap(self) -> float:
        """Between near rows, in standard deviations of the columns, for the kernel that sees them closest."""
        gaps = []
        for term, x in self._terms:
            for kernel, columns in kernel_columns(term, torch.arange(x.shape[-1], device=x.device)):
                if x.shape[-2] <= MOST_ROWS and stock.inherited_entry(kernel).lengths:
                    points = to_numpy(x[..., columns].double()).reshape(-1, x.shape[-2], len(columns))[0]
                    distances = scipy.spatial.distance.squareform(
                        scipy.spatial.distance.pdist(points / np.maximum(points.std(0), 1e-300))
                    )
                    gaps.append(np.quantile(np.where(distances > 0, distances, 1e3).min(1), 0.25))
        return min(gaps, default=0.0)

    def periodograms(self, x: Tensor) -> np.ndarray:
        """Of each output along each column, ``(*outputs, columns)``."""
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

    def _summands(self, terms: Sequence[tuple[Any, Tensor]]) -> list[tuple[Any, Tensor]]:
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

    def _set_sum(self, terms: Sequence[tuple[Any, Tensor]], variance: Tensor, share: float | None) -> None:
        seen: Counter[str] = Counter()
        for kernel, x in terms:
            # Terms of one kind would stay equal for ever if they started equal.
            kind = repr([(type(leaf), leaf.active_dims) for leaf in stock.leaves_of(kernel)]) if len(terms) > 1 else ""
            own = self._linear.get(id(kernel), variance / len(terms))
            self._set(kernel, x, own, share and share / 5 ** seen[kind])
            seen[kind] += 1

    def _set(self, kernel: Any, x: Tensor, variance: Tensor, share: float | None) -> None:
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
        if knobs := list(knobs_of(kernel)):
            some = x[..., :: -(-x.shape[-2] // SAMPLE), :]
            with tolerating(RuntimeError, IndexError, TypeError, ValueError):  # a kernel need not give its diagonal
                factor = variance / _diagonal(kernel, some).mean(-1)
                for knob in knobs:
                    batch = knob.place.raw.shape[: knob.place.raw.ndim - knob.dimensions]
                    self._put(
                        knob.place, knob.scaled(factor if factor.shape == batch[: factor.ndim] else factor.mean())
                    )

    def _set_parts(self, parts: Sequence[Any], x: Tensor, variance: Tensor, share: float | None) -> None:
        """Each part has the whole variance, and is shared out if it is a sum."""
        for part in parts:
            key = -id(part)
            if key not in self._inner:
                self._inner[key] = self._summands([(part, x)])
            self._set_sum(self._inner[key], variance, share)

    def _guess(self, kernel: Any, x: Tensor, share: float | None, by_task: Tensor | None = None) -> None:
        if id(x) not in self._spreads:
            self._spreads[id(x)] = spread_of(x)
        spread = self._spreads[id(x)]
        if self._is_within:
            spread = spread * spread.new_tensor(shares_within(x, spread))
        clues = _Clues(self, kernel, x, spread, share, by_task)
        for name, guess in stock.inherited_entry(kernel).starts(kernel, clues).items():
            self._take(Place(kernel, name), guess)

    def _take(self, place: Place, guess: Guess) -> None:
        if guess.value is not None:
            place.set_inside(guess.value)
        if guess.step is not None:
            self.steps[id(place.raw)] = guess.step

    def _put(self, place: Place, value: Tensor) -> None:
        """A scale without a constraint is a factor of a matrix, and moves by the size of each of its rows."""
        step = value.square().mean(-1, keepdim=True).sqrt() if place.constraint is None else None
        self._take(place, Guess(value, step))

    def _set_noise(self, share: float) -> None:
        """Each output's noise follows its own variance, and a noise that is shared follows the smallest."""
        knobs = list(knobs_of(self._survey.likelihood))
        variance = share * self.variance / max(len(knobs), 1)
        if (by_task := self._variance_by_index()) is not None:
            variance = share * by_task
        for knob in knobs:
            raw = knob.place.raw
            if knob.power != 1:
                directions = torch.nn.functional.normalize(raw, dim=-1)
                self._put(knob.place, directions * variance.sqrt().unsqueeze(-1))
            elif variance.ndim and variance.shape[-1] == raw.shape[-1] > 1:
                knob.place.set_inside(variance)
            elif self.has_tasks or by_task is not None:
                knob.place.set_inside(variance.amin(-1, keepdim=True))
            else:
                knob.place.set_inside(variance.unsqueeze(-1) if raw.numel() > 1 else variance.min())

    def _variance_by_index(self) -> Tensor | None:
        """Of each task, if an ``IndexKernel`` reads the task from a column."""
        for term, x in self._terms:
            for kernel, columns in stock.with_columns(stock.parts_of(term), x) or [(term, x)]:
                if type(kernel) is kernels.IndexKernel and (tasks := self.by_task(columns, kernel.raw_var.shape[-1])):
                    return torch.stack([_variance(own) for own in tasks], -1)
        return None

    def by_task(self, x: Tensor, count: int) -> list[Tensor]:
        """The deviations of each task that a column numbers, if each has some."""
        if x.shape[-1] != 1 or self.has_tasks:
            return []
        flags = [x.squeeze(-1) == task for task in range(count)]
        if min(int(own.sum(-1).min()) for own in flags) < 3:
            return []
        return [torch.where(own, self.deviation, torch.nan) for own in flags]

    def _set_means(self) -> list[Place]:
        """Returns the constants that are free."""
        survey = self._survey
        found = [(mean, survey.targets) for mean in self._model.modules() if isinstance(mean, means.Mean)]
        if survey.has_tasks:  # each task may have a mean of its own, as a module or as a batch member
            own = [mean.base_means for mean, _ in found if isinstance(mean, means.MultitaskMean)]
            found = [pair for tasks in own for pair in zip(tasks, survey.targets.unbind(-2), strict=False)] or found
        constants = []
        for mean, y in found:
            spread = _variance(y).sqrt()
            if isinstance(mean, means.ConstantMean):
                constants.append(Place(mean, "raw_constant"))
                self._take(constants[-1], Guess(y.nanmean(-1), spread))
            elif isinstance(mean, means.LinearMean) and mean.weights.shape[-2] == survey.x.shape[-1]:
                slopes, intercept = _regress(survey.x, y, mean.bias is not None)
                step = spread.unsqueeze(-1) / survey.x.double().square().mean(-2).sqrt()
                self._take(Place(mean, "weights"), Guess(slopes.unsqueeze(-1), step.unsqueeze(-1)))
                if mean.bias is not None:
                    self._take(Place(mean, "bias"), Guess(intercept.unsqueeze(-1), spread.unsqueeze(-1)))
        return [place for place in constants if place.raw.requires_grad]

    def _without_linear_terms(self, deviation: Tensor, constants: list[Place]) -> Tensor:
        """A linear kernel is a line through the origin, which on calendar years needs the intercept as the mean."""
        for kernel, x in self._terms:
            leaves = stock.leaves_of(kernel)
            is_linear = len(leaves) == 1 and isinstance(leaves[0], kernels.LinearKernel)
            if not is_linear or self.has_tasks or 2 * x.shape[-1] > x.shape[-2]:
                continue
            x = x.double()
            slopes, intercept = _regress(x, deviation, len(constants) == 1 or self._survey.has_trend)
            deviation = deviation - (x @ slopes.unsqueeze(-1)).squeeze(-1) - intercept.unsqueeze(-1)
            errors = _variance(deviation).unsqueeze(-1) / (x.shape[-2] * x.var(-2)).clamp_min(1e-300)
            self._linear[id(kernel)] = ((slopes.square() + errors * (x.var(-2) > 0)) * x.square().mean(-2)).sum(-1)
            if len(constants) == 1:
                self._take(constants[0], Guess(constants[0].value + intercept, self._linear[id(kernel)].sqrt()))
        return deviation


@dataclass
class _Clues:
    """What the table of kernels asks for. ``variances`` are those of a multitask model's outputs."""

    scales: _Scales
    kernel: Any
    x: Tensor
    spread: Tensor
    share: float | None
    variances: Tensor | None

    def period(self) -> Tensor | None:
        slot = self.scales.open_periods.setdefault(id(self.kernel), len(self.scales.open_periods))
        pick = self.scales.picks[slot] if slot < len(self.scales.picks) else slot
        place = Place(self.kernel, "raw_period_length")
        band = (place.constraint.lower_bound.min().item(), 2 * place.constraint.upper_bound.max().item())

        def picked(periodogram: Periodogram) -> float:
            periods = periodogram.periods(*band)
            return periods[pick % len(periods)] if len(periods) else np.nan

        found = np.vectorize(picked, [float])(self.scales.periodograms(self.x))
        periods = self.spread.new_tensor(found).unsqueeze(-2)
        # An average of periods is none, so a period that is shared takes that of one column, or of one output.
        if place.raw.shape[-1] != periods.shape[-1]:
            periods = periods[..., pick % periods.shape[-1], None]
        return periods if place.raw.shape == periods.shape else periods.reshape(-1, *periods.shape[-2:])[0]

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


def _regress(x: Tensor, y: Tensor, with_intercept: bool) -> tuple[Tensor, Tensor]:
    """Least squares on the rows that have a target: the slopes, ``(..., columns)``, and the intercept."""
    seen = (~y.isnan()).double().unsqueeze(-1)
    x = x.double() * seen
    y = y.double().nan_to_num().unsqueeze(-1)
    centres = [with_intercept * values.sum(-2, keepdim=True) / seen.sum(-2, keepdim=True) for values in (x, y)]
    x = (x - centres[0]) * seen
    gram = x.mT @ x
    ridge = torch.diag_embed(1e-8 * gram.diagonal(dim1=-2, dim2=-1) + 1e-300)
    slopes = torch.linalg.solve_ex(gram + ridge, x.mT @ (y - centres[1])).result
    return slopes.squeeze(-1), (centres[1] - centres[0] @ slopes)[..., 0, 0]


def _variance(values: Tensor) -> Tensor:
    return (values - values.nanmean(-1, keepdim=True)).square().nanmean(-1)


def _diagonal(kernel: Any, x: Tensor) -> Tensor:
    entries = kernel.forward(x, x, diag=True)
    return entries if isinstance(entries, Tensor) else entries.diagonal(dim1=-2, dim2=-1)
