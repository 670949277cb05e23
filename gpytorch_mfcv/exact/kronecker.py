"""The structure Σ = K ⊗ B + I ⊗ N, of a covariance K of rows, a covariance B of tasks, and a noise N of tasks.

A matrix P that diagonalises both B and N turns the tasks into independent ones. Its derivative does
not exist at repeated eigenvalues, so P is held constant. The off-diagonal parts δB and δN of PᵀBP
and PᵀNP are then zero, but have gradients, and results are expanded to first order in

    δΣ = K ⊗ δB + I ⊗ δN,   δQ = −Q δΣ Q.

That adds nothing to their values and makes their gradients exact. Log determinants need no term,
since δΣ has nothing in the diagonal blocks.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, cast

import torch
from torch import Tensor

from .._support import memory
from .._support.lazy import lazy
from ..folds.bucket import Bucket
from .algebra import triangular
from .algebra.fallback import Fallback
from .algebra.symmetric import Explicit, Symmetric
from .algebra.triangular import kron
from .dense import Dense
from .formula import EVERY_FOLD, HeldOutBucket, Solver
from .independent import IndependentSolver, TaskFolds, join_tasks, split_tasks


class Kronecker(NamedTuple):
    """A covariance K ⊗ T + I ⊗ N, of the rows' K, the tasks' T and the tasks' noise N."""

    row_covariance: Tensor
    task_covariance: Tensor
    task_noise: Tensor
    rhs: Tensor
    basis: Tensor | None
    roughness: Tensor | None = None

    def solver(self) -> Solver:
        return KroneckerSolver(*self)

    def covariance(self) -> Symmetric:
        return Explicit(_whole(self.row_covariance, self.task_covariance, self.task_noise))


