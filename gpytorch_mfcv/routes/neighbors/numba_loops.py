"""The loops of ``compiled``. Only ``compiler`` imports this file, and only if Numba is installed.

Each works on ``LANES`` queries at a time, with the query as the innermost index, so that the compiler vectorises
it and all stays in the cache. The kernel is a sum of terms: term t has the scale ``scales[t]``, the smoothness
``nus[t]``, and the columns ``edges[t]`` to ``edges[t + 1]`` of the points. The algebra is that of ``local_kriging``.

Allocations and NumPy's functions each take Numba longer to compile than a whole loop, so there are none here. The
caller gives the memory to work in: see ``Scratch`` in ``compiled``.
"""

from __future__ import annotations

import math

import numba
import numpy as np
from numpy import ndarray as Array

from .compiler import LANES

TAYLOR = tuple(1 / math.factorial(k) for k in range(13, -1, -1))
LOG_2_HIGH, LOG_2_LOW = 0.6931471803691238, 1.9082149292705877e-10
OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}, "no_cfunc_wrapper": True, "_nrt": False}
_KERNEL = "f8[:, ::1], f8[::1], f8[::1], i8[::1], i4[:, ::1]"
_SCRATCH = "f8[:, :, ::1], f8[:, :, ::1], f8[:, :, ::1], f8[:, ::1], i8[::1]"
SIGNATURES = {
    "forward": f"void({_KERNEL}, f8[:, ::1], f8[:, :, ::1], {_SCRATCH}, f8[:, :, ::1])",
    "backward": f"void({_KERNEL}, f8[:, ::1], f8[:, :, ::1], {_SCRATCH}, f8[:, ::1], f8[:, ::1])",
}
_compile = numba.njit(no_cpython_wrapper=True, **OPTIONS)


@_compile
def _decay(work: Array, bits: Array) -> None:
    """exp(−r) as 2⁻ᵏ times a polynomial, since the compiler cannot vectorise a call to ``exp``."""
    out, r, powers = work[0], work[2], work[-1]
    for q in range(LANES):
        x = 700.0 if r[q] > 700.0 else r[q]
        k = np.int32(x * 1.4426950408889634 + 0.5)
        rest = (k * LOG_2_HIGH - x) + k * LOG_2_LOW
        value = 0.0
        for coefficient in TAYLOR:
            value = value * rest + coefficient
        out[q] = value
        bits[q] = np.int64(1023 - k) << 52
    for q in range(LANES):
        out[q] *= powers[q]


@_compile
def _correlation(x: Array, i: int, j: int, first: int, last: int, nu: float, work: Array, bits: Array) -> None:
    """Of rows i and j into ``work[0]``, and its derivative by row i's point, over the lag, into ``work[1]``."""
    value = work[0]
    slope = work[1]
    r = work[2]
    for q in range(LANES):
        r[q] = 0.0
    for d in range(first, last):
        for q in range(LANES):
            r[q] += (x[i, d, q] - x[j, d, q]) * (x[i, d, q] - x[j, d, q])
    if nu < 3:
        for q in range(LANES):
            r[q] = math.sqrt(r[q])
    _decay(work, bits)
    if nu > 3:
        for q in range(LANES):
            slope[q] = -2 * value[q]
    elif nu > 2:
        for q in range(LANES):
            slope[q] = (1 + r[q]) * value[q] * (-1 / 3)
            value[q] *= 1 + r[q] + r[q] * r[q] * (1 / 3)
    elif nu > 1:
        for q in range(LANES):
            slope[q] = -value[q]
            value[q] *= 1 + r[q]
    else:
        for q in range(LANES):
            slope[q] = -value[q] / r[q] if r[q] > 0 else 0.0


@_compile
def _gather(source: Array, index: Array, start: int, out: Array, by_row: Array) -> None:
    """To ``(size, any, LANES)``. Spare lanes repeat the last query, and padding repeats its own cell.

    ``by_row[0]`` gets 0 for padding, and otherwise 1.
    """
    for q in range(LANES):
        line = index[start + q if start + q < len(index) else -1]
        for i in range(len(line)):
            by_row[0, i, q] = line[i] >= 0
            cell = line[i] if line[i] >= 0 else line[-1]
            for d in range(source.shape[1]):
                out[i, d, q] = source[cell, d]


@_compile
def _factorise(
    table: Array, scales: Array, nus: Array, edges: Array, factor: Array, by_row: Array, work: Array, bits: Array
) -> None:
    """Row by row. The points are followed in ``table`` by the noise."""
    real, inverses, entry = by_row[0], by_row[1], work[3]
    for i in range(len(table)):
        for j in range(i + 1):
            for q in range(LANES):
                entry[q] = 0.0
            for t in range(len(scales)):
                _correlation(table, i, j, edges[t], edges[t + 1], nus[t], work, bits)
                for q in range(LANES):
                    entry[q] += scales[t] * work[0, q] * real[i, q] * real[j, q]
            for k in range(j):
                for q in range(LANES):
                    entry[q] -= factor[i, k, q] * factor[j, k, q]
            if j < i:
                for q in range(LANES):
                    factor[i, j, q] = entry[q] * inverses[j, q]
        for q in range(LANES):
            factor[i, i, q] = math.sqrt(entry[q] + (table[i, edges[-1], q] if real[i, q] else 1.0))
            inverses[i, q] = 1 / factor[i, i, q]


