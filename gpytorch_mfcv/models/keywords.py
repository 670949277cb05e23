"""Checks of the arguments that go to the likelihood, which would silently swallow whatever it does not know."""

from __future__ import annotations

import difflib
import inspect
import math
from collections.abc import Mapping, Sequence
from numbers import Integral
from types import FunctionType
from typing import Any

import torch
from gpytorch.constraints import Interval
from gpytorch.likelihoods import DirichletClassificationLikelihood, HadamardGaussianLikelihood, Likelihood
from gpytorch.priors import Prior
from torch import Tensor

# Each of our arguments has advice on where it goes, which is given for any keyword that is spelt like it.
ADVICE = {
    "folds": "folds= (a number, 'loo', labels, a splitter or a Folds; Folds.kfold takes seeds and repeats) to "
    "cross_validate, fold_residuals, MultiFoldCVLoss or its call",
    "groups": "groups=, one label per row, beside or in place of folds= in cross_validate, fold_residuals, "
    "MultiFoldCVLoss or its call",
    "criterion": "criterion= to fit or the constructor of MultiFoldCVLoss, or call result.score(criterion)",
    "trend": "trend= to fit, cross_validate, predict or the constructor of MultiFoldCVLoss",
    "horizon": "folds=Folds.forecasts(time, horizon)",
    "probes": "probes= to the constructor of MultiFoldCVLoss",
    "neighbors": "neighbors= to fit, cross_validate, predict, Folds.matching or the constructor of MultiFoldCVLoss",
    "batch_size": "batch_size=, beside neighbors=, to fit or the constructor of MultiFoldCVLoss",
    "starts": "starts= to fit",
    "n_jobs": "n_jobs=, beside refit=, to cross_validate",
    "refit": "refit= to cross_validate",
    "progress": "progress= to fit or cross_validate",
    "weights": "less reliable rows a larger variance, by noise= or a FixedNoiseGaussianLikelihood: there are no "
    "weights. For a weighted error write frame = result.to_frame(), and then "
    "numpy.average(frame.residual**2, weights=numpy.asarray(weights)[frame.row]) ** 0.5",
}
IN_SCIKIT_LEARN = {
    "cv": "folds",
    "n_splits": "folds",
    "random_state": "folds",
    "scoring": "criterion",
    "sample_weight": "weights",
}


def refuse(keywords: Mapping[str, object], where: str) -> None:
    """Refuse any keyword, on behalf of a function that has no likelihood to pass keywords to."""
    for name in keywords:
        advice = _advice(name)
        raise TypeError(f"{where} takes no {name}=" + (f": give {advice}" if advice else ""))


def check_keywords(likelihood: Likelihood, keywords: Mapping[str, object], where: str) -> None:
    named = {"noise"} | (named_by(likelihood) if keywords.keys() - {"noise"} else set())
    for name, value in keywords.items():
        if name not in named:
            if _advice(name):
                refuse({name: value}, where)
            raise TypeError(
                f"nothing reads {name}=: {where} does not take it, and no method of {type(likelihood).__name__} has a "
                "parameter of that name. If the likelihood reads it from **kwargs, make it a parameter. If it holds a "
                "label for each row, write groups=, and otherwise drop it"
            )


def plain_flag(value: object) -> Any:
    """Turn NumPy's and torch's booleans into Python's own, and leave anything else as it is."""
    is_flag = getattr(value, "shape", None) == () and str(getattr(value, "dtype", "")) in ("bool", "torch.bool")
    return bool(value) if is_flag else value


def check_positive(value: object, name: str, example: int = 30, most: float = math.inf) -> None:
    if value is not None and (isinstance(value, bool) or not isinstance(value, Integral)):
        raise TypeError(f"{name} must be a positive int, such as {example}, or None; got {value!r}")
    if value is not None and value < 1:
        raise ValueError(f"{name} must be a positive int, such as {example}, or None; got {value!r}")
    if value is not None and int(value) > most:
        raise ValueError(f"{name} may be at most {most:,}, and {example} is usual; got {value:,}")


def check_params(likelihood: Likelihood, params: Sequence[object], inputs: Sequence[object]) -> None:
    """Refuse positional arguments that are no inputs and that nothing reads. They were most likely meant as folds."""
    for value in params:
        parts = value if isinstance(value, list | tuple) else [value]
        if all(x is None or _may_be_input(x, inputs) for x in parts):
            continue
        if not isinstance(likelihood, HadamardGaussianLikelihood) and not any(_own_methods(likelihood)):
            raise TypeError(
                f"the {type(value).__name__} after the target goes to {type(likelihood).__name__}, which ignores "
                "it: if it holds folds or labels, write folds= or groups="
            )


def _may_be_input(value: object, inputs: Sequence[object]) -> bool:
    """Tell a model's inputs, which may have been transformed, from labels, which are whole numbers."""
    if not isinstance(value, Tensor):
        return False
    if value.ndim > 1 and value.is_floating_point():
        return True
    alike = (x for x in inputs if isinstance(x, Tensor) and (x.numel(), x.device) == (value.numel(), value.device))
    return any(torch.equal(x.flatten(), value.flatten()) for x in alike) or bool((value != value.long()).any())


def _advice(name: str) -> str | None:
    close = difflib.get_close_matches(IN_SCIKIT_LEARN.get(name, name.lower()), ADVICE, 1, 0.75)
    return ADVICE[close[0]] if close else None


def _own_methods(likelihood: Likelihood) -> list[FunctionType]:
    """List the methods of the likelihood and its noise models that GPyTorch did not write."""
    parts = [module for module in likelihood.modules() if not isinstance(module, Interval | Prior)]
    classes = {cls for module in parts for cls in type(module).__mro__}
    classes = {cls for cls in classes if cls.__module__.split(".")[0] not in ("gpytorch", "torch", "abc")}
    return [inspect.unwrap(method) for cls in classes for method in vars(cls).values() if inspect.isfunction(method)]


def named_by(likelihood: Likelihood) -> set[str]:
    """Collect the keywords that a likelihood may read, which are the parameters of its own methods."""
    names = {"targets"} if isinstance(likelihood, DirichletClassificationLikelihood) else set()
    for method in _own_methods(likelihood):
        if method.__name__ != "__init__":
            names |= {*inspect.signature(method).parameters}
    return names
