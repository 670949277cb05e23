"""Held-out predictions that are numbers and nothing else."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from typing import Any

from torch import Tensor

from ..algebra.triangular import cholesky, logdet_from, solve_lower
from ..indexing.cells import Cells
from ..indexing.fold_rows import FoldRows
from ..indexing.layout import Layout
from .base import NUMBERS, Predictions, Unavailable


class Tabulated(Predictions):
    """
    Args:
        numbers: Those of ``NUMBERS`` and, where known, ``"latent_variance"``, ``"marginal"``, ``"basis"``
            and ``"fold_covariances"``, a list.
    """

    def __init__(self, folds: FoldRows, cells: Cells, numbers: dict[str, Any], limitation: str) -> None:
        super().__init__(folds, cells, numbers["residuals"].shape[:-1], numbers["residuals"].device)
        vars(self).update({name: numbers[name] for name in NUMBERS})
        self._numbers, self.limitation, self.basis = numbers, limitation, numbers.get("basis")

    def marginal(self) -> Tensor:
        return self._known("marginal", super().marginal)

    def latent_variance(self) -> Tensor:
        return self._known("latent_variance", super().latent_variance)

    def fold_covariance(self, j: int) -> Tensor:
        if "fold_covariances" not in self._numbers:
            return super().fold_covariance(j)
        return self._numbers["fold_covariances"][j].clone()

    def _known(self, name: str, otherwise: Callable[[], Tensor]) -> Tensor:
        return self._numbers[name].clone() if name in self._numbers else otherwise()


def numbers_of(predictions: Predictions) -> dict[str, Any]:
    """All that a :class:`Tabulated` can hold of some predictions."""
    numbers = {name: getattr(predictions, name) for name in (*NUMBERS, "basis")}
    for name in ("latent_variance", "marginal"):
        with suppress(Unavailable):
            numbers[name] = getattr(predictions, name)()
    if predictions.layout.sizes.max() > 1:  # or else they are the variances
        with suppress(Unavailable):
            numbers["fold_covariances"] = list(map(predictions.fold_covariance, range(len(predictions.folds))))
    return numbers


def from_folds(
    folds: FoldRows, layout: Layout, target: Tensor, parts: dict[int, tuple[Tensor, Tensor, Any]], limitation: str
) -> Tabulated:
    """From the mean, the covariance and the latent variance (or ``None``) of each fold that scores something."""
    first = next(iter(parts.values()))
    batch, like = first[0].shape[:-1], first[0]
    target, blocks = target.to(like).expand(*batch, -1), [like.new_zeros(0, 0)] * len(folds)
    residuals, variance, latent = (like.new_empty(*batch, layout.count) for _ in range(3))
    quadratic, logdet = (like.new_zeros(*batch, len(folds)) for _ in range(2))
    for j, (mean, covariance, own) in parts.items():
        values, factor = layout.values_of(j), cholesky(covariance, "a fold's covariance", relative=True)
        errors, blocks[j] = target[..., values] - mean, covariance
        residuals[..., values], variance[..., values] = errors, covariance.diagonal(dim1=-2, dim2=-1)
        latent[..., values] = 0 if own is None else own
        quadratic[..., j] = solve_lower(factor, errors.unsqueeze(-1)).square().sum((-2, -1))
        logdet[..., j] = logdet_from(factor)
    numbers: dict[str, Any] = dict(zip(NUMBERS, (target, residuals, variance, quadratic, logdet), strict=True))
    numbers |= {"fold_covariances": blocks} | ({} if first[2] is None else {"latent_variance": latent})
    return Tabulated(folds, layout.cells, numbers, limitation)
