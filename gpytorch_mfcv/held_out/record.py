"""The one record that every route yields and every result reads, with the facts about where it came from.

The fields of a route and of a provenance are part of the stored format. In them ``None`` means that something is not
known.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor

from .._support.lazy import cached
from .._support.problems import Problem
from .._support.shards import ONE_PROCESS, Shards
from ..folds.batches import Layout, layout_of
from ..folds.cells import Cells
from ..folds.fold_rows import FoldRows
from .dependence import Dependence
from .joint import Joint, Margins
from .predictive import Predictive, Unavailable

TUNED = "The model was trained or fine-tuned on these same folds, so these figures are too hopeful."


class Route(NamedTuple):
    """The way in which the predictions were computed.

    Attributes:
        name: Its name for a reader, such as "exact" or "refit".
        notes: What a reader of the results must be told.
        problems: What went wrong on the way.
        is_refitted: Whether nothing that was fitted has seen the held-out rows.
    """

    name: str = "exact"
    notes: tuple[str, ...] = ()
    problems: tuple[Problem, ...] = ()
    is_refitted: bool = False


class Names(NamedTuple):
    """The user's names for the input columns and for the classes, and the pandas index of the rows."""

    columns: Sequence[str] | None = None
    classes: Sequence[object] | None = None
    index: Any = None


class Caller(NamedTuple):
    """The facts that an entry point knows, and the model does not.

    Attributes:
        holds: What the user has in hand, and so which calls a remedy may name. A "rival" is another library's
            estimator, and "predictions" were made elsewhere.
        is_tuned: Whether the model was trained or fine-tuned on these same folds.
        is_calibrated: Whether its predictions are corrected by a calibration.
        has_fitted_power: Whether a power of the targets was fitted beside the model's own parameters.
    """

    holds: Literal["model", "fit", "estimator", "distribution", "rival", "predictions"] = "distribution"
    is_tuned: bool = False
    names: Names = Names()
    is_calibrated: bool = False
    has_fitted_power: bool = False

    @property
    def notes(self) -> tuple[str, ...]:
        return (TUNED,) if self.is_tuned else ()


class Provenance(NamedTuple):
    """The facts about the model and its data that are known before any fold is held out.

    Attributes:
        series: The targets of all rows, ``(..., cells)``.
        inputs: The inputs of all rows, ``(..., rows, columns)``.
        free_numbers: The number of scalar parameters that a fit sets for each batch member.
        level: Where the model's mean comes from: it is estimated "per fold", "fitted" with the other parameters, or
            "fixed" by the user, who may have centred the targets.
        arguments: The keyword arguments that ``cross_validate`` needs for this model, as a user would write them.
        can_calibrate: Whether a fit of the model is known to take ``calibrate``.
        is_ensemble, is_dirichlet: Whether the batch holds the members of an ensemble, or a regression for each class.
        notes: What a reader of the results must be told.
        has_ranks: Whether ``inputs`` holds only the rank of each cell in its column.
        has_slopes, is_variational: Whether the model has a trend that is no constant, and whether it is variational.
    """

    caller: Caller = Caller()
    series: Tensor | None = None
    inputs: Tensor | None = None
    free_numbers: int | None = None
    level: Literal["per fold", "fitted", "fixed"] = "per fold"
    arguments: tuple[str, ...] = ()
    can_calibrate: bool = False
    is_ensemble: bool = False
    is_dirichlet: bool = False
    notes: tuple[str, ...] = ()
    has_ranks: bool = False
    has_slopes: bool = False
    is_variational: bool = False


UNKNOWN = Provenance()


Measure = Callable[[], Dependence | None]


def _unknown() -> None:
    return None


