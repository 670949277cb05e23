"""A model in either mode, as the prior distribution of its own training data, and its noise at new inputs."""

from __future__ import annotations

import copy
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any, TypeVar

import torch
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from gpytorch.kernels import InducingPointKernel
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood, HadamardGaussianLikelihood, Likelihood
from gpytorch.models import GP
from linear_operator import operators as ops
from linear_operator.operators import LinearOperator
from linear_operator.utils.errors import NotPSDError
from torch import Tensor

from .._support.precision import TooCoarse, stopping_if_coarse
from .._support.shadow import in_float64, shadow, shadow_in_float64, uncompiled
from ..aliases import InputsLike, Keywords
from ..exact.algebra.symmetric import KeptFactor
from . import support, transforms
from .inducing import Inducing
from .inputs import as_tensor, read_inputs, tensor_inputs
from .kernels.centring import centre_kernels
from .kernels.size import check_forward
from .kernels.terms import exactly
from .noise import add_noise, is_usual, noise_alone
from .observations import Observations
from .support import check_has_data, check_model

T = TypeVar("T")


class Reading:
    """A model in either mode, read as the prior distribution of its own training data.

    Args:
        predicting: Read inducing points as they predict, and not as they train. All else is read in eval mode.
        inducing: Approximate the prior of the training rows through at most this many inducing points, to hold out
            folds. New rows need ``FeatureKriging``.
        kept: Where the factor of the covariance may be found, and is left.

    Attributes:
        original, model: The user's model, and the copy that is read.
        inputs, model_inputs: The training inputs as the user gave them, and after any transform.
        prior, data: The latent distribution at the training inputs, and the noisy one with its targets.
        units: The units of the user's targets, if the model standardises them. Under a transform that is not linear,
            they are those of its output.
        inducing: The number of inducing points that were needed, if there are any.
    """

    def __init__(
        self,
        model: GP,
        kwargs: Keywords,
        predicting: bool = False,
        inducing: int | None = None,
        kept: KeptFactor | None = None,
    ) -> None:
        self.original = model = check_readable(model)
        self._options = (predicting, inducing, kept)
        self.inputs = tensor_inputs(transforms.raw_inputs(model), model.train_targets)

        def forward() -> MultivariateNormal:
            self.model = _in_eval_mode(model, predicting)
            support.check_call(self.model)
            with exactly():
                check_forward(self.model.forward, self.model.train_inputs)
                return self.model.forward(*self.model.train_inputs)

        self.prior = support.repeatably(forward, model, model.train_targets.device)
        model = self.model
        self.inducing = None
        if inducing is not None:
            approximation = Inducing(model.forward, model.train_inputs[0], inducing)
            self.prior, self.inducing = approximation.prior(model.train_inputs[0]), len(approximation.points)
        self.model_inputs = model.train_inputs
        self._check_rows(self.inputs, self.model_inputs, "of the training data")
        self._params = likelihood_params(model.likelihood, model.train_inputs)
        self.kwargs = kwargs
        noisy = add_noise(model.likelihood, self.prior, self._params, kwargs)
        self.data = Observations(noisy, model.train_targets, kept)
        self.units = self.units_at(self.prior.mean, self.model_inputs)

    def in_float64(self) -> Reading:
        return Reading(shadow_in_float64(self.original), in_float64(self.kwargs), *self._options)

    def apart(self) -> Reading:
        """Give a twin with modules of its own. GPyTorch changes a kernel while it runs, so threads cannot share one."""
        twin = copy.copy(self)
        twin.model = shadow(self.model, lambda parameter: parameter)
        return twin

    def user_target(self) -> Tensor:
        """Return the observed targets in the user's units, ``(..., cells)``."""
        target = self.data.target.detach()
        if self.units is None:
            return target
        return self.data.cells.select(self.units.shift) + self.data.cells.select(self.units.scale) * target

    def noise(self) -> LinearOperator:
        return noise_alone(self.model.likelihood, self.prior, self._params, self.kwargs)

    def units_at(self, mean: Tensor, inputs: tuple[Tensor, ...]) -> transforms.Units | None:
        """Read the units at transformed inputs, which are what BoTorch shows an outcome transform."""
        return transforms.outcome_units(self.model, mean, bool(self.data.cells.tasks), inputs[0])

    def read_new(self, x: InputsLike, name: str) -> tuple[Tensor, ...]:
        """Read new inputs, and check them against the training inputs."""
        if not self.inputs:
            raise TypeError(f"the model's training inputs are not tensors, so {name} cannot be joined to them")
        new = read_inputs(x, self.data.target, name)
        shapes = [[tuple(x.shape) for x in inputs] for inputs in (new, self.inputs)]
        fitting = [shape[-1:] for shape in shapes[0]] == [shape[-1:] for shape in shapes[1]]
        # The transform may append columns.
        if not fitting and hasattr(self.model, "input_transform") and len(new) == 1:
            with suppress(Exception):
                fitting = self.transformed((new[0].to(self.inputs[0]),))[0].shape[-1] == self.model_inputs[0].shape[-1]
        if not fitting or not new[0].numel():
            raise ValueError(
                f"{name} has shapes {shapes[0]}, but the training inputs have {shapes[1]}: give at least one row, "
                "with the same columns (and a tuple, for a model with several inputs)"
            )
        if transforms.members_in_batch(self.model) and new[0].ndim > 2:
            new = (new[0].unsqueeze(-3),)
        return tuple(a.to(b.dtype) for a, b in zip(new, self.inputs, strict=True))

    def transformed(self, new: tuple[Tensor, ...]) -> tuple[Tensor, ...]:
        return (self.model.transform_inputs(new[0]),) if transforms.is_botorch(self.model) else new

    def check_trend_at(self, new: tuple[Tensor, ...]) -> None:
        """Refuse new inputs whose rows or columns a transform changes, since a trend reads the raw inputs."""
        self._check_rows(new, self.transformed(new), "at which a trend is wanted (pass trend=None)")
        if new[0].shape[-1] != self.inputs[0].shape[-1]:
            raise ValueError(
                f"{transforms.transform_names(self.model)} adds columns that a trend lacks: pass trend=None"
            )

    def _check_rows(self, raw: tuple[Tensor, ...], transformed: tuple[Tensor, ...], which: str) -> None:
        if raw and raw[0].shape[-2] != transformed[0].shape[-2]:
            raise ValueError(f"{transforms.transform_names(self.model)} changes the number of rows {which}")

    def prior_with(self, new: tuple[Tensor, ...]) -> MultivariateNormal:
        """Compute the latent distribution of the training rows, followed by new ones."""
        with exactly():
            return self.model.forward(*self.joined(new))

    def joined(self, new: tuple[Tensor, ...]) -> tuple[Tensor, ...]:
        """Append new inputs to the training inputs, after the model's input transform."""
        model = self.model
        new = self.transformed(new)
        if new[0].shape[-1] != self.model_inputs[0].shape[-1]:
            raise ValueError(
                f"{transforms.transform_names(model)} gives the new inputs {new[0].shape[-1]} columns, but the "
                f"training inputs have {self.model_inputs[0].shape[-1]}: leave out those that it appends"
            )
        joined = []
        for pair in zip(model.train_inputs, new, strict=True):
            batch = torch.broadcast_shapes(*(x.shape[:-2] for x in pair))
            joined.append(torch.cat([x.expand(*batch, -1, -1) for x in pair], dim=-2))
        return tuple(joined)


