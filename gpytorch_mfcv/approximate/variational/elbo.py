"""The q that maximises the ELBO on some of the rows, for a batch of folds at once.

At the optimum, q is the posterior given one Gaussian pseudo-observation for each row. With E a row's expected log
likelihood at its marginal N(m, v), that has precision τ = −2 ∂E/∂v and shift ν = ∂E/∂m + τ m. So the precision P of q
and its shift h = P μ are a fixed point of

    P ← I + Aᵀ diag(τ) A,    h ← Aᵀ (ν − τ c),

which is a natural gradient step of length 1. Anderson mixing speeds that up, and a step that lowers a fold's ELBO is
halved. The natural parameters of a fold are one matrix [P | h], ``(inducing points, inducing points + 1)``.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, fields
from typing import NamedTuple

import torch
from torch import Tensor

from ..._support.memory import chunk_length
from ...exact.algebra.triangular import identity_like, invert_lower, logdet_from
from .latent import Family, Features, Normals
from .likelihood import Expected, RowLikelihood

MEMORY = 4  # This many earlier steps are mixed.
MOST_STEPS = 300
MOST_WARM_STEPS = 25
# Where the likelihood has a kink, the gradient never vanishes. If no step helps, one this short counts as converged.
STALLED, SHORT = 1e-5, 0.3


class Posterior(NamedTuple):
    """The distribution q(w) = N(mean, rootᵀ root) of each fold.

    Attributes:
        whitener: The root that q would have with the full covariance P⁻¹.
        logdet: Minus the log determinant of q's covariance.
        valid: Whether P is positive definite.
    """

    mean: Tensor
    root: Tensor
    whitener: Tensor
    logdet: Tensor
    valid: Tensor

    @classmethod
    def of(cls, natural: Tensor, family: Family | None = None) -> Posterior:
        factor, info = torch.linalg.cholesky_ex(natural[..., :-1])
        factor = torch.where(info[:, None, None] == 0, factor, identity_like(factor))
        whitener = invert_lower(factor)
        mean = (whitener.mT @ (whitener @ natural[..., -1:])).squeeze(-1)
        if family is None or family.is_full:
            return cls(mean, whitener, whitener, logdet_from(factor), info == 0)
        root = family.best_root(natural[..., :-1])
        logdet = torch.zeros_like(mean[:, 0]) if family.is_point else -logdet_from(root)
        return cls(mean, root, whitener, logdet, info == 0)

    def divergence(self) -> Tensor:
        """Compute KL(q ‖ prior), up to a constant."""
        return (self.mean.square().sum(-1) + self.root.square().sum((-2, -1)) + self.logdet) / 2

    def marginals(self, features: Features) -> Normals:
        """Compute the mean and the variance of f, ``(folds, rows)``."""
        root = features.root
        white = (self.root.flatten(0, 1) @ root.mT).view(len(self.mean), -1, len(root))
        squares = white.square() if white.requires_grad else white.square_()
        return Normals(features.prior_mean + self.mean @ root.mT, features.unexplained + squares.sum(1))


class PseudoData(NamedTuple):
    """The pseudo-observation of each row, as its precision τ and its shift ν − τ c."""

    precision: Tensor
    shift: Tensor

    @classmethod
    def of(cls, expected: Expected, mean: Tensor, features: Features) -> PseudoData:
        precision = -2 * expected.by_variance
        return cls(precision, expected.by_mean + precision * (mean - features.prior_mean))

    def natural(self, root: Tensor, trains: Tensor) -> Tensor:
        """Compute what the rows that ``trains`` flags, ``(folds, rows)``, add to [P | h]."""
        precision, shift = (torch.where(trains, x, 0) for x in self)
        gram = (precision.unsqueeze(1) * root.mT.contiguous()).flatten(0, 1) @ root
        return torch.cat([gram.view(len(trains), -1, root.shape[-1]), (shift @ root).unsqueeze(-1)], -1)


class Solution(NamedTuple):
    """The natural parameters [P | h] that each fold reached, and whether it converged."""

    natural: Tensor
    converged: Tensor


class _Point(NamedTuple):
    """A point of the search. ``step`` leads to the next [P | h], and ``whitened`` is it in standard deviations of q."""

    natural: Tensor
    elbo: Tensor
    step: Tensor
    whitened: Tensor


class Elbo:
    """The ELBO of some features. By default q has a full covariance. In another family, P gives its best spread."""

    def __init__(self, features: Features, likelihood: RowLikelihood, family: Family | None = None) -> None:
        self.family = family
        self.features = features
        self.likelihood = likelihood

    def prior(self, folds: int) -> Tensor:
        root = self.features.root
        count = root.shape[-1]
        return torch.eye(count, count + 1, dtype=root.dtype, device=root.device).repeat(folds, 1, 1)

    def chunks(self, folds: int) -> Iterator[tuple[slice, Features]]:
        count, width = self.features.root.shape
        length = max(64, chunk_length(self.features.root, folds * max(width, 32), 2, 8))
        for start in range(0, count, length):
            rows = slice(start, start + length)
            yield rows, self.features.take(rows)

    def marginals(self, natural: Tensor, family: Family | None = None) -> Normals:
        posterior = Posterior.of(natural, family)
        parts = [posterior.marginals(features) for _, features in self.chunks(len(natural))]
        return Normals(*(torch.cat(x, -1) for x in zip(*parts, strict=True)))

    def from_pseudo_data(self, pseudo_data: PseudoData, trains: Tensor) -> Tensor:
        natural = self.prior(len(trains))
        for rows, features in self.chunks(len(trains)):
            natural += PseudoData(*(x[rows] for x in pseudo_data)).natural(features.root, trains[:, rows])
        return natural

    def maximise_on_all_rows(self, tolerance: float, nearby: PseudoData | None = None) -> Solution:
        """Maximise from the pseudo-observations of a like problem if that converges, and otherwise afresh."""
        everything = torch.ones_like(self.features.prior_mean, dtype=torch.bool)[None]
        if nearby is not None and self.likelihood.noise is None:
            solution = self.maximise(self.from_pseudo_data(nearby, everything), everything, tolerance, MOST_WARM_STEPS)
            if solution.converged:
                return solution
        return self.maximise(self.fresh_start(everything), everything, tolerance)

    def fresh_start(self, trains: Tensor) -> Tensor:
        """Start from the prior, or from each row's own best f if that is better. A wide prior overflows a log link."""
        prior = self.prior(len(trains))
        if self.likelihood.is_location:  # With heavy tails, an outlier would be taken at its word.
            return prior
        f = self.likelihood.latent_targets()
        expected = self.likelihood.expected(Normals(f, torch.full_like(f, 1e-4)), slice(None))
        precision = (-2 * expected.by_variance).clamp_min(0)
        own = self.from_pseudo_data(PseudoData(precision, precision * (f - self.features.prior_mean)), trains)
        is_better = self._evaluate(own, trains).elbo > self._evaluate(prior, trains).elbo
        return _where(is_better, own, prior)

    def maximise(self, start: Tensor, trains: Tensor, tolerance: float, steps: int | None = None) -> Solution:
        """Maximise the ELBO of each fold, from its own start.

        Args:
            trains: The rows that each fold trains on, ``(folds, rows)``.
            tolerance: A fold stops once a step would move no marginal by this many standard deviations.
        """
        solution = Solution(start.clone(), torch.zeros_like(trains[:, 0]))
        search = _Search.starting_at(self._finite_point(start, trains))
        for _ in range(steps or MOST_STEPS):
            length = torch.linalg.vector_norm(search.whitened, dim=-1)
            stalled = search.share * length < STALLED
            converged = (length < tolerance) | (stalled & (length < SHORT))
            solution.natural[search.folds] = search.natural
            solution.converged[search.folds] = converged
            going = (~(converged | stalled) & search.elbo.isfinite()).nonzero().squeeze(-1)
            if not len(going):
                break
            search = search.only(going)
            search.consider(self._evaluate(search.proposal(), trains[search.folds]))
        return solution

    def _finite_point(self, natural: Tensor, trains: Tensor) -> _Point:
        """Evaluate a start, and narrow its q while the outer nodes of the quadrature overflow."""
        point = self._evaluate(natural, trains)
        for _ in range(8):
            finite = point.elbo.isfinite()
            if finite.all():
                break
            point = self._evaluate(torch.where(finite[:, None, None], point.natural, 16 * point.natural), trains)
        return point

    def _evaluate(self, natural: Tensor, trains: Tensor) -> _Point:
        """Compute each fold's ELBO and its natural gradient step. A point that is not valid gets −inf."""
        posterior = Posterior.of(natural, self.family)
        elbo = -posterior.divergence()
        step = self.prior(len(natural)) - natural
        for rows, features in self.chunks(len(natural)):
            marginals = posterior.marginals(features)
            expected = self.likelihood.expected(marginals, rows)
            elbo += torch.where(trains[:, rows], expected.value, 0).sum(-1)
            step += PseudoData.of(expected, marginals.mean, features).natural(features.root, trains[:, rows])
        whitener = posterior.whitener
        of_precision = whitener @ step[..., :-1] @ whitener.mT / 2
        of_mean = whitener @ (step[..., -1:] - step[..., :-1] @ posterior.mean.unsqueeze(-1))
        whitened = torch.cat([of_precision, of_mean], -1).flatten(1)
        usable = posterior.valid & (elbo + whitened.square().sum(-1)).isfinite()
        return _Point(natural, torch.where(usable, elbo, -torch.inf), step, whitened)


