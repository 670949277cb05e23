"""Held-out predictions that are numbers and nothing else."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from typing import Any

from torch import Tensor

from ..indexing.cells import Cells
from ..indexing.fold_rows import FoldRows
from .predictions import NUMBERS, Predictions, Unavailable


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
    with suppress(Unavailable):
        numbers["fold_covariances"] = list(map(predictions.fold_covariance, range(len(predictions.folds))))
    return numbers
