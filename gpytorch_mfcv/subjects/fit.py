"""The record of a fit, from which it can be used again or repeated. ``Fitted`` adds what users call."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from gpytorch.likelihoods import Likelihood
from gpytorch.models import GP
from torch import Tensor

from ..aliases import ArrayLike
from ..calibration.calibration import Calibration
from ..indexing.fold_rows import FoldRows
from ..models.inducing import describe_inducing
from ..models.snapshot import Snapshot
from ..routes.neighbors.rule import Informative, Neighbors, describe
from ..runtime.advice import warn
from ..runtime.mappings import Keywords
from ..runtime.problems import Problem
from .recipe import Recipe

CHANGED = (
    "the model's parameters or data have changed since this fit, and it is used as it is now: call fit again, or "
    "keep a copy.deepcopy of a fit that you want to go back to"
)
STALE = "the model has been rescaled since it was calibrated, so its intervals are corrected twice: calibrate it again"


class Outcome(NamedTuple):
    """The outcome of the fit of one model.

    Attributes:
        value: What its last stage maximised, or a function that computes that.
        before: The parameters that it started from.
        keywords: What the model does not keep itself: any ``data``, ``likelihood`` and keywords of that.
    """

    model: GP
    recipe: Recipe
    converged: bool
    value: Tensor | Callable[[], Tensor]
    notes: tuple[str, ...]
    before: Snapshot
    keywords: Keywords
    problems: tuple[Problem, ...]


class Way(NamedTuple):
    """The way in which a fit predicts: from neighbours, through this many inducing points, or else exactly."""

    neighbors: Neighbors | None = None
    inducing: int | None = None

    def describe(self) -> str:
        if self.neighbors is not None:
            return describe(self.neighbors)
        return "exact" if self.inducing is None else describe_inducing(self.inducing)


class Fit:
    """A model with the arguments of its fit, and its parameters before and after. Old formats lack some of those."""

    def __init__(self, outcome: Outcome) -> None:
        self.model = outcome.model
        self.trend = outcome.recipe.trend
        self.neighbors = outcome.recipe.neighbors
        self._value = outcome.value
        self._keywords = outcome.keywords
        self._problems = outcome.problems
        self._tuned_on = outcome.recipe.folds
        self._recipe: Recipe | None = outcome.recipe
        self._before: Snapshot | None = outcome.before
        self._after: Snapshot | None = Snapshot.of(modules_of(self))
        self._way: Way | None = None
        self._calibration: Calibration | None = None
        self._calibrated_at: Snapshot | None = None


class FitHolder:
    """One of our estimators. Once it is fitted, it can stand wherever its fit can."""

    def _own_fit(self) -> Fit:
        raise NotImplementedError

    def _encoded(self, X: ArrayLike) -> Tensor:
        """Turn new rows into inputs of the model."""
        raise NotImplementedError

    def _in_own_units(self, prediction: Any, X: Any, observation_noise: object) -> Any:
        """Turn the model's prediction for some rows into one in the units of the user's targets."""
        return prediction

    def _take(self, fit: Any) -> Any:
        """Keep a new fit of the same model, and return it as it is kept."""
        raise NotImplementedError


def fit_within(model: Any) -> Any:
    """Give an estimator's fit, or anything else as it is."""
    return model._own_fit() if isinstance(model, FitHolder) else model


def inputs_for(model: Any, x: Any) -> Any:
    return model._encoded(x) if isinstance(model, FitHolder) else x


def way_of(fit: Fit) -> Way:
    """Say how a fit predicts. Unless an estimator has chosen another way, that is how it was fitted."""
    return Way(fit.neighbors) if fit._way is None else fit._way


def predict_by(fit: Fit, way: Way) -> None:
    fit._way = way


def keywords_of(fit: Fit) -> Keywords:
    return fit._keywords


def problems_of(fit: Fit) -> tuple[Problem, ...]:
    """Give what went wrong in a fit that has just been made. A stored one keeps only its notes."""
    return fit._problems


def calibration_of(fit: Fit) -> Calibration | None:
    return fit._calibration


def modules_of(fit: Fit) -> Any:
    return together(fit.model, fit._keywords.get("likelihood"))


def is_same(given: object, own: object) -> bool:
    """Say whether an argument is the one that a fit had."""
    return given is own or (isinstance(given, str | int | Informative) and given == own)


def together(model: GP, likelihood: Likelihood) -> Any:
    """Give one module that holds the parameters of both."""
    if likelihood is None or likelihood in model.modules():
        return model
    return torch.nn.ModuleDict({"model": model, "likelihood": likelihood})


def warn_if_changed(fit: Fit) -> None:
    if fit._after is not None and fit._after.differs_from(modules_of(fit)):
        warn(CHANGED)
    elif fit._calibrated_at is not None and fit._calibrated_at.has_moved(modules_of(fit)):
        warn(STALE)


def continues(last: Fit, first: Fit) -> None:
    """Make a fit that went on from where another ended start where that one did, when it is repeated."""
    last._before, last._recipe = first._before, first._recipe


def went_on_by_sample(fit: Fit, rows: int, value: Tensor) -> None:
    """Record that the model of a fit now has the values to which ``fit_to_sample`` took it."""
    assert fit._recipe is not None
    fit._recipe = replace(fit._recipe, exact_rows=rows)
    fit._after = Snapshot.of(modules_of(fit))
    fit._value = value


class Unfitted(NamedTuple):
    """A copy of a model as it was before its fit, with the keywords and the recipe that repeat the fit."""

    model: GP
    keywords: Keywords
    recipe: Recipe


def unfitted(fit: Fit) -> Unfitted:
    """Copy a fit's model as it was before the fit, with the recipe that repeats that fit."""
    if fit._before is None or fit._recipe is None:
        raise ValueError(
            "refit=True cannot repeat this fit, which was stored without its starting values or with a criterion "
            "that cannot be pickled: call fit on a fresh model"
        )
    modules = modules_of(fit)
    if not fit._before.fits(modules):
        raise ValueError("refit=True cannot repeat this fit, as the model has other parameters now: call fit again")
    copy = fit._before.restored(modules)
    paths = {module: path for path, module in modules.named_modules()}
    keywords = dict(fit._keywords)
    if "likelihood" in keywords:
        keywords["likelihood"] = copy.get_submodule(paths[keywords["likelihood"]])
    recipe = replace(fit._recipe, trend=fit.trend, neighbors=fit.neighbors)
    return Unfitted(copy.get_submodule(paths[fit.model]), keywords, recipe)


def was_tuned_on(fit: Fit, folds: FoldRows) -> bool:
    """Say whether at least half of these folds, or of those of the fine-tuning, score the same rows in both."""
    tuned = fit._tuned_on
    if tuned is None or tuned.n != folds.n:
        return False
    marks = np.random.default_rng(0).integers(2**62, size=folds.n, dtype=np.uint64)
    sums = [np.add.reduceat(marks[own.scored.values], own.scored.starts[:-1]) for own in (folds, tuned)]
    return 2 * len(np.intersect1d(sums[0], sums[1])) >= min(len(folds), len(tuned))
