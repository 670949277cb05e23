"""The coordinates in which parameters are optimised.

Positive parameters go by their logarithms. Raw lengthscales, which is what BoTorch's bounds leave, are so badly
conditioned that a fit takes ten times the evaluations.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from gpytorch.constraints import GreaterThan
from torch import Tensor
from torch.nn import Module

from ..._support.host import to_numpy
from ...models.parameters import ParameterRef, Support, like_parameter, parameter_refs, supports_of

# A coordinate is the raw parameter, its logarithm, or the logarithm of its softplus.
RAW, LOGARITHM, LOGARITHM_OF_SOFTPLUS = range(3)


class Start(NamedTuple):
    """The point where a run begins, the size of a natural step along each coordinate, and the bounds of each."""

    vector: np.ndarray
    units: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    def at(self, vector: np.ndarray) -> Start:
        return self._replace(vector=np.clip(vector, self.lower, self.upper))

    def within(self, lower: np.ndarray, upper: np.ndarray) -> Start:
        return self._replace(lower=np.maximum(self.lower, lower), upper=np.minimum(self.upper, upper))

    def slope(self, gradient: np.ndarray) -> float:
        """Measure the steepest slope downhill that the bounds leave open, for a step of one unit."""
        room = ((self.lower - self.vector) / self.units, (self.upper - self.vector) / self.units)
        return float(np.abs(np.clip(-gradient * self.units, *room)).max())


class Space:
    """The coordinates of a model's trainable parameters. It serves that model, and any copy of it.

    Attributes:
        present, lower, upper: The present value and the bounds of each coordinate.
        has_features, has_network: Whether the parameters include a network or inducing points, and whether a network.
        is_default: Whether every raw parameter is 0, as GPyTorch leaves it.
        refs: The trainable parameters of the first model.
    """

    def __init__(self, model: Module) -> None:
        self.refs = [ref for ref in parameter_refs(model) if ref.raw.requires_grad]
        self._slots: dict[Any, list[ParameterRef]] = {model: self.refs}
        self._shapes = [ref.raw.shape for ref in self.refs]
        self._sizes = [shape.numel() for shape in self._shapes]
        kinds, lowers, uppers = zip(*map(_coordinate, self.refs), strict=True)
        self._kinds = np.repeat(kinds, self._sizes)
        self.lower = self.flatten(lowers)
        self.upper = self.flatten(uppers)
        if supports := supports_of(model):
            edges = zip(*(_raw_edges(ref, supports.get(id(ref.raw))) for ref in self.refs), strict=True)
            lower, upper = (self._coordinates(self.flatten(edge)) for edge in edges)
            self.lower, self.upper = np.fmax(self.lower, lower), np.fmin(self.upper, upper)
        self.present = self.read(model)
        self.has_features = any(ref.is_feature for ref in self.refs)
        self.has_network = any(ref.is_weight for ref in self.refs)
        self.is_default = not self.flatten([ref.raw.detach() for ref in self.refs]).any()

    def flatten(self, values: Sequence[Tensor]) -> np.ndarray:
        """Join a value for each parameter into one vector."""
        parts = [value.double().expand(shape).flatten() for value, shape in zip(values, self._shapes, strict=True)]
        return to_numpy(torch.cat(parts))

    def where(self, test: Callable[[ParameterRef], bool]) -> np.ndarray:
        """Flag the coordinates of the parameters that pass a test."""
        return np.repeat(list(map(test, self.refs)), self._sizes)

    def read(self, model: Module) -> np.ndarray:
        raw = self.flatten([parameter.detach() for parameter in self._parameters(model)])
        return np.clip(self._coordinates(raw), self.lower, self.upper)

    def _coordinates(self, raw: np.ndarray) -> np.ndarray:
        positive = np.where(self._kinds == LOGARITHM, np.maximum(raw, 1e-12), np.maximum(_softplus(raw), 1e-300))
        return np.where(self._kinds == RAW, raw, np.log(positive))

    def start(self, model: Module, steps: Mapping[int, Tensor]) -> Start:
        """Make a start at a model's present values.

        Args:
            steps: A natural step in each parameter's value, by its ``id``. Under a constraint it is at most 1.
        """
        vector = self.read(model)
        if not steps:
            return Start(vector, np.ones_like(vector), self.lower, self.upper)
        pairs = zip(self.refs, self._parameters(model), strict=True)
        raw_steps = self.flatten([_raw_step(ref, raw, steps.get(id(raw))) for ref, raw in pairs])
        units = raw_steps / self._raw(vector)[1]
        units = np.where(self.where(lambda ref: ref.constraint is None), units, np.minimum(units, 1))
        return Start(vector, np.where(np.isfinite(units) & (units > 0), units, 1), self.lower, self.upper)

    def assign(self, model: Module, vectors: np.ndarray) -> None:
        """Set the parameters of a model from one vector, or those of a batch of models from several."""
        parameters = self._parameters(model)
        raws = torch.tensor(self._raw(vectors)[0], device=parameters[0].device).split(self._sizes, -1)
        for parameter, raw in zip(parameters, raws, strict=True):
            parameter.data = raw.to(parameter.dtype).reshape(parameter.shape).contiguous()

    def evaluate(
        self, model: Module, values: Callable[[], Tensor], vectors: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Compute values and gradients at ``(models, coordinates)``. The model is left at these vectors."""
        self.assign(model, vectors)
        found = values()
        if not found.requires_grad:
            return to_numpy(found.double()), np.zeros_like(vectors)
        grads = torch.autograd.grad(found.sum(), self._parameters(model), materialize_grads=True)
        table = to_numpy(torch.cat([part.reshape(len(vectors), -1).double() for part in (found, *grads)], -1))
        with np.errstate(all="ignore"):
            return table[:, 0], table[:, 1:] * self._raw(vectors)[1]

    def spans_of(self, model: Module) -> dict[int, slice]:
        """Give the coordinates of each of a model's trainable parameters, by its ``id``."""
        stops = np.cumsum(self._sizes).tolist()
        triples = zip(self._parameters(model), stops, self._sizes, strict=True)
        return {id(raw): slice(stop - size, stop) for raw, stop, size in triples}

    def values_of(self, model: Module) -> Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]:
        """Give the function from vectors to a model's hyperparameters and their derivatives.

        It is right for constraints with GPyTorch's default transforms, except ``LessThan``.
        """
        self._parameters(model)
        lower, upper = (self.flatten(bounds) for bounds in zip(*map(_enforced_bounds, self._slots[model]), strict=True))
        is_logarithm = self._kinds != RAW
        is_interval = np.isfinite(upper - lower)
        floor = np.where(np.isfinite(lower), lower, 0.0)

        def values(vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            positive = np.exp(vectors)
            above = np.where(is_logarithm, positive, vectors)
            slopes = np.where(is_logarithm, positive, 1.0)
            if is_interval.any():
                share = 1 / (1 + 1 / positive)
                above = np.where(is_interval, (upper - lower) * share, above)
                slopes = np.where(is_interval, above * (1 - share), slopes)
            return floor + above, slopes

        return values

    def _parameters(self, model: Module) -> list[Tensor]:
        """List a model's trainable parameters. Its modules are walked once, as that costs a small evaluation."""
        if model not in self._slots:
            self._slots[model] = [ref for ref in parameter_refs(model) if ref.raw.requires_grad]
        return [ref.module._parameters[ref.name] for ref in self._slots[model]]

    def _raw(self, vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Compute the raw parameters, and their derivatives by the coordinates."""
        with np.errstate(all="ignore"):
            positive = np.exp(vectors)
            sigmoid = -np.expm1(-positive)
            raws = [vectors, positive, positive + np.log(sigmoid)]
            return np.choose(self._kinds, raws), np.choose(self._kinds, [1.0, positive, positive / sigmoid])


def _coordinate(ref: ParameterRef) -> tuple[int, Tensor, Tensor]:
    """Choose the kind of a parameter's coordinate, and its bounds."""
    constraint = ref.constraint
    free = (ref.raw.new_tensor(-torch.inf), ref.raw.new_tensor(torch.inf))
    if constraint is None:
        return RAW, *free
    if not constraint.enforced:
        lower, upper = (bound.to(ref.raw.device).double() for bound in (constraint.lower_bound, constraint.upper_bound))
        return (RAW, lower, upper) if (lower < 0).any() else (LOGARITHM, lower.log(), upper.log())
    is_softplus = isinstance(constraint, GreaterThan) and constraint._transform.__class__ is torch.nn.Softplus
    return (LOGARITHM_OF_SOFTPLUS if is_softplus else RAW), *free


def _raw_edges(ref: ParameterRef, support: Support | None) -> tuple[Tensor, Tensor]:
    """Give the raw values just inside the edges of a prior, or NaN where it sets no limit within the constraint."""
    if support is None:
        return ref.raw.new_tensor(torch.nan), ref.raw.new_tensor(torch.nan)
    margin = torch.finfo(ref.raw.dtype).eps ** 0.5  # It keeps rounding from leading outside.
    width = support.upper - support.lower
    lower, upper = (margin * torch.where(edge == 0, width, edge.abs()) for edge in support)
    return ref.raw_for(support.lower + lower), ref.raw_for(support.upper - upper)


def _enforced_bounds(ref: ParameterRef) -> tuple[Tensor, Tensor]:
    constraint = ref.constraint
    if constraint is None or not constraint.enforced:
        return ref.raw.new_tensor(-torch.inf), ref.raw.new_tensor(torch.inf)
    return constraint.lower_bound, constraint.upper_bound


def _raw_step(ref: ParameterRef, raw: Tensor, step: Tensor | None) -> Tensor:
    if step is None:
        return raw.new_tensor(torch.nan)
    here = raw.detach().double()
    step = like_parameter(step, here)
    if ref.constraint is None:
        return step
    nudge = 1e-6 * (1 + here.abs())
    return step * nudge / (ref.constraint.transform(here + nudge) - ref.constraint.transform(here)).abs()


def _softplus(raw: np.ndarray) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        return np.logaddexp(0, raw)
