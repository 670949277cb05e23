"""The entries of a :data:`ProductSum`, and the gradient that they pass back, on a CPU and without a graph.

NumPy works through one triangle in tiles that stay in the cache. Arrays broadcast as a formula's tensors do, so batch
members that differ only in their scales share all the work on distances. Call it within ``blas.working()``.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from functools import cache, reduce
from typing import NamedTuple

import numpy as np

from ...exact.algebra.triangular import slices
from .product_sum import FARTHEST, RBF_RATE, ProductSum, matern_polynomial, matern_rate

TILE = 2**15  # With this many entries in a tile, the arrays of a few factors fit in a megabyte of cache.
MOST_KEPT = 2**17  # More entries would leave the cache, and are made again as fast as they are read.
BAND = 64  # A tile has this many columns, which divides the width of every panel.
# A matrix product gives squared distances with an error of about epsilon times the squared distance from 0.
# That matters beyond WIDEST, and for the exponential kernel, which takes the error's root. Then the pairs whose squared
# distance is below the share CLOSE of the largest are taken one by one, which leaves a relative error near 1e-12.
WIDEST, CLOSE = 1e3, 1e-4


class _Tile(NamedTuple):
    """One term's correlations between some rows and columns, and the ``matern_rate`` of each factor if it is wanted."""

    values: np.ndarray
    rates: Sequence[np.ndarray | float]