def precisely(reading: Reading, work: Callable[[Reading], T]) -> T:
    """Do some work on a model, and do it again in float64 if float32 proves too coarse for it."""
    if all(x.dtype != torch.float32 for x in (reading.data.deviation, *reading.model.parameters())):
        return work(reading)
    with stopping_if_coarse():
        with suppress(TooCoarse, NotPSDError):
            return work(reading)
        try:
            return work(reading.in_float64())
        except NotPSDError:
            raise
        except (TooCoarse, RuntimeError, TypeError) as error:
            raise RuntimeError(
                "the covariance is too ill-conditioned for float32, and a copy of the model does not run in float64: "
                "let its code follow the type of its inputs, or raise the noise"
            ) from error


def check_readable(model: GP) -> Any:
    """Refuse a model that cannot be read, and take it out of any ``torch.compile`` wrapper."""
    model = uncompiled(model)
    check_model(model, getattr(model, "likelihood", None))
    check_has_data(model)
    support.check_complete(model)
    return model


def _in_eval_mode(model: GP, predicting: bool) -> Any:
    model = centre_kernels(shadow(model))
    transforms.check_transformed(model)
    if model.training and hasattr(model, "input_transform"):  # The transform learns its bounds when called.
        model.transform_inputs(model.train_inputs[0])
    model.eval()
    for module in model.modules():
        # Relevance pursuit keeps its outlier noise for inputs that it has seen in train mode.
        if (isinstance(module, InducingPointKernel) and not predicting) or hasattr(module, "_cached_train_inputs"):
            module.training = True
    return model


