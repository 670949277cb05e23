"""What a fit minimises: minus the log likelihood (with a trend, REML) and the log priors, per observation.

It is computed for one copy of a model by the exact solvers, or for many as one batch.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood
from torch import Tensor

from ...algebra.triangular import identity_like, logdet_from, solve_lower
from ...covariance.terms import dense, exactly
from ...models import transforms
from ...models.noise import add_noise
from ...models.observations import Observations
from ...models.priors import log_priors
from ...models.reading import likelihood_params
from ...models.trend import Trend
from ...runtime.host import to_numpy
from ...runtime.shadow import own_copy, shadow
from ...structures.system import System
from .copies import Copy
from .space import Space, trainable


class Minimand:
    model: Any

    def values(self) -> Tensor:
        """One for each copy, at the model's present parameters."""
        raise NotImplementedError

    def __call__(self, space: Space, vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Values and gradients. The model is left at these vectors."""
        parameters = trainable(self.model)
        point, raws = space.assign(self.model, vectors)
        values = self.values()
        if not values.requires_grad:
            return to_numpy(values.double()), np.zeros_like(vectors)
        grads = torch.autograd.grad(values.sum(), parameters, materialize_grads=True)
        grads = tuple(grad.to(raw.dtype).reshape(raw.shape) for grad, raw in zip(grads, raws, strict=True))
        return to_numpy(values.double()), to_numpy(torch.autograd.grad(raws, point, grads)[0])


class Single(Minimand):
    def __init__(self, copy: Copy) -> None:
        self.model, self.trend, self.kwargs = copy
        # Dropout must be off for a line search, but whatever learns statistics in its buffers must be on.
        for module in self.model.modules():
            module.training = module is not self.model and bool(module._buffers)
        if hasattr(self.model, "input_transform"):
            self.model.input_transform.train()

    def inputs(self) -> tuple[Tensor, ...]:
        given = self.model.train_inputs
        return (self.model.transform_inputs(given[0]),) if transforms.is_botorch(self.model) else given

    def observe(self) -> tuple[Any, Observations, tuple[Any, ...]]:
        inputs = self.inputs()
        with exactly():
            prior = self.model.forward(*inputs)
        params = likelihood_params(self.model.likelihood, inputs)
        noisy = add_noise(self.model.likelihood, prior, params, self.kwargs)
        return prior, Observations(noisy, self.model.train_targets), params

    def values(self) -> Tensor:
        prior, data, params = self.observe()
        terms = log_priors(self.model, prior) + [term.loss(*params) for term in self.model.added_loss_terms()]
        return (-(self._log_density(data) + sum(terms)).sum() / data.cells.count)[None]

    def log_likelihood(self) -> float:
        """Of all rows and batch members, without priors, and but for a constant."""
        return self._log_density(self.observe()[1]).sum().item()

    def _log_density(self, data: Observations) -> Tensor:
        system = System.of(data, self.trend, self.model.train_inputs)
        quadratic, logdet = system.solver.marginal()
        return -0.5 * (system.columns.restore(quadratic) + logdet)


class Padded:
    """The data of one copy, with a flag for each value that counts."""

    def __init__(self, single: Single, rows: int) -> None:
        model = single.model
        with torch.no_grad():
            _, data, _ = single.observe()
            cells = data.cells
            y = model.train_targets
            self.batch = torch.broadcast_shapes(data.batch, data.deviation.shape[:-1])
            index = torch.arange(rows, device=y.device).clamp_max(cells.rows - 1)  # the last row, repeated
            self.inputs = [x[..., index, :].expand(*self.batch, -1, -1) for x in single.inputs()]
            y = y[..., index, :].flatten(-2) if cells.tasks else y[..., index]
            self.targets = y.nan_to_num().expand(*self.batch, -1)
            places = cells.select(torch.arange(cells.rows * cells.width, device=y.device))
            self.counts = y.new_zeros(y.shape[-1]).index_fill(0, places, 1).expand_as(self.targets)
            self.noise = self.basis = None
            if isinstance(model.likelihood, FixedNoiseGaussianLikelihood):
                self.noise = model.likelihood.noise_covar.noise[..., index].expand_as(self.targets)
            if single.trend is not None:
                basis = Trend(single.trend, model.train_inputs, cells, y).basis.expand(*self.batch, -1, -1)
                self.basis = basis.new_zeros(*self.targets.shape, basis.shape[-1]).index_copy(-2, places, basis)


class Batched(Minimand):
    """GPyTorch's stock modules broadcast over a leading dimension of their parameters, which here is the fold.

    Others may fail or, worse, not fail: the caller must check this against :class:`Single`.
    """

    def __init__(self, template: Single, members: list[Padded]) -> None:
        self.model = model = shadow(template.model, own_copy)
        count = len(members)
        dimensions = len(members[0].batch)
        owners = {id(p): (module, p) for module in model.modules() for p in module.parameters(recurse=False)}
        shapes = {module: _batch_shape(module, parameter) for module, parameter in owners.values()}
        for module, parameter in owners.values():
            ones = (1,) * (dimensions - len(shapes[module]))
            parameter.data = parameter.data.expand(count, *ones, *parameter.shape).clone()
        for module, shape in shapes.items():
            if hasattr(module, "batch_shape") and module is not model:
                module.batch_shape = torch.Size((count, *(1,) * (dimensions - len(shape)), *shape))
        self._inputs = tuple(map(torch.stack, zip(*(member.inputs for member in members), strict=True)))
        self._targets, self._counts, noise, self._basis = (
            _stack([getattr(member, name) for member in members]) for name in ("targets", "counts", "noise", "basis")
        )
        if noise is not None:
            model.likelihood.noise_covar.noise = noise

    def values(self) -> Tensor:
        """NaN where a covariance is not positive definite."""
        misfit, prior = self._misfit()
        value = misfit - sum(log_priors(self.model, prior))
        counts = self._counts.reshape(len(value), -1, self._counts.shape[-1])[:, 0].sum(-1)
        return value.reshape(len(value), -1).sum(-1) / counts

    def log_likelihoods(self) -> np.ndarray:
        """Of each fold, as :meth:`Single.log_likelihood` gives it."""
        misfit = self._misfit()[0]
        return -to_numpy(misfit.reshape(len(misfit), -1).sum(-1))

    def _misfit(self) -> tuple[Tensor, Any]:
        """Minus the log likelihood of each fold and batch member, and the prior."""
        model = self.model
        counts = self._counts
        with exactly():
            prior = model.forward(*self._inputs)
            noisy = model.likelihood(prior, *likelihood_params(model.likelihood, self._inputs))
        pairs = counts.unsqueeze(-1) * counts.unsqueeze(-2)
        covariance = dense(noisy.lazy_covariance_matrix)
        deviation = (self._targets - noisy.loc) * counts
        with torch.no_grad():
            factor, failed = torch.linalg.cholesky_ex(covariance * pairs + torch.diag_embed(1 - counts))
            root = solve_lower(factor, identity_like(factor)) * pairs
            logdet = logdet_from(factor)
            if self._basis is not None:
                span, upper = torch.linalg.qr(root @ self._basis)
                root = root - span @ (span.mT @ root)
                logdet = logdet + 2 * upper.diagonal(dim1=-2, dim2=-1).abs().log().sum(-1)
            white = root @ deviation.unsqueeze(-1)
            alpha = root.mT @ white
            value = 0.5 * (white.square().sum((-2, -1)) + logdet)
            slope = 0.5 * (root.mT @ root - alpha @ alpha.mT)
        # With the known gradients on the covariance and the mean, and no backward pass through the factor.
        linear = (covariance * slope).sum((-2, -1)) + (deviation * alpha.squeeze(-1)).sum(-1)
        return value.masked_fill(failed > 0, torch.nan) + (linear - linear.detach()), prior


def _batch_shape(module: Any, parameter: Tensor) -> torch.Size:
    if hasattr(module, "raw_noise") or hasattr(module, "raw_task_noises"):
        return parameter.shape[:-1]
    return torch.Size(() if hasattr(module, "train_inputs") else getattr(module, "batch_shape", ()))


def _stack(parts: list[Any]) -> Any:
    return None if parts[0] is None else torch.stack(parts)
