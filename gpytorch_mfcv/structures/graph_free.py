"""A training criterion of a dense covariance as a single step of autograd, on a CPU.

All work on n × n matrices is left to ``evaluator`` and ``densities``. No large operation of torch comes between
theirs, so the threads of the two libraries do not compete.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..algebra import densities, lapack, rounding
from ..algebra.symmetric import through
from ..covariance.evaluator import Evaluator
from ..covariance.size import require_dense
from ..covariance.tiles import Tiled
from ..indexing.bucket import Bucket
from ..runtime import blas, memory
from ..runtime.host import to_numpy
from ..runtime.precision import precise_backward
from .base import Structure
from .dense import Dense

# A network runs torch's threads between two steps. They compete with SciPy's, which costs a smaller matrix too much.
FEWEST_BESIDE_NETWORK = 1024


def graph_free_density(
    structure: Structure, buckets: Sequence[Bucket] | None, by_torch: Callable[[Dense], Tensor]
) -> Tensor | None:
    """Give the log density of any disjoint folds and then the log likelihood, ``(..., 1 or 2)``, unless torch must.

    Args:
        by_torch: Gives the same values of a structure like this one, for higher derivatives.
    """
    if not isinstance(structure, Dense) or not isinstance(structure.matrix, Tiled) or structure.probes:
        return None
    matrix, rhs, basis = structure.matrix, structure.rhs, structure.basis
    n, columns = rhs.shape[-2:]
    if matrix.product_sum is None or columns > 1 or n > lapack.MOST_ROWS or (basis is not None and basis.requires_grad):
        return None
    require_dense(rhs, rhs.shape[:-2], n, tiled=True)
    folds = None
    if buckets is not None:
        blocks = sum(bucket.index.numel() * bucket.size for bucket in buckets)
        memory.require_blocks(rhs, blocks, memory.TILED * n**2)
        folds = [densities.Folds(bucket.index.numpy(), _array(bucket.real)) for bucket in buckets]
    threads = blas.threads_for(n)
    if threads > 1 and n < FEWEST_BESIDE_NETWORK and _follow_a_network([rhs, *matrix.rows]):
        threads = 1
    ways = _Ways(matrix.rebuild, basis, folds, threads, by_torch)
    solved = ways.solve(matrix, rhs)
    if not np.isfinite(solved.values).all():
        return None  # It needs jitter, or an error.
    found = solved.density
    if structure.roughness is not None or (found.diagonal > rounding.HARMLESS_INFLATION * found.pivots).any():
        diagonal, pivots, solves = map(torch.from_numpy, (found.diagonal, found.pivots, found.solves))
        rounding.check_solves(diagonal, pivots, solves, structure.roughness)
    return _Density.apply([solved], ways, rhs, *matrix.tensors)


class _Solved(NamedTuple):
    """A density that has been computed, with the evaluator that takes its gradient back to the kernel."""

    evaluator: Evaluator
    density: densities.Likelihood

    @property
    def values(self) -> np.ndarray:
        if isinstance(self.density, densities.FoldDensity):
            return np.stack([self.density.of_folds, self.density.value], -1)
        return np.asarray(self.density.value)[..., None]

    def gradients(self, on_values: np.ndarray) -> list[np.ndarray]:
        """Take a gradient on the values back to the right-hand side and to the tensors of the matrix."""
        weights = np.moveaxis(on_values, -1, 0)[..., None, None]
        if isinstance(self.density, densities.FoldDensity):
            on_residual, bands = self.density.weighted_gradients(*weights)
            return [on_residual, *self.evaluator.pull_back(bands, -0.5)]
        on_residual, bands = self.density.gradients()
        return [weights[0] * on_residual, *self.evaluator.pull_back(bands, -0.5 * weights[0])]


class _Ways(NamedTuple):
    """The means to compute the density again. They refer to no tensor, so a graph that holds them frees those."""

    rebuild: Callable[[Sequence[Tensor]], Tiled]
    basis: Tensor | None
    folds: list[densities.Folds] | None
    threads: int
    by_torch: Callable[[Dense], Tensor]

    def value(self, tensors: Sequence[Tensor]) -> Tensor:
        return self.by_torch(Dense(self.rebuild(tensors[1:]), None, tensors[0], self.basis))

    def solve(self, matrix: Tiled, rhs: Tensor) -> _Solved:
        residual = to_numpy(rhs)
        upper = np.empty((*residual.shape[:-1], residual.shape[-2]), residual.dtype)
        basis = None if self.basis is None else to_numpy(self.basis.to(rhs.dtype).expand(*rhs.shape[:-1], -1))
        with blas.working(self.threads):
            evaluator = matrix.evaluator(keeps=torch.is_grad_enabled())
            evaluator.fill_upper(upper, to_numpy(matrix.diagonal))
            if self.folds is None:
                return _Solved(evaluator, densities.Likelihood(upper, residual, basis))
            return _Solved(evaluator, densities.FoldDensity(upper, residual, basis, self.folds))


def _array(values: Tensor | None) -> np.ndarray | None:
    return None if values is None else to_numpy(values)


def _follow_a_network(tensors: Sequence[Tensor]) -> bool:
    """Say whether the graph of any tensor holds a product of matrices or a convolution."""
    nodes = [x.grad_fn for x in tensors]
    seen = set()
    while nodes:
        node = nodes.pop()
        if node is not None and node not in seen:
            if any(word in node.name() for word in ("Mm", "mm", "Conv")):
                return True
            seen.add(node)
            nodes += [earlier for earlier, _ in node.next_functions]
    return False


class _Density(torch.autograd.Function):
    """The link between a density that NumPy computed and torch's graph."""

    @staticmethod
    def forward(ctx: Any, solved: list[_Solved], ways: _Ways, *tensors: Tensor) -> Tensor:
        ctx.solved = solved
        ctx.ways = ways
        ctx.save_for_backward(*tensors)
        return torch.tensor(solved[0].values, device="cpu").to(tensors[0].dtype)

    @staticmethod
    @precise_backward
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        tensors = ctx.saved_tensors
        ways = ctx.ways
        if torch.is_grad_enabled():
            ctx.solved.clear()
            return None, None, *through(ways.value, tensors, grad)
        # The matrix is given up here, so a second pass through the same graph makes it again.
        solved = ctx.solved.pop() if ctx.solved else ways.solve(ways.rebuild(tensors[1:]), tensors[0])
        with blas.working(ways.threads):
            grads = solved.gradients(to_numpy(grad))
        return None, None, *(torch.from_numpy(own).to(x.dtype) for own, x in zip(grads, tensors, strict=True))
