"""The likelihood of a stock model as a function of the optimiser's coordinates, in NumPy alone.

On a few hundred rows, calling GPyTorch's modules and going back through their graph takes longer than the algebra. So
the model is called once, to see which arrays it makes, and they are then moved with the hyperparameters by hand. Every
module that is fitted must be known by its type. A model's ``forward`` may still do anything with them, so it is called
at one more point before a fit, and at the end point after it, to check that the arrays move in just that way.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import torch
from gpytorch import Module, constraints, kernels, likelihoods, means, priors
from gpytorch.likelihoods.noise_models import HomoskedasticNoise
from torch import nn

from ..._support import blas
from ..._support.host import to_numpy
from ..._support.memory import tolerating
from ...exact.algebra import lapack
from ...exact.algebra.triangular import LOG_2PI, slices
from ...models.kernels import stock
from ...models.kernels.evaluator import Evaluator, sum_to
from ...models.kernels.product_sum import ProductSum
from ...models.kernels.size import require_dense
from ...models.kernels.terms import split_diagonal, terms_of
from ...models.kernels.tiles import Tiled
from ...models.parameters import ParameterRef, log_priors, parameter_read_by, parameter_refs
from ...models.trend import Trend
from .objective import FAILURES, Likelihood
from .space import Space

TOGETHER = 2**16  # At most this many entries of several runs' matrices are made at once, to stay in the cache.
TOLERANCE = 1e-8  # The check allows this relative error. Torch's softplus is itself off by a tenth of it.
LIKELIHOODS = (
    likelihoods.GaussianLikelihood,
    likelihoods.FixedNoiseGaussianLikelihood,
    likelihoods.DirichletClassificationLikelihood,
)
PARAMETERS = {
    (kernels.RBFKernel, "raw_lengthscale"),
    (kernels.MaternKernel, "raw_lengthscale"),
    (kernels.ScaleKernel, "raw_outputscale"),
    (HomoskedasticNoise, "raw_noise"),
    (means.ConstantMean, "raw_constant"),
}


class InPlaceLikelihood:
    """The log likelihood or, with a trend, the restricted one. It is NaN where Σ is not positive definite.

    Args:
        upper: Holds the upper triangle of the covariance Σ, and is overwritten.
        residual, basis: The targets less their mean, r, ``(..., n, 1)``, and the basis of any trend, ``(..., n, p)``.
    """

    def __init__(self, upper: np.ndarray, residual: np.ndarray, basis: np.ndarray | None) -> None:
        self._buffer = upper
        lapack.factorise_(upper)
        logdet, self._alpha, self._trend = lapack.solve_with_trend(upper, residual, basis)
        freedom = upper.shape[-1] - self._trend.shape[-1]
        self.value = -0.5 * ((residual * self._alpha).sum((-2, -1)) + logdet + freedom * LOG_2PI)

    def gradients(self) -> tuple[np.ndarray, Iterator[np.ndarray]]:
        """Give the gradient on r, and −2 times that on Σ in bands of columns down to the diagonal. Call it once."""
        lapack.invert_(self._buffer)
        lapack.subtract_squares_(self._buffer, np.concatenate([self._alpha, self._trend], -1))
        return -self._alpha, iter([self._buffer])


# It takes a hyperparameter's values, and gives its log prior up to a constant, and the derivative of that.
LogPrior = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


class _Arrays(NamedTuple):
    """All that the likelihood reads of a model. ``rows`` and ``constants`` are those of the kernel's formula."""

    rows: list[np.ndarray]
    constants: list[np.ndarray]
    noise: np.ndarray
    deviation: np.ndarray


class _Reading(NamedTuple):
    """What one call of a model gave. ``kernels`` are the terms of its covariance."""

    arrays: _Arrays
    log_prior: float
    terms: ProductSum
    kernels: list[kernels.Kernel]
    basis: np.ndarray | None


