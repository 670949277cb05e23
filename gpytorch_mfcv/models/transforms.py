"""BoTorch's input and outcome transforms, recognised without importing BoTorch."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import torch
from gpytorch.models import GP
from torch import Tensor
from torch.distributions import ExpTransform, Transform, constraints

from .._support.lazy import outside_inference
from .._support.shadow import own_copy, shadow
from .support import broadcasts

LOG = "botorch.models.transforms.outcome.Log"


class Units(NamedTuple):
    """A change from one set of targets to another, ``shift + scale * y``, such as from a model's to the user's."""

    scale: Tensor
    shift: Tensor

    def of(self, y: Tensor) -> Tensor:
        return self.shift + self.scale * y

    @classmethod
    def between(cls, source: Tensor, target: Tensor, row_dim: int) -> Units | None:
        """Find the change that fits each output's rows, if there is one."""
        centres = [y.nanmean(row_dim, keepdim=True) for y in (source, target)]
        spreads = [
            (y - c).square().nanmean(row_dim, keepdim=True) for y, c in zip((source, target), centres, strict=True)
        ]
        scale = (spreads[1] / spreads[0]).sqrt().nan_to_num(1.0, posinf=1.0)
        shift = centres[1] - scale * centres[0]
        tolerance = 1e-4 * target.nan_to_num().abs().max().item()
        fits = torch.allclose(shift + scale * source, target, rtol=1e-4, atol=tolerance, equal_nan=True)
        return cls(scale, shift) if fits else None

    def inverse(self) -> Units:
        return Units(1 / self.scale, -self.shift / self.scale)


def is_botorch(model: GP) -> bool:
    return hasattr(model, "transform_inputs")


def outputs_in_batch(model: GP) -> bool:
    """Say whether the last batch dimension runs over the outputs, as in a ``SingleTaskGP`` with several."""
    return hasattr(model, "_aug_batch_shape") and model.num_outputs > 1


def members_in_batch(model: GP) -> bool:
    """Say whether the last batch dimension runs over outputs or an ensemble's members, which new inputs lack."""
    return outputs_in_batch(model) or is_ensemble(model)


def is_ensemble(model: GP) -> bool:
    return getattr(model, "_is_ensemble", False)


def transform_names(model: GP) -> str:
    transform = getattr(model, "input_transform", None)
    steps = transform.values() if isinstance(transform, torch.nn.ModuleDict) else [transform]
    return ", ".join(type(step).__name__ for step in steps)


def check_transformed(model: GP) -> None:
    """Refuse training inputs that were set in eval mode, which BoTorch takes as already transformed."""
    if not getattr(model, "_has_transformed_inputs", False):
        return
    expected = model.input_transform.preprocess_transform(model._original_train_inputs)
    stored = model.train_inputs[0]
    alike = expected.shape[-2:] == stored.shape[-2:] and broadcasts(expected.shape, stored.shape)
    if not (alike and torch.allclose(expected.to(stored), stored, rtol=1e-4, atol=1e-5)):
        raise ValueError(
            f"the model's training inputs are not what {transform_names(model)} makes of its raw ones, as happens "
            "when set_train_data or load_state_dict is called in eval mode: call model.train(), and then that again"
        )


def raw_inputs(model: GP) -> Any:
    """Return the training inputs as the user gave them. In eval mode, BoTorch holds transformed ones."""
    if getattr(model, "_has_transformed_inputs", False):
        return (model._original_train_inputs,)
    return getattr(model, "train_inputs", None)


def split_outcome_transform(model: object) -> tuple[list[Any], list[Any]]:
    """List the steps of any outcome transform up to the last one that is not linear, and then the linear rest."""
    steps = _steps_of(getattr(model, "outcome_transform", None))
    bent = max((i + 1 for i, step in enumerate(steps) if not getattr(step, "_is_linear", False)), default=0)
    return steps[:bent], steps[bent:]


