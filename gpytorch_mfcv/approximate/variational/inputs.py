"""A variational model, its likelihood and its data, as float64 copies. The user's own are left untouched."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from gpytorch.likelihoods import Likelihood
from torch import Tensor

from ..._support.lazy import cached
from ..._support.process import load_linear_algebra
from ..._support.shadow import outside_inference_mode, own_copy, shadow, uncompiled
from ...aliases import Keywords, State
from ...models import support, transforms
from ...models.inputs import as_tensor, read_inputs
from ...models.kernels.centring import centre_kernels
from ...models.parameters import trainable
from ...models.support import check_finite
from ...tables.frames import check_order, column_names, in_order, pandas_index
from .latent import Family, Features, Normals, gp_of, read_features
from .likelihood import RowLikelihood, check_likelihood, unvalidated


class VariationalInputs:
    """The arguments of a call on a variational model, read and checked.

    Attributes:
        model: The user's model or, of BoTorch's, the GP inside it.
        likelihood: The user's likelihood.
        inputs, model_inputs: The inputs as the user gave them, and in float64 after any transform.
        columns: The names of their columns, if they came as a frame.
        target: The targets as the likelihood sees them, after any outcome transform.
        dtype: The type of the model.
        arguments: The keyword arguments of a call, as a user would write them.
    """

    def __init__(self, model: Any, data: Any, likelihood: Likelihood, keywords: Keywords) -> None:
        self.likelihood = _likelihood_of(model, uncompiled(likelihood))
        strategy = gp_of(model).variational_strategy
        support.check_complete(model)
        self.keywords = keywords
        self.dtype = strategy.inducing_points.dtype
        self._is_cast = True
        self._wrapper = _in_float64(_copy(model)) if _is_botorch(model) else None
        self._has_learnt_transform = bool(trainable(getattr(model, "input_transform", torch.nn.Identity())))
        self.model = model if self._wrapper is None else model.model
        like = strategy.inducing_points.new_zeros((), dtype=torch.float64)
        load_linear_algebra(like)
        inputs, target = _read_data(self._stored_data() if data is None else data, like)
        self.inputs, self.target = tuple(map(outside_inference_mode, inputs)), outside_inference_mode(target)
        for name, values in keywords.items():
            check_order(values, name, None if data is None else pandas_index(data[0]))
        self.columns = column_names(data[0]) if data is not None else None
        self.model_inputs = tuple(x.double() if x.is_floating_point() else x for x in self.inputs)
        if self._wrapper is not None and data is not None:
            self._transform_data(self._wrapper)
        given = ["data=(x, y)", "likelihood=likelihood", *(f"{name}={name}" for name in keywords)]
        needs_data = self._wrapper is None or data is not None
        self.arguments = tuple(given if needs_data else given[1:])

    @cached
    def features(self) -> tuple[Features, Normals, Family]:
        """The result of ``read_features``, which checks it against the model."""
        try:
            return read_features(_in_float64(_copy(self.model)), self.model_inputs)
        except RuntimeError:  # The model's own code may cast to its own type.
            if self.dtype == torch.float64:
                raise
        self._is_cast = False
        inputs = tuple(x.to(self.dtype) if x.is_floating_point() else x for x in self.model_inputs)
        return read_features(_copy(self.model), inputs)

    @cached
    def row_likelihood(self) -> RowLikelihood:
        _, marginals, _ = self.features
        with unvalidated():
            return RowLikelihood(_in_float64(_copy(self.likelihood)), self.target, self.keywords, marginals)

    def __getstate__(self) -> State:
        """Leave out the features, which are large and of no use to another process."""
        return {name: value for name, value in vars(self).items() if name != "features"}

    def working_copy(self) -> Any:
        """Copy the "model" and the "likelihood" into one module, so that they still share any shared parameters."""
        twin = _copy(torch.nn.ModuleDict({"model": self.model, "likelihood": self.likelihood}), own_copy)
        _in_float64(twin if self._is_cast else twin["likelihood"])
        return twin

    def read_new(self, x: Any, name: str) -> tuple[Tensor, ...]:
        """Read new inputs, and transform them as the model takes them."""
        new = read_inputs(in_order(x, self.columns, name), self.target, name)
        shapes = [[tuple(own.shape) for own in inputs] for inputs in (new, self.inputs)]
        columns, expected = ([shape[1:] for shape in own] for own in shapes)
        if columns != expected or not len(new[0]):
            raise ValueError(
                f"{name} has shapes {shapes[0]}, but the training inputs have {shapes[1]}: give the same columns"
            )
        new = tuple(own.detach().to(old.dtype) for own, old in zip(new, self.model_inputs, strict=True))
        return new if self._wrapper is None else (self._wrapper.transform_inputs(new[0]),)

    def units_at(self, x: Tensor) -> transforms.Units | None:
        if self._wrapper is None:
            return None
        return transforms.outcome_units(self._wrapper, self.target.new_zeros(len(x)), False, x)

    def check_fittable(self) -> None:
        if not all(parameter.requires_grad for parameter in gp_of(self.model).variational_parameters()):
            raise ValueError(
                "the variational distribution is frozen, but a fit must change it: call requires_grad_() on it"
            )
        if self._has_learnt_transform:
            raise TypeError(
                f"fit cannot learn the input transform {transforms.transform_names(self._wrapper)} of a variational "
                "model, which stores its inputs already transformed: freeze it, or move it into the kernel"
            )

    def _stored_data(self) -> tuple[Any, Any]:
        """Return the inputs and targets that BoTorch stores, which are already transformed."""
        if self._wrapper is None or getattr(self.model, "train_targets", None) is None:
            raise TypeError(
                f"{type(self.model).__name__} is a variational model (ApproximateGP), which does not keep its training "
                "data: add data=(x, y) and likelihood=likelihood"
            )
        if self._has_learnt_transform:
            raise ValueError(
                f"the model stores its inputs as {transforms.transform_names(self._wrapper)} first made them, and that "
                "may have been trained since: pass the raw ones as data=(x, y)"
            )
        return tuple(self.model.train_inputs), self.model.train_targets

    def _transform_data(self, wrapper: Any) -> None:
        self.model_inputs = (wrapper.transform_inputs(self.model_inputs[0]),)
        if len(self.model_inputs[0]) != len(self.target):
            raise ValueError(f"{transforms.transform_names(wrapper)} changes the number of rows of the data")
        if hasattr(wrapper, "outcome_transform"):
            self.target = wrapper.outcome_transform(self.target.unsqueeze(-1), X=self.model_inputs[0])[0].squeeze(-1)


def _is_botorch(model: Any) -> bool:
    return transforms.is_botorch(model) and isinstance(getattr(model, "model", None), torch.nn.Module)


def _likelihood_of(model: Any, likelihood: Likelihood) -> Likelihood:
    likelihood = getattr(model, "likelihood", None) if likelihood is None else likelihood
    if likelihood is None:
        raise TypeError(
            f"{type(model).__name__} is a variational model (ApproximateGP), which does not keep its likelihood: "
            "add data=(x, y) and likelihood=likelihood"
        )
    check_likelihood(likelihood)
    return likelihood


def _frozen_copy(parameter: Tensor) -> Tensor:
    return torch.nn.Parameter(parameter.detach().clone(), requires_grad=False)


def _copy(module: Any, convert: Callable[[Tensor], Tensor] = _frozen_copy) -> Any:
    """Copy a module into eval mode, without the side effects of BoTorch's ``eval``."""
    twin = shadow(module, convert)
    for part in twin.modules():
        part.training = False
        if hasattr(part, "_jitter_val"):  # By default it follows the type, which is about to change.
            part.jitter_val = part.jitter_val
    return centre_kernels(twin)


def _in_float64(twin: Any) -> Any:
    for part in twin.modules():
        plain = {name: x for name, x in vars(part).items() if isinstance(x, Tensor) and x.is_floating_point()}
        vars(part).update({name: x.double() for name, x in plain.items()})
    return twin.double()


def _read_data(data: Any, like: Tensor) -> tuple[tuple[Tensor, ...], Tensor]:
    """Check the pair given as ``data=``, and return its inputs and targets as tensors."""
    if not isinstance(data, tuple | list) or len(data) != 2:
        raise TypeError(f"data= must be the pair (x, y) of all training rows, got a {type(data).__name__}")
    inputs = tuple(x.detach() for x in read_inputs(data[0], like, "x"))
    check_order(data[1], "y", pandas_index(data[0]))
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
