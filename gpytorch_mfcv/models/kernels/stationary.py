"""The RBF and Matérn kernels, in place and with a gradient of few passes."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._support.precision import precise_backward
from ...exact.algebra.symmetric import through
from .product_sum import matern_polynomial

# Rounding leaves a squared distance of 0 below this share of the squared distance from the centre.
ROUNDING = 4e-15


def centred(x: Tensor) -> Tensor:
    """Centre the columns in float64, since float32 would lose the distance between near duplicates."""
    x = x.double()
    return x - x.detach().mean(-2, keepdim=True)


def scaled(x: Tensor, lengthscale: Tensor, nu: float) -> Tensor:
    """Scale the inputs so that the kernel is exp(−r²) if ν is infinite, and otherwise a polynomial times exp(−r)."""
    return x * math.sqrt(0.5 if nu == math.inf else 2 * nu) / lengthscale


def circles(x: Tensor, period: Tensor, radius: Tensor | float) -> Tensor:
    """Wind each column round a circle, giving the cosines of all columns and then their sines."""
    angles = x * (2 * math.pi / period.double())
    return torch.cat([radius * angles.cos(), radius * angles.sin()], -1)


def correlation(left: Tensor, right: Tensor, nu: float, dtype: torch.dtype) -> Tensor:
    """Correlate two sets of scaled inputs. If ``left is right``, the diagonal is exactly 1."""
    return _Correlation.apply(left, None if right is left else right, nu, dtype)


def _centred(left: Tensor, right: Tensor | None) -> tuple[Tensor, Tensor]:
    centre = left.detach().mean(-2, keepdim=True)
    left = left - centre
    return left, left if right is None else right - centre


def squared_distances(left: Tensor, right: Tensor | None, dtype: torch.dtype) -> Tensor:
    a, b = _centred(left, right)
    norms = [x.square().sum(-1, keepdim=True) for x in (a, b)]
    a = torch.cat([-2 * a, norms[0], torch.ones_like(norms[0])], -1)
    squares = (a @ torch.cat([b, torch.ones_like(norms[1]), norms[1]], -1).mT).to(dtype)
    if right is None:
        squares.diagonal(dim1=-2, dim2=-1).zero_()
    return squares


def _smooth(left: Tensor, right: Tensor | None, nu: float, dtype: torch.dtype) -> Tensor:
    """Compute the correlations in plain torch, so that autograd can take higher derivatives."""
    squares = squared_distances(left, right, dtype)
    if nu == math.inf:
        return (-squares).exp()
    r = squares.clamp_min(1e-30).sqrt()
    return (-r).exp() * matern_polynomial(r, squares, nu)


def profile_(squares: Tensor, nu: float, with_slope: bool) -> tuple[Tensor, Tensor]:
    """Overwrite r² to give the correlation and its slope, which is the derivative by r² but for a factor."""
    if nu == math.inf:
        value = squares.neg_().exp_()
        return value, value
    if nu == 2.5:
        r = squares.sqrt()
        decay = r.neg().exp_()
        slope = r.mul_(decay).add_(decay)
        return torch.addcmul(slope, squares, decay, value=1 / 3, out=squares), slope
    if nu == 1.5:
        slope = squares.sqrt_().neg().exp_()
        return squares.mul_(slope).add_(slope), slope
    if not with_slope:
        value = squares.sqrt_().neg_().exp_()
        return value, value
    value = squares.sqrt_().neg().exp_()
    return value, torch.div(value, squares, out=squares).nan_to_num_(math.nan, posinf=0)


def slope_factor(nu: float) -> float:
    """Return the factor that turns the slope times z − z′ into the derivative of the correlation by z."""
    return {math.inf: -2, 2.5: -1 / 3}.get(nu, -1)


class _Correlation(torch.autograd.Function):
    """The Matérn or RBF correlation between two sets of points, with its gradient written out."""

    @staticmethod
    def forward(ctx: Any, left: Tensor, right: Tensor | None, nu: float, dtype: torch.dtype) -> Tensor:
        squares = squared_distances(left, right, dtype).clamp_min_(0)
        if nu == 0.5:  # Its root would turn the rounding between repeated inputs into an error of 1e-8.
            a, _ = _centred(left, None)
            squares.mul_(squares > (ROUNDING * a.square().sum(-1, keepdim=True)).to(dtype))
        value, slope = profile_(squares, nu, any(ctx.needs_input_grad))
        ctx.save_for_backward(left, right, slope)
        ctx.nu = nu
        ctx.dtype = dtype
        return value

    @staticmethod
    @precise_backward
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        left, right, slope = ctx.saved_tensors
        if torch.is_grad_enabled():
            if right is None:
                return *through(lambda x: _smooth(x[0], None, ctx.nu, ctx.dtype), [left], grad), None, None, None
            return *through(lambda x: _smooth(x[0], x[1], ctx.nu, ctx.dtype), [left, right], grad), None, None
        weights = (grad * slope).double()
        factor = slope_factor(ctx.nu)
        a, b = _centred(left, right)
        # A column of ones gives the sums of the weights that Σ_j w_ij (a_i − b_j) needs.
        by_row = weights @ pad(b, (0, 1), value=1.0)
        by_column = (pad(a, (0, 1), value=1.0).mT @ weights).mT
        a_grad, b_grad = (factor * (x * sums[..., -1:] - sums[..., :-1]) for x, sums in ((a, by_row), (b, by_column)))
        return (a_grad + b_grad, None, None, None) if right is None else (a_grad, b_grad, None, None)
