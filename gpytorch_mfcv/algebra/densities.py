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
    """The sum over disjoint folds I of the log density of each given all other rows, beside the likelihood.

    With Q[I] = L Lᵀ, a fold has the whitened residual w = L⁻¹α[I] and the residual e = L⁻ᵀw. The gradient of the sum on
    Σ is sym(Q e αᵀ) − ½ Q W Q, where W has the blocks Q[I]⁻¹ + e eᵀ. That of the likelihood is ½ (α αᵀ − Q).

    Attributes:
        of_folds: The sum. ``value`` is the likelihood.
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
        self.of_folds = -0.5 * (squares + logdet + count * LOG_2PI)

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

    def weighted_gradients(self, of_folds: np.ndarray, of_all: np.ndarray) -> tuple[np.ndarray, Iterator[np.ndarray]]:
        """Give what :meth:`gradients` gives, for a weighted sum of both densities. The weights are ``(..., 1, 1)``."""
        errors = np.zeros(self._alpha.shape, self._alpha.dtype)
        blocks = []
        for folds, (root, white) in zip(self._folds, self._whitened, strict=True):
            own = _transposed(root) @ white
            _scatter_(errors, folds, own)
            block = _squared(root)
            block += own * _transposed(own)
            block *= of_folds[..., None] if folds.real is None else of_folds[..., None] * folds.real[:, None, :]
            blocks.append(block)
        on_residual = -of_folds * (self._buffer @ errors) - of_all * self._alpha
        return on_residual, self._bands(blocks, on_residual + of_all / 2 * self._alpha, of_all)

    def _bands(self, blocks: list[np.ndarray], beside_alpha: np.ndarray, of_all: np.ndarray) -> Iterator[np.ndarray]:
        """Yield the bands of Q (W Q + b I) + u αᵀ + α uᵀ, for the blocks of W, the vector u and the weight b."""
        left = np.concatenate([beside_alpha, self._alpha], -1)
        right = np.concatenate([self._alpha, beside_alpha], -1)
        *batch, n, _ = self._buffer.shape
        width = 256 if n > 2000 else 128  # Wider bands multiply faster, but spend more on the lower triangle.
        space = np.empty((2, math.prod(batch) * n * min(n, width)), self._buffer.dtype)  # Reuse saves page faults.
        for columns in slices(0, n, width):
            size = columns.stop - columns.start
            weighted = _shaped(space[0], *batch, n, size)
            self._weigh_(weighted, blocks, columns)
            np.einsum("...ii->...i", weighted[..., columns, :])[...] += of_all[..., 0]
            band = _shaped(space[1], *batch, columns.stop, size)
            np.matmul(left[..., : columns.stop, :], _transposed(right[..., columns, :]), out=band)
            lapack.add_products_(band, self._buffer[..., : columns.stop, :], weighted)
            yield band

    def _weigh_(self, out: np.ndarray, blocks: list[np.ndarray], columns: slice) -> None:
        """Write some columns of W Q, for a few folds at a time."""
        out.fill(0)
        for (index, real), block in zip(self._folds, blocks, strict=True):
            for some in slices(0, len(index), max(1, IN_CACHE // (index.shape[1] * out.shape[-1]))):
                product = _products(block[..., some, :, :], self._buffer[..., index[some], columns])
                _scatter_(out, Folds(index[some], None if real is None else real[some]), product)


def _squared(root: np.ndarray) -> np.ndarray:
    """Give Tᵀ T for lower triangular matrices T, which may be overwritten."""
    if root.shape[-1] <= lapack.LOOPED:
        return _products(_transposed(root), root)
    lapack.square_(root)
    _mirror_(_transposed(root))
    return root


def _shaped(space: np.ndarray, *shape: int) -> np.ndarray:
    return space[: math.prod(shape)].reshape(shape)


def _scatter_(out: np.ndarray, folds: Folds, by_fold: np.ndarray) -> None:
    """Write ``(..., folds, size, any)`` to the folds' rows of ``(..., n, any)``."""
    if folds.real is None:
        out[..., folds.rows, :] = by_fold
    else:
        out[..., folds.rows[folds.real], :] = by_fold[..., folds.real, :]


def _products(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Give ``left @ right`` for square matrices on the left, by the way that suits their size."""
    if left.shape[-1] == 1:
        return left * right
    if left.shape[-1] <= lapack.LOOPED:
        return left @ right
    out = np.empty(right.shape, right.dtype)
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
