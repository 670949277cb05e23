"""Held-out distributions from explicit blocks Q[I] of the precision."""

from __future__ import annotations

import torch
from linear_operator.utils.errors import NotPSDError
from torch import Tensor

from ..algebra.factorisation import Factorisation
from ..algebra.symmetric import Explicit
from ..algebra.triangular import ADVICE
from ..indexing.bucket import Bucket
from ..runtime.host import holds
from ..runtime.lazy import lazy
from .base import EVERY_FOLD, HeldOutBucket

NAME = "a fold's block of the inverse covariance"


def from_precision(bucket: Bucket, precision: Tensor, alpha: Tensor) -> HeldOutBucket:
    """Solve the folds of a bucket from their blocks of the precision.

    Args:
        precision: Q[I], ``(..., folds, size, size)``.
        alpha: (Q r)[I], ``(..., folds, size, columns)``.
    """
    return (_Singletons if bucket.size == 1 else _Blocks)(bucket, bucket.masked_blocks(precision), bucket.masked(alpha))


class _Blocks:
    """The held-out errors of a bucket of folds, from a factorisation of each block of the precision."""

    def __init__(self, bucket: Bucket, precision: Tensor, alpha: Tensor) -> None:
        self.bucket = bucket
        self._precision = precision
        self._factorisation = Factorisation(Explicit(precision), alpha, name=NAME, relative=True)
        logdet, self.residuals, _ = self._factorisation.read()
        self.logdet = -logdet
        self.quadratic = (self.residuals * alpha).sum(-2)

    def variance(self) -> Tensor:
        return self._inverse_on((-1, 1))[..., 0, 0]

    def covariance(self, which: slice = EVERY_FOLD) -> Tensor:
        return self._covariance[..., which, :, :].clone()

    @lazy
    def _covariance(self) -> Tensor:
        return self._inverse_on((1, -1))[..., 0, :, :]

    def precision_times(self, vectors: Tensor) -> Tensor:
        return self._precision @ vectors

    def covariance_times(self, vectors: Tensor) -> Tensor:
        return self._factorisation.solve(vectors)

    def _inverse_on(self, shape: tuple[int, int]) -> Tensor:
        index = torch.arange(self.bucket.size, device=self._precision.device).view(shape)
        return self._factorisation.read([index])[2][0]


class _Singletons:
    """Blocks of one cell, which need no LAPACK call for each."""

    def __init__(self, bucket: Bucket, precision: Tensor, alpha: Tensor) -> None:
        if not holds((precision > 0).all()):
            raise NotPSDError(f"{NAME} is singular in {precision.dtype}. {ADVICE}")
        self.bucket = bucket
        self._precision = precision
        self.residuals = alpha / precision
        self.logdet = -precision[..., 0, 0].log()
        self.quadratic = (self.residuals * alpha).squeeze(-2)

    def variance(self) -> Tensor:
        return self._precision.squeeze(-1).reciprocal()

    def covariance(self, which: slice = EVERY_FOLD) -> Tensor:
        return self._precision[..., which, :, :].reciprocal()

    def precision_times(self, vectors: Tensor) -> Tensor:
        return self._precision * vectors

    def covariance_times(self, vectors: Tensor) -> Tensor:
        return vectors / self._precision


def gather(values: Tensor, buckets: list[Bucket]) -> list[Tensor]:
    """Gather rows of ``(..., n, any)`` as ``(..., folds, size, any)`` for each bucket.

    One gather serves all buckets, since the gradient of each gather is as large as ``values``.
    """
    if len(buckets) == 1:
        return [values.index_select(-2, buckets[0].index.flatten()).unflatten(-2, buckets[0].index.shape)]
    rows = values.index_select(-2, torch.cat([bucket.index.flatten() for bucket in buckets]))
    parts = rows.split([bucket.index.numel() for bucket in buckets], dim=-2)
    return [part.unflatten(-2, bucket.index.shape) for part, bucket in zip(parts, buckets, strict=True)]
