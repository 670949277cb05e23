"""The diagnosis of how a fit ended: at an optimum, on a plateau, or held back by a bound."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np
import torch
from torch.nn import Module

from ..._support.memory import tolerating
from ..._support.problems import Problem
from ...models.parameters import ParameterRef, Support, parameter_refs, supports_of
from .objective import FAILURES, Objective

FLAT = 0.01  # A change in the total log likelihood below this counts as none.
NEAR = 0.05  # A value rests on a bound if it is within this share of the bound's size.
# A bound matters if going a factor of e beyond it would gain this much log likelihood for each row, and in all.
GAIN_PER_ROW, GAIN = 0.02, 2.0
# Noise-free data press on any floor under the noise. One below this share of the targets' variance does no harm.
HARMLESS_FLOOR = 0.005


class Bound(NamedTuple):
    """A constraint or a prior's edge that holds a hyperparameter back, and the variance of the targets."""

    title: str
    is_lower: bool
    limit: float
    is_noise: bool
    variance: float
    is_of_prior: bool = False

    def problem(self) -> Problem:
        side = "lower" if self.is_lower else "upper"
        facts: dict[str, float | str] = {"side": side, "limit": self.limit, "title": self.title}
        if self.is_of_prior:
            return Problem("edge of a prior", facts)
        if self.is_noise and self.is_lower:
            floor = 1e-6 * min(self.variance, 100 * self.limit)
            return Problem("noise floor", facts | {"variance": self.variance, "floor": floor})
        return Problem("bound", facts | {"name": self.title.rpartition(".")[2]})


class Ending(NamedTuple):
    """The state in which a fit ended.

    Attributes:
        is_level: Whether no slope is left.
        is_flat: Whether it is on a plateau, where the likelihood does not depend on the lengthscales.
    """

    is_level: bool
    is_flat: bool = False
    bounds: tuple[Bound, ...] = ()

    @property
    def converged(self) -> bool:
        return self.is_level and not self.is_flat

    def problems(self) -> list[Problem]:
        """List what went wrong. A bound comes first, since it may be the cause of the rest."""
        others = [] if self.converged else [Problem("plateau" if self.is_level else "unsettled")]
        return [*(bound.problem() for bound in self.bounds), *others]


@torch.no_grad()
def ends_flat(objective: Objective) -> bool:
    """Say whether the likelihood hardly changes if the fitted lengthscales are doubled or halved."""
    if not _free_lengthscales(objective.model):
        return False
    with tolerating(*FAILURES):  # If the covariance turns singular, it did change.
        present = objective.log_likelihood()
        for factor in (2.0, 0.5):
            with stretched(objective.model, factor):
                if not abs(objective.log_likelihood() - present) < FLAT:
                    return False
        return True
    return False


@contextmanager
def stretched(model: Module, factor: float) -> Iterator[None]:
    """Multiply the lengthscales that are being fitted by a factor, for the length of the context."""
    saved = [(ref, ref.raw.data) for ref in _free_lengthscales(model)]
    try:
        for ref, _ in saved:
            ref.set_inside(factor * ref.value)
        yield
    finally:
        for ref, raw in saved:
            ref.raw.data = raw


def _free_lengthscales(model: Module) -> list[ParameterRef]:
    refs = [
        ParameterRef(module, "raw_lengthscale") for module in model.modules() if getattr(module, "has_lengthscale", 0)
    ]
    return [ref for ref in refs if ref.raw.requires_grad]


@torch.no_grad()
def binding_bounds(objective: Objective, variance: float) -> tuple[Bound, ...]:
    """Find the bounds that hold the fit back.

    Args:
        variance: The variance of the targets, or the smallest of any output's.
    """
    found = []
    supports = supports_of(objective.model)
    for ref in parameter_refs(objective.model):
        support = supports.get(id(ref.raw))
        if not ref.raw.requires_grad or (ref.constraint is None and support is None):
            continue
        value = ref.value
        limits = _limits(ref, support)
        for limit, is_lower in zip(limits, (True, False), strict=True):
            size = torch.minimum(limit.abs(), limits[1] - limits[0])
            rests = ((value - limit).abs() < NEAR * size) & limit.isfinite()
            if not rests.any():
                continue
            bound = Bound(ref.title, is_lower, limit[rests][0].item(), "noise" in ref.name, variance)
            is_of_prior = support is not None and bound.limit in (support.lower if is_lower else support.upper)
            bound = bound._replace(is_of_prior=is_of_prior)
            if bound.is_noise and is_lower and not bound.limit > HARMLESS_FLOOR * variance:
                continue
            step = torch.where(rests, 2 * NEAR * size * (1 if is_lower else -1), 0)
            if _gain_beyond(objective, ref, step) > max(GAIN, GAIN_PER_ROW * objective.rows):
                found.append(bound)
    # A noise with several components rests on several floors for one reason, so it is reported once.
    return tuple({(bound.is_noise or bound.title, bound.is_lower): bound for bound in found}.values())


def _limits(ref: ParameterRef, support: Support | None) -> list[torch.Tensor]:
    """Give the lower and the upper limit of each value, from its constraint and its prior together."""
    lower, upper = (torch.full_like(ref.raw, limit) for limit in (-torch.inf, torch.inf))
    if (constraint := ref.constraint) is not None:
        lower, upper = lower.maximum(constraint.lower_bound.to(lower)), upper.minimum(constraint.upper_bound.to(upper))
    return [lower, upper] if support is None else [lower.maximum(support.lower), upper.minimum(support.upper)]


def _gain_beyond(objective: Objective, ref: ParameterRef, step: torch.Tensor) -> float:
    """Estimate the log likelihood gained within a factor of e beyond a bound, from a parabola through three points."""
    saved = ref.raw.data
    value = ref.value.clone()
    heights = []
    try:
        with tolerating(*FAILURES):
            heights.append(objective.log_likelihood())
            for steps in (1, 2):
                ref.raw.data = torch.where(step == 0, saved, ref.raw_for(value + steps * step))
                heights.append(objective.log_likelihood())
    finally:
        ref.raw.data = saved
    if len(heights) < 3 or not np.isfinite(heights).all():
        return 0.0
    inside = [-(steps * step / value).log1p().abs().max().item() for steps in range(3)]
    parabola = np.polynomial.Polynomial.fit(inside, heights, 2)
    return float(parabola(np.linspace(0, 1, 21)).max() - heights[0])
