"""Points for unknown kernels, from the correlations that the kernel itself gives.

As in ``points``, squared distances are roughly −2 log correlation.
"""

from __future__ import annotations

from collections.abc import Callable

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from ..runtime.mappings import Keywords
from ..runtime.process import muted
from ..runtime.shadow import shadow
from . import stationary
from .builder import entries_of
from .centring import centre_kernels
from .lengthscales import inverse_lengthscales
from .points import LEAST_CORRELATION, category_points, side_by_side, unsigned_correlation

MOST_CATEGORIES = 1000
ROUNDING = 1e-12  # A fall in correlation below this may be mere rounding.


def measured_points(kernel: Kernel, x: Tensor, params: Keywords) -> tuple[Tensor, float]:
    """Measure the points and the variance of any kernel, by moving one row along each column of the data."""
    twin = centre_kernels(shadow(kernel))
    middle = x.shape[-2] // 2
    base = x[..., middle : middle + 1, :]

    def along(column: int, values: Tensor) -> Tensor:
        """Compute the covariance of copies of the base row that hold these values in one column."""
        rows = base.expand(*base.shape[:-2], len(values), -1).clone()
        rows[..., column] = values.to(x.dtype)
        covariance = entries_of(twin, rows, rows, params)
        if covariance.shape[-1] != len(values):
            raise ValueError("the kernel has several outputs for each row")
        return covariance

    try:
        with muted():
            columns = [_column_points(along, i, x[..., i : i + 1]) for i in range(x.shape[-1])]
            variance = entries_of(twin, base, base, params).abs().mean().item()
    except (RuntimeError, ValueError, IndexError, AssertionError):  # The kernel takes only the rows that it knows.
        return stationary.centred(x) * inverse_lengthscales(kernel, x.double()), 1.0
    columns = [points for points in columns if points.any()]
    if not columns:
        return x[..., :0].double(), variance
    return side_by_side(columns), variance


def _column_points(along: Callable[[int, Tensor], Tensor], column: int, values: Tensor) -> Tensor:
    """Turn one column into coordinates, by probing how the kernel's correlation falls along it."""
    low = values.min().double()
    span = values.max().double() - low
    if not span > 0:
        return torch.zeros_like(values, dtype=torch.float64)
    if (values == values.long()).all():
        levels, index = values.unique(return_inverse=True)
        # A kernel of categories sees no difference between a quarter and a half of a step; a smooth one does.
        near = unsigned_correlation(along(column, low + low.new_tensor([0, 0.25, 0.45])))
        is_discrete = not values.is_floating_point() or (near[..., 0, 1] == near[..., 0, 2]).all()
        if is_discrete and len(levels) <= MOST_CATEGORIES:
            return category_points(along(column, levels), index)
    # Rates are read where the correlation first falls to that of one lengthscale, or else at the widest step.
    steps = span * 2 ** torch.linspace(-30, 0, 121, dtype=torch.float64, device=values.device)
    correlation = unsigned_correlation(along(column, low + torch.nn.functional.pad(steps, (1, 0))))[..., 0, 1:]
    squares = -2 * correlation.clamp(LEAST_CORRELATION, 1).log()
    crossing = ((squares < 1).long().cumprod(-1).sum(-1, keepdim=True)).clamp_max(len(steps) - 1)
    reached = squares.gather(-1, crossing)
    rate = torch.where(reached > ROUNDING, reached.sqrt(), 0) / steps[crossing]
    return stationary.centred(values) * rate.unsqueeze(-1)
