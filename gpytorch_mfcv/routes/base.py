"""What every route yields.

Everything here is flat: one value for each scored (cell, fold), in the order of the layout, with no gaps for
missing cells.
"""

from __future__ import annotations

import math
from contextlib import suppress
from typing import Any, Literal, NamedTuple, Protocol, TypeAlias

import numpy as np
import torch
from torch import Tensor

from ..algebra.triangular import solve_lower
from ..held_out.dependence import Dependence
from ..indexing.bucket import pairs_of, with_identity
from ..indexing.cells import Cells
from ..indexing.fold_rows import FoldRows
from ..indexing.layout import Layout, layout_of
from ..runtime.lazy import lazy
from ..runtime.problems import Problem
from ..runtime.shards import ONE_PROCESS

LOG_2PI = math.log(2 * math.pi)
NUMBERS = ("target", "residuals", "variance", "fold_quadratic", "fold_logdet")
MOST_WHITENED = 2**23  # entries of all folds' covariances, beyond which a summary does not form them
Family: TypeAlias = Literal["gaussian", "classes", "counts", "continuous"]


def log_density(residuals: Tensor, variance: Tensor) -> Tensor:
    """Of each value on its own."""
    return -0.5 * (residuals.square() / variance + variance.log() + LOG_2PI)


def crps(residuals: Tensor, variance: Tensor) -> Tensor:
    """σ (z erf(z/√2) + 2φ(z) − 1/√π), with z = e/σ."""
    deviation = variance.sqrt()
    z = residuals / deviation
    density = torch.exp(-0.5 * (z.square() + LOG_2PI))
    return deviation * (z * torch.erf(z / math.sqrt(2)) + 2 * density - 1 / math.sqrt(math.pi))


def class_errors(probabilities: Tensor, labels: Tensor) -> Tensor:
    """Each class's 0 or 1, less its probability, ``(..., values, classes)``."""
    truth = labels.long().unsqueeze(-1) == torch.arange(probabilities.shape[-1], device=labels.device)
    return truth.to(probabilities.dtype) - probabilities


def brier_terms(probabilities: Tensor, labels: Tensor) -> Tensor:
    """Summed over the classes. With two, that of class 1 alone is the custom."""
    terms = class_errors(probabilities, labels).square()
    return terms[..., 1] if terms.shape[-1] == 2 else terms.sum(-1)


class Unavailable(ValueError):
    """Something was asked of a route that does not give it."""


class Whitening(Protocol):
    """All residuals e together."""

    @property
    def rank(self) -> int:
        """Of Cov(e)."""

    def quadratic(self) -> Tensor:
        """eᵀ Cov(e)⁺ e, ``(...)``."""

    def logdet(self) -> Tensor:
        """The log of the product of the non-zero eigenvalues of Cov(e), where no cell is scored twice."""

    def values(self) -> Tensor:
        """Independent standard normal values, ``(..., rank)``."""


class FoldCovariances(NamedTuple):
    """Some folds, their ``Layout.entries_of``, and ``(..., folds, width, width)`` with any finite padding."""

    folds: Tensor
    entries: Tensor
    blocks: Tensor