@dataclass
class _Search:
    """The best point of each fold that is still being searched. Every field has the folds first.

    Attributes:
        share: The share of a whole step that the next one will take.
        mixes: Whether the next step mixes in the earlier ones. After a failure it does not.
        natural_changes, step_changes, whitened_changes: The differences between the last points, ``(folds, MEMORY,
            any)``.
    """

    natural: Tensor
    elbo: Tensor
    step: Tensor
    whitened: Tensor
    folds: Tensor
    share: Tensor
    mixes: Tensor
    natural_changes: Tensor
    step_changes: Tensor
    whitened_changes: Tensor

    @classmethod
    def starting_at(cls, point: _Point) -> _Search:
        count, size = point.whitened.shape
        folds = torch.arange(count, device=point.elbo.device)
        changes = [point.elbo.new_zeros(count, MEMORY, size) for _ in range(3)]
        mixes = torch.zeros_like(folds, dtype=torch.bool)
        return cls(*point, folds, torch.ones_like(point.elbo), mixes, *changes)

    def only(self, which: Tensor) -> _Search:
        if len(which) == len(self.folds):
            return self
        return _Search(*(getattr(self, field.name)[which] for field in fields(self)))

    def proposal(self) -> Tensor:
        """Propose the mixture of the last points whose own step would be shortest, plus a share of that step."""
        gram = self.whitened_changes @ self.whitened_changes.mT
        ridge = torch.diag_embed(1e-8 * gram.diagonal(dim1=-2, dim2=-1) + 1e-30)
        weights = torch.linalg.solve_ex(gram + ridge, self.whitened_changes @ self.whitened.unsqueeze(-1)).result
        weights = torch.where(self.mixes[:, None, None], weights, 0).mT
        natural = self.natural - (weights @ self.natural_changes).view_as(self.natural)
        step = self.step - (weights @ self.step_changes).view_as(self.step)
        return natural + self.share[:, None, None] * step

    def consider(self, point: _Point) -> None:
        better = point.elbo >= self.elbo - 1e-12 * self.elbo.abs()
        for name in ("natural", "step", "whitened"):
            old = getattr(self, name)
            new = getattr(point, name)
            changes = getattr(self, f"{name}_changes")
            shifted = torch.cat([changes[:, 1:], (new - old).flatten(1).unsqueeze(1)], 1)
            setattr(self, f"{name}_changes", _where(better, shifted, changes))
            setattr(self, name, _where(better, new, old))
        self.elbo = torch.where(better, point.elbo, self.elbo)
        self.share = torch.where(better, (2 * self.share).clamp_max(1), self.share / 2)
        self.mixes = better


def _where(flags: Tensor, chosen: Tensor, otherwise: Tensor) -> Tensor:
    return torch.where(flags.view(-1, *[1] * (chosen.ndim - 1)), chosen, otherwise)
