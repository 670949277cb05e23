"""A solver of S Σ S for a diagonal S, made from any solver of Σ, whose structure S would otherwise hide."""

from __future__ import annotations

import torch
from torch import Tensor

from ..folds.bucket import Bucket
from .solver import EVERY_FOLD, HeldOutBucket, Solver


class RescaledSolver:
    """A solver for the targets S r and the trend S F.

    Args:
        scale: The diagonal of S, ``(..., n)``.
        basis: The trend F, as the inner solver has it.
    """

    def __init__(self, inner: Solver, scale: Tensor, basis: Tensor | None) -> None:
        self._inner = inner
        self._scale = scale
        self._logdet = 2 * scale.log().sum(-1)
        if basis is not None:  # S F must count as orthonormal.
            scaled = basis * scale.unsqueeze(-1)
            self._logdet = self._logdet - torch.logdet(scaled.mT @ scaled)

    def hold_out(self, buckets: list[Bucket]) -> list[HeldOutBucket]:
        return [_Rescaled(part, self._scale) for part in self._inner.hold_out(buckets)]

    def marginal(self) -> tuple[Tensor, Tensor]:
        quadratic, logdet = self._inner.marginal()
        return quadratic, logdet + self._logdet

    def precision(self, cells: Tensor) -> Tensor:
        scale = self._scale[..., cells, None]
        return self._inner.precision(cells) / scale / scale.mT

    def precision_times(self, vectors: Tensor) -> Tensor:
        scale = self._scale.unsqueeze(-1)
        return self._inner.precision_times(vectors / scale) / scale

    def whiten(self, vectors: Tensor) -> Tensor:
        return self._inner.whiten(vectors / self._scale.unsqueeze(-1))


class _Rescaled:
    """The held-out errors of a bucket, with each cell multiplied by its own scale."""

    def __init__(self, inner: HeldOutBucket, scale: Tensor) -> None:
        self._inner = inner
        self.bucket = inner.bucket
        self._scale = scale = inner.bucket.masked(scale[..., inner.bucket.index, None], 1.0)
        self.residuals = inner.residuals * scale
        self.quadratic = inner.quadratic
        self.logdet = inner.logdet + 2 * scale.log().sum((-2, -1))

    def variance(self) -> Tensor:
        return self._inner.variance() * self._scale.squeeze(-1).square()

    def covariance(self, which: slice = EVERY_FOLD) -> Tensor:
        scale = self._scale[..., which, :, :]
        return self._inner.covariance(which) * scale * scale.mT

    def precision_times(self, vectors: Tensor) -> Tensor:
        return self._inner.precision_times(vectors / self._scale) / self._scale

    def covariance_times(self, vectors: Tensor) -> Tensor:
        return self._inner.covariance_times(vectors * self._scale) * self._scale
