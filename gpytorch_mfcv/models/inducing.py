"""Any model's prior, approximated through its values at some of its own rows: the inducing points.

With K_zz = L Lᵀ at those rows, a row has the features u = L⁻¹ k_z. Two rows then have the covariance uᵀu', and each
keeps its own variance. That is the approximation known as FITC.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator

import numpy as np
import scipy
import torch
from gpytorch.distributions import MultivariateNormal
from linear_operator import operators as ops
from torch import Tensor

from .._support import blas, memory
from .._support.host import to_numpy
from ..exact.algebra.symmetric import Explicit, Symmetric
from ..exact.algebra.triangular import cholesky, slices, solve_lower
from .kernels.stock import can_tile
from .kernels.terms import dense, exactly
from .kernels.tiles import across, tiled

ADVICE = "give the estimator neighbors=30"
CANDIDATES = 2000  # The inducing points are chosen among this many random rows.
LEAST_LEFT = 1e-8  # No point is added once every candidate has less than this share of its variance unexplained.


class Inducing:
    """The inducing points of a model's ``forward``. Each is the row that those before it explain least.

    They depend on the kernel and the inputs alone, and are the same on every call.
    """

    def __init__(self, forward: Callable[[Tensor], MultivariateNormal], x: Tensor, most: int) -> None:
        self._forward = forward
        some = np.random.RandomState(0).permutation(len(x))[:CANDIDATES]
        candidates = x[torch.as_tensor(some, device=x.device)]
        with torch.no_grad():
            matrices = to_numpy(self._matrix(candidates).upper())
        with blas.working():  # The lower triangles hold anything.
            shared = matrices.reshape(-1, len(some), len(some)).mean(0)
            _, pivots, rank, _ = scipy.linalg.lapack.dpstrf(shared.T, LEAST_LEFT * shared.diagonal().max(), lower=1)
        self.points = candidates[torch.as_tensor(pivots[: min(rank, most)] - 1, device=x.device).long()]
        covariance = self._matrix(self.points).whole()
        self._factor = cholesky(covariance, "the covariance of the inducing points", relative=True)

    def through(self, forward: Callable[[Tensor], MultivariateNormal]) -> Inducing:
        """Give the same points for a copy of the model."""
        twin = copy.copy(self)
        twin._forward = forward
        return twin

    def _prior(self, x: Tensor) -> MultivariateNormal:
        with exactly():
            return self._forward(x)

    def _matrix(self, x: Tensor) -> Symmetric:
        prior = self._prior(x)
        covariance = prior.lazy_covariance_matrix
        return tiled(prior) if can_tile(covariance) else Explicit(dense(covariance))

    def at(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Give the prior mean of some rows, their features ``(..., rows, points)``, and the variance that is left."""
        count = len(self.points)
        features = self._factor.new_empty(*self._factor.shape[:-2], len(x), count)
        means, rests = [], []
        for rows, joint in self._joint_priors(x):
            with exactly():
                variance = joint.lazy_covariance_matrix[..., count:, count:].diagonal(dim1=-2, dim2=-1)
            own = solve_lower(self._factor, across(joint, count)).mT
            features[..., rows, :] = own
            means.append(joint.mean[..., count:])
            rests.append((variance - own.square().sum(-1)).clamp_min(0))
        return torch.cat(means, -1), features, torch.cat(rests, -1)

    def mean_at(self, x: Tensor, weights: Tensor) -> Tensor:
        """Give the prior mean of some rows plus their features times some weights, without making the features."""
        count = len(self.points)
        solved = torch.linalg.solve_triangular(self._factor.mT, weights, upper=True).mT
        parts = [
            joint.mean[..., count:] + (solved @ across(joint, count))[..., 0, :] for _, joint in self._joint_priors(x)
        ]
        return torch.cat(parts, -1)

    def _joint_priors(self, x: Tensor) -> Iterator[tuple[slice, MultivariateNormal]]:
        """Yield some of the rows at a time, with the prior of the inducing points followed by those."""
        step = memory.chunk_length(self._factor, self._factor[..., 0].numel(), tiles=4, copies=8)
        for rows in slices(0, len(x), step):
            yield rows, self._prior(torch.cat([self.points, x[rows]]))

    def prior(self, x: Tensor) -> MultivariateNormal:
        """Give the approximate prior of some rows."""
        memory.require(x, self._factor[..., 0].numel() * len(x), f"holding the features of {len(x):,} rows", ADVICE, 6)
        mean, features, rest = self.at(x)
        covariance = ops.SumLinearOperator(ops.RootLinearOperator(features), ops.DiagLinearOperator(rest))
        return MultivariateNormal(mean, covariance)


def describe_inducing(count: int) -> str:
    return f"{count} inducing point" + "s" * (count != 1)
