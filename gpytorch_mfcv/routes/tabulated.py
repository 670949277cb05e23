"""Held-out predictions that are numbers and nothing else."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

from torch import Tensor

from ..algebra.triangular import cholesky, logdet_from, solve_lower
from ..held_out.dependence import Dependence
from ..indexing.bucket import Place, places_of
from ..indexing.cells import Cells
from ..indexing.fold_rows import FoldRows
from ..indexing.layout import Layout
from ..runtime.lazy import lazy
from .base import NUMBERS, FoldCovariances, Predictions, Unavailable


class Tabulated(Predictions):
    """
    Args:
        numbers: Those of ``NUMBERS`` and, where known, ``"latent_variance"``, ``"marginal"``, ``"basis"``
            ``"fold_covariances"``, a list by fold, or ``"batched_covariances"``, and ``"dependence"``, a tuple.
    """

    def __init__(self, folds: FoldRows, cells: Cells, numbers: dict[str, Any], limitation: str) -> None:
        super().__init__(folds, cells, numbers["residuals"].shape[:-1], numbers["residuals"].device)
        vars(self).update({name: numbers[name] for name in NUMBERS})
        self._numbers = numbers
        self.limitation = limitation
        self.basis = numbers.get("basis")

    def describe_as(self, route: str, dependence: Dependence | None) -> None:
        self.route = route
        self._numbers["dependence"] = None if dependence is None else tuple(dependence)

    def measure_dependence(self) -> Dependence | None:
        fields = self._numbers.get("dependence")
        return None if fields is None else Dependence(*fields)

    def marginal(self) -> Tensor:
        return self._known("marginal", super().marginal)

    def latent_variance(self) -> Tensor:
        return self._known("latent_variance", super().latent_variance)

    def fold_covariance(self, j: int) -> Tensor:
        if "batched_covariances" in self._numbers:
            size = self.layout.sizes[j]
            batch, line = self._places.get(j, Place(0, 0))
            return self.fold_covariances()[batch].blocks[..., line, :size, :size].clone()
        if "fold_covariances" not in self._numbers:
            return super().fold_covariance(j)
        return self._numbers["fold_covariances"][j].clone()

    def fold_covariances(self) -> list[FoldCovariances]:
        return self._numbers.get("batched_covariances") or super().fold_covariances()

    @lazy
    def _places(self) -> dict[int, Place]:
        return places_of([group.folds for group in self.fold_covariances()])

    def _known(self, name: str, otherwise: Callable[[], Tensor]) -> Tensor:
        return self._numbers[name].clone() if name in self._numbers else otherwise()


def numbers_of(predictions: Predictions) -> dict[str, Any]:
    """All that a :class:`Tabulated` can hold of some predictions."""
    numbers = {name: getattr(predictions, name) for name in (*NUMBERS, "basis")}
    numbers["dependence"] = None if predictions.dependence is None else tuple(predictions.dependence)
    for name in ("latent_variance", "marginal"):
        with suppress(Unavailable):
            numbers[name] = getattr(predictions, name)()
    if predictions.layout.sizes.max() > 1:  # or else they are the variances
        with suppress(Unavailable):
            numbers["fold_covariances"] = list(map(predictions.fold_covariance, range(len(predictions.folds))))
    return numbers


class FoldPrediction(NamedTuple):
    """``joint`` is the fold's covariance or else, as a pair, its quadratic form and its log determinant."""

    mean: Tensor
    variance: Tensor
    latent_variance: Tensor
    joint: Tensor | tuple[Tensor, Tensor]


def from_folds(
    folds: FoldRows, layout: Layout, target: Tensor, parts: dict[int, FoldPrediction], limitation: str
) -> Tabulated:
    """From the prediction of each fold that scores something."""
    like = next(iter(parts.values())).mean
    batch = like.shape[:-1]
    numbers: dict[str, Any] = {"target": target.to(like).expand(*batch, -1)}
    numbers |= {name: like.new_empty(*batch, layout.count) for name in ("residuals", "variance", "latent_variance")}
    numbers |= {name: like.new_zeros(*batch, len(folds)) for name in ("fold_quadratic", "fold_logdet")}
    for j, part in parts.items():
        values = layout.values_of(j)
        errors = numbers["target"][..., values] - part.mean
        numbers["residuals"][..., values] = errors
        numbers["variance"][..., values] = part.variance
        numbers["latent_variance"][..., values] = part.latent_variance
        density = part.joint
        if isinstance(density, Tensor):
            numbers.setdefault("fold_covariances", [like.new_zeros(0, 0)] * len(folds))[j] = density
            factor = cholesky(density, "a fold's covariance", relative=True)
            density = solve_lower(factor, errors.unsqueeze(-1)).square().sum((-2, -1)), logdet_from(factor)
        numbers["fold_quadratic"][..., j], numbers["fold_logdet"][..., j] = density
    return Tabulated(folds, layout.cells, numbers, limitation)
