"""The GPyTorch model of an estimator: its scaling, its kernel and its trend."""

from __future__ import annotations

import copy
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from gpytorch import kernels
from gpytorch.distributions import MultivariateNormal
from gpytorch.likelihoods import DirichletClassificationLikelihood, Likelihood
from gpytorch.means import Mean
from gpytorch.models import ExactGP
from gpytorch.priors import LogNormalPrior
from torch import Tensor

from ..covariance import stock
from ..covariance.lengthscales import kernel_columns
from ..models.rescaling import knobs_of
from ..models.trend import DEGREES, NamedTrend
from ..runtime.host import to_numpy
from .columns import Encoding

NOISE_FLOOR = 1e-6  # as a share of the targets' variance
SKEW, KNEE_QUANTILE = 1.0, 0.1  # above which a column is softened, and from where among its positive values
COLLINEAR = 1e-6  # the share of a term that is its own, below which it is left out. float32 rounds by a tenth of it.
PRIOR_WIDTH = math.sqrt(3)


class TableGP(ExactGP):
    """It holds its data in their own units, and scales the inputs in ``forward``.

    The scales, and the floor under the noise, are learnt from whatever training data it is given in train mode. So
    in a refit they see each fold's training rows alone.

    Attributes:
        input_scale: By which each column is divided. It is 1 for indicators, and for columns that have a period.
        input_knee: Above 0 for a skewed column that is never negative, which is read as asinh(x / knee) first. That is
            straight near 0, and a logarithm beyond the knee. Models that format 4 stored have none.
        input_names: The user's name for the column from which each input comes.
        held_trend: The trend of the estimator with its estimated coefficients, which is part of the mean. A trend that
            is estimated on top of it gives what it would without.
    """

    input_scale: Tensor
    is_scaled: Tensor
    input_names: list[str] | None = None
    held_trend: tuple[Polynomial, np.ndarray] | None = None

    def __init__(
        self,
        x: Tensor,
        y: Tensor,
        likelihood: Likelihood,
        mean: Mean,
        kernel: Any,
        is_scaled: Tensor,
        may_soften: Tensor,
    ) -> None:
        super().__init__(x, y, likelihood)
        self.mean_module = mean
        self.covar_module = kernel
        self.register_buffer("is_scaled", is_scaled)
        self.register_buffer("may_soften", may_soften)
        self._learn_scales()

    def set_train_data(self, inputs: Any = None, targets: Tensor | None = None, strict: bool = True) -> None:
        super().set_train_data(inputs, targets, strict)
        if self.training:
            self.held_trend = None
            self._learn_scales()

    def forward(self, x: Tensor) -> MultivariateNormal:
        scaled = (self._softened(x) - self.input_centre) / self.input_scale
        mean = self.mean_module(scaled)
        if self.held_trend is not None:
            trend, coefficients = self.held_trend
            mean = mean + trend(x) @ x.new_tensor(coefficients)
        return MultivariateNormal(mean, self.covar_module(scaled))

    def _softened(self, x: Tensor) -> Tensor:
        knee = getattr(self, "input_knee", None)
        return x if knee is None else torch.where(knee > 0, (x / torch.where(knee > 0, knee, 1)).asinh(), x)

    def _learn_scales(self) -> None:
        (x,) = self.train_inputs
        if hasattr(self, "may_soften"):
            self.register_buffer("input_knee", x.new_tensor(_knees(to_numpy(x), to_numpy(self.may_soften))))
        x = self._softened(x)
        centre = x.mean(0, keepdim=True)
        spread = x.std(0, correction=0, keepdim=True)
        varies = spread > 1e-13 * centre.abs()
        self.register_buffer("input_centre", centre * self.is_scaled)
        self.register_buffer("input_scale", torch.where(self.is_scaled & varies, spread, 1))
        if not isinstance(self.likelihood, DirichletClassificationLikelihood):
            y = self.train_targets
            variance = y.var(correction=0).clamp_min(1e-20 * y.square().mean())
            floor = NOISE_FLOOR * torch.where(variance > 0, variance, 1)
            learnt = getattr(self.likelihood, "second_noise_covar", self.likelihood.noise_covar)
            learnt.raw_noise_constraint.lower_bound = floor.reshape(1)


