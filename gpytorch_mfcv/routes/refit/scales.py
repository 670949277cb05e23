"""Hyperparameters on the scales of the data.

GPyTorch starts every lengthscale and variance at 0.69. For inputs in metres the likelihood is flat there, and an
optimiser takes that for an optimum.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

import torch
from gpytorch import kernels, means
from torch import Tensor

from ...covariance import stock
from ...covariance.lengthscales import kernels_in
from ...models.noise import noise_alone
from ...models.rescaling import knobs_of
from ...models.trend import Trend
from .objectives import Single

FLAT = 0.01  # a change in the total log likelihood
NOISE_SHARE = 0.1  # of the targets' variance
SAMPLE = 256  # rows on which a kernel's variance is measured


class Scales:
    """Of one model's training rows. Only parameters that require a gradient are ever changed.

    Attributes:
        units: By ``id``, the size of a natural step for each parameter that has no logarithm to go by, such as a mean.
    """

    def __init__(self, single: Single) -> None:
        model = single.model
        self.units: dict[int, Tensor] = {}
        prior, data, params = single.observe()
        lazies = [(lazy.kernel, lazy.x1) for lazy in kernels_in(prior.lazy_covariance_matrix)]
        self._kernels = lazies or _with_inputs(stock.outermost_kernels(model), single.inputs()[0])
        self._likelihood = model.likelihood
        self._noise = noise_alone(model.likelihood, prior, params, single.kwargs).diagonal(dim1=-2, dim2=-1).mean(-1)
        if self._centre_means(model, single.inputs()[0], data.normal.event_shape):
            data = single.observe()[1]
        deviation = data.deviation
        if single.trend is not None:
            basis = Trend(single.trend, model.train_inputs, data.cells, deviation).basis
            deviation = deviation - (basis @ (basis.mT @ deviation.unsqueeze(-1))).squeeze(-1)
        self._signal = deviation.square().mean(-1)
        self._variance = deviation.var(-1, correction=0)

    def set_noise(self) -> None:
        """Call it once."""
        self._multiply(self._likelihood, NOISE_SHARE * self._variance / self._noise)

    def set_kernels(self, share: float | None) -> None:
        """Lengthscales become this share of each column's standard deviation, or for ``None`` stay as they are."""
        self._set_sum(self._kernels, self._signal, share)

    def _set_sum(self, terms: Sequence[tuple[Any, Tensor]], variance: Tensor, share: float | None) -> None:
        seen: Counter[str] = Counter()
        for kernel, x in terms:
            # Terms of one kind would stay equal for ever if they started equal.
            kind = repr([(type(leaf), leaf.active_dims) for leaf in stock.leaves_of(kernel)])
            self._set(kernel, x, variance / len(terms), share and share / 5 ** seen[kind])
            seen[kind] += 1

    def _set(self, kernel: Any, x: Tensor, variance: Tensor, share: float | None) -> None:
        if isinstance(kernel, kernels.AdditiveKernel):
            return self._set_sum(_with_inputs(kernel.kernels, x), variance, share)
        if isinstance(kernel, kernels.InducingPointKernel):
            self.units[id(kernel.inducing_points)] = _spread(x)
            return self._set_sum(_with_inputs([kernel.base_kernel], x), variance, share)
        if isinstance(kernel, kernels.ProductKernel):
            parts = _with_inputs(kernel.kernels, x)
        else:
            parts = [(part, x) for child in kernel.children() for part in stock.outermost_kernels(child)]
        for part, own in parts:
            self._set(part, own, torch.ones_like(variance), share)
        # A periodic kernel's lengthscale is a share of its period, and not a length.
        if share and kernel.has_lengthscale and not isinstance(kernel, kernels.PeriodicKernel):
            spread = _spread(x)
            if kernel.raw_lengthscale.shape[-1] != spread.shape[-1]:
                spread = spread.square().mean(-1, keepdim=True).sqrt()
            _assign(kernel, "raw_lengthscale", share * spread)
        if any(knobs_of(kernel)):
            some = x[..., :: -(-x.shape[-2] // SAMPLE), :]
            with suppress(RuntimeError, IndexError, TypeError, ValueError):  # a kernel need not give its diagonal
                self._multiply(kernel, variance / _diagonal(kernel, some).mean(-1))

    def _multiply(self, module: Any, factor: Tensor) -> None:
        for knob in knobs_of(module):
            raw = getattr(knob.module, knob.name)
            batch = raw.shape[: raw.ndim - knob.dimensions]
            value = knob.scaled(factor if factor.shape == batch[: factor.ndim] else factor.mean())
            _assign(knob.module, knob.name, value)
            if not hasattr(knob.module, f"{knob.name}_constraint"):
                self.units[id(raw)] = value.square().mean().sqrt()

    def _centre_means(self, model: Any, x: Tensor, event: torch.Size) -> bool:
        """Returns whether any mean was changed."""
        found = [(mean, model.train_targets) for mean in model.modules() if isinstance(mean, means.Mean)]
        if len(event) > 1:  # each task may have a mean of its own, as a module or as a batch member
            by_task = model.train_targets.movedim(-1, -2)
            own = [mean.base_means for mean, _ in found if isinstance(mean, means.MultitaskMean)]
            pairs = [zip(tasks, by_task.unbind(-2), strict=False) for tasks in own]
            found = [pair for tasks in pairs for pair in tasks] or [(mean, by_task) for mean, _ in found]
        found = [(mean, y) for mean, y in found if isinstance(mean, means.ConstantMean | means.LinearMean)]
        for mean, y in found:
            centre = y.nanmean(-1, keepdim=True)
            spread = (y - centre).square().nanmean(-1).sqrt()
            if isinstance(mean, means.ConstantMean):
                _assign(mean, "raw_constant", centre.squeeze(-1))
                if not hasattr(mean, "raw_constant_constraint"):
                    self.units[id(mean.raw_constant)] = spread
                continue
            _assign(mean, "weights", torch.zeros_like(mean.weights))
            self.units[id(mean.weights)] = spread[..., None, None] / x.double().square().mean(-2).sqrt().unsqueeze(-1)
            if mean.bias is not None:
                _assign(mean, "bias", centre)
                self.units[id(mean.bias)] = spread.unsqueeze(-1)
        return bool(found)


def ends_flat(model: Any, log_likelihood: Callable[[], float]) -> bool:
    """Whether the total ``log_likelihood()`` hardly notices twice or half the lengthscales that are being fitted."""
    if not _with_free_lengthscales(model):
        return False
    present = log_likelihood()
    try:
        for factor in (2.0, 0.5):
            with stretched(model, factor):
                if not abs(log_likelihood() - present) < FLAT:
                    return False
    except (RuntimeError, ValueError):  # the covariance turned singular, so it did change
        return False
    return True


@contextmanager
def stretched(model: Any, factor: float) -> Iterator[None]:
    """Within this, the lengthscales that are being fitted are multiplied by a factor."""
    saved = [(module, module.raw_lengthscale.data) for module in _with_free_lengthscales(model)]
    try:
        for module, _ in saved:
            _assign(module, "raw_lengthscale", factor * module.lengthscale)
        yield
    finally:
        for module, raw in saved:
            module.raw_lengthscale.data = raw


def _with_free_lengthscales(model: Any) -> list[Any]:
    return [m for m in model.modules() if getattr(m, "has_lengthscale", False) and m.raw_lengthscale.requires_grad]


def like_parameter(value: Tensor, parameter: Tensor) -> Tensor:
    """With its shape and type. What does not broadcast to it is averaged."""
    while value.ndim > parameter.ndim:
        value = value.mean(0)
    sizes = zip(value.shape[::-1], parameter.shape[::-1], strict=False)
    fits = all(own in (1, wanted) for own, wanted in sizes)
    return (value if fits else value.mean()).to(parameter).expand_as(parameter)


def _assign(module: Any, name: str, value: Tensor) -> None:
    """Set a raw parameter from its value, moved inside its constraint. Where the data give none, it stays."""
    raw = getattr(module, name)
    if not raw.requires_grad:
        return
    value = like_parameter(value, raw)
    constraint = getattr(module, f"{name}_constraint", None)
    if constraint is not None:
        lower = constraint.lower_bound.to(raw)
        upper = constraint.upper_bound.to(raw)
        margins = [0.05 * torch.minimum(bound.abs(), upper - lower).nan_to_num(posinf=0) for bound in (lower, upper)]
        inside = value.clamp(lower + margins[0], upper - margins[1])
        value = constraint.inverse_transform(torch.where(value == 0, torch.nan, inside))
    raw.data = torch.where(value.isfinite(), value, raw.data)


def _with_inputs(parts: Any, x: Tensor) -> list[tuple[Any, Tensor]]:
    in_range = [part for part in parts if part.active_dims is None or part.active_dims.max() < x.shape[-1]]
    return [(part, stock.active_columns(part, x)) for part in in_range]


def _spread(x: Tensor) -> Tensor:
    return x.double().std(-2, correction=0, keepdim=True)


def _diagonal(kernel: Any, x: Tensor) -> Tensor:
    entries = kernel.forward(x, x, diag=True)
    return entries if isinstance(entries, Tensor) else entries.diagonal(dim1=-2, dim2=-1)
