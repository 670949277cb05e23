"""The exact route for folds that remove most cells, which conditions on the cells that they train on.

Put a fold's k training cells first, factorise, and let z = L⁻¹r. The residuals of its scored cells T are then
L[T, k:] z[k:], with covariance L[T, k:] L[T, k:]ᵀ. A trend is least squares on z[:k]. Nested training sets share
one L, and small ones each have their own.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from .._support import memory
from .._support.lazy import lazy
from ..folds import training
from ..folds.bucket import FoldPosition, fold_positions, pairs_of, with_identity
from ..folds.training import Group
from ..held_out.joint import FoldCovariances, Whitening
from ..models.trend import check_rank, lacks_rank
from .algebra import rounding
from .algebra.factorisation import ByTorch
from .algebra.symmetric import Explicit, Symmetric, factor_of
from .algebra.triangular import cholesky, logdet_from, solve_lower, sums_before, whitened_likelihood
from .closed_form import ClosedForm
from .dense import NAME
from .from_precision import FromPrecision
from .whitening import FromCovariance

T = TypeVar("T")
FOR_GRADIENTS = 3.7  # The backward pass through a factor holds about this many matrices.
MOST_ELEMENTS = 2**23  # At most this many elements of whitened columns are held at a time.


class _Whitened(NamedTuple):
    """Some columns, followed by the trend basis Z, for the folds of a group.

    Attributes:
        ahead: Their rows of z[k:], ``(..., folds, width, columns + p)``.
        moments: Z[:k]ᵀ z[:k] in float64, ``(..., folds, p, columns + p)``.
    """

    ahead: Tensor
    moments: Tensor


class _Errors(NamedTuple):
    """The residuals of a group, ``(..., folds, scored, columns)``, and a root of their covariance."""

    residuals: Tensor
    root: Tensor


class _Conditioned(ClosedForm):
    """The base of both methods. A subclass provides the groups, the factors L, the bands L[T, k:] and two methods."""

    groups: list[Group]
    factors: list[Tensor]
    bands: list[Tensor]
    used: Tensor  # These are the cells that some fold trains on or scores.

    def arrange(self, columns: Tensor) -> list[Tensor]:
        """Put the rows of ``(..., used, any)`` in the order of each factor."""
        raise NotImplementedError

    def split(self, values: list[Tensor], p: int) -> list[_Whitened]:
        """Give each group its share of values in the factors' order. The last p columns are the trend."""
        raise NotImplementedError

    @lazy
    def matrix(self) -> Symmetric:
        return self.system.structure.covariance()

    @property
    def extent(self) -> int:
        return max(self.layout.count, len(self.used) // 2)

    def check_rounding(self, factor: Tensor, white: Tensor) -> None:
        """Warn if this factor amplifies rounding enough to move the predictions."""
        with torch.no_grad():
            white = white[..., : self.system.rhs.shape[-1]]
            solves = torch.linalg.solve_triangular(factor.mT, white, upper=True)
            diagonal = torch.linalg.vector_norm(factor, dim=-1)
            pivots = factor.diagonal(dim1=-2, dim2=-1)
            roughness = getattr(self.system.structure, "roughness", None)
            rounding.warn_if_inaccurate(rounding.amplification(diagonal.square(), pivots.square(), solves, roughness))

    @lazy
    def _parts(self) -> list[_Errors]:
        basis = self.system.basis
        if basis is not None:
            grams = [part.moments for part in self.split(self.arrange(basis[..., self.used, :]), basis.shape[-1])]
            lost = torch.cat([lacks_rank(gram, basis.dtype) for gram in grams])
            check_rank(lost, torch.cat([group.folds for group in self.groups]), self.folds.name, basis.shape[-1])
        return self._hold_out(self.white_targets)

    @lazy
    def white_targets(self) -> list[Tensor]:
        """The values z of the targets and then of the trend, for each factor."""
        white = self._whiten(self.system.rhs[..., self.used, :])
        for factor, own in zip(self.factors, white, strict=True):
            self.check_rounding(factor, own)
        return white

    def _whiten(self, columns: Tensor) -> list[Tensor]:
        basis = self.system.basis
        columns = columns if basis is None else torch.cat([columns, basis[..., self.used, :]], -1)
        return list(map(solve_lower, self.factors, self.arrange(columns)))

    def _hold_out(self, white: list[Tensor]) -> list[_Errors]:
        """Compute each group's held-out residuals of some whitened columns."""
        basis = self.system.basis
        count = white[0].shape[-1] - self.system.coefficients
        parts = []
        for band, (ahead, moments) in zip(self.bands, self.split(white, self.system.coefficients), strict=True):
            errors = band @ ahead
            if basis is None:
                parts.append(_Errors(errors, band))
                continue
            information = cholesky(moments[..., count:], "the information on the trend", relative=True)
            spread = solve_lower(information, errors[..., count:].mT.double()).mT
            shift = (spread @ solve_lower(information, moments[..., :count])).to(band.dtype)
            parts.append(_Errors(errors[..., :count] - shift, torch.cat([band, spread.to(band.dtype)], -1)))
        return parts

    @lazy
    def residuals(self) -> Tensor:
        return self.system.columns.restore(self._collect([errors for errors, _ in self._parts]))

    @lazy
    def variance(self) -> Tensor:
        variances = [root.square().sum(-1, keepdim=True) for _, root in self._parts]
        return self.system.columns.repeat(self._collect(variances).squeeze(-1))

    @lazy
    def _densities(self) -> list[tuple[Tensor, Tensor]]:
        terms = []
        for group, (errors, root) in zip(self.groups, self._parts, strict=True):
            errors = errors * group.counted.unsqueeze(-1)
            covariance = with_identity(root @ root.mT, pairs_of(group.counted))
            made = ByTorch(Explicit(covariance), errors, name="a fold's covariance", relative=True)
            logdet, solves, _ = made.read()
            terms.append(((errors * solves).sum(-2), logdet.unsqueeze(-1)))
        return terms

    @lazy
    def fold_quadratic(self) -> Tensor:
        return self.system.columns.restore(self._by_fold([quadratic for quadratic, _ in self._densities]))

    @lazy
    def fold_logdet(self) -> Tensor:
        return self.system.columns.repeat(self._by_fold([logdet for _, logdet in self._densities]).squeeze(-1))

    @lazy
    def whitening(self) -> Whitening:
        return FromCovariance(self)

    def fold_covariance(self, j: int) -> Tensor:
        if j not in self._fold_positions:
            return self.system.rhs.new_zeros(0, 0)
        batch, line = self._fold_positions[j]
        root = self._parts[batch].root[..., line, : self.layout.sizes[j], :]
        return root @ root.mT

    @lazy
    def _fold_positions(self) -> dict[int, FoldPosition]:
        return fold_positions([group.folds for group in self.groups])

    def fold_covariances(self) -> list[FoldCovariances]:
        pairs = zip(self.groups, self._parts, strict=True)
        return [FoldCovariances(group.folds, group.entries, part.root @ part.root.mT) for group, part in pairs]

    def covariance(self) -> Tensor:
        """Compute A Σ Aᵀ, where A is the known matrix that takes the targets to the residuals."""
        count = self.layout.count
        cells = self.used
        self.require(max(count, len(cells)) ** 2, f"the covariance of {count:,} residuals")
        with torch.set_grad_enabled(self.differentiable):
            covariance = self._apply(self._apply(self.matrix.select(cells).whole()).mT)
            return self.with_known_blocks(covariance, self.fold_covariances())

    def covariance_times(self, vectors: Tensor) -> tuple[Tensor, Tensor]:
        """Multiply by A Σ Aᵀ, with Aᵀ applied as the gradient of A."""
        roots = [root.detach() for _, root in self._parts]
        by_fold = [self.layout.spread(vectors, group.entries) for group in self.groups]
        within = self._collect([root @ (root.mT @ own) for root, own in zip(roots, by_fold, strict=True)])
        with torch.inference_mode(False), torch.enable_grad():
            by_cell = vectors.new_zeros(*vectors.shape[:-2], len(self.used), vectors.shape[-1], requires_grad=True)
            (pulled,) = torch.autograd.grad(self._apply(by_cell), by_cell, vectors.clone())
        return within, self._apply(self.matrix.select(self.used).times(pulled))

    def latent_excess(self, noise: Tensor) -> Tensor:
        """Leave this to the precision, since correlated noise is too rare to need a fast way."""
        with torch.set_grad_enabled(self.differentiable):
            return FromPrecision(self.system, self.folds).latent_excess(noise)

    def _apply(self, columns: Tensor) -> Tensor:
        """Multiply ``(..., used, any)`` by A."""
        height = sum(group.window.numel() + group.scored.numel() for group in self.groups) + len(self.used)
        parts = columns.split(max(16, MOST_ELEMENTS // (height * self.system.columns.shared.numel())), -1)
        held_out = (self._hold_out(self._whiten(part)) for part in parts)
        return torch.cat([self._collect([errors for errors, _ in groups]) for groups in held_out], -1)

    def _collect(self, parts: list[Tensor]) -> Tensor:
        return self.layout.collect(parts, [group.entries for group in self.groups])

    def _by_fold(self, parts: list[Tensor]) -> Tensor:
        values = torch.cat(parts, -2)
        folds = torch.cat([group.folds for group in self.groups])
        return values.new_zeros(*values.shape[:-2], len(self.folds), values.shape[-1]).index_copy(-2, folds, values)

    def planned(self, name: str, plan: Callable[[], T]) -> T:
        """Make a plan once for each layout of folds, and keep it in the layout's cache."""
        if name not in self.layout.cache:
            self.layout.cache[name] = plan()
        return self.layout.cache[name]


class Nested(_Conditioned):
    """The method for expanding windows, with or without a gap, and with the rows in any order."""

    method = "nested"

    @lazy
    def _plan(self) -> tuple[Tensor, list[Group]]:
        def plan() -> tuple[Tensor, list[Group]]:
            nesting = training.nesting_of(self.layout)
            assert nesting is not None
            return self.layout.tensor(nesting.order), training.nested_groups(self.layout, nesting)

        return self.planned("nested", plan)

    @lazy
    def groups(self) -> list[Group]:
        return self._plan[1]

    @lazy
    def used(self) -> Tensor:
        """The cells that are used, in the order of the factor."""
        return self._plan[0]

    @lazy
    def factors(self) -> list[Tensor]:
        order = self.used
        rhs = self.system.rhs
        what = f"a dense covariance of {len(order):,} values"
        advice = "pass neighbors=30, or use shorter windows"
        matrices = memory.tiled_matrices(len(order), rhs.device) + (FOR_GRADIENTS if self.differentiable else 0)
        memory.require(rhs, rhs.shape[:-2].numel() * len(order) ** 2, what, advice, matrices)
        return [factor_of(self.matrix.select(order), NAME)]

    @lazy
    def bands(self) -> list[Tensor]:
        """The band of each group. One gather serves them all, since the gradient of each is as large as the factor."""
        factor = self.factors[0]
        groups = self.groups
        memory.require_blocks(self.system.rhs, sum(g.scored.numel() * g.window.shape[-1] for g in groups))
        indices = [group.window[:, None, :] * factor.shape[-1] + group.scored[:, :, None] for group in groups]
        flat = factor.mT.flatten(-2).index_select(-1, torch.cat([index.flatten() for index in indices]))
        pieces = flat.split([index.numel() for index in indices], -1)
        triples = zip(pieces, indices, groups, strict=True)
        return [piece.unflatten(-1, index.shape) * group.real[:, None, :] for piece, index, group in triples]

    def arrange(self, columns: Tensor) -> list[Tensor]:
        return [columns]

    def split(self, values: list[Tensor], p: int) -> list[_Whitened]:
        (z,) = values
        terms = z[..., z.shape[-1] - p :, None].double() * z[..., None, :].double()
        moments = sums_before(terms, -3) if p else terms
        return [_Whitened(z[..., g.window, :], moments[..., g.window[:, 0], :, :]) for g in self.groups]


class NestedWithLikelihood(Nested):
    """Expanding windows whose factor goes on through the cells that no fold uses, and so gives the likelihood too."""

    @lazy
    def used(self) -> Tensor:
        nesting = training.nesting_of(self.layout)
        assert nesting is not None
        return self.planned("nested, every cell", lambda: self.layout.tensor(nesting.position.argsort()))

    def marginal(self) -> Tensor:
        (white,) = self.white_targets
        value = whitened_likelihood(white, logdet_from(self.factors[0]), self.system.coefficients)
        return self.system.columns.restore(value).to(white.dtype)


class Direct(_Conditioned):
    """The method for sliding windows, and for any other small training sets."""

    method = "direct"

    @lazy
    def groups(self) -> list[Group]:
        return self.planned("direct", lambda: training.direct_groups(self.layout))

    @lazy
    def _indices(self) -> list[tuple[Tensor, Tensor]]:
        """Each group's training cells and then its scored ones, with a mask of those that are not padding."""
        return [(torch.cat([g.window, g.scored], -1), torch.cat([g.real, g.counted], -1)) for g in self.groups]

    @lazy
    def used(self) -> Tensor:
        """The cells that are used, sorted."""
        return self.planned("used", lambda: training.used_cells(self.layout))

    @lazy
    def factors(self) -> list[Tensor]:
        memory.require_blocks(self.system.rhs, 2 * sum(index.numel() * index.shape[-1] for index, _ in self._indices))
        blocks = (with_identity(self.matrix.blocks(index), pairs_of(real)) for index, real in self._indices)
        return [cholesky(own, NAME) for own in blocks]

    @lazy
    def bands(self) -> list[Tensor]:
        sizes = (group.scored.shape[-1] for group in self.groups)
        return [factor[..., -size:, -size:] for factor, size in zip(self.factors, sizes, strict=True)]

    def arrange(self, columns: Tensor) -> list[Tensor]:
        # Padding finds some other cell, and is then multiplied by 0.
        found = [(torch.searchsorted(self.used, index), real) for index, real in self._indices]
        return [columns[..., positions, :] * real.unsqueeze(-1) for positions, real in found]

    def split(self, values: list[Tensor], p: int) -> list[_Whitened]:
        whitened = []
        for z, group in zip(values, self.groups, strict=True):
            known, ahead = z.split([group.window.shape[-1], group.scored.shape[-1]], -2)
            trend = known[..., known.shape[-1] - p :]
            whitened.append(_Whitened(ahead, trend.mT.double() @ known.double()))
        return whitened
