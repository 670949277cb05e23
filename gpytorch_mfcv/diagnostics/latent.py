"""The held-out variance of the function, without the noise N."""

from __future__ import annotations

import torch
from linear_operator.operators import LinearOperator
from torch import Tensor

from ..evaluation import Evaluation
from ..solvers.base import HeldOut
from ..solvers.operators import dense
from ..solvers.structure import independent_rows


def latent_variance(cv: Evaluation, noise: LinearOperator) -> Tensor:
    cells, scale = cv.system.cells, cv.system.scale
    if independent_rows(noise, cells):
        own = cells.arrange(noise.diagonal(dim1=-2, dim2=-1))
        own = own if scale is None else own * scale.square()
        return (cv.variance - own[..., cv.layout.cell]).clamp_min(0)

    # The other rows also tell of a held-out cell's noise. With C = Q[I]⁻¹ and G = (Q N)[I],
    # the latent covariance is C + N[I] − (N Q N)[I] − C G − GᵀC + GᵀC G.
    cv.require(cells.count**2, "the latent variance under correlated noise")
    matrix = cells.arrange_matrix(dense(noise))
    matrix = matrix if scale is None else matrix * scale.unsqueeze(-1) * scale.unsqueeze(-2)
    product = cv.system.solver.precision(torch.arange(cells.count, device=matrix.device)) @ matrix
    own = matrix.diagonal(dim1=-2, dim2=-1) - (matrix * product).sum(-2)

    def shared(held: HeldOut) -> Tensor:
        block = product[..., held.bucket.index[:, :, None], held.bucket.index[:, None, :]]
        weighted = held.covariance() @ block
        return ((block * weighted).sum(-2) - 2 * weighted.diagonal(dim1=-2, dim2=-1)).unsqueeze(-1)

    return (cv.variance + own[..., cv.layout.cell] + cv.collect(shared).squeeze(-1)).clamp_min(0)