def _knees(x: np.ndarray, may_soften: np.ndarray) -> np.ndarray:
    """A few huge values would otherwise set a column's scale, and crowd all its other rows together."""
    knees = np.zeros(x.shape[1])
    for place in np.flatnonzero(may_soften):
        column = x[:, place]
        centred = column - column.mean()
        is_skewed = np.mean(centred**3) > SKEW * np.mean(centred**2) ** 1.5
        if is_skewed and column.min() >= 0 and len(np.unique(column)) > 2:
            knees[place] = np.quantile(column[column > 0], KNEE_QUANTILE)
    return knees


def kernel_for(given: Any, encoding: Encoding, batch: torch.Size) -> Any:
    """The default, or a copy of the user's with its columns moved to where they stand in the matrix."""
    if given is None:
        return kernels.ScaleKernel(_default_kernel(encoding), batch_shape=batch)
    if not isinstance(given, kernels.Kernel):
        raise TypeError(f"kernel must be a GPyTorch kernel or None, got {given!r}")
    kernel = copy.deepcopy(given)
    count = len(encoding.columns)
    leaves = list(_leaves(kernel, list(range(count))))
    for leaf, positions in leaves:
        if leaf.ard_num_dims not in (None, len(positions)) and not hasattr(leaf, "base_kernel"):
            raise ValueError(
                f"{type(leaf).__name__} has ard_num_dims={leaf.ard_num_dims}, but reads {len(positions)} columns of X"
            )
    if encoding.width > count:
        _move_columns(kernel, leaves, encoding)
    return kernel if any(knobs_of(kernel)) else kernels.ScaleKernel(kernel, batch_shape=batch)


def _default_kernel(encoding: Encoding) -> Any:
    """One lengthscale for each of the user's columns, so all levels of a category share theirs.

    A weak prior, which is BoTorch's on these scales, keeps a small table from switching columns off by chance.
    """

    def matern(places: list[int], is_ard: bool, typical: float) -> Any:
        prior = LogNormalPrior(math.log(typical) + PRIOR_WIDTH**2, PRIOR_WIDTH)  # whose mode is the typical value
        columns = None if len(places) == encoding.width else places
        return kernels.MaternKernel(
            2.5, ard_num_dims=len(places) if is_ard else None, active_dims=columns, lengthscale_prior=prior
        )

    numbers = [column.places[0] for column in encoding.columns if column.kind != "category"]
    typical = math.sqrt(len(encoding.columns) / 2)
    parts = [matern(column.places, False, 2 * typical) for column in encoding.columns if column.kind == "category"]
    parts = [matern(numbers, True, typical), *parts] if numbers else parts
    return parts[0] if len(parts) == 1 else kernels.ProductKernel(*parts)


def _leaves(kernel: Any, positions: list[int]) -> Iterator[tuple[Any, list[int]]]:
    """Each with the positions in X that it reads."""
    if kernel.active_dims is not None and not isinstance(kernel, kernels.ScaleKernel):
        wanted = kernel.active_dims.tolist()
        if max(wanted) >= len(positions):
            raise ValueError(f"{type(kernel).__name__} reads column {max(wanted)}, but X has {len(positions)} (from 0)")
        positions = [positions[i] for i in wanted]
    parts = stock.parts_of(kernel)
    if not parts:
        yield kernel, positions
    for part in parts:
        yield from _leaves(part, positions)