class _Slot(NamedTuple):
    """The coordinates of one parameter, and the shape in which it meets the array that it moves."""

    span: slice
    shape: tuple[int, ...]

    def of(self, values: np.ndarray) -> np.ndarray:
        """View it within ``(runs, coordinates)``."""
        return values[:, self.span].reshape(len(values), *self.shape)

    def add(self, gradients: np.ndarray, on_array: np.ndarray) -> None:
        gradients[:, self.span] += sum_to(on_array, (len(gradients), *self.shape)).reshape(len(gradients), -1)


def graph_free(objective: object, space: Space, vector: np.ndarray) -> GraphFree | None:
    """Read an objective near a point. ``None`` says that it is no plain likelihood of a stock model on a CPU."""
    if type(objective) is not Likelihood or not objective.may_be_imitated or not _is_known(objective.model):
        return None
    nudges = 0.1 * np.random.RandomState(0).uniform(0.5, 1, len(vector))
    elsewhere = np.clip(vector + np.where(vector + nudges < space.upper, nudges, -nudges), space.lower, space.upper)
    with torch.no_grad(), np.errstate(all="ignore"), tolerating(*FAILURES):  # Torch will say what is wrong.
        if (first := _read(objective, space, vector)) is not None:
            likelihood = GraphFree(objective, space, first, vector)
            if likelihood.is_right_at(elsewhere):
                return likelihood
    return None


def _is_known(model: Module) -> bool:
    """Say whether a model is in float64 on a CPU, and all that a fit moves in it is of a type that is known here."""
    targets = model.train_targets
    if targets.device.type != "cpu" or targets.dtype != torch.float64 or type(model.likelihood) not in LIKELIHOODS:
        return False
    refs = [ref for ref in parameter_refs(model) if ref.raw.requires_grad]
    return (
        all(map(stock.has_only_factors, stock.outermost_kernels(model)))
        and all((type(ref.module), ref.name) in PARAMETERS and _is_known_constraint(ref.constraint) for ref in refs)
        and all(ref and type(prior) in LOG_PRIORS and prior._transform is None for ref, prior in _moving_priors(model))
    )


def _is_known_constraint(constraint: constraints.Interval | None) -> bool:
    if constraint is None or not constraint.enforced:
        return True
    if type(constraint) is constraints.Interval:
        return constraint._transform is torch.sigmoid
    is_softplus = type(constraint._transform) is nn.Softplus
    return is_softplus and type(constraint) in (constraints.GreaterThan, constraints.Positive)


@torch.enable_grad()
def _moving_priors(model: Module) -> list[tuple[ParameterRef | None, priors.Prior]]:
    """List the priors that a fit moves, each with its hyperparameter, or with ``None`` if it is on anything else."""
    return [
        (parameter_read_by(closure, module), prior)
        for _, module, prior, closure, _ in model.named_priors()
        if closure(module).requires_grad
    ]


def _read(objective: Likelihood, space: Space, vector: np.ndarray) -> _Reading | None:
    """Call the model at a vector of parameters, and read its arrays. Return ``None`` if it needs a graph."""
    model = objective.model
    space.assign(model, vector)
    call = objective.observe()
    data = call.data
    noise, others = split_diagonal(terms_of(data.covariance, lambda _: True))
    is_plain = not data.cells.tasks and data.deviation.shape[:-1] == data.batch and not list(model.added_loss_terms())
    if not is_plain or data.cells.count > lapack.MOST_ROWS:
        return None
    if noise is None or not others or not all(map(stock.can_tile, others)):
        return None
    matrix = Tiled.of(others, data.cells.select(noise).expand_as(data.deviation), data.cells)
    if matrix.product_sum is None or any(x.dtype != torch.float64 for x in matrix.tensors):
        return None
    require_dense(data.deviation, data.batch, data.cells.count, tiled=True)
    trend = objective.copy.trend
    basis = None if trend is None else to_numpy(Trend(trend, call.inputs, data.cells, data.deviation).basis)
    rows, constants = ([to_numpy(x).copy() for x in tensors] for tensors in (matrix.rows, matrix.constants))
    arrays = _Arrays(rows, constants, to_numpy(matrix.diagonal).copy(), to_numpy(data.deviation))
    log_prior = sum(term.expand(data.batch).sum().item() for term in log_priors(model, call.prior))
    return _Reading(arrays, log_prior, matrix.product_sum, [lazy.kernel for lazy in others], basis)


