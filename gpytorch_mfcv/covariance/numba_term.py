"""One term of a :data:`ProductSum`, for the compiled loops over neighbourhoods. Only they import this file.

It works on ``LANES`` entries at a time, with the entry as the innermost index, so that the compiler vectorises it.
Their number is read from an array's shape: a loop of a known length would be unrolled, and not vectorised.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numba.core import cgutils
from numba.extending import intrinsic
from numpy import ndarray as Array

from ..runtime.compiler import LANES
from .product_sum import FARTHEST, RBF_RATE, matern_polynomial, matern_rate

TAYLOR = tuple(1 / math.factorial(k) for k in range(13, -1, -1))
LOG_2_HIGH, LOG_2_LOW = 0.6931471803691238, 1.9082149292705877e-10
OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}, "no_cfunc_wrapper": True, "_nrt": False}
within_loops = numba.njit(no_cpython_wrapper=True, **OPTIONS)
_polynomial = within_loops(matern_polynomial)
_rate = within_loops(matern_rate)


@intrinsic
def lanes(_: object) -> tuple[object, Callable[..., object]]:
    """Give room for one number in each lane. It is on the stack, so the compiler knows that nothing overlaps it."""

    def generate(context: Any, builder: Any, *_: object) -> object:
        return cgutils.alloca_once(builder, context.get_value_type(numba.float64), LANES)

    return numba.types.CPointer(numba.float64)(), generate


@within_loops
def _decay(x: float) -> float:
    """Give exp(−x) as 2⁻ᵏ times a polynomial, since the compiler cannot vectorise a call to ``exp``."""
    x = 600.0 if x > 600.0 else x
    k = np.int32(x * 1.4426950408889634 + 0.5)
    rest = (k * LOG_2_HIGH - x) + k * LOG_2_LOW
    series = 0.0
    for coefficient in TAYLOR:
        series = series * rest + coefficient
    return series * np.int64((1023 - k) << 52).view(np.float64)


@within_loops
def correlate(x: Array, i: int, j: int, factors: Array, with_rates: bool, out: Array) -> None:
    """Put a term's correlation of rows i and j of x into ``out[0]`` and, if asked, its factors' rates after that.

    Args:
        x: ``(rows, columns, LANES)``.
        factors: Each factor's first column, the column after its last, and its ν.
    """
    width = x.shape[2]
    squares, exponent, product = lanes(), lanes(), lanes()
    for q in range(width):
        product[q] = 1.0
        exponent[q] = 0.0
    for f in range(len(factors)):
        nu = factors[f, 2]
        rates = out[1 + f]
        for q in range(width):
            squares[q] = 0.0
        for d in range(np.uint64(factors[f, 0]), np.uint64(factors[f, 1])):
            for q in range(width):
                lag = x[i, d, q] - x[j, d, q]
                squares[q] += lag * lag
        if nu == math.inf:
            for q in range(width):
                exponent[q] += squares[q]
                rates[q] = RBF_RATE
            continue
        for q in range(width):
            square = FARTHEST if squares[q] > FARTHEST else squares[q]
            r = math.sqrt(square)
            polynomial = _polynomial(r, square, nu)
            exponent[q] += r
            product[q] *= polynomial
            if with_rates:
                rates[q] = _rate(r, square, polynomial, nu)
    for q in range(width):
        out[0, q] = product[q] * _decay(exponent[q])