@dataclass(frozen=True, eq=False)
class HeldOut:
    """Held-out predictions: one value for each scored (cell, fold), in the order of the layout.

    Attributes:
        predictive: The distribution of each value on its own, with its target.
        joint: The errors together, if they are Gaussian on the model's own scale and the route knows how they go
            together. It stays on that scale when the distribution is warped.
        measure: Gives how much the folds err together on that scale. It may be slow, so it is called only on demand.
        constant_mean: What a constant function, fitted to each fold's training rows, would predict, if that is not
            just their mean.
        basis: The predictions that these improve on, which know more of how the errors go together: those before a
            calibration, or the closed form that a refit has replaced unasked.
    """

    folds: FoldRows
    cells: Cells
    batch: torch.Size
    device: torch.device
    predictive: Predictive
    joint: Joint | None
    measure: Measure
    route: Route
    provenance: Provenance
    constant_mean: Tensor | None = None
    basis: HeldOut | None = None

    @classmethod
    def of_joint(cls, joint: Joint, route: Route, provenance: Provenance = UNKNOWN) -> HeldOut:
        shape = (joint.folds, joint.cells, joint.batch, joint.device)
        return cls(*shape, Margins(joint), joint, lambda: joint.dependence, route, provenance)

    @classmethod
    def of_rows(
        cls,
        folds: FoldRows,
        predictive: Predictive,
        route: Route,
        provenance: Provenance,
        measure: Measure = _unknown,
        constant_mean: Tensor | None = None,
    ) -> HeldOut:
        """Make the record of a model that predicts one value for each row, and each on its own."""
        shape = (folds, Cells(folds.n), torch.Size(), predictive.mean.device)
        return cls(*shape, predictive, None, measure, route, provenance, constant_mean)

    @cached
    def layout(self) -> Layout:
        return layout_of(self.folds, self.cells, self.device)

    @property
    def target(self) -> Tensor:
        return self.predictive.observed(None)

    @cached
    def residuals(self) -> Tensor:
        return self.predictive.errors()

    @property
    def has_classes(self) -> bool:
        return self.predictive.probabilities is not None

    @property
    def has_intervals(self) -> bool:
        return self.predictive.has_spread and not self.has_classes

    @property
    def probabilities(self) -> Tensor:
        """The probability of each class, ``(values, classes)``."""
        if self.predictive.probabilities is None:
            raise Unavailable(
                "only a classifier has probabilities, as under a Bernoulli, ordinal or Dirichlet likelihood"
            )
        return self.predictive.probabilities

    @property
    def is_warped(self) -> bool:
        return self.predictive.unwarped is not self.predictive

    @cached
    def _unwarped(self) -> HeldOut:
        return replace(self, predictive=self.predictive.unwarped)

    @property
    def on_model_scale(self) -> HeldOut:
        """The predictions before any transform that is not linear."""
        return self._unwarped if self.is_warped else self

    @cached
    def dependence(self) -> Dependence | None:
        dependence = self.measure()
        return dependence.for_other_errors() if dependence is not None and self.is_warped else dependence

    @property
    def fitted_parameters(self) -> int | None:
        """The number of each batch member's scalar parameters that may have been fitted to the held-out rows."""
        return 0 if self.route.is_refitted else self.provenance.free_numbers

    @property
    def notes(self) -> tuple[str, ...]:
        return (*self.route.notes, *self.provenance.notes)

    @property
    def shards(self) -> Shards:
        return ONE_PROCESS if self.joint is None else self.joint.shards

    def total(self, terms: Tensor) -> Tensor:
        """Turn a term for each residual into their sum over all scored values, of which a minibatch has only some."""
        return terms.sum(-1) if self.joint is None else self.joint.total(terms)

    @property
    def closed_form(self) -> HeldOut:
        """The predictions that check the Gaussian model at its fitted values, as far as they were kept."""
        return self if self.basis is None else self.basis.closed_form

    @property
    def uncalibrated(self) -> HeldOut:
        """The predictions before any calibration, if they were kept."""
        return self.basis if self.joint is None and self.basis is not None else self

    def gaussian(self, what: str) -> Joint:
        """Give the joint distribution in the units of the targets, or say that ``what`` is not available."""
        if self.joint is None or self.is_warped:
            raise self.predictive.lacks(what)
        return self.joint

    def fold_densities(self) -> Joint:
        """Give the joint distribution on the model's scale, which the density and the test of each fold need."""
        if self.joint is None:
            raise self.predictive.lacks("the joint density of a fold, which 'pseudo' and the chi-square tests need,")
        return self.joint

    def fold_log_density(self) -> Tensor:
        """Compute the log density of each fold as a whole, ``(*batch, folds)``."""
        density = self.fold_densities().fold_log_density()
        if not self.is_warped:
            return density
        log_jacobian = self.predictive.log_density() - self.predictive.unwarped.log_density()
        return density + self.layout.sum_by_fold(log_jacobian)

    def fold_covariance(self, j: int) -> Tensor:
        """Give the covariance of the values ``layout.values_of(j)``, with a batch shape that expands to ``batch``."""
        if self.joint is None and self.predictive.is_normal and self.layout.sizes[j] == 1:
            return torch.diag_embed(self.predictive.variance[self.layout.values_of(j)])
        return self.gaussian("the covariance within a fold").fold_covariance(j)

    def innovations(self) -> Tensor | None:
        """Standardise each residual given the earlier values of its fold, on the model's scale, if that is at hand."""
        if self.joint is not None:
            return self.joint.innovations()
        return self.predictive.unwarped.quantile_residual() if self.layout.largest == 1 else None