def likelihood_params(likelihood: Likelihood, given: tuple[Tensor, ...]) -> tuple[Any, ...]:
    """Return what GPyTorch shows the likelihood when it predicts, or else the task indices that it needs."""
    inputs = list(given)
    if isinstance(likelihood, HadamardGaussianLikelihood) and likelihood.task_feature_index is None:
        inputs = [x for x in inputs if not x.is_floating_point()] or inputs
    return (inputs,)


def observation_noise_at(reading: Reading, new: tuple[Tensor, ...], mean: Tensor, given: Any) -> ops.LinearOperator:
    """Build the covariance of the noise at new inputs, in the user's units, by row and then task.

    Args:
        mean: The prediction, ``(..., rows)`` or ``(..., rows, tasks)``.
        given: ``True`` for the model's own noise, or variances.
    """
    if given is not True:
        return ops.DiagLinearOperator(_read_variances(reading, mean, given))
    seen = reading.transformed(new)
    noise = _own_noise(reading, seen, mean)
    units = reading.units_at(mean, seen)
    if units is None:
        return noise
    scale = ops.DiagLinearOperator(units.scale)
    return ops.MatmulLinearOperator(scale, ops.MatmulLinearOperator(noise, scale))


def _own_noise(reading: Reading, seen: tuple[Tensor, ...], mean: Tensor) -> ops.LinearOperator:
    """Apply the model's own noise to new rows.

    Where each training row has its own, they get the mean, as in BoTorch, but without any few that are far larger.
    """
    likelihood = reading.model.likelihood
    cells = reading.data.cells
    kwargs = dict(reading.kwargs)
    fixed = kwargs.pop("noise", None)
    for name, value in kwargs.items():
        if cells.rows in getattr(value, "shape", ()):
            raise ValueError(
                f"{name}= holds a value for each training row, which says nothing of the noise at new inputs: give "
                "observation_noise= as variances"
            )
    if fixed is None and isinstance(likelihood, FixedNoiseGaussianLikelihood):
        fixed = likelihood.noise_covar.noise
    flat = mean.flatten(-2) if cells.tasks else mean
    if fixed is not None:
        known = replace(cells, observed=None).arrange(fixed).unflatten(-1, (cells.rows, -1)).mT
        usual = is_usual(known)
        by_task = known.where(usual, 0).sum(-1) / usual.sum(-1)
        kwargs["noise"] = by_task.tile(flat.shape[-1] // cells.width)
    zero = ops.DiagLinearOperator(torch.zeros_like(flat))
    normal = (MultitaskMultivariateNormal if cells.tasks else MultivariateNormal)(mean, zero)
    return noise_alone(likelihood, normal, likelihood_params(likelihood, seen), kwargs)


def _read_variances(reading: Reading, mean: Tensor, given: Any) -> Tensor:
    """Check the variances given as ``observation_noise``, and shape them like the predicted values."""
    if name := transforms.non_linear_transform(reading.model):
        raise ValueError(
            f"under the outcome transform {name}, variances in the targets' units cannot be added to the model's "
            "own: give observation_noise=True"
        )
    variances = as_tensor(given, mean, "observation_noise")
    if variances.dtype == torch.bool:
        raise TypeError("observation_noise holds several flags: give one True or False, or variances")
    variances = variances.to(mean)
    tasks = reading.data.cells.tasks
    if not tasks and variances.ndim > 1:  # BoTorch has the outputs last.
        if variances.shape[-2:] == (mean.shape[-1], 1):
            variances = variances.squeeze(-1)
        elif transforms.outputs_in_batch(reading.model) and variances.shape[-1] == mean.shape[-2]:
            variances = variances.mT
    sizes = zip(variances.shape[::-1], mean.shape[::-1], strict=False)
    if variances.ndim > mean.ndim or not all(size in (1, wanted) for size, wanted in sizes):
        raise ValueError(
            f"observation_noise has shape {tuple(variances.shape)}, but the prediction has {tuple(mean.shape)}: "
            "give True, one variance, or one for each predicted value"
        )
    if not (variances.isfinite() & (variances >= 0)).all():
        raise ValueError(f"observation_noise must hold finite variances of at least 0, got {variances.min().item():g}")
    variances = variances.expand_as(mean)
    return variances.flatten(-2) if tasks else variances
