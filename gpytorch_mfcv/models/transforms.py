"""BoTorch's input and outcome transforms, recognised without importing BoTorch."""

from __future__ import annotations

from typing import Any, NamedTuple

import torch
from gpytorch.models import GP
from torch import Tensor

from ..runtime.advice import warn
from .support import broadcasts


class Units(NamedTuple):
    """The user's y is ``shift + scale * y`` of the model. Both run by row and then task."""

    scale: Tensor
    shift: Tensor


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


def non_linear_transform(model: GP) -> str | None:
    """Name any outcome transform under which the residuals are not Gaussian in the user's units."""
    transform = getattr(model, "outcome_transform", None)
    steps = list(transform.values()) if isinstance(transform, torch.nn.ModuleDict) else [transform]
    names = [type(step).__name__ for step in steps if step is not None and not getattr(step, "_is_linear", False)]
    return ", ".join(names) or None


def warn_of_model_space(model: GP) -> list[str]:
    """Warn of a non-linear outcome transform, and return the same words as a note for the summary."""
    if not (name := non_linear_transform(model)):
        return []
    note = f"Results are in model space, since the outcome transform {name} is not linear."
    warn(note)
    return [note]


def outcome_units(model: GP, mean: Tensor, multitask: bool, x: Tensor) -> Units | None:
    """Read a linear outcome transform at the model's inputs ``x``, by undoing it on a mean of 0 and variance of 1."""
    transform = getattr(model, "outcome_transform", None)
    if transform is None or non_linear_transform(model):
        return None
    zeros = torch.zeros_like(mean)
    batched = outputs_in_batch(model)
    if batched:
        zeros = zeros.mT
        x = x.select(-3, 0) if x.ndim > zeros.ndim else x
    elif not multitask:
        zeros = zeros.unsqueeze(-1)
    shift, variance = transform.untransform(zeros, torch.ones_like(zeros), X=x)
    return Units(*(v.mT if batched else v.flatten(-2) for v in (variance.sqrt(), shift)))
