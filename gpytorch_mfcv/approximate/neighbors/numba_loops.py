"""The loops of ``compiled``, and the term of a kernel that they call. Only ``compiler`` imports this file.

Each works on ``LANES`` queries at a time, with the query as the innermost index, so that the compiler vectorises it and
all stays in the cache. Their number is read from an array's shape: a loop of a known length would be unrolled, and not
vectorised.

Term t of the kernel has the scale ``scales[t]``, and the ``factors`` from ``edges[t]`` to ``edges[t + 1]``. The algebra
is that of ``local_kriging``.

Allocations and NumPy's functions each take Numba longer to compile than a whole loop, so there are none here. The
caller gives the memory to work in: see ``Scratch`` in ``compiled``.
"""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numba.core import cgutils
from numba.extending import intrinsic
from numpy import ndarray as Array

from ..._support.compiler import LANES
from ...models.kernels.product_sum import FARTHEST, RBF_RATE, matern_polynomial, matern_rate

TAYLOR = tuple(1 / math.factorial(k) for k in range(13, -1, -1))
LOG_2_HIGH, LOG_2_LOW = 0.6931471803691238, 1.9082149292705877e-10
OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}, "no_cfunc_wrapper": True, "_nrt": False}
within_loops = numba.njit(no_cpython_wrapper=True, **OPTIONS)
_polynomial = within_loops(matern_polynomial)
_rate = within_loops(matern_rate)

_KERNEL = "f8[:, ::1], f8[::1], f8[:, ::1], i8[::1], i4[:, ::1]"
_SCRATCH = "f8[:, :, ::1], f8[:, :, ::1], f8[:, :, ::1], f8[:, ::1]"
SIGNATURES = {
    "forward": f"void({_KERNEL}, f8[:, ::1], f8[:, :, ::1], {_SCRATCH}, f8[:, :, ::1])",
    "backward": f"void({_KERNEL}, f8[:, ::1], f8[:, :, ::1], {_SCRATCH}, f8[:, ::1], f8[:, ::1])",
}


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


OTHER_FILES = [inspect.getfile(matern_rate)]


@within_loops
def _gather(source: Array, index: Array, start: int, out: Array, by_row: Array) -> None:
    """Copy each query's rows to ``(size, any, LANES)``. Spare lanes repeat the last query, and padding its own cell.

    ``by_row[0]`` gets 0 for padding, and otherwise 1.
    """
    for q in range(out.shape[2]):
        line = index[start + q if start + q < len(index) else -1]
        for i in range(len(line)):
            by_row[0, i, q] = line[i] >= 0
            cell = line[i] if line[i] >= 0 else line[-1]
            for d in range(source.shape[1]):
                out[i, d, q] = source[cell, d]


@within_loops
def _factorise(
    table: Array, scales: Array, factors: Array, edges: Array, lower: Array, by_row: Array, term: Array
) -> None:
    """Make the Cholesky factors row by row. ``by_row[2]`` gets the diagonal of the covariances."""
    width = table.shape[2]
    real, inverses, diagonal = by_row[0], by_row[1], by_row[2]
    entry = lanes()
    signal = 0.0
    for scale in scales:
        signal += scale
    for i in range(len(table)):
        for j in range(i + 1):
            for q in range(width):
                entry[q] = 0.0
            for t in range(len(scales) if j < i else 0):
                correlate(table, i, j, factors[edges[t] : edges[t + 1]], False, term)
                scale = scales[t]
                for q in range(width):
                    entry[q] += scale * term[0, q] * real[i, q] * real[j, q]
            for k in range(j):
                for q in range(width):
                    entry[q] -= lower[i, k, q] * lower[j, k, q]
            for q in range(width if j < i else 0):
                lower[i, j, q] = entry[q] * inverses[j, q]
        for q in range(width):
            diagonal[i, q] = signal + table[i, -1, q] if real[i, q] else 1.0
            lower[i, i, q] = math.sqrt(entry[q] + diagonal[i, q])
            inverses[i, q] = 1 / lower[i, i, q]


@within_loops
def _remove_trend(white: Array, targets: int) -> None:
    """Apply Gram and Schmidt's method on the neighbours' rows, to the whitened weights, targets and then basis."""
    width = white.shape[2]
    last = len(white) - 1
    norm, share = lanes(), lanes()
    for c in range(white.shape[1] - 1, targets, -1):
        for other in range(c, 0, -1):
            for q in range(width):
                share[q] = 0.0
            for i in range(last):
                for q in range(width):
                    share[q] += white[i, c, q] * white[i, other, q]
            if other == c:
                for q in range(width):
                    norm[q] = 1 / share[q]
                continue
            for i in range(last + 1):
                for q in range(width):
                    white[i, other, q] -= white[i, c, q] * share[q] * norm[q]
        for i in range(last):
            for q in range(width):
                white[i, 0, q] -= white[i, c, q] * white[last, c, q] * norm[q]


