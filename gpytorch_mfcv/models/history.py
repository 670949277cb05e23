"""A model's values at one moment, and what it has been trained on since.

A refit must forget the fit to all rows, and folds that were trained on flatter a model. So ``fit`` and the loss leave a
record on the model. It is plain data on the host, which goes along into copies and pickles, but not into a state dict.
"""

from __future__ import annotations

from functools import partial
from typing import Any, NamedTuple, TypeAlias, TypedDict, TypeVar

import numpy as np
import torch
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood
from gpytorch.models import ExactGP
from torch import Tensor
from torch.nn import Module

from .._support.precision import outside_compiler
from .._support.shadow import own_copy, shadow
from ..folds.fold_rows import FoldRows
from .parameters import parameter_refs
from .rescaling import ScaleParameter, distinct_scale_parameters
from .transforms import raw_inputs

Values: TypeAlias = dict[str, Tensor]  # These are parameters or buffers, by their names.

M = TypeVar("M", bound=Module)
ATTRIBUTE = "_gpytorch_mfcv_history"
KEPT_FOLDS = 4  # A loop may add up several losses, but one that draws fresh folds must not fill the memory.
# Torch counts the changes to a tensor in place. Initialising and loading make a few, and an optimiser one in each step.
FEWEST_CHANGES = 5


class Snapshot(NamedTuple):
    """The values of a model's parameters and buffers. The fields are part of the stored format.

    Attributes:
        free: The names of the parameters that required a gradient.
        data: A few sums, by which other training data are noticed.
    """

    parameters: Values
    buffers: Values
    free: list[str]
    data: list[Tensor]

    @classmethod
    def of(cls, model: Module) -> Snapshot:
        parameters = parameters_of(model)
        return cls(
            {name: value.detach().clone() for name, value in parameters.items()},
            {_plain(name): value.detach().clone() for name, value in model.named_buffers()},
            [name for name, value in parameters.items() if value.requires_grad],
            sums_of_data(model),
        )

    def fits(self, model: Module) -> bool:
        """Say whether the model still has these parameters, in these shapes."""
        shapes = {name: value.shape for name, value in parameters_of(model).items()}
        return shapes == {name: value.shape for name, value in self.parameters.items()}

    def restored(self, model: Module) -> Any:
        """Make a copy of the model in train mode, with these values."""
        twin = shadow(model, own_copy).train()
        set_parameters(twin, self.parameters)
        for name, parameter in twin.named_parameters():
            parameter.requires_grad_(name in self.free)
        for name, buffer in twin.named_buffers():
            if name in self.buffers:
                buffer.data = self.buffers[name].to(buffer, copy=True)
        return twin

    @torch.no_grad()
    def holds(self, parameters: Values) -> bool:
        """Say whether these are its parameters."""
        own = self.parameters
        return parameters.keys() == own.keys() and all(are_close(own[name], parameters[name]) for name in own)

    @torch.no_grad()
    def differs_from(self, model: Module) -> bool:
        """Say whether parameters of the same shapes have changed. Multiplying the whole covariance does not count."""
        pairs = zip(parameter_refs(model), self.parameters.values(), strict=True)
        moved = {id(ref.raw): old for ref, old in pairs if not are_close(ref.raw, old)}
        if not moved:
            return False
        scales = distinct_scale_parameters(model)
        if not isinstance(model, ExactGP) or isinstance(model.likelihood, FixedNoiseGaussianLikelihood):
            return True
        if moved.keys() != {id(scale.ref.raw) for scale in scales}:
            return True
        factors = [_factor(scale, moved[id(scale.ref.raw)]) for scale in scales]
        return not all(are_close(factor, factors[0][..., :1], 1e-3) for factor in factors)


def parameters_of(model: Module) -> Values:
    """Give a model's parameters, by the names that they have in a copy, which drops any ``torch.compile`` wrapper."""
    return {_plain(name): parameter for name, parameter in model.named_parameters()}


def _plain(name: str) -> str:
    return name.replace("_orig_mod.", "")


def set_parameters(model: Module, values: Values) -> None:
    """Give a copy of a model these values, and leave its other parameters as they are."""
    for name, parameter in model.named_parameters():
        if name in values:
            parameter.data = values[name].to(parameter, copy=True)


def _factor(scale: ScaleParameter, old: Tensor) -> Tensor:
    """Infer from each element by what factor the covariance has been multiplied, ``(..., elements)``."""
    ref = scale.ref
    old = old.to(ref.raw)
    ratio = ref.value / (old if ref.constraint is None else ref.constraint.transform(old))
    return (ratio ** (1 / scale.power)).reshape(*ratio.shape[: ratio.ndim - scale.dimensions], -1)


def are_close(first: Tensor, second: Tensor, tolerance: float = 1e-6) -> bool:
    try:
        return torch.allclose(first, second.to(first), rtol=tolerance, atol=0, equal_nan=True)
    except RuntimeError:  # Their shapes differ.
        return False


def has_data(model: Module, sums: list[Tensor]) -> bool:
    """Say whether a model's training data are those of which these sums were taken."""
    own = sums_of_data(model)
    pairs = zip(own, sums, strict=False)
    return len(own) == len(sums) and all(are_close(new[: old.numel()], old) for new, old in pairs)