def _move_columns(kernel: Any, leaves: list[tuple[Any, list[int]]], encoding: Encoding) -> None:
    """A kernel that reads a category reads all its indicators or, if it is an ``IndexKernel``, its number."""
    for module in kernel.modules():
        if isinstance(module, kernels.Kernel) and stock.parts_of(module):
            module.active_dims = None
    for leaf, positions in leaves:
        columns = [encoding.columns[position] for position in positions]
        is_index = isinstance(leaf, kernels.IndexKernel)
        places = [[encoding.code_place(column)] if is_index and column.levels else column.places for column in columns]
        leaf.active_dims = torch.tensor([place for own in places for place in own], device="cpu")
        if leaf.ard_num_dims is not None:
            sources = [i for i, own in enumerate(places) for _ in own]
            for parameter in leaf.parameters(recurse=False):
                if parameter.shape[-1:] == (leaf.ard_num_dims,) and parameter.ndim > 1:
                    parameter.data = parameter.data[..., sources]
            leaf.ard_num_dims = len(sources)
    for module in reversed(list(kernel.modules())):
        if isinstance(module, kernels.ScaleKernel):  # which picks the columns for the kernel within it
            module.active_dims = module.base_kernel.active_dims


def scaled_columns(kernel: Any, encoding: Encoding) -> Tensor:
    """Numbers and dates, but for those along which a kernel has a period or a frequency in the user's units."""
    flags = torch.zeros(len(encoding.names), dtype=torch.bool, device="cpu")
    flags[[column.places[0] for column in encoding.columns if column.kind != "category"]] = True
    holder = torch.nn.ModuleList([kernel])
    for module, columns in kernel_columns(holder, torch.arange(len(flags), device="cpu")):
        has_waves = stock.inherited_entry(module).lengths.keys() & {"raw_period_length", "raw_mixture_means"}
        if has_waves or isinstance(module, kernels.IndexKernel):
            flags[columns] = False
    return flags


class Polynomial(NamedTrend):
    """A trend in the columns that take many values, without any term that those before it determine.

    Indicators would make it collinear. Those of format 4 are not global, and have every term.
    """

    _terms: list[int] | None = None

    def __init__(self, name: str, matrix: np.ndarray, encoding: Encoding) -> None:
        numbers = [column.places[0] for column in encoding.columns if column.kind != "category"]
        degree = DEGREES[name]
        self.is_global = True
        self._name = name
        self._places = [place for place in numbers if degree and len(np.unique(matrix[:, place])) > degree]
        # These change no prediction, but keep map coordinates from being all but collinear.
        self._centre = matrix[:, self._places].mean(0)
        self._spread = matrix[:, self._places].std(0)
        self._terms = _independent_columns(self(torch.as_tensor(matrix, device="cpu")).numpy())
        if len(self._terms) >= len(matrix):
            raise ValueError(
                f"trend={name!r} in {len(self._places)} columns has a coefficient for each of the {len(matrix)} rows, "
                "which leaves nothing to fit: choose a smaller trend, or fewer columns"
            )

    @property
    def name(self) -> str:  # type: ignore[override]
        return self._name

    def __call__(self, x: Tensor) -> Tensor:
        z = (x[..., self._places] - x.new_tensor(self._centre)) / x.new_tensor(self._spread)
        z = torch.nn.functional.pad(z, (1, 0), value=1.0)
        if self._name == "quadratic":
            first, second = torch.triu_indices(z.shape[-1], z.shape[-1], device="cpu").tolist()
            z = z[..., first] * z[..., second]
        return z if self._terms is None else z[..., self._terms]

    def least_varied(self, matrix: np.ndarray) -> tuple[int, int] | None:
        """Find the column whose commonest value leaves the fewest other rows, and count those."""
        others = {
            place: len(matrix) - np.unique(matrix[:, place], return_counts=True)[1].max() for place in self._places
        }
        return min(others.items(), key=lambda item: item[1], default=None)


def _independent_columns(matrix: np.ndarray) -> list[int]:
    upper = np.asarray(np.linalg.qr(matrix, "r"))
    span = np.empty((len(upper), 0))
    kept = []
    for number, column in enumerate(upper.T):
        rest = column - span @ (span.T @ column)
        rest -= span @ (span.T @ rest)  # the second pass removes the rounding of the first
        if np.linalg.norm(rest) > COLLINEAR * np.linalg.norm(column):
            span = np.column_stack([span, rest / np.linalg.norm(rest)])
            kept.append(number)
    return kept