class KroneckerSolver:
    """A solver in O(tasks × rows³) time and O(tasks × rows²) memory.

    Args:
        basis: A trend basis over rows; each task has its own coefficients.
    """

    def __init__(
        self,
        row_covariance: Tensor,
        task_covariance: Tensor,
        task_noise: Tensor,
        rhs: Tensor,
        basis: Tensor | None,
        roughness: Tensor | None,
    ) -> None:
        self._inputs = (row_covariance, task_covariance, task_noise, rhs, basis)
        self._kernel = row_covariance
        self.tasks = task_covariance.shape[-1]
        rows = row_covariance.shape[-1]
        with torch.no_grad():
            level = row_covariance.diagonal(dim1=-2, dim2=-1).mean(-1)[..., None, None]
            self.rotation, self.mixing, self.task_logdet = _diagonalise(level * task_covariance, task_noise)
        self._freedom = rows - (0 if basis is None else basis.shape[-1])
        signal, noise = (self.rotation.mT @ x @ self.rotation for x in (task_covariance, task_noise))
        self.perturbed = signal.requires_grad or noise.requires_grad
        self._deltas = [(x - x.detach()) * (1 - triangular.identity_like(x)) for x in (signal, noise)]
        self._rhs = split_tasks(mix(self.rotation.mT, rhs), self.tasks)
        by_task = Dense(
            signal.diagonal(dim1=-2, dim2=-1)[..., None, None] * row_covariance.unsqueeze(-3),
            noise.diagonal(dim1=-2, dim2=-1).unsqueeze(-1).expand(self._rhs.shape[:-1]),
            self._rhs,
            None if basis is None else basis.unsqueeze(-3),
            roughness,
        )
        self._by_task = by_task.solver()
        self._rotated = IndependentSolver(self._by_task, self.tasks)

    def hold_out(self, buckets: list[Bucket]) -> list[HeldOutBucket]:
        return [_MixedFolds(self, cast(TaskFolds, part)) for part in self._rotated.hold_out(buckets)]

    def marginal(self) -> tuple[Tensor, Tensor]:
        quadratic, logdet = self._rotated.marginal()
        if self.perturbed:
            quadratic = quadratic - self.perturbed_square(self.alpha.unsqueeze(-3)).squeeze(-2)
        return (
            self.guard(quadratic, lambda dense: dense.marginal()[0]),
            self.guard(logdet + self._freedom * self.task_logdet, lambda dense: dense.marginal()[1]),
        )

    def precision(self, cells: Tensor) -> Tensor:
        with torch.no_grad():
            precision = mix(self.rotation, mix(self.rotation, self._rotated.precision(cells)).mT)
        return self.guard(precision, lambda dense: dense.precision(cells))

    def precision_times(self, vectors: Tensor) -> Tensor:
        return mix(self.rotation, self._rotated.precision_times(mix(self.rotation.mT, vectors)))

    def whiten(self, vectors: Tensor) -> Tensor:
        white = self._rotated.whiten(mix(self.rotation.mT, vectors))
        if not (self.perturbed and torch.is_grad_enabled()):
            return white
        # Expand (I + E)^-½ = I − E/2 + 3E²/8 − ..., with E = L⁻¹ δΣ L⁻ᵀ.
        factor = self._by_task.factor
        term = split_tasks(white, self.tasks)
        for coefficient in (-1 / 2, 3 / 8):
            term = torch.linalg.solve_triangular(factor.mT, term, upper=True).unsqueeze(-3)
            term = triangular.solve_lower(factor, self.perturb(term, self._kernel).squeeze(-3))
            white = white + coefficient * join_tasks(term)
        return white

    @lazy
    def row_precision(self) -> Tensor:
        """The precision Q of each rotated task, detached, ``(..., tasks, rows, rows)``."""
        with torch.no_grad():
            return self._by_task.precision(torch.arange(self._rhs.shape[-2], device=self._rhs.device))

    @lazy
    def alpha(self) -> Tensor:
        return self.row_precision @ self._rhs.detach()

    def perturb(self, vectors: Tensor, kernel: Tensor | None = None) -> Tensor:
        """Multiply ``(..., tasks, folds, rows, any)`` by δΣ."""
        smoothed = self._smooth(vectors, self._kernel.detach() if kernel is None else kernel)
        signal, noise = self._deltas
        return (signal @ smoothed.flatten(-3) + noise @ vectors.flatten(-3)).unflatten(-1, vectors.shape[-3:])

    def perturbed_square(self, vectors: Tensor) -> Tensor:
        """Compute vᵀ δΣ v, ``(..., folds, any)``."""
        return (vectors * self.perturb(vectors)).sum((-4, -2))

    def perturbed_variance(self, weights: Tensor) -> Tensor:
        """Compute the change in the variance of each task of hᵀy, ``(..., folds, any, tasks)``."""
        smoothed = self._smooth(weights, self._kernel.detach())
        change = sum(
            delta[..., None, None, :, :] * torch.einsum("...skni,...tkni->...kist", x, weights)
            for delta, x in zip(self._deltas, (smoothed, weights), strict=True)
        )
        return torch.einsum("...as,...kist,...at->...kia", self.mixing, change, self.mixing)

    def guard(self, value: Tensor, read: Callable[..., Tensor], *extra: Tensor) -> Tensor:
        """Take from a dense solver whichever derivatives ``value`` lacks."""

        def slow(
            kernel: Tensor, signal: Tensor, noise: Tensor, rhs: Tensor, basis: Tensor | None, *more: Tensor
        ) -> Tensor:
            size = rhs.shape[-2]
            memory.require(
                rhs,
                rhs.shape[:-2].numel() * size**2,
                "this derivative",
                "use first derivatives of a named criterion",
            )
            basis = None if basis is None else kron(basis, triangular.identity_like(signal))
            return read(Dense(_whole(kernel, signal, noise), None, rhs, basis).solver(), *more)

        return Fallback.apply(value, slow, *self._inputs, *extra)

    @staticmethod
    def _smooth(vectors: Tensor, kernel: Tensor) -> Tensor:
        return torch.einsum("...mn,...tkni->...tkmi", kernel, vectors)


