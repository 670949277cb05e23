"""All that is known of each stock kernel, in one table. A new kernel is one entry of ``KERNELS``.

Sums, products and wrappers are not listed: whatever walks a kernel takes those apart, and asks here of the rest.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import reduce
from typing import NamedTuple, Protocol

import torch
from gpytorch import kernels
from torch import Tensor

from ..._support.host import holds
from . import stationary
from .formula import Node
from .points import Term, category_points, mean_size, product

SAMPLE = 256  # A variance is measured on this many rows.
# One step of a fit may move a wave by this share of a cycle, at one standard deviation from the centre of the inputs.
PHASE_STEP = 0.1


class Scale(NamedTuple):
    """A parameter that scales a covariance.

    Attributes:
        power: To multiply the covariance by a factor, multiply the parameter by this power of the factor.
        dimensions: The number of the parameter's dimensions after its batch.
    """

    name: str
    power: float
    dimensions: int


class Guess(NamedTuple):
    """A parameter's starting value, and the size of a natural step in it. ``None`` leaves either as it is."""

    value: Tensor | None
    step: Tensor | None = None


class DataScales(Protocol):
    """The scales of the data, from which one kernel takes its starting values.

    Attributes:
        x: The columns that the kernel reads.
        spread: The standard deviation of each, ``(..., 1, columns)``.
        share: Lengthscales start at this share of the spread. ``None`` keeps them as they are.
    """

    x: Tensor
    spread: Tensor
    share: float | None

    def period(self) -> Tensor | None:
        """Find a period of the targets along each column."""

    def frequencies(self, count: int) -> Tensor:
        """Find the strongest frequencies of the targets, ``(..., count, 1, columns)``."""

    def task_variances(self, count: int) -> Tensor | None:
        """Estimate the variance of each task, ``(..., count)``."""


class Tensors(Protocol):
    """A store of the tensors that a formula reads. Each method returns the position by which the formula finds one."""

    dtype: torch.dtype

    def row(self, values: Tensor) -> int: ...

    def constant(self, values: Tensor) -> int: ...

    def table(self, matrix: Tensor, index: Tensor) -> Node: ...


@dataclass(frozen=True)
class Entry:
    """All that is known of one kind of kernel.

    Each function takes the kernel and, if needed, the columns that it reads.

    Attributes:
        formula: Builds the formula of its entries, for tiles and neighbours. Stationary kernels are given centred
            columns in float64. If there is none, or it gives ``None``, the kernel's own ``forward`` is called.
        terms: Gives its coordinates for the search for neighbours. If there are none, they are measured.
        starts: Gives starting values from the data, by the name of each raw parameter.
        scales: Lists the parameters that scale it.
        lengths: The parameters that are in the units of the inputs, each with its power.
        is_stationary: Whether it depends on differences of the inputs alone.
        is_factor: Whether its formula is a ``"correlation"``, which is what ``evaluator`` needs.
        is_low_rank: Whether it is cheaper as features than as entries.
        has_features: Whether neighbours too take it as features.
        is_tiled: Whether a dense solver evaluates it in tiles.
        is_inherited: Whether its subclasses have the same parameters, with the same meanings.
    """

    formula: Callable[[Tensors, kernels.Kernel, Tensor], Node | None] | None = None
    terms: Callable[[kernels.Kernel, Tensor], list[Term] | None] | None = None
    starts: Callable[[kernels.Kernel, DataScales], dict[str, Guess]] = lambda kernel, data: {}
    scales: Callable[[kernels.Kernel], list[Scale]] = lambda kernel: []
    lengths: Mapping[str, int] = field(default_factory=dict)
    is_stationary: bool = False
    is_factor: bool = False
    is_low_rank: bool = False
    has_features: bool = False
    is_tiled: bool = True
    is_inherited: bool = True


def task_indices(kernel: kernels.Kernel, x: Tensor) -> Tensor:
    """Convert the input of an ``IndexKernel`` to integers, and check that they number its tasks."""
    index = x.detach().long()
    tasks = kernel.covar_factor.shape[-2]
    if not holds(((index >= 0) & (index < tasks)).all()):
        raise ValueError(
            f"the IndexKernel has {tasks} tasks, numbered from 0, but its inputs run from {int(index.min())} to "
            f"{int(index.max())}: check its active_dims and num_tasks"
        )
    return index.clamp(0, tasks - 1)  # That check may be read later, and a bad index would end the use of a GPU.


# ---- Formulas ----


def _correlation(keep: Tensors, kernel: kernels.Kernel, x: Tensor) -> Node:
    nu = getattr(kernel, "nu", math.inf)
    return "correlation", keep.row(stationary.scaled(x, kernel.lengthscale, nu)), nu


def _rational(keep: Tensors, kernel: kernels.Kernel, x: Tensor) -> Node:
    return "rational", keep.row(x / kernel.lengthscale), keep.constant(kernel.alpha.unsqueeze(-1))


