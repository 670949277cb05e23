"""The kernel of an estimator: the default, or the user's own on the columns of the matrix."""

from __future__ import annotations

import copy
import math
from collections.abc import Iterator

import torch
from gpytorch import kernels
from gpytorch.priors import LogNormalPrior
from linear_operator import to_dense
from torch import Tensor

from ..models.kernels import stock
from ..models.kernels.kernel_table import UNKNOWN
from ..models.kernels.stock import kernel_columns
from ..models.rescaling import scale_parameters
from .columns import Column, Encoding

PRIOR_WIDTH = math.sqrt(3)  # This is the width of BoTorch's prior on the logarithm of a lengthscale.
# These are the typical lengthscales of a series: three in standard deviations of its dates, one on the unit circle of a
# season, and one between the members of a panel.
TREND, LEVEL, DRIFT, PATTERN, MEMBERS = 10.0, 1.0, 5.0, 1.0, 1.5


def kernel_for(given: kernels.Kernel | None, encoding: Encoding, batch: torch.Size) -> kernels.Kernel:
    """Give the default, or a copy of the user's with its columns moved to where they stand in the matrix."""
    if given is None:
        return kernels.ScaleKernel(_default_kernel(encoding, encoding.columns), batch_shape=batch)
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
    return kernel if any(scale_parameters(kernel)) else kernels.ScaleKernel(kernel, batch_shape=batch)


def _default_kernel(encoding: Encoding, columns: list[Column]) -> kernels.Kernel:
    """Give one lengthscale to each of some of the user's columns, so all levels of a category share theirs."""
    numbers = [column.positions[0] for column in columns if column.kind != "category"]
    typical = math.sqrt(len(columns) / 2)
    parts = [_matern(encoding, 2.5, column.positions, 2 * typical) for column in columns if column.kind == "category"]
    return _product([_matern(encoding, 2.5, numbers, typical, len(numbers)), *parts] if numbers else parts)


def series_kernel(encoding: Encoding) -> kernels.Kernel:
    """Give the sum of a slow trend, a wandering level, and each season, whose pattern drifts.

    The members of a panel share each of these as far as the data say. A last term holds what the other columns explain:
    each member's level or, if there are numbers, all that the plain kernel would.
    """
    assert encoding.dates is not None
    date = encoding.dates.positions
    categories = [column for column in encoding.columns if column.kind == "category"]
    terms = [[_matern(encoding, 1.5, date, TREND)], [_matern(encoding, 0.5, date, LEVEL)]]
    for first in range(encoding.width, encoding.width + 2 * len(encoding.seasons), 2):
        terms.append([_matern(encoding, 0.5, date, DRIFT), _matern(encoding, 1.5, [first, first + 1], PATTERN)])
    for term in terms:
        term += [_matern(encoding, 2.5, column.positions, MEMBERS) for column in categories]
    if len(encoding.columns) > 1:
        terms.append([_default_kernel(encoding, encoding.columns if encoding.has_numbers else categories)])
    return kernels.AdditiveKernel(*(kernels.ScaleKernel(_product(term)) for term in terms))


def _matern(
    encoding: Encoding, nu: float, positions: list[int], typical: float, ard: int | None = None
) -> kernels.Kernel:
    """Make a kernel with a weak prior, which keeps a small table from switching columns off by chance."""
    prior = LogNormalPrior(math.log(typical) + PRIOR_WIDTH**2, PRIOR_WIDTH)  # Its mode is the typical value.
    columns = None if len(positions) == len(encoding.names) else positions
    return kernels.MaternKernel(nu, ard_num_dims=ard, active_dims=columns, lengthscale_prior=prior)


def _product(parts: list[kernels.Kernel]) -> kernels.Kernel:
    return parts[0] if len(parts) == 1 else kernels.ProductKernel(*parts)


def _leaves(kernel: kernels.Kernel, positions: list[int]) -> Iterator[tuple[kernels.Kernel, list[int]]]:
    """Yield each innermost kernel, with the columns of X that it reads."""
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


def _move_columns(kernel: kernels.Kernel, leaves: list[tuple[kernels.Kernel, list[int]]], encoding: Encoding) -> None:
    """Point each kernel at the matrix: at all indicators of a category or, for an ``IndexKernel``, at its number."""
    for module in kernel.modules():
        if isinstance(module, kernels.Kernel) and stock.parts_of(module):
            module.active_dims = None
    for leaf, positions in leaves:
        columns = [encoding.columns[position] for position in positions]
        is_index = isinstance(leaf, kernels.IndexKernel)
        active = [
            [encoding.code_position(column)] if is_index and column.levels else column.positions for column in columns
        ]
        leaf.active_dims = torch.tensor([position for own in active for position in own], device="cpu")
        if leaf.ard_num_dims is not None:
            sources = [i for i, own in enumerate(active) for _ in own]
            for parameter in leaf.parameters(recurse=False):
                if parameter.shape[-1:] == (leaf.ard_num_dims,) and parameter.ndim > 1:
                    parameter.data = parameter.data[..., sources]
            leaf.ard_num_dims = len(sources)
    for module in reversed(list(kernel.modules())):
        if isinstance(module, kernels.ScaleKernel):  # A scale picks the columns for the kernel within it.
            module.active_dims = module.base_kernel.active_dims


def scaled_columns(kernel: kernels.Kernel, encoding: Encoding) -> Tensor:
    """Flag the numbers and the dates, but for those that some kernel needs in the user's own units."""
    flags = torch.zeros(len(encoding.names), dtype=torch.bool, device="cpu")
    flags[[column.positions[0] for column in encoding.columns if column.kind != "category"]] = True
    holder = torch.nn.ModuleList([kernel])
    for module, columns in kernel_columns(holder, torch.arange(len(flags), device="cpu")):
        if isinstance(module, kernels.Kernel) and _needs_own_units(module, len(columns)):
            flags[columns] = False
    return flags


@torch.no_grad()
def _needs_own_units(kernel: kernels.Kernel, columns: int) -> bool:
    """Say whether a kernel has a period or reads codes, or is one that we do not know and may depend on the origin."""
    has_waves = stock.inherited_entry(kernel).lengths.keys() & {"raw_period_length", "raw_mixture_means"}
    if has_waves or isinstance(kernel, kernels.IndexKernel):
        return True
    if stock.entry_of(kernel) is not UNKNOWN or any(kernel.sub_kernels()):
        return False
    if not kernel.has_lengthscale:
        return True
    x = torch.linspace(0.1, 0.9, 2 * columns, device="cpu").view(2, columns).to(kernel.raw_lengthscale)
    here, there = (to_dense(kernel.forward(own, own)) for own in (x, x + 1))
    return not torch.allclose(here, there, rtol=1e-3)