class _MixedFolds:
    """Folds of the rotated tasks, mixed back into the user's tasks."""

    def __init__(self, solver: KroneckerSolver, rotated: TaskFolds) -> None:
        self._solver = solver
        self._rotated = rotated
        self.bucket = rotated.bucket
        self._rotation = solver.rotation.unsqueeze(-3)
        self._mixing = solver.mixing.unsqueeze(-3)
        quadratic = rotated.quadratic
        if solver.perturbed:  # eᵀQ[I]e is rᵀQr, less the same form on the other rows.
            everything = solver.perturbed_square(solver.alpha.unsqueeze(-3))
            quadratic = quadratic - everything + solver.perturbed_square(self._alpha_without)
        rows = rotated.by_task.bucket
        sizes = rows.size if rows.real is None else rows.real.sum(-1)
        logdet = rotated.logdet + sizes * solver.task_logdet.unsqueeze(-1)
        self.quadratic = self._guard(quadratic, lambda part: part.quadratic)
        self.logdet = self._guard(logdet, lambda part: part.logdet)

    @lazy
    def residuals(self) -> Tensor:
        residuals = self._rotated.residuals
        if self._solver.perturbed:
            residuals = residuals - join_tasks(self._weights.mT @ self._solver.perturb(self._alpha_without), -4)
        return self._guard(mix(self._mixing, residuals), lambda part: part.residuals)

    def variance(self) -> Tensor:
        variance = mix(self._mixing.square(), self._rotated.variance().unsqueeze(-1)).squeeze(-1)
        if self._solver.perturbed:  # The weights minimise the variance, so their own change adds nothing.
            variance = variance + self._solver.perturbed_variance(self._weights).flatten(-2)
        return self._guard(variance, lambda part: part.variance())

    def covariance(self, which: slice = EVERY_FOLD) -> Tensor:
        with torch.no_grad():
            covariance = mix(self._mixing, mix(self._mixing, self._rotated.covariance(which)).mT)
        return self._guard(covariance, lambda part: part.covariance(which))

    def precision_times(self, vectors: Tensor) -> Tensor:
        rotated = mix(self._rotation.mT, vectors)
        product = self._rotated.precision_times(rotated)
        if self._solver.perturbed:
            spread = self._columns @ split_tasks(rotated.detach(), self._solver.tasks, -4)
            product = product - join_tasks(self._columns.mT @ self._solver.perturb(spread), -4)
        return self._guard(mix(self._rotation, product), lambda part, v: part.precision_times(v), vectors)

    def covariance_times(self, vectors: Tensor) -> Tensor:
        return mix(self._mixing, self._rotated.covariance_times(mix(self._mixing.mT, vectors)))

    @lazy
    def _columns(self) -> Tensor:
        """The columns Q[:, I], ``(..., tasks, folds, rows, size)``."""
        rows = self._rotated.by_task.bucket
        return rows.masked(self._solver.row_precision[..., rows.index, :]).mT

    @lazy
    def _weights(self) -> Tensor:
        """The weights H = Q[:, I] Q[I]⁻¹, which give the residuals as Hᵀr."""
        with torch.no_grad():
            return self._columns @ self._rotated.by_task.covariance()

    @lazy
    def _alpha_without(self) -> Tensor:
        """The solve Q r as it would be without each fold, ``(..., tasks, folds, rows, columns)``."""
        return self._solver.alpha.unsqueeze(-3) - self._columns @ self._rotated.by_task.residuals.detach()

    def _guard(self, value: Tensor, read: Callable[..., Tensor], *extra: Tensor) -> Tensor:
        bucket = self.bucket

        def read_dense(dense: Solver, *more: Tensor) -> Tensor:
            return read(dense.hold_out([bucket])[0], *more)

        return self._solver.guard(value, read_dense, *extra)


def mix(matrix: Tensor, values: Tensor) -> Tensor:
    """Multiply ``(..., rows × tasks, any)`` by I ⊗ matrix."""
    by_row = values.unflatten(-2, (-1, matrix.shape[-1]))
    return torch.einsum("...st,...nti->...nsi", matrix, by_row).flatten(-3, -2)


def _whole(kernel: Tensor, signal: Tensor, noise: Tensor) -> Tensor:
    return kron(kernel, signal) + kron(triangular.identity_like(kernel), noise)


def _diagonalise(signal: Tensor, noise: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Find P, P⁻ᵀ and −log det P Pᵀ. Whitening by the sum, unlike by the noise alone, cannot fail if Σ is regular."""
    factor = triangular.cholesky((signal + noise).double(), "the covariance of the tasks")
    inverse = triangular.invert_lower(factor)
    vectors = torch.linalg.eigh(inverse @ noise.double() @ inverse.mT).eigenvectors
    dtype = signal.dtype
    return (
        (inverse.mT @ vectors).to(dtype),
        (factor @ vectors).to(dtype),
        triangular.logdet_from(factor).to(dtype),
    )
