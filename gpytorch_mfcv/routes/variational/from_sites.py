"""Held-out predictions of a variational model. They are numbers for each value, with no covariance between them."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ...held_out.dependence import Dependence
from ...indexing.cells import Cells
from ...indexing.fold_rows import FoldRows
from ...runtime.lazy import lazy
from ..base import Family, Predictions

# The keys of the numbers, which are part of the stored format.
IN_UNITS = ("target", "mean", "latent_mean")
IN_SQUARED_UNITS = ("variance", "latent_variance")


class FromSites(Predictions):
    """
    Args:
        numbers: Those of ``IN_UNITS`` and ``IN_SQUARED_UNITS``, ``"log_scores"`` and ``"quantile_residuals"``; and,
            where the likelihood has them, ``"probabilities"`` and ``"constant_mean"``.
        is_location: Whether f has the units of the targets.
    """

    route = "variational"
    has_fold_density = False

    def __init__(
        self,
        folds: FoldRows,
        numbers: dict[str, Tensor],
        family: Family,
        is_location: bool,
        measure: Callable[[], Dependence | None],
    ) -> None:
        super().__init__(folds, Cells(folds.n), torch.Size(), numbers["target"].device)
        self.family = family
        self.target = numbers["target"]
        self.mean = numbers["mean"]
        self.variance = numbers["variance"]
        self.residuals = self.target - self.mean
        self.limitation = (
            "for a variational model, which predicts each row on its own"
            if family == "gaussian"
            else "for this variational model, whose residuals are not Gaussian"
        ) + ": use score('log'), or the summary"
        self._numbers = numbers
        self._is_location = is_location
        self._measure = measure

    @lazy
    def fold_quadratic(self) -> Tensor:
        raise self.lacks("the joint density of a fold, which 'pseudo' and the chi-square tests need,")

    @lazy
    def fold_logdet(self) -> Tensor:
        return self.fold_quadratic

    def fold_log_density(self) -> Tensor:
        return self.fold_quadratic

    def fold_covariance(self, j: int) -> Tensor:
        self.require_gaussian("the covariance within a fold")
        return super().fold_covariance(j)

    def log_scores(self) -> Tensor:
        return self._numbers["log_scores"]

    def quantile_residuals(self) -> Tensor:
        if self.family == "classes":
            raise self.lacks("a quantile residual or an interval of a class (see plots.reliability)")
        return self._numbers["quantile_residuals"].clone()

    def probabilities(self) -> Tensor:
        if self.family != "classes":
            return super().probabilities()
        return self._numbers.get("probabilities", torch.stack([1 - self.mean, self.mean], -1))

    def constant_mean(self) -> Tensor | None:
        return self._numbers.get("constant_mean")

    def latent_mean(self) -> Tensor:
        return self._numbers["latent_mean"].clone()

    def latent_variance(self) -> Tensor:
        return self._numbers["latent_variance"].clone()

    def measure_dependence(self) -> Dependence | None:
        return self._measure()

    def in_units(self, scale: Tensor, shift: Tensor) -> FromSites:
        if self.family in ("classes", "counts"):
            raise ValueError(f"the targets are {self.family}, which have no other units")
        scale, shift = (x[self.layout.cell].to(self.target) for x in (scale, shift))
        numbers = dict(self._numbers)
        for name in (*IN_UNITS, *IN_SQUARED_UNITS):
            if self._is_location or not name.startswith("latent"):
                numbers[name] = shift + scale * numbers[name] if name in IN_UNITS else scale.square() * numbers[name]
        if "constant_mean" in numbers:
            numbers["constant_mean"] = shift + scale * numbers["constant_mean"]
        numbers["log_scores"] = numbers["log_scores"] - scale.log()
        moved = FromSites(self.folds, numbers, self.family, self._is_location, lambda: self.dependence)
        moved.route = self.route
        return moved

    def source(self) -> dict[str, Any]:
        return {
            "method": "variational",
            "numbers": self._numbers,
            "family": self.family,
            "is_location": self._is_location,
            "route": self.route,
            "dependence": None if self.dependence is None else tuple(self.dependence),
        }

    def stored_numbers(self) -> dict[str, Tensor]:
        return {}

    @classmethod
    def from_source(cls, source: dict[str, Any], folds: FoldRows) -> FromSites:
        dependence = None if source["dependence"] is None else Dependence(*source["dependence"])
        restored = cls(folds, source["numbers"], source["family"], source["is_location"], lambda: dependence)
        restored.route = source.get("route", cls.route)
        return restored