def _piecewise(keep: Tensors, kernel: kernels.Kernel, x: Tensor) -> Node:
    return "piecewise", keep.row(x / kernel.lengthscale), x.shape[-1] // 2 + kernel.q + 1, kernel.q


def _periodic(keep: Tensors, kernel: kernels.Kernel, x: Tensor) -> Node:
    """Write a periodic kernel as the RBF kernel of points on circles."""
    points = stationary.circles(x, kernel.period_length, (2 * kernel.lengthscale.double()).rsqrt())
    return "correlation", keep.row(points), math.inf


def _spectral(keep: Tensors, kernel: kernels.Kernel, x: Tensor) -> Node:
    weights = keep.constant(kernel.mixture_weights[..., None, None, None])
    frequencies = keep.constant(kernel.mixture_means.unsqueeze(-2))
    scales = keep.constant(kernel.mixture_scales.unsqueeze(-2))
    return "spectral", keep.row(x), weights, frequencies, scales


def _constant(keep: Tensors, kernel: kernels.Kernel, x: Tensor) -> Node:
    ones = torch.ones_like(x[..., :1], dtype=keep.dtype)
    return "scale", ("dot", keep.row(ones)), keep.constant(kernel.constant.unsqueeze(-1))


def _polynomial(keep: Tensors, kernel: kernels.Kernel, x: Tensor) -> Node:
    offset = keep.constant(kernel.offset.view(*kernel.batch_shape, 1, 1))
    return "polynomial", keep.row(x.to(keep.dtype)), offset, int(kernel.power)


def _index(keep: Tensors, kernel: kernels.Kernel, x: Tensor) -> Node | None:
    return keep.table(kernel._eval_covar_matrix(), task_indices(kernel, x)) if x.shape[-1] == 1 else None


# ---- Coordinates for neighbours ----


def radial_terms(kernel: kernels.Kernel, x: Tensor) -> list[Term]:
    return [Term((stationary.centred(x) / kernel.lengthscale,), 1.0)]


def _periodic_terms(kernel: kernels.Kernel, x: Tensor) -> list[Term]:
    return [Term((stationary.circles(stationary.centred(x), kernel.period_length, kernel.lengthscale.rsqrt()),), 1.0)]


def _cosine_terms(kernel: kernels.Kernel, x: Tensor) -> list[Term]:
    """Wind the inputs once for each ``period_length``. The sign has then turned over, which tells just as much."""
    return [Term((stationary.circles(stationary.centred(x), kernel.period_length, 0.5),), 1.0)]


def _spectral_terms(kernel: kernels.Kernel, x: Tensor) -> list[Term]:
    """Give each column a sum of waves that decay. A trough tells as much as a crest, so a circle is half a period."""
    columns = []
    for d, column in enumerate(stationary.centred(x).split(1, -1)):
        waves = []
        for q in range(kernel.num_mixtures):
            decay = 2 * math.pi * kernel.mixture_scales[..., q, :, d : d + 1] * column
            phase = stationary.circles(column, 0.5 / kernel.mixture_means[..., q, :, d : d + 1], 0.5)
            waves.append(Term((decay, phase), mean_size(kernel.mixture_weights[..., q])))
        columns.append(waves)
    return reduce(product, columns)


def _terms_without_distance(kernel: kernels.Kernel, x: Tensor) -> list[Term]:
    some = x[..., :SAMPLE, :]
    return [Term((), mean_size(kernel.forward(some, some, diag=True)))]


def _index_terms(kernel: kernels.Kernel, x: Tensor) -> list[Term] | None:
    if x.shape[-1] != 1:
        return None
    matrix = kernel._eval_covar_matrix()
    points = category_points(matrix, task_indices(kernel, x))
    return [Term((points,), mean_size(matrix.diagonal(dim1=-2, dim2=-1)))]


# ---- Starting values ----


def _pooled(spread: Tensor, parameter: Tensor) -> Tensor:
    """Pool the spreads of all columns, unless the parameter has a value for each."""
    return spread if parameter.shape[-1] == spread.shape[-1] else spread.square().mean(-1, keepdim=True).sqrt()


def _lengthscale_starts(kernel: kernels.Kernel, data: DataScales) -> dict[str, Guess]:
    if data.share is None:
        return {}
    # Distances grow with the root of the number of columns, and the long starts with them.
    share = data.share
    if share >= 1:
        share *= max(1, math.sqrt(data.x.shape[-1] / 3))
    return {"raw_lengthscale": Guess(share * _pooled(data.spread, kernel.raw_lengthscale))}