def sums_of_data(model: Module) -> list[Tensor]:
    """Give two sums of each tensor, weighted by position: of its absolute values, and of its positive ones.

    A fit that was stored in a format below 6 holds only the first.
    """
    noise_model = getattr(getattr(model, "likelihood", None), "noise_covar", None)
    noise = getattr(noise_model, "__dict__", {}).get("noise")  # Only fixed noise is kept there.
    given = [*(raw_inputs(model) or ()), getattr(model, "train_targets", None), noise]
    flat = [x.detach().double().flatten().nan_to_num() for x in given if isinstance(x, Tensor)]
    weights = [torch.linspace(1, 2, len(x), dtype=x.dtype, device=x.device) for x in flat]
    return [torch.stack([x.abs() @ own, x.relu() @ own]) for x, own in zip(flat, weights, strict=True)]


class History(TypedDict):
    """The record on a model. Its keys are part of the stored format.

    Attributes:
        start: The value of each parameter before any training, where that is known.
        end: The values that the last call of ``fit`` left.
        passes: The first few backward passes through our loss since then. It takes two to show a training loop.
        data: A few sums of the data that it was last trained on.
        folds: The number of rows and the marks of each of the last folds that were trained on.
    """

    start: Values
    end: Values
    passes: int
    data: list[Tensor]
    folds: list[tuple[int, np.ndarray]]


def history_of(model: object) -> History:
    return getattr(model, ATTRIBUTE, None) or History(start={}, end={}, passes=0, data=[], folds=[])


def together(model: Module, likelihood: Module | None) -> Module:
    """Give one module that holds the parameters of both."""
    if likelihood is None or likelihood in model.modules():
        return model
    return torch.nn.ModuleDict({"model": model, "likelihood": likelihood})


def counterpart(part: M, whole: Module, copy: Module) -> M:
    """Find the module of a copy that stands for a part of the whole."""
    path = next(path for path, module in whole.named_modules() if module is part)
    return copy.get_submodule(path)  # type: ignore[return-value]


def untrained_values(model: Module, likelihood: Module | None = None) -> Values:
    """Give the parameters as they would be without any training that has left a trace, and omit those not known.

    A parameter that is frozen has its present value. So has one that was set by hand after ``fit`` alone had moved it.
    """
    history = history_of(model)
    start, end = history["start"], history["end"]
    values = {}
    for name, parameter in parameters_of(together(model, likelihood)).items():
        is_from_fit = name in end and (name not in start or are_close(parameter, end[name]))
        is_trained = is_from_fit or history["passes"] > 1 or _has_been_stepped(parameter)
        if not (is_trained and parameter.requires_grad):
            values[name] = parameter.detach().to("cpu", copy=True)
        elif name in start and start[name].shape == parameter.shape:
            values[name] = start[name]
    return values


def frozen_since_training(model: Module) -> list[str]:
    """Name the weights and inducing points that are frozen now, but are known to have been trained on these rows."""
    history = history_of(model)
    start = history["start"]
    features = [name for name, ref in zip(parameters_of(model), parameter_refs(model), strict=True) if ref.is_feature]
    frozen = {name: own for name, own in parameters_of(model).items() if name in features and not own.requires_grad}
    moved = [name for name, own in frozen.items() if name in start and not are_close(own, start[name])]
    return moved if moved and has_data(model, history["data"]) else []


def _has_been_stepped(parameter: Tensor) -> bool:
    return not parameter.is_inference() and parameter._version >= FEWEST_CHANGES


def note_fit(model: Module, start: Values, end: Snapshot, folds: FoldRows | None) -> None:
    """Record a call of ``fit``, with the folds of any fine-tuning."""
    on_host = {name: value.cpu() for name, value in end.parameters.items()}
    data = [own.cpu() for own in end.data]
    trained_on = [] if folds is None else [(folds.n, folds.marks)]
    setattr(model, ATTRIBUTE, History(start=start, end=on_host, passes=0, data=data, folds=trained_on))


def note_training(model: Module, folds: FoldRows | None, value: Tensor) -> None:
    """Have a backward pass through the value of a loss recorded, unless the record knows of this loop already."""
    history = history_of(model)
    if value.requires_grad and (history["passes"] < 2 or _are_new(folds, history)):
        value.register_hook(partial(_note_backward_pass, model, folds))


def _are_new(folds: FoldRows | None, history: History) -> bool:
    return folds is not None and not any(marks is folds.marks for _, marks in history["folds"])


@outside_compiler
def _note_backward_pass(model: Module, folds: FoldRows | None, _: Tensor) -> None:
    """Record a backward pass. The first one comes before any step."""
    history = history_of(model).copy()
    if not history["passes"]:
        history["start"] = untrained_values(model)
        history["data"] = [own.cpu() for own in sums_of_data(model)]
    history["passes"] += 1
    if folds is not None and _are_new(folds, history):
        history["folds"] = [(folds.n, folds.marks), *history["folds"]][:KEPT_FOLDS]
    setattr(model, ATTRIBUTE, history)


def was_trained_on(model: object, folds: FoldRows) -> bool:
    history = history_of(model)
    is_trained = history["passes"] > 1 or bool(history["end"])
    return is_trained and any(n == folds.n and folds.shares_folds(marks) for n, marks in history["folds"])
