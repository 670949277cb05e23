"""The likelihood with its gradient, in NumPy and in one buffer, for a fit that builds no graph.

Let Σ be the covariance, r the targets less their mean and F a basis of the trend. Batch dimensions lead. Where Σ is not
positive definite, the value is NaN.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..algebra import lapack
from ..algebra.triangular import LOG_2PI


class InPlaceLikelihood:
    """The log likelihood or, with a trend, the restricted one.

    Args:
        upper: Holds the upper triangle of Σ, and is overwritten.
        residual, basis: r, ``(..., n, 1)``, and F, ``(..., n, p)``, both with the batch shape of Σ.
    """

    def __init__(self, upper: np.ndarray, residual: np.ndarray, basis: np.ndarray | None) -> None:
        self._buffer = upper
        lapack.factorise_(upper)
        logdet = np.log(np.square(upper.diagonal(0, -2, -1))).sum(-1)
        solved = lapack.solve(upper, residual if basis is None else np.concatenate([residual, basis], -1))
        self._alpha = solved[..., :1]
        self._trend = solved[..., 1:]  # This is V, where the trend subtracts V Vᵀ from the inverse.
        if basis is not None:
            root = lapack.inverse_factors(_transposed(basis) @ self._trend)
            self._trend = self._trend @ _transposed(root)
            self._alpha = self._alpha - self._trend @ (_transposed(self._trend) @ residual)
            logdet = logdet - 2 * np.log(root.diagonal(0, -2, -1)).sum(-1)
        freedom = upper.shape[-1] - self._trend.shape[-1]
        self.value = -0.5 * ((residual * self._alpha).sum((-2, -1)) + logdet + freedom * LOG_2PI)

    def gradients(self) -> tuple[np.ndarray, Iterator[np.ndarray]]:
        """Give the gradient on r, and −2 times that on Σ in bands of columns down to the diagonal. Call it once."""
        lapack.invert_(self._buffer)
        lapack.subtract_squares_(self._buffer, np.concatenate([self._alpha, self._trend], -1))
        return -self._alpha, iter([self._buffer])


def _transposed(matrices: np.ndarray) -> np.ndarray:
    return matrices.swapaxes(-1, -2)