@_compile
def _remove_trend(white: Array, work: Array) -> None:
    """Gram and Schmidt's method on the neighbours' rows, of the whitened weights, the targets and then the basis."""
    last = len(white) - 1
    norm, share = work[0], work[1]
    for c in range(white.shape[1] - 1, 1, -1):
        for other in range(c, 0, -1):
            for q in range(LANES):
                share[q] = 0.0
            for i in range(last):
                for q in range(LANES):
                    share[q] += white[i, c, q] * white[i, other, q]
            if other == c:
                for q in range(LANES):
                    norm[q] = 1 / share[q]
                continue
            for i in range(last + 1):
                for q in range(LANES):
                    white[i, other, q] -= white[i, c, q] * share[q] * norm[q]
        for i in range(last):
            for q in range(LANES):
                white[i, 0, q] -= white[i, c, q] * white[last, c, q] * norm[q]


def forward(
    data: Array,
    scales: Array,
    nus: Array,
    edges: Array,
    index: Array,
    answers: Array,
    kept: Array,
    table: Array,
    solved: Array,
    by_row: Array,
    work: Array,
    bits: Array,
    factor: Array,
) -> None:
    """
    Args:
        data: For each cell its basis of the trend, its point, its noise and its target.
        answers: Gets each query's residual, its variance and the amplification of rounding.
        kept: Gets v and a, ``(queries, size, 2)``, unless it is empty.
    """
    size = index.shape[1]
    real = by_row[0]
    signal = 0.0
    for scale in scales:
        signal += scale
    for start in range(0, len(index), LANES):
        _gather(data, index, start, table, by_row)
        _factorise(table, scales, nus, edges, factor, by_row, work, bits)
        for i in range(size):
            for q in range(LANES):
                solved[i, 0, q] = 0.0
            for c in range(1, 2 + edges[0]):
                source = data.shape[1] - 1 if c == 1 else c - 2
                for q in range(LANES):
                    solved[i, c, q] = table[i, source, q] * real[i, q]
                for k in range(i):
                    for q in range(LANES):
                        solved[i, c, q] -= factor[i, k, q] * solved[k, c, q]
                for q in range(LANES):
                    solved[i, c, q] /= factor[i, i, q]
        for q in range(LANES):
            solved[-1, 0, q] = 1.0
        _remove_trend(solved, work)
        count = LANES if start + LANES < len(index) else len(index) - start
        for q in range(count):
            deviation = factor[-1, -1, q]
            variance = 0.0
            for i in range(size):
                solved[i, 0, q] *= deviation
                variance += solved[i, 0, q] * solved[i, 0, q]
            answers[start + q, 0] = solved[-1, 1, q] * deviation
            answers[start + q, 1] = variance
            solved[-1, 1, q] = 0.0
        for i in range(size - 1, -1, -1):
            for c in range(2):
                for q in range(LANES):
                    solved[i, c, q] /= factor[i, i, q]
                for k in range(i):
                    for q in range(LANES):
                        solved[k, c, q] -= factor[i, k, q] * solved[i, c, q]
        for q in range(count):
            worst = load = 0.0
            for i in range(size):
                if len(kept):
                    kept[start + q, i, 0] = solved[i, 0, q]
                    kept[start + q, i, 1] = solved[i, 1, q]
                diagonal = (signal + table[i, -2, q]) * real[i, q]
                inflation = diagonal / (factor[i, i, q] * factor[i, i, q])
                worst = inflation if inflation > worst else worst
                load += 6 * solved[i, 1, q] * solved[i, 1, q] * diagonal + inflation
            answers[start + q, 2] = math.sqrt(worst * load)


def backward(
    data: Array,
    scales: Array,
    nus: Array,
    edges: Array,
    index: Array,
    grad: Array,
    kept: Array,
    table: Array,
    on_table: Array,
    by_row: Array,
    work: Array,
    bits: Array,
    on_data: Array,
    on_scales: Array,
) -> None:
    """Add what a gradient on the residuals and the variances gives ``data`` and, lane by lane, ``scales``."""
    size = index.shape[1]
    v, other = by_row[1], by_row[2]
    for start in range(0, len(index), LANES):
        _gather(data, index, start, table, by_row)
        count = LANES if start + LANES < len(index) else len(index) - start
        for i in range(size):
            for q in range(LANES):
                v[i, q] = other[i, q] = 0.0
            for d in range(data.shape[1]):
                for q in range(LANES):
                    on_table[i, d, q] = 0.0
        for q in range(count):
            for i in range(size):
                v[i, q] = kept[start + q, i, 0]
                other[i, q] = grad[start + q, 1] * v[i, q] - grad[start + q, 0] * kept[start + q, i, 1]
                on_table[i, -2, q] = v[i, q] * other[i, q]
                on_table[i, -1, q] = v[i, q] * grad[start + q, 0]
        for t in range(len(scales)):
            for i in range(size):
                for q in range(LANES):
                    on_scales[t, q] += v[i, q] * other[i, q]
                for j in range(i):
                    _correlation(table, i, j, edges[t], edges[t + 1], nus[t], work, bits)
                    for q in range(LANES):
                        weight = v[i, q] * other[j, q] + v[j, q] * other[i, q]
                        on_scales[t, q] += weight * work[0, q]
                        work[1, q] *= weight * scales[t]
                    for d in range(edges[t], edges[t + 1]):
                        for q in range(LANES):
                            work[2, q] = work[1, q] * (table[i, d, q] - table[j, d, q])
                        for q in range(LANES):
                            on_table[i, d, q] += work[2, q]
                        for q in range(LANES):
                            on_table[j, d, q] -= work[2, q]
        for q in range(count):
            for i in range(size):
                if index[start + q, i] >= 0:
                    for d in range(data.shape[1]):
                        on_data[index[start + q, i], d] += on_table[i, d, q]