class Evaluator:
    """The covariances between some points and themselves or, if ``others`` are given, between the two sets.

    Args:
        rows, constants, others: A formula's tensors, as arrays. The work is fastest on points that lie around 0.
        keeps: Whether :meth:`pull_back` will follow :meth:`fill_upper`, so that a few tiles are worth keeping.
    """

    def __init__(
        self,
        terms: ProductSum,
        rows: Sequence[np.ndarray],
        constants: Sequence[np.ndarray],
        others: Sequence[np.ndarray] | None = None,
        keeps: bool = False,
    ) -> None:
        self._terms = terms
        self._constants = constants
        self._scales = [self._product(term.scales) for term in terms]
        self._left = list(map(_Points, rows))
        self._right = self._left if others is None else list(map(_Points, others))
        self._members = max(math.prod(x.shape[:-2]) for x in rows)
        arrays = sum(1 + len(term.factors) for term in terms)
        is_small = self._members * arrays * rows[0].shape[-2] ** 2 // 2 <= MOST_KEPT
        self._kept: dict[tuple[int, int, int], _Tile] | None = {} if keeps and is_small else None
        self._row_sums: list[np.ndarray] = []
        self._scale_grads: list[np.ndarray | float] = [0.0] * len(terms)

    def fill(self, out: np.ndarray) -> None:
        """Write every entry."""
        for columns in slices(0, out.shape[-1], max(BAND, TILE // (self._members * out.shape[-2]))):
            self._fill_band(out, out.shape[-2], columns)

    def fill_upper(self, out: np.ndarray, diagonal: np.ndarray) -> None:
        """Write the upper triangle, and add a diagonal to it. A little of the lower one is written too."""
        n = out.shape[-1]
        for columns in self._bands(0, n):
            self._fill_band(out, columns.stop, columns)
        variance = sum(scale[..., 0] for scale in self._scales)
        np.einsum("...ii->...i", out)[...] = diagonal + variance

    def pull_back(self, gradient: Iterable[np.ndarray], factor: np.ndarray | float = 1.0) -> list[np.ndarray]:
        """Give the gradients on the diagonal, on each row tensor and on each constant. Call it once.

        Args:
            gradient: The gradient on the matrix, as successive bands of columns, each from the first row down to the
                diagonal. Only what lies on or above the diagonal is used, but all that :meth:`fill_upper` writes must
                be finite.
            factor: A factor on that gradient for each batch member, ``(..., 1, 1)``.
        """
        self._row_sums = [np.zeros(points.with_ones.shape) for points in self._left]
        scales = [scale * factor for scale in self._scales]
        diagonals = []
        for panel in gradient:
            stop = panel.shape[-2]
            start = stop - panel.shape[-1]
            diagonals.append(panel[..., start:, :].diagonal(0, -2, -1).copy())
            for columns in self._bands(start, stop):
                band = panel[..., columns.start - start : columns.stop - start]
                for rows in self._heights(columns.stop, columns):
                    for number, scale in enumerate(scales):
                        self._pull_back_tile(number, band[..., rows, :], scale, rows, columns)
        on_diagonal = (np.concatenate(diagonals, -1)[..., None] * factor)[..., 0]
        pairs = zip(self._left, self._row_sums, strict=True)
        on_rows = [2 * (points.given * sums[..., -1:] - sums[..., :-1]) for points, sums in pairs]
        on_constants = [np.zeros(x.shape) for x in self._constants]
        for term, grad in zip(self._terms, self._scale_grads, strict=True):
            for i, position in enumerate(term.scales):
                others = self._product(term.scales[:i] + term.scales[i + 1 :])
                on_constants[position] += sum_to(2 * factor * grad * others, on_constants[position].shape)
        return [on_diagonal, *on_rows, *on_constants]

    def _product(self, positions: Sequence[int]) -> np.ndarray:
        return reduce(np.multiply, [self._constants[i] for i in positions]) if positions else np.ones((1, 1))

    def _bands(self, start: int, stop: int) -> Iterator[slice]:
        """Cut the columns into bands.

        They are wider on a small matrix, where one more tile costs more than it saves.
        """
        return slices(start, stop, 2 * BAND if self._left[0].given.shape[-2] <= 2 * BAND else BAND)

    def _heights(self, stop: int, columns: slice) -> Iterator[slice]:
        """Cut the rows into tiles, at multiples of their width, so that no cut passes through the diagonal."""
        squares = max(1, TILE // (BAND**2 * self._members))
        return slices(0, stop, max(squares * BAND, columns.stop - columns.start))

    def _fill_band(self, out: np.ndarray, stop: int, columns: slice) -> None:
        for rows in self._heights(stop, columns):
            entries = out[..., rows, columns]
            for number, scale in enumerate(self._scales):
                tile = self._tile(number, rows, columns, with_rates=self._kept is not None)
                if self._kept is not None:
                    self._kept[number, rows.start, columns.start] = tile
                if number:
                    entries += tile.values * scale
                else:
                    np.multiply(tile.values, scale, out=entries)

    def _pull_back_tile(
        self, number: int, gradient: np.ndarray, scale: np.ndarray, rows: slice, columns: slice
    ) -> None:
        """Add one tile's share of the gradient. Each entry is counted twice later, so the diagonal is halved."""
        tile = self._kept[number, rows.start, columns.start] if self._kept else self._tile(number, rows, columns, True)
        weights = gradient * tile.values
        if rows.stop == columns.stop:
            width = weights.shape[-1]
            weights[..., -width:, :] *= _upper_half(width)
        self._scale_grads[number] += weights.sum((-2, -1), keepdims=True)
        weights *= scale
        weights = sum_to(weights, tile.values.shape)
        for factor, rate in zip(self._terms[number].factors, tile.rates, strict=True):
            points = self._left[factor.rows].with_ones
            slopes = sum_to(weights, (*points.shape[:-2], *weights.shape[-2:])) * rate
            # Σ_j s_ij (z_i − z_j) needs Σ_j s_ij z_j and, from the column of ones, Σ_j s_ij.
            sums = self._row_sums[factor.rows]
            sums[..., rows, :] += slopes @ points[..., columns, :]
            sums[..., columns, :] += slopes.swapaxes(-1, -2) @ points[..., rows, :]

    def _tile(self, number: int, rows: slice, columns: slice, with_rates: bool) -> _Tile:
        """Evaluate one term on a block of rows and columns, with each factor's rate if the gradient needs it."""
        term = self._terms[number]
        exponents, polynomials = [], []
        rates: list[np.ndarray | float] = []
        for position, nu in term.factors:
            squares = _squared_distances(self._left[position], self._right[position], rows, columns, nu)
            if nu == math.inf:
                exponents.append(squares)
                rates.append(RBF_RATE)
                continue
            r = np.sqrt(squares)
            exponents.append(r)
            polynomials.append(polynomial := matern_polynomial(r, squares, nu))
            if with_rates:
                rates.append(matern_rate(r, squares, polynomial, nu))
        values = reduce(np.add, exponents)
        np.exp(np.negative(values, out=values), out=values)
        for polynomial in polynomials:
            values *= polynomial
        return _Tile(values, rates)


class _Points:
    """One row tensor. The product of ``as_left`` and ``as_right`` holds squared distances."""

    def __init__(self, given: np.ndarray) -> None:
        self.given = given
        *batch, n, width = given.shape
        self.as_left = np.empty((*batch, n, width + 2))
        self.as_right = np.empty((*batch, width + 2, n))
        self.with_ones = self.as_left[..., :-1]
        norms = np.square(given) @ np.ones(width)
        self.as_left[..., :width] = given
        np.multiply(given.swapaxes(-1, -2), -2.0, out=self.as_right[..., :width, :])
        self.as_left[..., -1] = self.as_right[..., -2, :] = norms
        self.as_left[..., -2] = self.as_right[..., -1, :] = 1.0
        self.reach = norms.max()


def _squared_distances(left: _Points, right: _Points, rows: slice, columns: slice, nu: float) -> np.ndarray:
    squares = left.as_left[..., rows, :] @ right.as_right[..., columns]
    reach = max(left.reach, right.reach)
    if nu > 1 and not reach > WIDEST:
        return np.abs(squares, out=squares)  # Rounding may have made one negative.
    close = np.flatnonzero(squares <= CLOSE * reach)
    *member, row, column = np.unravel_index(close, squares.shape)
    lags = left.given[(*member, rows.start + row)] - right.given[(*member, columns.start + column)]
    squares.put(close, np.einsum("ij,ij->i", lags, lags))
    return np.minimum(squares, FARTHEST, out=squares)


@cache
def _upper_half(size: int) -> np.ndarray:
    return np.triu(np.ones((size, size))) - np.eye(size) / 2


def sum_to(values: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Sum over the dimensions along which an array of this shape would be broadcast."""
    if values.size == math.prod(shape):
        return values.reshape(shape)
    padded = (1,) * (values.ndim - len(shape)) + shape
    return values.sum(tuple(i for i, size in enumerate(padded) if size == 1)).reshape(shape)
