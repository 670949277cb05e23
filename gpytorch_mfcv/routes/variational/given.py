"""A variational model, its likelihood and its data, as float64 copies. The user's own are left untouched."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from ...covariance.centring import centre_kernels
from ...models import faithful, transforms
from ...models.inputs import as_tensor, read_inputs
from ...models.support import check_finite
from ...runtime.advice import warn
from ...runtime.shadow import shadow, uncompiled
from .latent import Features, Normals, gp_of, read_features
from .likelihood import check_likelihood


class Given:
    """
    Attributes:
        model: The user's model or, of BoTorch's, the GP inside it.
        likelihood: A copy.
        inputs: As the user gave them.
        target: As the likelihood sees it, after any outcome transform.
        dtype: That of the model.
        notes: What a reader of the results must be told.
    """

    def __init__(self, model: Any, data: Any, likelihood: Any) -> None:
        strategy = gp_of(model).variational_strategy
        likelihood = _likelihood_of(model, uncompiled(likelihood))
        faithful.check_complete(model)
        self.dtype = strategy.inducing_points.dtype
        self.likelihood = _in_float64(_copy(likelihood))
        self._wrapper = _in_float64(_copy(model)) if _is_botorch(model) else None
        self.model = model if self._wrapper is None else model.model
        like = strategy.inducing_points.new_zeros((), dtype=torch.float64)
        self.inputs, self.target = _read_data(self._stored_data() if data is None else data, like)
        self._model_inputs = tuple(x.double() if x.is_floating_point() else x for x in self.inputs)
        if self._wrapper is not None and data is not None:
            self._transform_data(self._wrapper)
        self.notes = transforms.warn_of_model_space(self._wrapper)

    def features(self) -> tuple[Features, Normals]:
        try:
            return read_features(_in_float64(_copy(self.model)), self._model_inputs)
        except RuntimeError:  # the model's own code may cast to its own type
            if self.dtype == torch.float64:
                raise
        inputs = tuple(x.to(self.dtype) if x.is_floating_point() else x for x in self._model_inputs)
        return read_features(_copy(self.model), inputs)

    def units(self) -> transforms.Units | None:
        if self._wrapper is None:
            return None
        return transforms.outcome_units(self._wrapper, self.target, False, self._model_inputs[0])

    def _stored_data(self) -> tuple[Any, Any]:
        """BoTorch stores both already transformed."""
        if self._wrapper is None or getattr(self.model, "train_targets", None) is None:
            raise TypeError(
                f"{type(self.model).__name__} is a variational model (ApproximateGP), which does not keep its training "
                "data: write cross_validate(model, folds, data=(x, y), likelihood=likelihood)"
            )
        transform = getattr(self._wrapper, "input_transform", None)
        if transform is not None and any(parameter.requires_grad for parameter in transform.parameters()):
            warn(
                f"the model stores its inputs as {transforms.transform_names(self._wrapper)} first made them: if that "
                "has been trained since, pass the raw ones as data=(x, y)"
            )
        return tuple(self.model.train_inputs), self.model.train_targets

    def _transform_data(self, wrapper: Any) -> None:
        self._model_inputs = (wrapper.transform_inputs(self._model_inputs[0]),)
        if len(self._model_inputs[0]) != len(self.target):
            raise ValueError(f"{transforms.transform_names(wrapper)} changes the number of rows of the data")
        if hasattr(wrapper, "outcome_transform"):
            self.target = wrapper.outcome_transform(self.target.unsqueeze(-1), X=self._model_inputs[0])[0].squeeze(-1)


def _is_botorch(model: Any) -> bool:
    return transforms.is_botorch(model) and isinstance(getattr(model, "model", None), torch.nn.Module)


def _likelihood_of(model: Any, likelihood: Any) -> Any:
    likelihood = getattr(model, "likelihood", None) if likelihood is None else likelihood
    if likelihood is None:
        raise TypeError(
            f"{type(model).__name__} is a variational model (ApproximateGP), which does not keep its likelihood: "
            "write cross_validate(model, folds, data=(x, y), likelihood=likelihood)"
        )
    check_likelihood(likelihood)
    return likelihood


def _copy(module: Any) -> Any:
    """In eval mode, without the side effects of BoTorch's ``eval``."""
    twin = shadow(module, lambda parameter: torch.nn.Parameter(parameter.detach().clone(), requires_grad=False))
    for part in twin.modules():
        part.training = False
        if hasattr(part, "_jitter_val"):  # by default it follows the type, which is about to change
            part.jitter_val = part.jitter_val
    return centre_kernels(twin)


def _in_float64(twin: Any) -> Any:
    for part in twin.modules():
        plain = {name: x for name, x in vars(part).items() if isinstance(x, Tensor) and x.is_floating_point()}
        vars(part).update({name: x.double() for name, x in plain.items()})
    return twin.double()


def _read_data(data: Any, like: Tensor) -> tuple[tuple[Tensor, ...], Tensor]:
    if not isinstance(data, tuple | list) or len(data) != 2:
        raise TypeError(f"data= must be the pair (x, y) of all training rows, got a {type(data).__name__}")
    inputs = tuple(x.detach() for x in read_inputs(data[0], like, "x"))
    target = as_tensor(data[1], like, "y").detach().double()
    if target.ndim == 2 and target.shape[1] == 1:
        target = target.squeeze(-1)
    if target.ndim != 1:
        raise ValueError(f"y has shape {tuple(target.shape)}, but batches and tasks are not supported: give (rows,)")
    for x in inputs:
        if len(x) != len(target) or not len(x):
            raise ValueError(f"x has {len(x)} rows and y has {len(target)}: give one target for each row")
    check_finite(target, "the target")
    return inputs, target
