"""The structure Σ = U Uᵀ + D, which is solved by way of the weights of the m features in U.

A trend adds features with a flat prior. With Z = D^-½ [U F], z = D^-½ r and Λ the prior precision
(1 for U, 0 for F), the weights have precision A = Λ + ZᵀZ, and a fold takes away its share Z_IᵀZ_I.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._support import memory
from .._support.host import to_numpy
from .._support.lazy import lazy
from .._support.precision import precise_backward
from .._support.shards import ONE_PROCESS, Shards
from ..folds.bucket import Bucket, gather
from .algebra import rounding
from .algebra.factorisation import Blocks
from .algebra.symmetric import Explicit, Symmetric
from .algebra.triangular import cholesky, identity_like, invert_lower, logdet_from, solve_both, solve_lower, sums_before
from .formula import EVERY_FOLD, HeldOutBucket, Solver, fold_errors

NAME = "the precision of the feature weights"
# A fold that leaves less than this fraction of the information in some direction is "dominant".
# Subtracting its share would cancel, so the information of the other rows is summed afresh.
LEAST_LEFT = 0.01


class LowRank(NamedTuple):
    """A covariance U Uᵀ + D, of a thin root U and a diagonal noise D."""

    root: Tensor
    noise: Tensor
    rhs: Tensor
    basis: Tensor | None
    shards: Shards | None = None
    single: bool = False  # It says whether the root was computed in float32.

    def solver(self) -> Solver:
        return LowRankSolver(self.root, self.noise, self.rhs, self.basis, self.shards or ONE_PROCESS, self.single)

    def covariance(self) -> Symmetric:
        return Explicit(self.root @ self.root.mT, self.noise)


class LowRankSolver:
    """A solver in O(n m²) time and O(n m) memory. Every sum over rows goes through ``shards``."""

    def __init__(
        self, root: Tensor, noise: Tensor, rhs: Tensor, basis: Tensor | None, shards: Shards, single: bool
    ) -> None:
        self._rank = root.shape[-1]
        self._shards = shards
        if basis is not None:
            root = torch.cat([root, basis.expand(*root.shape[:-1], -1)], -1)
        self._scale = noise.rsqrt().unsqueeze(-1)
        self._features = root * self._scale
        self._targets = rhs * self._scale
        self._prior = identity_like(root)
        self._prior[self._rank :] = 0

        # Forming ZᵀZ squares the condition number. So a rough factor of A only changes the basis,
        # and A is formed again where it is close to the identity.
        with torch.no_grad():
            rough = self._prior + shards.sum(self._features.mT @ self._features)
            rough.diagonal(dim1=-2, dim2=-1).mul_(1 + 4 * len(self._prior) * torch.finfo(root.dtype).eps)
            rough = _inverse_root(rough)
        self._near = self._features @ rough
        prior_root = rough[..., : self._rank, :]
        gram, moment = map(shards.sum, _Gram.apply(self._near, self._targets))
        self._whole = prior_root.mT @ prior_root + gram
        self._fine = _inverse_root(self._whole)  # With V = near @ fine, V Vᵀ = Z A⁻¹ Zᵀ.
        self._logdet = -logdet_from(rough) - logdet_from(self._fine)
        weights = self._fine @ (self._fine.mT @ moment)
        self._root = rough @ self._fine
        self._weights = rough @ weights
        self._misfit = self._targets - self._near @ weights
        rounding.check_features(self._features[..., : self._rank], self._targets, self._misfit, single)

    def hold_out(self, buckets: list[Bucket]) -> list[HeldOutBucket]:
        rank = len(self._prior)
        memory.require_blocks(self._targets, sum(b.index.numel() * rank for b in buckets) * 2 // 3)
        elsewhere = self._shards.elsewhere(lambda: _moments(self._features, self._targets))
        parts = []
        checks = []
        gathered = [gather(x, buckets) for x in (self._near, self._misfit, self._scale)]
        for bucket, near, misfit, scale in zip(buckets, *gathered, strict=True):
            near = bucket.masked(near)
            misfit = bucket.masked(misfit)
            rows = _Rows(bucket, near, misfit, bucket.masked(scale, 1.0), self._fine)
            large = bucket.size > rank
            # Find what the fold leaves of A or, where that is the smaller matrix, of the identity in I − V Vᵀ.
            share, moment = _Gram.apply(near, misfit) if large else _Gram.apply(rows.orthonormal().mT, None)
            whole = self._whole.unsqueeze(-3) if large else identity_like(share)
            left = whole - share
            parts.append((rows, left, moment))
            checks.append(_is_dominant(left.detach() - LEAST_LEFT * whole.detach()))
        held_out: list[HeldOutBucket] = []
        dominant: list[_Rows] = []
        each = np.split(to_numpy(torch.cat(checks)), np.cumsum([len(bucket.folds) for bucket in buckets])[:-1])
        for (rows, left, moment), flags in zip(parts, each, strict=True):
            if flags.any():
                dominant.append(rows.select(_where(flags, left)))
                rest = _where(~flags, left)
                rows = rows.select(rest)
                left = left[..., rest, :, :]
                moment = moment[..., rest, :, :]
            if len(rows.bucket.folds) and rows.bucket.size > rank:
                logdet = -logdet_from(self._fine).unsqueeze(-1)
                held_out.append(_Refit(rows, rows.near, rows.misfit, left, -moment, logdet=logdet))
            elif len(rows.bucket.folds):
                blocks = Blocks(rows.bucket, left * rows.scale * rows.scale.mT)
                held_out.append(fold_errors(blocks, rows.misfit * rows.scale))
        for layer, taken in _disjoint_layers(dominant, self._scale.shape[-2]):
            held_out.extend(self._refit_dominant(layer, _where(~taken, self._scale), elsewhere))
        return held_out

    def marginal(self) -> tuple[Tensor, Tensor]:
        quadratic = self._shards.sum(self._misfit.square().sum(-2))
        noise_logdet = self._shards.sum(-2 * self._scale.log().sum((-2, -1)))
        return quadratic + self._weights[..., : self._rank, :].square().sum(-2), noise_logdet + self._logdet

    def precision(self, cells: Tensor) -> Tensor:
        v = self._near[..., cells, :] @ self._fine
        scale = self._scale[..., cells, :]
        outer = v @ v.mT
        return (identity_like(outer) - outer) * scale * scale.mT

    def precision_times(self, vectors: Tensor) -> Tensor:
        vectors = vectors * self._scale
        return vectors.sub_(self._near @ (self._fine @ (self._fine.mT @ (self._near.mT @ vectors)))).mul_(self._scale)

    def whiten(self, vectors: Tensor) -> Tensor:
        # A is factorised with the trend last, so the first m columns of V are those without it:
        # V = Z T, with T upper triangular. Then (I − V (I + T)⁻¹ Vᵀ) D^-½ is a root of Σ⁻¹.
        v = self._near @ self._fine[..., : self._rank]
        root = self._root[..., : self._rank, : self._rank]
        vectors = vectors * self._scale
        return vectors - v @ torch.linalg.solve_triangular(identity_like(root) + root, v.mT @ vectors, upper=True)

    def _refit_dominant(self, layer: list[_Rows], outside: Tensor, elsewhere: Tensor | float) -> list[HeldOutBucket]:
        """Sum, in float64, the moments of the rows outside each of some disjoint folds."""
        buckets = [rows.bucket for rows in layer]
        rank = len(self._prior)
        counts = [len(bucket.folds) for bucket in buckets]
        memory.require_blocks(self._targets, sum(counts) * rank**2 * 4 // 3)
        rest = _moments(self._features[..., outside, :], self._targets[..., outside, :]) + elsewhere
        features = list(map(Bucket.masked, buckets, gather(self._features, buckets)))
        targets = list(map(Bucket.masked, buckets, gather(self._targets, buckets)))
        shares = torch.cat(list(map(_moments, features, targets)), dim=-3)
        before, after = (sums_before(x, -3)[..., :-1, :, :] for x in (shares, shares.flip(-3)))
        others = rest.unsqueeze(-3) + before + after.flip(-3)
        fit = (self._weights.unsqueeze(-3), self._logdet.unsqueeze(-1))
        return [
            _Refit(rows, z, y, self._prior + moments[..., :rank], moments[..., rank:], *fit)
            for rows, z, y, moments in zip(layer, features, targets, others.split(counts, dim=-3), strict=True)
        ]


class _Rows(NamedTuple):
    """Each fold's rows of Z in the rough basis, of z − Z w and of D^-½, ``(..., folds, size, any)``."""

    bucket: Bucket
    near: Tensor
    misfit: Tensor
    scale: Tensor
    fine: Tensor

    def orthonormal(self) -> Tensor:
        """Compute the rows of V."""
        return (self.near.flatten(-3, -2) @ self.fine).view(self.near.shape)

    def select(self, which: Tensor) -> _Rows:
        near, misfit, scale = (x[..., which, :, :] for x in (self.near, self.misfit, self.scale))
        return _Rows(self.bucket[which], near, misfit, scale, self.fine)


