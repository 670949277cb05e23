"""A joint distribution that is numbers and nothing else."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

from torch import Tensor

from .._support.lazy import lazy
from ..exact.algebra.triangular import cholesky, logdet_from, solve_lower
from ..folds.batches import Layout
from ..folds.bucket import FoldPosition, fold_positions
from ..folds.cells import Cells
from ..folds.fold_rows import FoldRows
from .dependence import Dependence
from .joint import NUMBERS, FoldCovariances, Joint
from .predictive import Unavailable


class Tabulated(Joint):
    """The numbers that remain of refits, of a mixture, or of a stored route that cannot be rebuilt.

    Args:
        numbers: A tensor for each name in ``NUMBERS``. Where they are known, it also has ``"latent_variance"``,
            ``"marginal"``, ``"basis"``, ``"dependence"`` as a tuple, and either ``"fold_covariances"`` by fold or
            ``"batched_covariances"``.
    """

    def __init__(self, folds: FoldRows, cells: Cells, numbers: dict[str, Any], approach: str) -> None:
        super().__init__(folds, cells, numbers["residuals"].shape[:-1], numbers["residuals"].device)
        vars(self).update({name: numbers[name] for name in NUMBERS})
        self._numbers = numbers
        self.approach = approach
        self.basis = numbers.get("basis")

    def measure_dependence(self, scale: Tensor | None = None) -> Dependence | None:
        fields = self._numbers.get("dependence")
        return None if fields is None else Dependence(*fields)

    def marginal(self) -> Tensor:
        return self._known("marginal", super().marginal)

    def latent_variance(self) -> Tensor:
        return self._known("latent_variance", super().latent_variance)

    def fold_covariance(self, j: int) -> Tensor:
        if "batched_covariances" in self._numbers:
            size = self.layout.sizes[j]
            batch, line = self._fold_positions.get(j, FoldPosition(0, 0))
            return self.fold_covariances()[batch].blocks[..., line, :size, :size].clone()
        if "fold_covariances" not in self._numbers:
            return super().fold_covariance(j)
        return self._numbers["fold_covariances"][j].clone()

    def fold_covariances(self) -> list[FoldCovariances]:
        return self._numbers.get("batched_covariances") or super().fold_covariances()

    @lazy
    def _fold_positions(self) -> dict[int, FoldPosition]:
        return fold_positions([group.folds for group in self.fold_covariances()])

    def _known(self, name: str, otherwise: Callable[[], Tensor]) -> Tensor:
        return self._numbers[name].clone() if name in self._numbers else otherwise()


def numbers_of(joint: Joint) -> dict[str, Any]:
    """Compute all that a :class:`Tabulated` can hold of a joint distribution."""
    numbers = {name: getattr(joint, name) for name in (*NUMBERS, "basis")}
    numbers["dependence"] = None if joint.dependence is None else tuple(joint.dependence)
    for name in ("latent_variance", "marginal"):
        with suppress(Unavailable):
            numbers[name] = getattr(joint, name)()
    if joint.layout.sizes.max() > 1:  # Otherwise they are the variances.
        with suppress(Unavailable):
            numbers["fold_covariances"] = list(map(joint.fold_covariance, range(len(joint.folds))))
    return numbers


class FoldPrediction(NamedTuple):
    """One fold's predictions. ``joint`` is its covariance, or the pair of its quadratic form and log determinant."""

    mean: Tensor
    variance: Tensor
    latent_variance: Tensor
    joint: Tensor | tuple[Tensor, Tensor]


def from_folds(
    folds: FoldRows, layout: Layout, target: Tensor, parts: dict[int, FoldPrediction], dependence: Dependence | None
) -> Tabulated:
    """Put together the refitted predictions of the folds that score something."""
    like = max((part.mean for part in parts.values()), key=Tensor.element_size)  # Some may have needed float64.
    batch = like.shape[:-1]
    numbers: dict[str, Any] = {"target": target.to(like).expand(*batch, -1)}
    numbers |= {name: like.new_empty(*batch, layout.count) for name in ("residuals", "variance", "latent_variance")}
    numbers |= {name: like.new_zeros(*batch, len(folds)) for name in ("fold_quadratic", "fold_logdet")}
    for j, part in parts.items():
        values = layout.values_of(j)
        errors = numbers["target"][..., values] - part.mean
        numbers["residuals"][..., values] = errors
        numbers["variance"][..., values] = part.variance.to(like)
        numbers["latent_variance"][..., values] = part.latent_variance.to(like)
        density = part.joint
        if isinstance(density, Tensor):
            density = density.to(like)
            numbers.setdefault("fold_covariances", [like.new_zeros(0, 0)] * len(folds))[j] = density
            factor = cholesky(density, "a fold's covariance", relative=True)
            density = solve_lower(factor, errors.unsqueeze(-1)).square().sum((-2, -1)), logdet_from(factor)
        numbers["fold_quadratic"][..., j], numbers["fold_logdet"][..., j] = density
    numbers["dependence"] = None if dependence is None else tuple(dependence)
    return Tabulated(folds, layout.cells, numbers, "refit")
