"""The two log densities that models are trained on, with their gradients, in NumPy and in one buffer.

Let Σ be the covariance, r the targets less their mean and F a basis of the trend. Q is Σ⁻¹ or, with a trend,
Σ⁻¹ − Σ⁻¹F(FᵀΣ⁻¹F)⁻¹FᵀΣ⁻¹, and α is Q r. Batch dimensions lead. Where Σ is not positive definite, the value is NaN.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from . import lapack
from .triangular import slices

# A temporary array holds at most this many entries. A larger one would leave the cache, and cost page faults each time.
IN_CACHE = 2**15
MIRRORED = 64  # A triangle is transposed in tiles with this side.
_BELOW = np.tri(MIRRORED, k=-1, dtype=bool)
LOG_2PI = math.log(2 * math.pi)


class Folds(NamedTuple):
    """Folds that are padded to one size: their rows ``(folds, size)`` and, if any is padding, which are real."""

    rows: np.ndarray
    real: np.ndarray | None


class Likelihood:
    """The log likelihood or, with a trend, the restricted one.

    Args:
        upper: Holds the upper triangle of Σ, and is overwritten.
        residual, basis: r, ``(..., n, 1)``, and F, ``(..., n, p)``, both with the batch shape of Σ.

    Attributes:
        diagonal, pivots, solves: The diagonal of Σ, the squared diagonal of its factor, and Σ⁻¹r. The check of rounding
            reads them.
    """

    def __init__(self, upper: np.ndarray, residual: np.ndarray, basis: np.ndarray | None) -> None:
        self._buffer = upper
        self.diagonal = upper.diagonal(0, -2, -1).copy()
        lapack.factorise_(upper)
        self.pivots = np.square(upper.diagonal(0, -2, -1))
        logdet = np.log(self.pivots).sum(-1)
        solved = lapack.solve(upper, residual if basis is None else np.concatenate([residual, basis], -1))
        self.solves = self._alpha = solved[..., :1]
        self._trend = solved[..., 1:]  # This is V, where the trend subtracts V Vᵀ from the inverse.
        if basis is not None:
            root = lapack.inverse_factors(_transposed(basis) @ self._trend)
            self._trend = self._trend @ _transposed(root)
            self._alpha = self.solves - self._trend @ (_transposed(self._trend) @ residual)
            logdet = logdet - 2 * np.log(root.diagonal(0, -2, -1)).sum(-1)
        freedom = upper.shape[-1] - self._trend.shape[-1]
        self.value = -0.5 * ((residual * self._alpha).sum((-2, -1)) + logdet + freedom * LOG_2PI)

    def gradients(self) -> tuple[np.ndarray, Iterator[np.ndarray]]:
        """Give the gradient on r, and −2 times that on Σ in bands of columns down to the diagonal. Call it once."""
        lapack.invert_(self._buffer)
        lapack.subtract_squares_(self._buffer, np.concatenate([self._alpha, self._trend], -1))
        return -self._alpha, iter([self._buffer])


class FoldDensity(Likelihood):
    """The sum over disjoint folds I of the log density of each given all other rows.

    With Q[I] = L Lᵀ, a fold has the whitened residual w = L⁻¹α[I] and the residual e = L⁻ᵀw. The gradient on Σ is
    sym(Q e αᵀ) − ½ Q W Q, where W has the blocks Q[I]⁻¹ + e eᵀ. These are RᵀR for R = L⁻¹ + w eᵀ / (1 + √(1 + wᵀw)), so
    Q Rᵀ can take the place of Q in the buffer, and Q W Q is its product with its own transpose.
    """

    def __init__(
        self, upper: np.ndarray, residual: np.ndarray, basis: np.ndarray | None, folds: Sequence[Folds]
    ) -> None:
        super().__init__(upper, residual, basis)
        lapack.invert_(upper)
        if basis is not None:
            lapack.subtract_squares_(upper, self._trend)
        _mirror_(upper)
        self._folds = folds
        self._whitened = list(map(self._whiten, folds))
        count = sum(index.size if real is None else np.count_nonzero(real) for index, real in folds)
        squares = sum(np.square(white).sum((-3, -2, -1)) for _, white in self._whitened)
        logdet = sum(2 * np.log(root.diagonal(0, -2, -1)).sum((-2, -1)) for root, _ in self._whitened)
        self.value = -0.5 * (squares + logdet + count * LOG_2PI)

    def _whiten(self, folds: Folds) -> tuple[np.ndarray, np.ndarray]:
        """Give L⁻¹ and w. Padding has the precision 1 and no residual."""
        index, real = folds
        blocks = self._buffer[..., index[:, :, None], index[:, None, :]]
        alpha = self._alpha[..., index, :]
        if real is not None:
            blocks = np.where(real[:, :, None] & real[:, None, :], blocks, np.eye(index.shape[1], dtype=blocks.dtype))
            alpha = alpha * real[:, :, None]
        root = lapack.inverse_factors(blocks)
        return root, root @ alpha

    def gradients(self) -> tuple[np.ndarray, Iterator[np.ndarray]]:
        errors = np.zeros(self._alpha.shape, self._alpha.dtype)
        for (index, real), (root, white) in zip(self._folds, self._whitened, strict=True):
            own = _transposed(root) @ white
            chosen = slice(None) if real is None else real.ravel()
            errors[..., index.ravel()[chosen], :] = own.reshape(*own.shape[:-3], -1, 1)[..., chosen, :]
            shrunk = white / (1 + np.sqrt(1 + np.square(white).sum(-2, keepdims=True)))
            root += shrunk * _transposed(own)  # This turns L⁻¹ into R.
        on_residual = -(self._buffer @ errors)
        n = self._buffer.shape[-1]
        largest = max(index.shape[1] for index, _ in self._folds)
        for rows in slices(0, n, max(IN_CACHE // n, largest // 4, 1)):  # Large folds need more rows for a fast product.
            self._weigh_(self._buffer[..., rows, :])
        return on_residual, self._bands(on_residual)

    def _weigh_(self, rows: np.ndarray) -> None:
        """Turn some rows of Q into those of Q Rᵀ. The order of the columns does not matter, and spare ones get 0."""
        parts = []
        for (index, real), (root, _) in zip(self._folds, self._whitened, strict=True):
            by_fold = rows.take(index, -1).swapaxes(-2, -3)
            if real is not None:
                by_fold *= real[:, None, :]
            product = _products(by_fold, root).swapaxes(-2, -3).reshape(*rows.shape[:-1], -1)
            parts.append(product if real is None else product.compress(real.ravel(), -1))
        width = sum(part.shape[-1] for part in parts)
        np.concatenate(parts, -1, out=rows[..., :width])
        rows[..., width:] = 0

    def _bands(self, on_residual: np.ndarray) -> Iterator[np.ndarray]:
        left = np.concatenate([on_residual, self._alpha], -1)
        right = np.concatenate([self._alpha, on_residual], -1)
        *batch, n, _ = self._buffer.shape
        width = 256 if n > 1024 else 128  # Wider bands multiply faster, but spend more on the lower triangle.
        space = np.empty(math.prod(batch) * n * min(n, width), self._buffer.dtype)  # It is reused, to save page faults.
        for columns in slices(0, n, width):
            shape = (*batch, columns.stop, columns.stop - columns.start)
            band = space[: math.prod(shape)].reshape(shape)
            np.matmul(left[..., : columns.stop, :], _transposed(right[..., columns, :]), out=band)
            lapack.add_products_(band, self._buffer[..., : columns.stop, :], self._buffer[..., columns, :])
            yield band


def _products(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Give ``left rightᵀ`` for square matrices on the right, by the way that suits their size."""
    if right.shape[-1] == 1:
        return left * right
    if right.shape[-1] <= lapack.LOOPED:
        return left @ _transposed(right)
    out = np.empty(left.shape, left.dtype)
    lapack.add_products_(out, left, right, kept=0.0)
    return out


def _mirror_(upper: np.ndarray) -> None:
    """Copy the upper triangle to the lower one, by tiles that stay in the cache."""
    for rows in slices(0, upper.shape[-1], MIRRORED):
        corner = upper[..., rows, rows]
        np.copyto(corner, _transposed(corner), where=_BELOW[: corner.shape[-1], : corner.shape[-1]])
        for columns in slices(0, rows.start, MIRRORED):
            upper[..., rows, columns] = _transposed(upper[..., columns, rows])


def _transposed(matrices: np.ndarray) -> np.ndarray:
    return matrices.swapaxes(-1, -2)
