"""A joint distribution in other units."""

from __future__ import annotations

import torch
from torch import Tensor

from ..runtime.lazy import lazy
from .dependence import Dependence
from .joint import FoldCovariances, Joint


def rescaled(joint: Joint, scale: Tensor, shift: Tensor) -> Joint:
    """Give the distribution for the targets ``shift + scale * y``. Both are ``(..., cells)``."""
    return joint.in_units(scale, shift) or ScaledJoint(joint, scale, shift)


class ScaledJoint(Joint):
    """Held-out errors in other units, in which each cell is multiplied by a scale and then shifted."""

    def __init__(self, inner: Joint, scale: Tensor, shift: Tensor) -> None:
        super().__init__(inner.folds, inner.cells, inner.batch, inner.device)
        self.approach = inner.approach
        self.inner = inner
        self.cell_scale = scale
        self.cell_shift = shift
        self._scale = scale[..., self.layout.cell]
        self._shift = shift[..., self.layout.cell]
        self._log_volume: Tensor | float = 0.0
        if inner.basis is not None:  # The scaled trend must count as orthonormal.
            self.basis, upper = torch.linalg.qr(inner.basis * scale.unsqueeze(-1))
            self._log_volume = upper.diagonal(dim1=-2, dim2=-1).abs().log().sum(-1).to(scale.dtype)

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

    def measure_dependence(self) -> Dependence | None:
        """Return the inner dependence, whose figures are ratios that a change of units leaves as they are."""
        return self.inner.dependence

    def innovations(self) -> Tensor | None:
        return self.inner.innovations()

    def marginal(self) -> Tensor:
        return self.inner.marginal() - self.cell_scale.log().sum(-1) + self._log_volume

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
