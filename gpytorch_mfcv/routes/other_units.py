"""The same predictions in other units."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..held_out.dependence import Dependence
from ..runtime.host import on_host
from ..runtime.lazy import lazy
from .base import FoldCovariances, Predictions


def rescaled(predictions: Predictions, scale: Tensor, shift: Tensor) -> Predictions:
    """For the targets ``shift + scale * y``. Both are ``(..., cells)``."""
    return predictions.in_units(scale, shift) or InOtherUnits(predictions, scale, shift)


class InOtherUnits(Predictions):
    def __init__(self, inner: Predictions, scale: Tensor, shift: Tensor) -> None:
        super().__init__(inner.folds, inner.cells, inner.batch, inner.device)
        self.route = inner.route
        self.limitation = inner.limitation
        self.inner = inner
        self.cell_scale = scale
        self.cell_shift = shift
        self._scale = scale[..., self.layout.cell]
        self._shift = shift[..., self.layout.cell]
        self._log_volume: Tensor | float = 0.0
        if inner.basis is not None:  # the scaled trend must count as orthonormal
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
        """Its figures are ratios, which a change of units leaves as they are."""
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


def per_cell(predictions: Predictions, given: Any, name: str) -> Tensor:
    """An argument of ``unstandardize``: whatever broadcasts against the targets, or one for each member and task."""
    cells = predictions.cells
    values = given if isinstance(given, Tensor) else torch.tensor(np.array(on_host(given), dtype=float), device="cpu")
    values = values.detach().to(predictions.residuals)
    tasks = (cells.width,) if cells.tasks else ()
    shape = (*predictions.batch, cells.rows, *tasks)
    single = (*predictions.batch, 1, *tasks)
    if values.numel() == 1:
        values = values.reshape(())
    elif values.squeeze().shape == tuple(size for size in single if size > 1):
        values = values.reshape(single)
    if values.ndim > len(shape) or any(a not in (1, b) for a, b in zip(values.shape[::-1], shape[::-1], strict=False)):
        raise ValueError(f"{name} has shape {tuple(values.shape)}, which does not broadcast to the targets' {shape}")
    # Batch dimensions that it does not have stay out, since members may share a covariance.
    values = values.expand(*values.shape[: -1 - len(tasks)], cells.rows, *tasks)
    values = cells.select(values.flatten(-2) if tasks else values)
    if not values.isfinite().all() or (name == "std" and not (values > 0).all()):
        rule = "finite and positive" if name == "std" else "finite"
        raise ValueError(f"{name} must be {rule}, got {given}")
    return values
