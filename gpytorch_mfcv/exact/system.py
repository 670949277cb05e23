"""Observations and a trend, joined to the solver that suits their covariance, and stored as plain data."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor, nn

from .._support import blas
from .._support.lazy import lazy
from .._support.shards import ONE_PROCESS, Shards
from ..aliases import State, TrendLike
from ..folds.bucket import Workload
from ..folds.cells import Cells
from ..models.kernels.size import check_size
from ..models.kernels.terms import common_dtype, expanded
from ..models.kernels.tiles import Tiled
from ..models.observations import Observations
from ..models.trend import Trend
from .algebra.symmetric import KeptFactor
from .algebra.triangular import LOG_2PI
from .choice import STRUCTURES, Basis, choose, kernel_terms
from .dense import Dense
from .formula import Solver, Structure
from .independent import Independent
from .kronecker import Kronecker
from .low_rank import LowRank

# A network or a trend runs torch's threads in each step. They compete with SciPy's, which costs fewer rows too much.
FEWEST_BESIDE_NETWORK = 1024
LAYERS = (nn.Linear, nn.Conv1d, nn.Conv2d, nn.Conv3d, nn.RNNBase)

FIELDS = ("target", "rhs", "basis")


class Columns:
    """The batch of a result. Sets of targets that share a covariance become columns, and share its factorisation.

    Attributes:
        batch: The batch shape of results. The covariance has only its last dimensions, ``shared``.
    """

    def __init__(self, batch: torch.Size, shared: int) -> None:
        self.batch = batch
        self._leading = batch[: len(batch) - shared]
        self.shared = batch[len(batch) - shared :]

    def gather(self, values: Tensor) -> Tensor:
        """Turn ``(*batch, cells)`` into ``(*shared, cells, columns)``."""
        values = expanded(values, self.batch, 1)
        return values.flatten(0, len(self._leading) - 1).movedim(0, -1) if self._leading else values.unsqueeze(-1)

    def restore(self, columns: Tensor) -> Tensor:
        """Put the last dimension of ``(..., columns)`` back among the batch dimensions."""
        if not self._leading:
            return columns.squeeze(-1)
        return columns.movedim(-1, 0).unflatten(0, self._leading)

    def first(self, values: Tensor) -> Tensor:
        """Undo :meth:`repeat`."""
        return values[(0,) * len(self._leading)]

    def repeat(self, values: Tensor) -> Tensor:
        """Repeat what does not depend on the targets for every set of them."""
        return values.expand(*self._leading, *values.shape) if self._leading else values


class System:
    """A kriging problem, which is factorised when its solver is first used.

    Attributes:
        target: ``(*batch, cells)``.
        rhs: The targets less their mean and less ``basis @ offset``, ``(..., cells, columns)``.
        basis: The orthonormal basis of the trend, ``(..., cells, p)``, or ``None``.
        structure: The covariance.
        trend, offset: What prediction needs of the trend. A stored system has neither.
        threads: The most threads for LAPACK, if it may factorise the covariance for a training step.
        kept: Where a dense solver may find its factor, and leaves it.
    """

    trend: Trend | None = None
    offset: Tensor | float = 0.0
    threads: int | None = None
    kept: KeptFactor | None = None

    def __init__(
        self,
        cells: Cells,
        columns: Columns,
        target: Tensor,
        rhs: Tensor,
        basis: Tensor | None,
        structure: Structure,
        shards: Shards = ONE_PROCESS,
    ) -> None:
        self.cells = cells
        self.columns = columns
        self.structure = structure
        self.shards = shards
        self.target = target
        self.rhs = rhs
        self.basis = basis
        self.differentiable = torch.is_grad_enabled()

    @classmethod
    def of(
        cls,
        data: Observations,
        trend: TrendLike,
        inputs: tuple[Tensor, ...],
        shards: Shards = ONE_PROCESS,
        probes: int = 0,
        threads: int | None = None,
    ) -> System:
        check_size(data.normal)
        terms = kernel_terms(data.covariance, for_lapack=threads is not None)
        deviation = data.deviation.to(common_dtype(terms))
        made = None if trend is None else Trend(trend, inputs, data.cells, deviation, shards)
        columns = columns_of(data, made)
        target = expanded(data.target.to(deviation.dtype), columns.batch, 1)
        rhs = columns.gather(deviation)
        basis = None
        offset = cls.offset
        if made is not None:
            # Results do not depend on the trend in the targets, but their rounding errors do.
            basis = made.basis.expand(*columns.shared, -1, -1)
            offset = shards.sum(basis.detach().mT @ rhs.detach())
            rhs = rhs - basis @ offset
        by_task = None if made is None else Basis(made.basis, made.per_task)
        structure = choose(data.covariance, terms, data.cells, rhs, by_task, shards, probes)
        structure = structure if torch.is_grad_enabled() else _detached(structure)
        system = cls(data.cells, columns, target, rhs, basis, structure, shards)
        system.threads = threads
        system.kept = data.kept
        system.trend = made
        system.offset = offset
        return system

    @property
    def coefficients(self) -> int:
        return 0 if self.basis is None else self.basis.shape[-1]

    @property
    def freedom(self) -> int:
        return self.shards.total(self.cells.count) - self.coefficients

    @property
    def workload(self) -> Workload:
        """The facts that decide how folds are best batched for the solver."""
        by_task = isinstance(self.structure, Independent | Kronecker)
        tasks = self.cells.width if by_task else 1
        inner = self.structure.inner if isinstance(self.structure, Independent) else self.structure
        if isinstance(inner, LowRank):
            return Workload(self.columns.shared.numel(), inner.root.shape[-1], True, tasks)
        return Workload(self.columns.shared.numel(), self.cells.count // tasks, False, tasks)

    @lazy
    def solver(self) -> Solver:
        structure = self.structure
        return structure.solver(self.threads, self.kept) if isinstance(structure, Dense) else structure.solver()

    def log_likelihood(self) -> Tensor:
        """Give the log likelihood or, with a trend, the restricted one."""
        quadratic, logdet = self.solver.marginal()
        return self.columns.restore(-0.5 * (quadratic + logdet.unsqueeze(-1) + self.freedom * LOG_2PI))


def lapack_threads(model: nn.Module, trend: TrendLike, rows: int) -> int | None:
    """Give the threads that LAPACK may use in a training step of a model, or ``None`` if no gradient will follow."""
    if not torch.is_grad_enabled():
        return None
    threads = blas.threads_for(rows)
    if threads == 1 or rows >= FEWEST_BESIDE_NETWORK:
        return threads
    has_network = any(isinstance(part, LAYERS) for part in model.modules())
    return 1 if has_network or trend is not None else threads


def columns_of(data: Observations, trend: Trend | None) -> Columns:
    shared = data.batch if trend is None else _broadcast(data.batch, trend.basis.shape[:-2])
    return Columns(_broadcast(shared, data.deviation.shape[:-1]), len(shared))


def _detached(value: Any) -> Any:
    if isinstance(value, tuple):
        return type(value)(*map(_detached, value))
    return value.detach() if hasattr(value, "detach") else value


def _broadcast(first: torch.Size, second: torch.Size) -> torch.Size:
    if first == second:
        return first
    try:
        return torch.broadcast_shapes(first, second)
    except RuntimeError:
        raise ValueError(
            f"the batch shapes {tuple(first)} and {tuple(second)} do not broadcast: the model, the targets and "
            "the trend basis must agree"
        ) from None


def system_state(system: System) -> State:
    return {name: getattr(system, name) for name in FIELDS} | {"structure": _structure_state(system.structure)}


def restore_system(state: State, cells: Cells) -> System:
    columns = Columns(state["target"].shape[:-1], state["rhs"].ndim - 2)
    with torch.no_grad():
        return System(cells, columns, state["target"], state["rhs"], state["basis"], _structure(state["structure"]))


def _structure_state(value: Any) -> Any:
    if isinstance(value, Tiled):
        return {"kind": "tiles"} | value.state()
    for kind, structure in STRUCTURES.items():
        if isinstance(value, structure):
            return {"kind": kind} | {name: _structure_state(field) for name, field in value._asdict().items()}
    return value


def _structure(state: Any) -> Any:
    if not isinstance(state, dict):
        return state
    if state["kind"] == "tiles":
        return Tiled.from_state(state)
    return STRUCTURES[state["kind"]](**{name: _structure(field) for name, field in state.items() if name != "kind"})