class _Refit:
    """Folds predicted from the weights that the other rows give, in any basis of the features.

    Args:
        features, targets: The folds' rows of Z and z.
        precision, moment: A and Zᵀz without the fold.
        weights, logdet: The weights and log det A with all rows.
    """

    def __init__(
        self,
        rows: _Rows,
        features: Tensor,
        targets: Tensor,
        precision: Tensor,
        moment: Tensor,
        weights: Tensor | float = 0.0,
        logdet: Tensor | float = 0.0,
    ) -> None:
        self.bucket = rows.bucket
        self._rows = rows
        self._features = features
        self._targets = targets
        self._factor = cholesky(precision, NAME, relative=True)
        self._weights = solve_both(self._factor, moment)
        shift = (self._factor.mT @ (weights - self._weights)).to(targets.dtype)
        self.quadratic = rows.misfit.square().sum(-2) + shift.square().sum(-2)
        self.logdet = (logdet - logdet_from(self._factor)).to(targets.dtype) - 2 * rows.scale.log().sum((-2, -1))

    @lazy
    def residuals(self) -> Tensor:
        prediction = self._features.to(self._weights.dtype) @ self._weights
        return (self._targets - prediction).to(self._targets.dtype) / self._rows.scale

    def variance(self) -> Tensor:
        return (1 + self._spread(EVERY_FOLD).square().sum(-2)) / self._rows.scale.squeeze(-1).square()

    def covariance(self, which: slice = EVERY_FOLD) -> Tensor:
        spread = self._spread(which)
        scale = self._rows.scale[..., which, :, :]
        return (identity_like(spread) + spread.mT @ spread) / scale / scale.mT

    def precision_times(self, vectors: Tensor) -> Tensor:
        v = self._rows.orthonormal()
        vectors = vectors * self._rows.scale
        return (vectors - v @ (v.mT @ vectors)) * self._rows.scale

    def covariance_times(self, vectors: Tensor) -> Tensor:
        vectors = vectors / self._rows.scale
        weights = solve_both(self._factor, (self._features.mT @ vectors).to(self._factor.dtype))
        return vectors.add_(self._features @ weights.to(vectors.dtype)).div_(self._rows.scale)

    def _spread(self, which: slice) -> Tensor:
        factor = self._factor[..., which, :, :]
        features = self._features[..., which, :, :]
        return solve_lower(factor, features.mT.to(factor.dtype)).to(features.dtype)