class GraphFree:
    """A likelihood whose points are divided by lengthscales, and whose scales, noises and mean are hyperparameters."""

    def __init__(self, objective: Likelihood, space: Space, reading: _Reading, vector: np.ndarray) -> None:
        model = objective.model
        self._objective = objective
        self._space = space
        self._terms = reading.terms
        self._basis = reading.basis
        self._shape = reading.arrays.deviation.shape
        self._divisor = objective.cells.rows
        self._values = space.values_of(model)
        self._spans = space.spans_of(model)
        leaves = [leaf for kernel in reading.kernels for leaf in stock.leaves_of(kernel)]
        scales = [scale for kernel in reading.kernels for scale in stock.scales_of(kernel)]
        self._lengthscales = [self._slot(leaf, "raw_lengthscale", 2) for leaf in leaves]
        self._scales = [self._slot(scale, "raw_outputscale", 2, added=2) for scale in scales]
        self._noises = [slot for module in model.modules() if (slot := self._slot(module, "raw_noise", 1))]
        self._means = [slot for module in model.modules() if (slot := self._slot(module, "raw_constant", 1, added=1))]
        self._priors = list(self._read_priors(model))
        # These are the arrays at lengthscales of 1, and without the noise and the mean that are fitted.
        values = self._values(vector[None])[0]
        rows, constants, noise, deviation = reading.arrays
        pairs = zip(rows, self._lengthscales, strict=True)
        self._base = _Arrays(
            [x if slot is None else x * slot.of(values)[0] for x, slot in pairs],
            constants,
            noise - sum(slot.of(values)[0] for slot in self._noises),
            deviation + sum(slot.of(values)[0] for slot in self._means),
        )
        self._prior_constant = reading.log_prior - self._log_prior(values, np.zeros_like(values))[0]

    def __call__(self, vectors: np.ndarray, with_gradients: bool) -> tuple[np.ndarray, np.ndarray]:
        """Give what :meth:`Objective.values` gives at each vector, or NaN. Its gradients are right only if asked."""
        with blas.working(blas.threads_for(self._shape[-1])):
            values, derivatives = self._values(vectors)
            gradients = np.zeros_like(vectors)
            totals = self._log_prior(values, gradients) + self._prior_constant
            for runs in self._groups(len(vectors)):
                totals[runs] += self._log_likelihood(values[runs], gradients[runs] if with_gradients else None)
            return -totals / self._divisor, -gradients * derivatives / self._divisor

    def change_from_stretching(self, vector: np.ndarray) -> float:
        """Give how far twice the trainable lengthscales move the log likelihood."""
        with blas.working(blas.threads_for(self._shape[-1])):
            values = self._values(np.stack([vector, vector]))[0]
            for slot in filter(None, self._lengthscales):
                values[1, slot.span] = 2 * values[0, slot.span]
            totals = np.concatenate([self._log_likelihood(values[runs], None) for runs in self._groups(2)])
            return abs(totals[1] - totals[0])

    @torch.no_grad()
    @np.errstate(all="ignore")
    def is_right_at(self, vector: np.ndarray) -> bool:
        """Say whether a call of the model at this vector gives what is expected."""
        reading = _read(self._objective, self._space, vector)
        if reading is None or reading.terms != self._terms:
            return False
        values = self._values(vector[None])[0]
        own, found = self._arrays(values), reading.arrays
        log_prior = self._log_prior(values, np.zeros_like(values)) + self._prior_constant
        pairs = zip([*own.rows, *own.constants, *own[2:]], [*found.rows, *found.constants, *found[2:]], strict=True)
        return (
            all(np.abs(a - b).max() <= TOLERANCE * np.abs(b).max() for a, b in pairs)
            and abs(log_prior[0] - reading.log_prior) <= TOLERANCE * (1 + abs(reading.log_prior))
            and (self._basis is None or reading.basis is None or np.array_equal(self._basis, reading.basis))
        )

    def _groups(self, runs: int) -> Iterator[slice]:
        return slices(0, runs, max(1, TOGETHER // (math.prod(self._shape) * self._shape[-1])))

    def _slot(self, module: nn.Module, name: str, dimensions: int, added: int = 0) -> _Slot | None:
        """Find a trainable parameter. With ``added`` dimensions at its end, it has ``dimensions`` after its batch."""
        raw = module._parameters.get(name)
        if raw is None or id(raw) not in self._spans:
            return None
        shape = (*raw.shape, *(1,) * added)
        padding = len(self._shape) - 1 + dimensions - len(shape)
        return _Slot(self._spans[id(raw)], (*(1,) * padding, *shape))

    def _read_priors(self, model: Module) -> Iterator[tuple[_Slot, LogPrior, int]]:
        """Yield each prior with its parameter, and the number of batch members that share it."""
        for ref, prior in _moving_priors(model):
            assert ref is not None
            slot = _Slot(self._spans[id(ref.raw)], tuple(ref.raw.shape))
            yield slot, LOG_PRIORS[type(prior)](prior), math.prod(self._shape[:-1]) // ref.batch_shape.numel()

    def _log_prior(self, values: np.ndarray, gradients: np.ndarray) -> np.ndarray:
        totals = np.zeros(len(values))
        for slot, log_prior, count in self._priors:
            terms, slopes = log_prior(slot.of(values))
            totals += count * terms.reshape(len(values), -1).sum(-1)
            slot.add(gradients, count * slopes)
        return totals

    def _arrays(self, values: np.ndarray) -> _Arrays:
        rows, constants, noise, deviation = self._base
        return _Arrays(
            [x if slot is None else x / slot.of(values) for x, slot in zip(rows, self._lengthscales, strict=True)],
            [x if slot is None else slot.of(values) for x, slot in zip(constants, self._scales, strict=True)],
            sum((slot.of(values) for slot in self._noises), noise),
            sum((-slot.of(values) for slot in self._means), np.broadcast_to(deviation, (len(values), *self._shape))),
        )

    def _log_likelihood(self, values: np.ndarray, gradients: np.ndarray | None) -> np.ndarray:
        """Give each run's total, and add its gradient to ``gradients``."""
        rows, constants, noise, deviation = self._arrays(values)
        evaluator = Evaluator(self._terms, rows, constants, keeps=gradients is not None)
        upper = np.empty((*deviation.shape, deviation.shape[-1]))
        evaluator.fill_upper(upper, noise)
        basis = self._basis
        basis = None if basis is None else np.broadcast_to(basis, (*deviation.shape, basis.shape[-1]))
        density = InPlaceLikelihood(upper, deviation[..., None], basis)
        if gradients is not None:
            on_deviation, bands = density.gradients()
            on_noise, *on_formula = evaluator.pull_back(bands, -0.5)
            for slot, points, on_points in zip(self._lengthscales, rows, on_formula, strict=False):
                if slot is not None:
                    slot.add(gradients, -(on_points * points).sum(-2, keepdims=True) / slot.of(values))
            moved = [
                *zip(self._scales, on_formula[len(rows) :], strict=True),
                *((slot, on_noise) for slot in self._noises),
                *((slot, -on_deviation[..., 0]) for slot in self._means),
            ]
            for slot, on_array in moved:
                if slot is not None:
                    slot.add(gradients, on_array)
        return density.value.reshape(len(values), -1).sum(-1)


def _normal(prior: priors.Prior) -> LogPrior:
    mean, precision = to_numpy(prior.loc), to_numpy(prior.scale).astype(float) ** -2
    return lambda x: (-0.5 * precision * (x - mean) ** 2, precision * (mean - x))


def _log_normal(prior: priors.Prior) -> LogPrior:
    normal = _normal(prior)

    def log_prior(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        logarithm = np.log(x)
        terms, slopes = normal(logarithm)
        return terms - logarithm, (slopes - 1) / x

    return log_prior


def _gamma(prior: priors.Prior) -> LogPrior:
    power, rate = to_numpy(prior.concentration) - 1, to_numpy(prior.rate)
    return lambda x: (power * np.log(x) - rate * x, power / x - rate)


LOG_PRIORS = {priors.NormalPrior: _normal, priors.LogNormalPrior: _log_normal, priors.GammaPrior: _gamma}
