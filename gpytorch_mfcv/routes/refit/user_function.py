"""Calling a user's function to fit a fold's copy, and seeing what came of it."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from gpytorch.mlls import MarginalLogLikelihood
from gpytorch.models import ExactGP

from ...models.working_copy import WorkingCopy
from ...runtime import progress
from ...runtime.advice import warn
from ...runtime.process import muted
from .problems import FitError


class Returned(NamedTuple):
    """The model to predict with: the copy, or one that the function built itself."""

    model: Any
    is_unchanged: bool


def fit_by_function(function: Callable[..., Any], copy: WorkingCopy, rows: np.ndarray, name: str) -> Returned:
    if "noise" in copy.keywords:
        raise TypeError("a function given as refit= would not see noise=: use a FixedNoiseGaussianLikelihood")
    wants_rows = "rows" in inspect.signature(function).parameters
    before = [parameter.detach().clone() for parameter in copy.model.parameters()]
    try:
        with progress.showing(False), muted() as held:
            returned = function(copy.model, rows=rows) if wants_rows else function(copy.model)
    except Exception as error:
        raise FitError.of(name, f"{type(error).__name__}: {error}") from error
    for category, message in dict.fromkeys(held):
        warn(f"{message} (in the fit of {name})", category)
    if isinstance(returned, MarginalLogLikelihood) or hasattr(returned, "converged"):  # which hold the model
        returned = getattr(returned, "model", None)
    model = returned if isinstance(returned, ExactGP) else copy.model
    after = [parameter.detach() for parameter in model.parameters()]
    same = len(before) == len(after) and all(
        a.shape == b.shape and torch.equal(a.to(b), b) for a, b in zip(before, after, strict=True)
    )
    return Returned(model, same)