class _Gram(torch.autograd.Function):
    """The products XᵀX and XᵀY. The gradient on X is made in one piece, where autograd would add up three."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, y: Tensor | None) -> tuple[Tensor, Tensor]:
        ctx.save_for_backward(x, y)
        gram = x.mT @ x if x.shape[-1] > 1 else torch.linalg.vector_norm(x, dim=-2, keepdim=True).square()
        return gram, gram.new_empty(*gram.shape[:-1], 0) if y is None else (y.mT @ x).mT

    @staticmethod
    @precise_backward
    def backward(ctx: Any, grad: Tensor, moment_grad: Tensor) -> tuple[Tensor, Tensor | None]:
        x, y = ctx.saved_tensors
        x_grad = x @ (grad + grad.mT) if x.shape[-1] > 1 else x * (2 * grad)
        if y is None:
            return x_grad, None
        x_grad = x_grad.addcmul_(y, moment_grad.mT) if y.shape[-1] == 1 else x_grad + y @ moment_grad.mT
        return x_grad, x @ moment_grad


def _inverse_root(precision: Tensor) -> Tensor:
    """Find the upper triangular T with Tᵀ A T = I."""
    return invert_lower(cholesky(precision, NAME, relative=True)).mT


def _moments(features: Tensor, targets: Tensor) -> Tensor:
    """Compute [ZᵀZ, Zᵀz]."""
    return torch.cat(_Gram.apply(features.double(), targets.double()), -1)


def _where(flags: np.ndarray, like: Tensor) -> Tensor:
    """Turn flags into indices on a device. Indexing by flags there would make the host wait for their count."""
    return torch.as_tensor(np.flatnonzero(flags), device=like.device)


def _is_dominant(spare: Tensor) -> Tensor:
    """Flag each fold for which what it leaves beyond the least is not positive definite in some batch member."""
    flags = spare[..., 0, 0] <= 0 if spare.shape[-1] == 1 else torch.linalg.cholesky_ex(spare).info > 0
    return flags.reshape(-1, flags.shape[-1]).any(0)


def _disjoint_layers(dominant: list[_Rows], n: int) -> list[tuple[list[_Rows], np.ndarray]]:
    """Sort folds into layers, such that no two folds of a layer share a cell. Each comes with its cells, as flags."""
    if not dominant:
        return []
    indices = [rows.bucket.index.flatten() for rows in dominant]
    each = np.split(to_numpy(torch.cat(indices)), np.cumsum(list(map(len, indices)))[:-1])
    taken: list[np.ndarray] = []
    layers: list[list[_Rows]] = []
    for rows, index in zip(dominant, each, strict=True):
        homes = []
        for cells in index.reshape(rows.bucket.index.shape):
            home = next((i for i, flags in enumerate(taken) if not flags[cells].any()), len(taken))
            if home == len(taken):
                taken.append(np.zeros(n, dtype=bool))
                layers.append([])
            taken[home][cells] = True
            homes.append(home)
        for home in sorted(set(homes)):
            layers[home].append(
                rows if len(set(homes)) == 1 else rows.select(_where(np.equal(homes, home), rows.scale))
            )
    return list(zip(layers, taken, strict=True))
