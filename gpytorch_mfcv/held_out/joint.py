"""The joint Gaussian distribution of held-out errors, as a route computes it, and the same in other units.

Everything here is flat: one value for each scored (cell, fold), in the order of the layout, with no gaps for
missing cells.
"""

from __future__ import annotations

from contextlib import suppress
from typing import Any, NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from .._support.lazy import lazy
from .._support.shards import ONE_PROCESS
from ..aliases import State
from ..exact.algebra.triangular import solve_lower
from ..folds.batches import Layout, layout_of
from ..folds.bucket import pairs_of, with_identity
from ..folds.cells import Cells
from ..folds.fold_rows import FoldRows
from .dependence import Dependence
from .normal import LOG_2PI, Normal
from .predictive import Unavailable

NUMBERS = ("target", "residuals", "variance", "fold_quadratic", "fold_logdet")
MOST_WHITENED = 2**23  # A summary does not form the folds' covariances if they have more entries.
# Each approach has its ending for the message about what it lacks. The keys are part of the stored format.
_BY_FOLD = "use the variances and the tests of each fold"
LIMITATIONS = {
    "exact": "on the exact route",
    "neighbours": f"with neighbors=: {_BY_FOLD}, or the exact route on fewer rows",
    "refit": f"with refit=, where each fold has its own model: {_BY_FOLD}",
    "mixture": f"for a mixture: {_BY_FOLD}, or the result of its members",
}


class Whitening(Protocol):
    """The transform that makes all residuals e independent."""

    @property
    def rank(self) -> int:
        """The rank of Cov(e)."""

    def quadratic(self) -> Tensor:
        """Compute eᵀ Cov(e)⁺ e, ``(...)``."""

    def logdet(self, scale: Tensor) -> Tensor:
        """Sum the logarithms of the non-zero eigenvalues of Cov(scale * e), where no cell is scored twice."""

    def values(self) -> Tensor:
        """Compute the independent standard normal values, ``(..., rank)``."""


class FoldCovariances(NamedTuple):
    """The covariances of some folds, ``(..., folds, width, width)`` with any finite padding, and their entries."""

    folds: Tensor
    entries: Tensor
    blocks: Tensor


class Joint:
    """The held-out errors of a Gaussian model, within and across folds.

    A route provides the first five attributes, best lazily, so that each criterion pays only for what it uses. The
    methods that raise :class:`Unavailable` give what is dear or absent: a route overrides those that it can.

    Attributes:
        target, residuals, variance: ``(*batch, values)``.
        fold_quadratic, fold_logdet: e_Iᵀ Cov(e_I)⁻¹ e_I and log det Cov(e_I) of each fold, ``(*batch, folds)``.
        approach: A key of ``LIMITATIONS``.
        whitening_at_hand: Whether :attr:`whitening` is cheap enough for a summary to use unasked.
        spectra: The eigenvalues of each task's correlation matrix of residuals, if they are cheap too.
        basis: The trend of :meth:`marginal`, orthonormal, ``(..., cells, p)``.
    """

    target: Tensor
    residuals: Tensor
    variance: Tensor
    fold_quadratic: Tensor
    fold_logdet: Tensor
    approach: str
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
        """Say how much the folds err together, if the route can tell."""
        with torch.no_grad():
            return self.measure_dependence()

    def measure_dependence(self, scale: Tensor | None = None) -> Dependence | None:
        """Measure the dependence of the errors, each multiplied by any ``scale``."""
        return None

    def innovations(self) -> Tensor | None:
        """Standardise each residual given the earlier values of its fold, if that is at hand."""
        layout = self.layout
        if layout.largest == 1:
            return self.residuals * self.variance.rsqrt()
        if np.square(layout.sizes.astype(float)).sum() > MOST_WHITENED:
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

    def total(self, terms: Tensor) -> Tensor:
        """Turn a term for each residual into their sum over all scored values."""
        return terms.sum(-1)

    def fold_log_density(self) -> Tensor:
        sizes = self.layout.sizes_on_device.to(self.fold_logdet.dtype)
        return -0.5 * (self.fold_quadratic + self.fold_logdet + sizes * LOG_2PI)

    def log_density(self) -> Tensor:
        """Sum :meth:`fold_log_density` over the folds, ``(*batch)``."""
        return self.fold_log_density().sum(-1)

    def marginal(self) -> Tensor:
        """Compute log p(y) or, with a trend, the density of any n − p orthonormal contrasts of y (REML)."""
        raise self.lacks("the criterion 'marginal'")

    def latent_variance(self) -> Tensor:
        raise Unavailable(
            "a distribution does not say how much of its covariance is noise: use cross_validate(model), "
            "or take the noise from result.variance yourself"
        )

    def fold_covariance(self, j: int) -> Tensor:
        """Give the covariance of the values ``layout.values_of(j)``, with a batch shape that expands to ``batch``."""
        if self.layout.sizes[j] > 1:
            raise self.lacks("the covariance within a fold")
        return torch.diag_embed(self.variance[..., self.layout.values_of(j)])

    def fold_covariances(self) -> list[FoldCovariances]:
        """Give the covariances of all folds that score something, in a few batches."""
        live = np.flatnonzero(self.layout.sizes)
        groups = []
        for size in np.unique(self.layout.sizes[live]):
            folds = np.flatnonzero(self.layout.sizes == size)
            blocks = torch.stack([self.fold_covariance(j) for j in folds.tolist()], -3)
            entries = self.layout.tensor(self.layout.entries_of(folds))
            groups.append(FoldCovariances(self.layout.tensor(folds), entries, blocks))
        return groups

    def covariance(self) -> Tensor:
        """Give the covariance of all values, with a batch shape that expands to ``batch``."""
        raise self.lacks("the covariance across folds")

    @property
    def whitening(self) -> Whitening:
        raise self.lacks("the covariance across folds, which 'joint', whitening and the 'ml' scale need,")

    def source(self) -> State | None:
        """Give plain data from which the route can be rebuilt, if the numbers alone do not hold all that it gives."""
        return None

    def stored_numbers(self) -> dict[str, Tensor]:
        """Give the numbers that are stored beside a source."""
        return {name: getattr(self, name) for name in NUMBERS}

    def lacks(self, what: str) -> Unavailable:
        return Unavailable(f"{what} is not available {LIMITATIONS[self.approach]}")


