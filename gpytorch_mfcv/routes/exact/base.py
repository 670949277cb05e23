"""What the exact routes share: each predicts its folds from one :class:`System`."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from ...indexing.fold_rows import FoldRows
from ...runtime import memory
from ...runtime.lazy import lazy
from ...structures.dense import Dense
from ...structures.stored_system import system_state
from ...structures.system import System
from ..base import LOG_2PI, Predictions


class ClosedForm(Predictions):
    """
    Args:
        noise: From ``read_noise``, in the model's units, or ``None`` if it is not known.

    Attributes:
        method: The name under which results of this route are stored.
    """

    method: str

    def __init__(self, system: System, folds: FoldRows, noise: dict[str, Tensor] | None = None) -> None:
        super().__init__(folds, system.cells, system.columns.batch, system.rhs.device)
        self.system, self.shards, self.noise = system, system.shards, noise
        if noise is not None and not self.differentiable:
            self.noise = {name: values.detach() for name, values in noise.items()}

    @lazy
    def covariance_at_hand(self) -> bool:
        """Its eigenvalues too should take under a second, and a structured model should stay structured."""
        dense_already = isinstance(self.system.structure, Dense)
        size = self.layout.count if not self.layout.buffered else max(self.layout.count, self.cells.count // 2)
        return size <= (2500 if dense_already else 200) and self.system.columns.shared.numel() * size**3 <= 2e10

    @lazy
    def target(self) -> Tensor:
        return self.system.target[..., self.layout.cell]

    def marginal(self) -> Tensor:
        quadratic, logdet = self.system.solver.marginal()
        freedom = self.shards.total(self.cells.count) - self.system.coefficients
        return -0.5 * (self.system.columns.restore(quadratic) + logdet + freedom * LOG_2PI)

    def latent_variance(self) -> Tensor:
        if self.noise is None:
            return super().latent_variance()
        scale = self.system.scale
        if self.noise.keys() == {"variance"}:
            own = self.noise["variance"] if scale is None else self.noise["variance"] * scale.square()
            return (self.variance - own[..., self.layout.cell]).clamp_min(0)
        self.require(self.cells.count**2, "the latent variance under correlated noise")
        matrix = self.noise.get("covariance")
        if matrix is None:
            matrix = self.noise["root"] @ self.noise["root"].mT + torch.diag_embed(self.noise["variance"])
        matrix = matrix if scale is None else matrix * scale.unsqueeze(-1) * scale.unsqueeze(-2)
        return (self.variance + self.latent_excess(matrix)).clamp_min(0)

    def latent_excess(self, noise: Tensor) -> Tensor:
        """The latent variance less the noisy one, where other rows also tell of a held-out cell's noise."""
        raise NotImplementedError

    def in_units(self, scale: Tensor, shift: Tensor) -> ClosedForm:
        with torch.set_grad_enabled(self.differentiable):
            return type(self)(self.system.in_units(scale, shift), self.folds, self.noise)

    def source(self) -> dict[str, Any]:
        return {"method": self.method, "system": system_state(self.system), "noise": self.noise}

    def require(self, elements: int, what: str) -> None:
        rhs, advice = self.system.rhs, "use the variances and the tests of each fold, which need no such matrix"
        with torch.set_grad_enabled(self.differentiable):
            memory.require(rhs, rhs.shape[:-2].numel() * elements, what, advice)