def forward(
    data: Array,
    scales: Array,
    factors: Array,
    edges: Array,
    index: Array,
    answers: Array,
    kept: Array,
    table: Array,
    solved: Array,
    by_row: Array,
    term: Array,
    lower: Array,
) -> None:
    """Krige each query.

    Args:
        data: For each cell its targets, its basis of the trend, its points and its noise.
        answers: Gets each query's residuals, its variance and the amplification of rounding.
        kept: Gets v and each target's a, ``(queries, size, 1 + targets)``, unless it is empty.
    """
    size, _, width = table.shape
    targets = answers.shape[1] - 2
    real, inverses, diagonal = by_row[0], by_row[1], by_row[2]
    for start in range(0, len(index), width):
        _gather(data, index, start, table, by_row)
        _factorise(table, scales, factors, edges, lower, by_row, term)
        for i in range(size):
            for q in range(width):
                solved[i, 0, q] = i == size - 1
            for c in range(solved.shape[1] - 1):
                own = solved[i, 1 + c]
                for q in range(width):
                    own[q] = table[i, c, q] * real[i, q]
                for k in range(i):
                    known = solved[k, 1 + c]
                    for q in range(width):
                        own[q] -= lower[i, k, q] * known[q]
                for q in range(width):
                    own[q] *= inverses[i, q]
        _remove_trend(solved, targets)
        count = width if start + width < len(index) else len(index) - start
        for q in range(count):
            deviation = lower[-1, -1, q]
            variance = 0.0
            for i in range(size):
                solved[i, 0, q] *= deviation
                variance += solved[i, 0, q] * solved[i, 0, q]
            answers[start + q, targets] = variance
            for c in range(targets):
                answers[start + q, c] = solved[-1, 1 + c, q] * deviation
                solved[-1, 1 + c, q] = 0.0
        for i in range(size - 1, -1, -1):
            for c in range(1 + targets):
                known = solved[i, c]
                for q in range(width):
                    known[q] *= inverses[i, q]
                for k in range(i):
                    own = solved[k, c]
                    for q in range(width):
                        own[q] -= lower[i, k, q] * known[q]
        for q in range(count):
            worst = inflations = heaviest = 0.0
            for i in range(size):
                inflation = diagonal[i, q] * inverses[i, q] * inverses[i, q]
                worst = inflation if inflation > worst else worst
                inflations += inflation
            for c in range(1 + targets):
                load = 0.0
                for i in range(size):
                    load += solved[i, c, q] * solved[i, c, q] * diagonal[i, q]
                    if len(kept):
                        kept[start + q, i, c] = solved[i, c, q]
                heaviest = load if c and load > heaviest else heaviest
            answers[start + q, -1] = math.sqrt(worst * (6 * heaviest + inflations))


def backward(
    data: Array,
    scales: Array,
    factors: Array,
    edges: Array,
    index: Array,
    grad: Array,
    kept: Array,
    table: Array,
    on_table: Array,
    by_row: Array,
    term: Array,
    on_data: Array,
    on_scales: Array,
) -> None:
    """Add what a gradient on the residuals and the variances gives ``data`` and, lane by lane, ``scales``."""
    size, columns, width = table.shape
    targets = grad.shape[1] - 2
    v, other = by_row[1], by_row[2]
    weight, pull = lanes(), lanes()
    for start in range(0, len(index), width):
        _gather(data, index, start, table, by_row)
        count = width if start + width < len(index) else len(index) - start
        for i in range(size):
            for q in range(width):
                v[i, q] = other[i, q] = 0.0
            for d in range(columns):
                for q in range(width):
                    on_table[i, d, q] = 0.0
        for q in range(count):
            for i in range(size):
                v[i, q] = kept[start + q, i, 0]
                other[i, q] = grad[start + q, targets] * v[i, q]
                for c in range(targets):
                    other[i, q] -= grad[start + q, c] * kept[start + q, i, 1 + c]
                    on_table[i, c, q] = v[i, q] * grad[start + q, c]
                on_table[i, -1, q] = v[i, q] * other[i, q]
        for t in range(len(scales)):
            own = factors[edges[t] : edges[t + 1]]
            scale = scales[t]
            for i in range(size):
                for q in range(width):
                    on_scales[t, q] += v[i, q] * other[i, q]
                for j in range(i):
                    correlate(table, i, j, own, True, term)
                    for q in range(width):
                        weight[q] = (v[i, q] * other[j, q] + v[j, q] * other[i, q]) * term[0, q]
                    for q in range(width):
                        on_scales[t, q] += weight[q]
                    for f in range(len(own)):
                        rates = term[1 + f]
                        for d in range(np.uint64(own[f, 0]), np.uint64(own[f, 1])):
                            for q in range(width):
                                pull[q] = scale * weight[q] * rates[q] * (table[i, d, q] - table[j, d, q])
                            for q in range(width):
                                on_table[i, d, q] += pull[q]
                            for q in range(width):
                                on_table[j, d, q] -= pull[q]
        for q in range(count):
            for i in range(size):
                if index[start + q, i] >= 0:
                    for d in range(columns):
                        on_data[index[start + q, i], d] += on_table[i, d, q]
