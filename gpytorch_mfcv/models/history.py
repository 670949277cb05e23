"""What a model has been trained on, and the values that it had before.

A refit must forget the fit to all rows, and folds that were trained on flatter a model. So ``fit`` and the loss leave a
record on the model. It is plain data on the host, which goes along into copies and pickles, but not into a state dict.
"""

from __future__ import annotations

from typing import TypedDict, TypeVar

import numpy as np
import torch
from torch import Tensor
from torch.nn import Module

from ..indexing.fold_rows import FoldRows
from .parameters import parameter_refs
from .snapshot import Snapshot, Values, are_close, has_data, parameters_of, sums_of_data

M = TypeVar("M", bound=Module)

ATTRIBUTE = "_gpytorch_mfcv_history"
KEPT_FOLDS = 4  # A loop may add up several losses, but one that draws fresh folds must not fill the memory.
# Torch counts the changes to a tensor in place. Initialising and loading make a few, and an optimiser one in each step.
FEWEST_CHANGES = 5


class History(TypedDict):
    """The record on a model. Its keys are part of the stored format.

    Attributes:
        start: The value of each parameter before any training, where that is known.
        end: The values that the last call of ``fit`` left.
        passes: The backward passes through our loss since then. A single one is a look at the gradient, and no loop.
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


def note_backward_pass(model: Module, folds: FoldRows | None, _: Tensor) -> None:
    """Record a backward pass through the loss, as a hook on its value. The first one comes before any step."""
    history = history_of(model).copy()
    if not history["passes"]:
        history["start"] = untrained_values(model)
        history["data"] = [own.cpu() for own in sums_of_data(model)]
    history["passes"] += 1
    if folds is not None and not any(marks is folds.marks for _, marks in history["folds"]):
        history["folds"] = [(folds.n, folds.marks), *history["folds"]][:KEPT_FOLDS]
    setattr(model, ATTRIBUTE, history)


def was_trained_on(model: object, folds: FoldRows) -> bool:
    history = history_of(model)
    is_trained = history["passes"] > 1 or bool(history["end"])
    return is_trained and any(n == folds.n and folds.shares_folds(marks) for n, marks in history["folds"])
