"""Evaluating many small likelihoods at once: those of several folds, several starts, or both.

On few rows an evaluation is all overhead. GPyTorch's stock modules broadcast over a leading dimension of their
parameters, which here is the run. Other modules may fail or, worse, not fail, so the batch is checked first.
"""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import torch
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood
from torch import Tensor

from ..._support import memory
from ..._support.host import to_numpy
from ..._support.memory import tolerating
from ..._support.process import muted
from ..._support.shadow import own_copy, shadow
from ...exact.algebra.triangular import LOG_2PI, identity_like, logdet_from, orthonormal, solve_lower
from ...folds.cells import Cells
from ...models.kernels.stock import can_tile
from ...models.kernels.terms import dense, exactly, split_diagonal, terms_of
from ...models.kernels.tiles import Tiled
from ...models.parameters import parameter_refs, with_priors
from ...models.reading import likelihood_params
from ...models.trend import Trend
from .endings import stretched
from .graph_free import GraphFree, graph_free
from .objective import FAILURES, Likelihood, Objective
from .space import Space, Start

MOST_RUNS = 256
# This many objectives of this few rows are faster as one batch in torch than in turn without a graph.
CROWD, FEW_ROWS = 8, 100
NEGLIGIBLE = 1e-3  # Faster code may differ from the model by this much for each row, as it does by rounding.