def _steps_of(transform: Any) -> list[Any]:
    if isinstance(transform, torch.nn.ModuleDict):
        return [step for part in transform.values() for step in _steps_of(part)]
    return [] if transform is None else [transform]


def non_linear_transform(model: GP) -> str | None:
    """Name any outcome transform under which the residuals are not Gaussian in the user's units."""
    steps = split_outcome_transform(model)[0]
    return ", ".join(type(step).__name__ for step in steps if not getattr(step, "_is_linear", False)) or None


def way_back(model: GP, has_tasks: bool) -> Transform | None:
    """Give the transform that leads from what :func:`outcome_units` gives to the user's targets, if there is one."""
    steps = split_outcome_transform(model)[0]
    if not steps:
        return None
    is_by_output = any(getattr(step, "_outputs", None) is not None or list(step.buffers()) for step in steps)
    if is_by_output and has_tasks:
        raise ValueError(
            f"the outcome transform {non_linear_transform(model)} treats the tasks differently, so results cannot be "
            "given in the units of the targets: transform the targets yourself, or use a SingleTaskGP"
        )
    if [f"{type(step).__module__}.{type(step).__name__}" for step in steps] == [LOG] and not is_by_output:
        return ExpTransform()  # Its moments have a closed form.
    return InverseOutcome(steps, outputs_in_batch(model))


class InverseOutcome(Transform):
    """The inverse of some steps of an outcome transform, for ``(..., values)``. Stored results name this class."""

    codomain = constraints.real

    def __init__(self, steps: list[Any], are_outputs_in_batch: bool) -> None:
        super().__init__()
        with outside_inference():
            self._steps = [shadow(step, own_copy).eval() for step in steps]
        self._are_outputs_in_batch = are_outputs_in_batch
        powers = [step.power for step in steps if hasattr(step, "power")]
        is_power_of_all = hasattr(steps[-1], "power") and steps[-1]._outputs is None
        self.domain = constraints.positive if is_power_of_all else constraints.real
        self._sign = -1 if math.prod(powers) < 0 else 1

    @property
    def sign(self) -> int:
        return self._sign

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        with torch.inference_mode(False), torch.enable_grad():
            at = x.detach().clone().requires_grad_()
            # Autograd finds no slope exactly at 0 in a function of the sign and the size, such as Bilog.
            beside = at if self.domain is constraints.positive else at + torch.finfo(at.dtype).tiny
            (slope,) = torch.autograd.grad(self._call(beside).sum(), at)
        return slope.abs().log()

    def __repr__(self) -> str:
        return f"the inverse of the outcome transform {', '.join(type(step).__name__ for step in self._steps)}"

    def _call(self, x: Tensor) -> Tensor:
        return self._through([step.untransform for step in reversed(self._steps)], x)

    def _inverse(self, y: Tensor) -> Tensor:
        return self._through(self._steps, y)

    def _through(self, functions: list[Any], values: Tensor) -> Tensor:
        """Apply functions that take ``(..., rows, outputs)``."""
        values = values.mT if self._are_outputs_in_batch else values.unsqueeze(-1)
        for function in functions:
            values = function(values)[0]
        return values.mT if self._are_outputs_in_batch else values.squeeze(-1)


def outcome_units(model: GP, mean: Tensor, multitask: bool, x: Tensor) -> Units | None:
    """Read the last, linear steps of an outcome transform at the model's inputs ``x``, by undoing them on N(0, 1)."""
    steps = split_outcome_transform(model)[1]
    if not steps:
        return None
    zeros = torch.zeros_like(mean)
    batched = outputs_in_batch(model)
    if batched:
        zeros = zeros.mT
        x = x.select(-3, 0) if x.ndim > zeros.ndim else x
    elif not multitask:
        zeros = zeros.unsqueeze(-1)
    shift, variance = zeros, torch.ones_like(zeros)
    for step in reversed(steps):
        shift, variance = step.untransform(shift, variance, X=x)
    return Units(*(v.mT if batched else v.flatten(-2) for v in (variance.sqrt(), shift)))