class Predictions:
    """A route provides the five attributes below, best lazily, so that each criterion pays only for what it
    uses. The methods that raise :class:`Unavailable` give what is dear or absent: it overrides those it can.

    Attributes:
        target, residuals, variance: ``(*batch, values)``.
        fold_quadratic, fold_logdet: e_Iᵀ Cov(e_I)⁻¹ e_I and log det Cov(e_I) of each fold, ``(*batch, folds)``.
        route: Its name for a reader, such as "exact" or "refit".
        limitation: Ends the message of :class:`Unavailable`: which route this is, and what to do instead.
        notes, problems: What a reader of the results must be told, and what of that is a fault.
        is_refitted: Whether nothing that was fitted has seen the held-out rows.
        family: What the observations are. Only a variational model has any but Gaussian ones.
        is_ordered: Whether a difference of two targets means something.
        has_fold_density: Whether ``fold_quadratic`` and ``fold_logdet`` are available.
        whitening_at_hand: Whether :attr:`whitening` is cheap enough for a summary to use unasked.
        spectra: For each task, the eigenvalues of its residuals' correlation matrix, if they are that cheap too.
        basis: The trend of :meth:`marginal`, orthonormal, ``(..., cells, p)``.
    """

    target: Tensor
    residuals: Tensor
    variance: Tensor
    fold_quadratic: Tensor
    fold_logdet: Tensor
    route = "exact"
    limitation = ""
    notes: tuple[str, ...] = ()
    problems: tuple[Problem, ...] = ()
    is_refitted = False
    is_ordered = True
    family: Family = "gaussian"
    has_fold_density = True
    whitening_at_hand = False
    spectra: list[Tensor] | None = None
    basis: Tensor | None = None
    shards = ONE_PROCESS

    def __init__(self, folds: FoldRows, cells: Cells, batch: torch.Size, device: torch.device) -> None:
        self.folds = folds
        self.cells = cells
        self.batch = batch
        self.device = device
        self.differentiable = torch.is_grad_enabled()

    @lazy
    def layout(self) -> Layout:
        return layout_of(self.folds, self.cells, self.device)

    @lazy
    def dependence(self) -> Dependence | None:
        """How much the folds err together, if the route can tell."""
        with torch.no_grad():
            return self.measure_dependence()

    def measure_dependence(self) -> Dependence | None:
        return None

    @lazy
    def mean(self) -> Tensor:
        return self.target - self.residuals

    def latent_mean(self) -> Tensor:
        return self.mean.clone()

    def log_scores(self) -> Tensor:
        """The log density of each value on its own."""
        return log_density(self.residuals, self.variance)

    def quantile_residuals(self) -> Tensor:
        """Where each target lies in its predicted distribution, as a quantile of the standard normal one."""
        return self.residuals * self.variance.rsqrt()

    def squared_errors(self) -> Tensor:
        """For classes, those of the probabilities."""
        return brier_terms(self.probabilities(), self.target) if self.family == "classes" else self.residuals.square()

    def crps(self) -> Tensor:
        self.require_gaussian("the criterion 'crps'")
        return crps(self.residuals, self.variance)

    def probabilities(self) -> Tensor:
        """``(values, classes)``."""
        raise Unavailable("only a classifier has probabilities, as under a Bernoulli, ordinal or Dirichlet likelihood")

    def constant_mean(self) -> Tensor | None:
        """What a constant f, fitted to each fold's training rows, would predict, if that is not just their mean."""
        return None

    @property
    def in_model_space(self) -> Predictions:
        """Before any transform that is not linear."""
        return self

    def innovations(self) -> Tensor | None:
        """Each value's standardised residual given the earlier values of its fold, if that is at hand."""
        layout = self.layout
        if layout.largest == 1:
            return self.quantile_residuals()
        if self.family != "gaussian" or np.square(layout.sizes.astype(float)).sum() > MOST_WHITENED:
            return None
        with suppress(Unavailable, MemoryError):
            groups = self.fold_covariances()
            is_padded = sum(group.entries.numel() for group in groups) > layout.count
            parts = []
            for _, entries, blocks in groups:
                whole = with_identity(blocks, pairs_of(entries < layout.count)) if is_padded else blocks
                factor, failed = torch.linalg.cholesky_ex(whole)
                if failed.any():
                    return None
                parts.append(solve_lower(factor, layout.spread(self.residuals.unsqueeze(-1), entries)))
            return layout.collect(parts, [group.entries for group in groups]).squeeze(-1)
        return None

    def require_gaussian(self, what: str) -> None:
        if self.family != "gaussian":
            raise self.lacks(what)

    def total(self, terms: Tensor) -> Tensor:
        """From a term for each of the residuals to their sum over all scored values."""
        return terms.sum(-1)

    def fold_log_density(self) -> Tensor:
        sizes = self.fold_logdet.new_tensor(self.layout.sizes)
        return -0.5 * (self.fold_quadratic + self.fold_logdet + sizes * LOG_2PI)

    def log_density(self) -> Tensor:
        """The sum of :meth:`fold_log_density`, ``(*batch)``."""
        return self.fold_log_density().sum(-1)

    def marginal(self) -> Tensor:
        """log p(y) or, with a trend, the density of any n − p orthonormal contrasts of y (REML)."""
        raise self.lacks("the criterion 'marginal'")

    def latent_variance(self) -> Tensor:
        raise Unavailable(
            "a distribution does not say how much of its covariance is noise: use cross_validate(model), "
            "or take the noise from result.variance yourself"
        )

    def fold_covariance(self, j: int) -> Tensor:
        """Of the values ``layout.values_of(j)``, with a batch shape that expands to ``batch``."""
        if self.layout.sizes[j] > 1:
            raise self.lacks("the covariance within a fold")
        return torch.diag_embed(self.variance[..., self.layout.values_of(j)])

    def fold_covariances(self) -> list[FoldCovariances]:
        """Of all folds that score something, in a few batches."""
        live = np.flatnonzero(self.layout.sizes)
        groups = []
        for size in np.unique(self.layout.sizes[live]):
            folds = np.flatnonzero(self.layout.sizes == size)
            blocks = torch.stack([self.fold_covariance(j) for j in folds.tolist()], -3)
            entries = self.layout.tensor(self.layout.entries_of(folds))
            groups.append(FoldCovariances(self.layout.tensor(folds), entries, blocks))
        return groups

    def covariance(self) -> Tensor:
        """Of all values, with a batch shape that expands to ``batch``."""
        raise self.lacks("the covariance across folds")

    @property
    def whitening(self) -> Whitening:
        raise self.lacks("the covariance across folds, which 'joint', whitening and the 'ml' scale need,")

    def in_units(self, scale: Tensor, shift: Tensor) -> Predictions | None:
        """For the targets ``shift + scale * y``, both ``(..., cells)``, if more than the numbers must change."""
        return None

    def source(self) -> dict[str, Any] | None:
        """Plain data from which the route can be rebuilt, if the numbers alone do not hold all that it gives."""
        return None

    def stored_numbers(self) -> dict[str, Tensor]:
        """Those that are stored beside a source."""
        return {name: getattr(self, name) for name in NUMBERS}

    def lacks(self, what: str) -> Unavailable:
        return Unavailable(f"{what} is not available {self.limitation}")
