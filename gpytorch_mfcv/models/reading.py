"""A model in either mode, as the prior distribution of its own training data."""

from __future__ import annotations

import warnings
from typing import Any

import torch
from gpytorch.distributions import MultivariateNormal
from gpytorch.likelihoods import HadamardGaussianLikelihood
from linear_operator.operators import LinearOperator
from torch import Tensor

from ..covariance.terms import exactly
from . import transforms
from .noise import add_noise, noise_alone
from .observations import Observations
from .shadow import shadow
from .support import check_model, read_inputs


class Reading:
    """
    Args:
        predicting: Read the model as it predicts. Otherwise its GP modules are read as they train,
            which matters for inducing points; other modules, such as dropout, always as they predict.

    Attributes:
        inputs, model_inputs: The training inputs as the user gave them, and after any transform.
        prior, data: The latent distribution at the training inputs, and the noisy one with its targets.
        units: Of the user's targets, if the model standardises them.
        notes: What a reader of the results must be told.
    """

    def __init__(self, model: Any, kwargs: dict[str, Any], predicting: bool = False) -> None:
        check_model(model, getattr(model, "likelihood", None))
        if getattr(model, "train_inputs", None) is None or model.train_targets is None:
            raise ValueError(f"the {type(model).__name__} has no training data: call model.set_train_data(x, y)")
        self._model = model = shadow(model)
        self.inputs = read_inputs(transforms.raw_inputs(model), model.train_targets)
        if model.training and hasattr(model, "input_transform"):  # it learns its bounds when called
            model.transform_inputs(model.train_inputs[0])
        model.eval()
        if not predicting:
            for module in model.modules():
                module.training = module is not model and _is_gp_module(module)
            model.training = not transforms.is_botorch(model)  # or BoTorch would transform the inputs again
        self._params, self._kwargs = _likelihood_params(model), kwargs
        self.model_inputs = model.train_inputs
        with exactly():
            self.prior = model.forward(*self.model_inputs)
        self.data = Observations(add_noise(model.likelihood, self.prior, self._params, kwargs), model.train_targets)
        self.units = self.units_at(self.prior, self.inputs)
        self.notes = []
        if name := transforms.non_linear_transform(model):
            self.notes.append(f"Results are in model space, since the outcome transform {name} is not linear.")
            warnings.warn(self.notes[0], stacklevel=3)

    def noise(self) -> LinearOperator:
        return noise_alone(self._model.likelihood, self.prior, self._params, self._kwargs)

    def lengthscales(self) -> list[Tensor]:
        return [m.lengthscale for m in self._model.modules() if getattr(m, "has_lengthscale", False)]

    def units_at(self, prior: MultivariateNormal, inputs: tuple[Tensor, ...]) -> transforms.Units | None:
        return transforms.outcome_units(self._model, prior, inputs[0])

    def read_new(self, x: Any, name: str) -> tuple[Tensor, ...]:
        """New inputs, checked against the training inputs."""
        new = read_inputs(x, self.data.target, name)
        shapes = [[tuple(x.shape) for x in inputs] for inputs in (new, self.inputs)]
        if [shape[-1:] for shape in shapes[0]] != [shape[-1:] for shape in shapes[1]] or not new[0].numel():
            raise ValueError(
                f"{name} has shapes {shapes[0]}, but the training inputs have {shapes[1]}: give at least one row, "
                "with the same columns (and a tuple, for a model with several inputs)"
            )
        if transforms.outputs_in_batch(self._model) and new[0].ndim > 2:
            new = (new[0].unsqueeze(-3),)
        return tuple(a.to(b.dtype) for a, b in zip(new, self.inputs, strict=True))

    def prior_with(self, new: tuple[Tensor, ...]) -> MultivariateNormal:
        """The latent distribution of the training rows, followed by new ones."""
        model = self._model
        if transforms.is_botorch(model):
            new = (model.transform_inputs(new[0]),)
        joined = []
        for pair in zip(model.train_inputs, new, strict=True):
            batch = torch.broadcast_shapes(*(x.shape[:-2] for x in pair))
            joined.append(torch.cat([x.expand(*batch, -1, -1) for x in pair], dim=-2))
        with exactly():
            return model.forward(*joined)


def _is_gp_module(module: Any) -> bool:
    bases = [cls.__module__ for cls in type(module).__mro__]
    return any(base.startswith(("gpytorch.kernels", "gpytorch.means", "gpytorch.likelihoods")) for base in bases)


def _likelihood_params(model: Any) -> tuple[Any, ...]:
    """What GPyTorch shows the likelihood when it predicts, or else the task indices that it needs."""
    inputs = list(model.train_inputs)
    if isinstance(model.likelihood, HadamardGaussianLikelihood) and model.likelihood.task_feature_index is None:
        inputs = [x for x in inputs if not x.is_floating_point()] or inputs
    return (inputs,)