def most_together(values: int, members: int, like: Tensor) -> int:
    """Say how many runs to evaluate at once. Large matrices leave a CPU's cache, and gain nothing from a batch."""
    elements = members * values**2
    if 8 * elements > memory.working_size(like.device):
        return 1
    count = min(MOST_RUNS, 8 * memory.working_size(like.device) // elements)
    while count > 1 and not memory.fits(like, count * elements, 20):
        count //= 2
    return count


class Evaluator:
    """An evaluator of objectives on copies of one model. It works without a graph, or as a batch, or in turn."""

    def __init__(self, objectives: Sequence[Objective], space: Space, near: Sequence[Start] = ()) -> None:
        """Prepare the objectives. A batch is checked around a point of each in ``near``, and needs those."""
        self._objectives = objectives
        self._space = space
        self._graph_free: dict[int, GraphFree | None] = {}
        is_crowd = len(objectives) >= CROWD and max(objective.rows for objective in objectives) <= FEW_ROWS
        wants_batch = near and (is_crowd or self._without_graph(0, near[0].vector) is None)
        self.batch = _checked_batch(objectives, space, near) if wants_batch else None

    def __call__(self, owners: Sequence[int], vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Compute the values and gradients of the objectives numbered in ``owners``. A failure gives NaN."""
        values = np.full(len(owners), np.nan)
        gradients = np.zeros_like(vectors)
        if self.batch is not None:
            with suppress(*FAILURES):  # Runs that lack the memory together may have it in turn.
                values, gradients = self.batch.evaluate(self._space, owners, vectors)
        else:
            for owner in dict.fromkeys(owners):
                runs = np.equal(owners, owner)
                if (likelihood := self._without_graph(owner, vectors[runs][0])) is not None:
                    values[runs], gradients[runs] = likelihood(vectors[runs], torch.is_grad_enabled())
        for i in np.flatnonzero(~np.isfinite(values)).tolist():  # Alone, it may get jitter.
            objective = self._objectives[owners[i]]
            with tolerating(*FAILURES):
                values[[i]], gradients[[i]] = self._space.evaluate(objective.model, objective.values, vectors[[i]])
        return values, gradients

    def values(self, owners: Sequence[int], vectors: np.ndarray) -> np.ndarray:
        with torch.no_grad():
            return np.nan_to_num(self(owners, vectors)[0], nan=np.inf, posinf=np.inf)

    @torch.no_grad()
    def is_right_at(self, owner: int, vector: np.ndarray) -> bool:
        """Check the point where a run has ended against the model itself."""
        likelihood = self._graph_free.get(owner)
        # Arrays that agree spare a factorisation. They may also differ harmlessly, as at an endless lengthscale.
        if self.batch is None and (likelihood is None or likelihood.is_right_at(vector)):
            return True
        objective = self._objectives[owner]
        with tolerating(*FAILURES):
            (expected,), _ = self._space.evaluate(objective.model, objective.values, vector[None])
            return abs(self.values([owner], vector[None])[0] - expected) < NEGLIGIBLE
        return False

    def changes_from_stretching(self, vectors: np.ndarray) -> np.ndarray:
        """Give how far twice the lengthscales move each objective's log likelihood, where that is cheap, or else 0."""
        if self.batch is None:
            likelihoods = map(self._without_graph, range(len(vectors)), vectors)
            pairs = zip(likelihoods, vectors, strict=True)
            return np.array([0.0 if own is None else own.change_from_stretching(vector) for own, vector in pairs])
        with torch.no_grad(), tolerating(*FAILURES):
            if len(vectors) > 1:
                self.batch.evaluate(self._space, range(len(vectors)), vectors)
                present = self.batch.log_likelihoods()
                with stretched(self.batch.model, 2.0):
                    return np.abs(self.batch.log_likelihoods() - present)
        return np.zeros(len(vectors))

    def _without_graph(self, owner: int, vector: np.ndarray) -> GraphFree | None:
        if owner not in self._graph_free:
            self._graph_free[owner] = graph_free(self._objectives[owner], self._space, vector)
        return self._graph_free[owner]


def _checked_batch(objectives: Sequence[Any], space: Space, near: Sequence[Start]) -> Batch | None:
    """Make a batch, if it agrees with the plain model in two runs that have different parameters."""
    first = objectives[0]
    if type(first) is not Likelihood or not first.may_be_imitated or first.copy.keywords or not first.rows:
        return None
    targets = first.model.train_targets
    sizes = [objective.rows for objective in objectives]
    members = targets.numel() // first.cells.rows // first.cells.width
    if most_together(max(sizes) * first.cells.width, members, targets) < 5:
        return None
    owners = [int(np.argmin(sizes)), 0, int(np.argmax(sizes))]
    noise = np.random.RandomState(0).randn(len(owners), len(space.present))
    trial = np.stack(
        [near[i].at(near[i].vector + 0.1 * near[i].units * z).vector for i, z in zip(owners, noise, strict=True)]
    )
    tolerance = torch.finfo(targets.dtype).eps ** 0.4
    with suppress(Exception), muted():  # A model that does not broadcast may raise anything.
        batch = Batch(objectives)
        found = np.column_stack(batch.evaluate(space, owners, trial))
        for run in (0, 2) if len(objectives) > 1 else (2,):
            objective = objectives[owners[run]]
            expected = np.column_stack(space.evaluate(objective.model, objective.values, trial[[run]]))
            if not np.abs(found[run] - expected).max() <= tolerance * np.abs(expected).max():
                return None
        return batch
    return None


class _Padded(NamedTuple):
    """Data of one length. The last row is repeated, and ``counts`` flags each value that is real."""

    targets: Tensor
    counts: Tensor
    size: Tensor
    noise: Tensor | None
    basis: Tensor | None
    inputs: tuple[Tensor, ...]

    @classmethod
    @torch.no_grad()
    def of(cls, objective: Likelihood, batch: torch.Size, rows: int) -> _Padded:
        model = objective.model
        cells = objective.cells
        y = model.train_targets
        index = torch.arange(rows, device=y.device).clamp_max(cells.rows - 1)
        y = y[..., index, :].flatten(-2) if cells.tasks else y[..., index]
        targets = y.nan_to_num().expand(*batch, -1)
        slots = cells.select(torch.arange(cells.rows * cells.width, device=y.device))
        counts = y.new_zeros(y.shape[-1]).index_fill(0, slots, 1).expand_as(targets)
        noise = basis = None
        if isinstance(model.likelihood, FixedNoiseGaussianLikelihood):
            noise = model.likelihood.noise_covar.noise[..., index].expand_as(targets)
        if objective.copy.trend is not None:
            own = Trend(objective.copy.trend, model.train_inputs, cells, y).basis.expand(*batch, -1, -1)
            basis = own.new_zeros(*targets.shape, own.shape[-1]).index_copy(-2, slots, own)
        inputs = tuple(x[..., index, :].expand(*batch, -1, -1) for x in objective.inputs())
        return cls(targets, counts, y.new_full(batch, cells.rows * cells.width), noise, basis, inputs)

    @staticmethod
    def stack(parts: Sequence[_Padded]) -> _Padded:
        *fields, inputs = zip(*parts, strict=True)
        stacked: list[Any] = [None if field[0] is None else torch.stack(field) for field in fields]
        stacked.append(tuple(map(torch.stack, zip(*inputs, strict=True))))
        return _Padded(*stacked)

    def take(self, index: Tensor) -> _Padded:
        *fields, inputs = self
        taken: list[Any] = [None if field is None else field[index] for field in fields]
        taken.append(tuple(x[index] for x in inputs))
        return _Padded(*taken)


class Batch:
    """A model whose parameters have a leading dimension of runs, each on the data of one of the objectives."""

    def __init__(self, objectives: Sequence[Likelihood]) -> None:
        self.model = shadow(objectives[0].model, own_copy)
        with torch.no_grad():
            data = objectives[0].observe().data
        batch = torch.broadcast_shapes(data.batch, data.deviation.shape[:-1])
        rows = max(objective.rows for objective in objectives)
        self._all = _Padded.stack([_Padded.of(objective, batch, rows) for objective in objectives])
        self._is_padded = any(own.cells.count < rows * own.cells.width for own in objectives)
        self._owners: list[int] = []
        # A buffer that differs between the objectives, such as a scaling, has a value for each run too.
        self._buffers = []
        everyones = [dict(objective.model.named_buffers()) for objective in objectives]
        for path, buffer in self.model.named_buffers():
            values = [own[path] for own in everyones]
            if "_transform." not in path and not all(torch.equal(buffer, value) for value in values[1:]):
                owner, _, name = path.rpartition(".")
                stacked = torch.stack(values).view(len(values), *(1,) * len(batch), *buffer.shape)
                self._buffers.append((self.model.get_submodule(owner), name, stacked))
        # Each parameter is kept with its value and its module's batch shape, both padded to the dimensions of the data.
        self._parameters = []
        for ref in parameter_refs(self.model):
            shape = ref.batch_shape
            ones = (1,) * (len(batch) - len(shape))
            self._parameters.append((ref, ref.raw.detach().view((*ones, *ref.raw.shape)), (*ones, *shape)))

    def evaluate(self, space: Space, owners: Sequence[int], vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        self._select(list(owners))
        return space.evaluate(self.model, self._values, vectors)

    def log_likelihoods(self) -> np.ndarray:
        """Compute :meth:`Objective.log_likelihood` for each run of the last evaluation."""
        return to_numpy(self._log_densities()[0].reshape(len(self._owners), -1).sum(-1))

    def _select(self, owners: list[int]) -> None:
        """Give the batched model one member for each run. ``owners`` numbers the objective of each."""
        if owners == self._owners:
            return
        self._owners = owners
        index = torch.tensor(owners, device=self._all.targets.device)
        self._data = self._all.take(index)
        for module, name, stacked in self._buffers:
            module._buffers[name] = stacked[index]
        if self._data.noise is not None:
            self.model.likelihood.noise_covar.noise = self._data.noise
        for ref, value, shape in self._parameters:
            wide = value.expand(len(owners), *value.shape).clone()
            ref.module._parameters[ref.name] = torch.nn.Parameter(wide, ref.raw.requires_grad)
            if hasattr(ref.module, "batch_shape") and ref.module is not self.model:
                ref.module.batch_shape = torch.Size((len(owners), *shape))

    def _values(self) -> Tensor:
        """Compute what each run minimises, or NaN where its covariance is not positive definite."""
        density, prior = self._log_densities()
        padded = prior.event_shape.numel()
        total = padded * with_priors(density / padded, self.model, prior, ())
        return -(total / self._data.size).reshape(len(total), -1).sum(-1)

    def _log_densities(self) -> tuple[Tensor, MultivariateNormal]:
        """Compute the log density of each run and batch member, and return the prior too."""
        targets, counts, _, _, basis, inputs = self._data
        with exactly():
            prior = self.model.forward(*inputs)
            noisy = self.model.likelihood(prior, *likelihood_params(self.model.likelihood, inputs))
            covariance = _entries(noisy, targets)
        deviation = (targets - noisy.loc) * counts
        with torch.no_grad():
            matrix = covariance
            if self._is_padded:
                matrix = covariance * counts.unsqueeze(-1) * counts.unsqueeze(-2)
                matrix.diagonal(dim1=-2, dim2=-1).add_(1 - counts)
            factor, failed = torch.linalg.cholesky_ex(matrix)
            root = solve_lower(factor, identity_like(factor))
            if self._is_padded:
                root = root * counts.unsqueeze(-1)
            logdet = logdet_from(factor)
            freedom = counts.sum(-1)
            if basis is not None:
                span, change = orthonormal(root @ basis)
                root = root - span @ (span.mT @ root)
                logdet = logdet - 2 * change.diagonal(dim1=-2, dim2=-1).abs().log().sum(-1)
                freedom = freedom - basis.shape[-1]
            white = root @ deviation.unsqueeze(-1)
            value = -0.5 * (white.square().sum((-2, -1)) + logdet + freedom * LOG_2PI)
            value = value.masked_fill(failed > 0, torch.nan)
        if not torch.is_grad_enabled():
            return value, prior
        with torch.no_grad():
            alpha = root.mT @ white
            slope = (root.mT @ root).addcmul_(alpha, alpha.mT, value=-1)
        return _KnownGradient.apply(value, covariance, slope, deviation, alpha.squeeze(-1)), prior


class _KnownGradient(torch.autograd.Function):
    """A log density, whose gradient is −slope / 2 on the covariance and −alpha on the deviation."""

    @staticmethod
    def forward(ctx: Any, value: Tensor, covariance: Tensor, slope: Tensor, deviation: Tensor, alpha: Tensor) -> Tensor:
        ctx.save_for_backward(slope, alpha)
        return value.clone()

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        slope, alpha = ctx.saved_tensors
        # The slope may be overwritten, since a graph is run once.
        return None, slope.mul_(-0.5 * grad[..., None, None]), None, -grad.unsqueeze(-1) * alpha, None


def _entries(noisy: MultivariateNormal, targets: Tensor) -> Tensor:
    """Evaluate the covariance. Stock kernels go by their formulas, which take fewer passes than ``forward``."""
    if isinstance(noisy, MultitaskMultivariateNormal):
        return dense(noisy.lazy_covariance_matrix)
    noise, others = split_diagonal(terms_of(noisy.lazy_covariance_matrix, can_tile))
    diagonal = torch.zeros_like(targets) if noise is None else noise.expand_as(targets)
    return Tiled.of(others, diagonal, Cells(targets.shape[-1])).whole()