def _period_starts(kernel: kernels.Kernel, data: DataScales, lengths_per_period: int = 1) -> dict[str, Guess]:
    """Start the period at that of the targets, unless the user has set it. The lengthscale is no length, and stays."""
    raw = kernel.raw_period_length
    period = data.period() if raw.requires_grad and not raw.any() else None
    length = kernel.period_length if period is None else period / lengths_per_period
    step = PHASE_STEP * length.square() / _pooled(data.spread, raw)
    return {"raw_period_length": Guess(None if period is None else length, step)}


def _spectral_starts(kernel: kernels.Kernel, data: DataScales) -> dict[str, Guess]:
    spread = data.spread.unsqueeze(-3)
    step = PHASE_STEP / spread
    if data.share is None:
        return {"raw_mixture_means": Guess(None, step.maximum(kernel.mixture_scales))}
    scales = 1 / (2 * math.pi * data.share * spread)
    return {
        "raw_mixture_means": Guess(data.frequencies(kernel.num_mixtures), step.maximum(scales)),
        "raw_mixture_scales": Guess(scales),
        "raw_mixture_weights": Guess(spread.new_ones(())),
    }


def _linear_starts(kernel: kernels.Kernel, data: DataScales) -> dict[str, Guess]:
    """Start the variances so that each column adds about as much as any other."""
    return {"raw_variance": Guess(_pooled(data.spread, kernel.raw_variance) ** -2)}


def _polynomial_starts(kernel: kernels.Kernel, data: DataScales) -> dict[str, Guess]:
    return {"raw_offset": Guess(data.x.double().square().sum(-1).mean(-1, keepdim=True))}


def _index_starts(kernel: kernels.Kernel, data: DataScales) -> dict[str, Guess]:
    """Start with half of each task's variance as its own, and half as shared."""
    variances = data.task_variances(kernel.raw_var.shape[-1])
    if variances is None:
        return {}
    size = (variances / 2).sqrt().unsqueeze(-1)
    directions = torch.nn.functional.normalize(kernel.covar_factor, dim=-1)
    return {"covar_factor": Guess(size * directions, size), "raw_var": Guess(variances / 2)}


# ---- The table ----


def _radial(formula: Callable[[Tensors, kernels.Kernel, Tensor], Node]) -> Entry:
    lengths = {"raw_lengthscale": 1}
    is_factor = formula is _correlation
    return Entry(formula, radial_terms, _lengthscale_starts, lengths=lengths, is_stationary=True, is_factor=is_factor)


UNKNOWN = Entry(is_tiled=False)
UNKNOWN_WITH_LENGTHSCALE = Entry(starts=_lengthscale_starts, lengths={"raw_lengthscale": 1}, is_tiled=False)

KERNELS: dict[type, Entry] = {
    kernels.RBFKernel: _radial(_correlation),
    kernels.MaternKernel: _radial(_correlation),
    kernels.RQKernel: _radial(_rational),
    kernels.PiecewisePolynomialKernel: _radial(_piecewise),
    kernels.PeriodicKernel: Entry(
        _periodic, _periodic_terms, _period_starts, lengths={"raw_period_length": 1}, is_stationary=True, is_factor=True
    ),
    kernels.CosineKernel: Entry(
        lambda keep, kernel, x: ("cosine", keep.row(x / kernel.period_length)),
        _cosine_terms,
        lambda kernel, data: _period_starts(kernel, data, lengths_per_period=2),
        lengths={"raw_period_length": 1},
        is_stationary=True,
    ),
    kernels.SpectralMixtureKernel: Entry(
        _spectral,
        _spectral_terms,
        _spectral_starts,
        lambda kernel: [Scale("raw_mixture_weights", 1 / kernel.ard_num_dims, 1)],
        lengths={"raw_mixture_means": -1, "raw_mixture_scales": -1},
        is_stationary=True,
    ),
    kernels.LinearKernel: Entry(
        lambda keep, kernel, x: ("dot", keep.row((x * kernel.variance.sqrt()).to(keep.dtype))),
        _terms_without_distance,
        _linear_starts,
        lambda kernel: [Scale("raw_variance", 1, 2)],
        lengths={"raw_variance": -2},
        is_low_rank=True,
        has_features=True,
    ),
    kernels.ConstantKernel: Entry(
        _constant, _terms_without_distance, scales=lambda kernel: [Scale("raw_constant", 1, 1)], is_low_rank=True
    ),
    kernels.PolynomialKernel: Entry(_polynomial, _terms_without_distance, _polynomial_starts),
    kernels.RFFKernel: Entry(
        None,
        radial_terms,
        _lengthscale_starts,
        lengths={"raw_lengthscale": 1},
        is_low_rank=True,
        has_features=True,
        is_tiled=False,
    ),
    kernels.IndexKernel: Entry(
        _index,
        _index_terms,
        _index_starts,
        lambda kernel: [Scale("covar_factor", 0.5, 2), Scale("raw_var", 1, 1)],
        is_tiled=False,
        is_inherited=False,
    ),
}