class Margins(Normal):
    """The distribution of each value of a joint one, on its own. Nothing is computed until it is read."""

    kind = "margins"

    def __init__(self, joint: Joint) -> None:
        self._joint = joint
        self.differentiable = joint.differentiable

    @lazy
    def target(self) -> Tensor | None:
        return self._joint.target

    @lazy
    def mean(self) -> Tensor:
        return self._joint.target - self._joint.residuals

    @lazy
    def variance(self) -> Tensor:
        return self._joint.variance

    def errors(self, y: Tensor | None = None) -> Tensor:
        return self._joint.residuals if y is None else y - self.mean

    def latent_variance(self) -> Tensor:
        return self._joint.latent_variance()

    def fields(self) -> dict[str, object]:
        """Give no arguments, since the record that holds this distribution stores the joint one itself."""
        return {}


class ScaledJoint(Joint):
    """Held-out errors in other units, in which each cell is multiplied by a scale and then shifted.

    Args:
        scale, shift: ``(..., cells)``.
    """

    def __init__(self, inner: Joint, scale: Tensor, shift: Tensor) -> None:
        super().__init__(inner.folds, inner.cells, inner.batch, inner.device)
        self.approach = inner.approach
        self.differentiable = inner.differentiable
        self.whitening_at_hand = inner.whitening_at_hand
        self.inner = inner
        self.cell_scale = scale
        self.cell_shift = shift
        self._scale = scale[..., self.layout.cell]
        self._shift = shift[..., self.layout.cell]

    @lazy
    def basis(self) -> Tensor | None:
        return None if self.inner.basis is None else self._scaled_trend.Q

    @lazy
    def _scaled_trend(self) -> Any:
        assert self.inner.basis is not None
        return torch.linalg.qr(self.inner.basis * self.cell_scale.unsqueeze(-1))

    @lazy
    def spectra(self) -> list[Tensor] | None:
        return self.inner.spectra

    @lazy
    def whitening(self) -> Whitening:
        return _ScaledWhitening(self.inner.whitening, self._scale)

    @lazy
    def target(self) -> Tensor:
        return self._shift + self._scale * self.inner.target

    @lazy
    def residuals(self) -> Tensor:
        return self._scale * self.inner.residuals

    @lazy
    def variance(self) -> Tensor:
        return self._scale.square() * self.inner.variance

    @lazy
    def fold_quadratic(self) -> Tensor:
        return self.inner.fold_quadratic

    @lazy
    def fold_logdet(self) -> Tensor:
        return self.inner.fold_logdet + 2 * self.layout.sum_by_fold(self._scale.log())

    def measure_dependence(self, scale: Tensor | None = None) -> Dependence | None:
        """Measure it again only if the values have different scales, since its figures are ratios."""
        scale = self._scale if scale is None else scale * self._scale
        return self.inner.dependence if (scale == scale[..., :1]).all() else self.inner.measure_dependence(scale)

    def innovations(self) -> Tensor | None:
        return self.inner.innovations()

    def marginal(self) -> Tensor:
        value = self.inner.marginal() - self.cell_scale.log().sum(-1)
        if self.inner.basis is None:
            return value
        # The scaled trend must count as orthonormal.
        return value + self._scaled_trend.R.diagonal(dim1=-2, dim2=-1).abs().log().sum(-1).to(value.dtype)

    def latent_variance(self) -> Tensor:
        return self._scale.square() * self.inner.latent_variance()

    def fold_covariance(self, j: int) -> Tensor:
        covariance = self.inner.fold_covariance(j)
        scale = self._scale[..., self.layout.values_of(j), None]
        return covariance * scale * scale.mT

    def fold_covariances(self) -> list[FoldCovariances]:
        groups = []
        for group in self.inner.fold_covariances():
            scale = self.layout.spread(self._scale.unsqueeze(-1), group.entries)
            groups.append(group._replace(blocks=group.blocks * scale * scale.mT))
        return groups

    def covariance(self) -> Tensor:
        return self.inner.covariance() * self._scale.unsqueeze(-1) * self._scale.unsqueeze(-2)


class _ScaledWhitening:
    """The whitening of errors in other units, which gives the same values."""

    def __init__(self, inner: Whitening, scale: Tensor) -> None:
        self._inner = inner
        self._scale = scale
        self.rank = inner.rank

    def quadratic(self) -> Tensor:
        return self._inner.quadratic()

    def logdet(self, scale: Tensor) -> Tensor:
        return self._inner.logdet(scale * self._scale)

    def values(self) -> Tensor:
        return self._inner.values()
