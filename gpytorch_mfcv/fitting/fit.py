"""The record of a fit, from which it can be used again or repeated. ``Fitted`` adds what users call."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from gpytorch import settings
from gpytorch.models import GP
from torch import Tensor
from torch.nn import Module

from .._support import memory
from .._support.lazy import outside_inference
from .._support.problems import Held, Problem, warn_again
from .._support.process import muted
from ..aliases import ArrayLike, Keywords
from ..approximate.neighbors.neighborhoods import Informative, Neighbors, describe
from ..exact.algebra.symmetric import KeptFactor
from ..exact.kriging import FeatureKriging, Kriging
from ..folds.fold_rows import FoldRows
from ..held_out.record import HeldOut
from ..models.history import (
    Snapshot,
    counterpart,
    has_data,
    history_of,
    note_fit,
    parameters_of,
    together,
    untrained_values,
)
from ..models.inducing import describe_inducing
from ..results.calibration.calibration import Calibration
from ..results.scores.spread import needs_refit
from ..tables.copies import Copies
from .optimise.minimiser import Ending
from .recipe import Recipe

SKIPPED = set(vars(Module())) | {"prediction_strategy"}  # These are torch's hooks and mode, and GPyTorch's cache.
CHANGED = (
    "the model's {what} have changed since this fit, so the fit no longer describes it. For the model as it is now, "
    "call fit again, or pass the model itself (fitted.model, or an estimator's model_) to cross_validate or predict. "
    "To keep a fit, make a copy.deepcopy of it before such a change"
)
ROOM_TO_KEEP = 4  # A factor is kept only if this many would fit in the memory.
STALE = "the model has been rescaled since it was calibrated, which would correct its intervals twice: calibrate again"


class State:
    """All that a model and some arguments hold now. Its tensors are copied, so any later change to them shows."""

    def __init__(self, model: Module, arguments: Iterable[object]) -> None:
        self._plain: list[object] = [settings.observation_nan_policy.value()]
        self._objects: list[object] = []
        self._tensors: dict[tuple[torch.device, torch.dtype], list[Tensor]] = defaultdict(list)
        self._read(arguments)
        for module in model.modules():
            self._plain.append(type(module))
            self._read([*module._parameters.values(), *module._buffers.values()])
            own = vars(module)
            self._read(own[name] for name in sorted(own.keys() - SKIPPED))
        self.requires_grad = any(x.requires_grad for own in self._tensors.values() for x in own)
        with torch.no_grad():
            self._bytes = [torch.cat([x.reshape(-1) for x in own]).view(torch.uint8) for own in self._tensors.values()]

    def _read(self, values: Iterable[object]) -> None:
        for value in values:
            if value is None or isinstance(value, (int, float, str, torch.Size)):
                self._plain.append(value)
            elif isinstance(value, Tensor) and not value.is_sparse:
                self._plain.append((value.shape, value.device, value.dtype))
                self._tensors[value.device, value.dtype].append(value)
            elif isinstance(value, (list, tuple)):
                self._read(value)
            elif not isinstance(value, (dict, set)):
                self._objects.append(value)

    def is_like(self, other: State) -> bool:
        is_alike = self._plain == other._plain and list(map(id, self._objects)) == list(map(id, other._objects))
        return is_alike and all(map(torch.equal, self._bytes, other._bytes))


class _Entry(NamedTuple):
    state: State
    kriging: Kriging | FeatureKriging
    warnings: Held


class Kept:
    """A fit's solution of its training rows. An entry is replaced whole and never changed, so threads may share it.

    None of it is pickled.

    Attributes:
        factor: The last factor of the covariance. It also serves where the rest cannot, as it can join a new graph.
    """

    def __init__(self) -> None:
        self.factor = KeptFactor()
        self._entry: _Entry | None = None

    def kriging(self, state: State, solve: Callable[[], Kriging | FeatureKriging]) -> Kriging | FeatureKriging:
        """Give what ``solve`` gives for a model in this state, with its warnings."""
        if state.requires_grad and torch.is_grad_enabled():
            return solve()
        entry = self._entry
        if entry is None or not entry.state.is_like(state):
            entry = self._entry = None  # The old one must not hold memory that the new one needs.
            with outside_inference(), torch.no_grad(), muted() as warnings:
                entry = self._entry = _Entry(state, solve(), warnings)
        warn_again(entry.warnings)
        return entry.kriging.apart()


class Way(NamedTuple):
    """The way in which a fit predicts: from neighbours, through this many inducing points, or else exactly."""

    neighbors: Neighbors | None = None
    inducing: int | None = None

    def describe(self) -> str:
        if self.neighbors is not None:
            return describe(self.neighbors)
        return "exact" if self.inducing is None else describe_inducing(self.inducing)


class Fit:
    """A model with the arguments of its fit, and its parameters before and after. Old formats lack some of those.

    It is made while the model still has its first values, and :func:`note_end` is called once it has the new ones.

    Args:
        value: What the last stage maximised, or a function that computes that.
        keywords: What the model does not keep itself: any ``data``, ``likelihood`` and keywords of that.
        copies: The copied rows, which the fit has counted once.
    """

    def __init__(
        self,
        model: GP,
        recipe: Recipe,
        ending: Ending,
        value: Tensor | Callable[[], Tensor],
        notes: tuple[str, ...],
        keywords: Keywords,
        copies: Copies | None = None,
    ) -> None:
        self.model = model
        self.converged = ending.converged
        self.notes = notes
        self.trend = recipe.trend
        self.neighbors = recipe.neighbors
        self._value = value
        self._keywords = keywords
        self._problems = tuple(ending.problems())
        self._copies = copies
        self._tuned_on = recipe.folds
        self._recipe: Recipe | None = recipe
        self._untrained = untrained_values(model, keywords.get("likelihood"))
        before = Snapshot.of(modules_of(self))
        self._before: Snapshot | None = before._replace(parameters=before.parameters | self._untrained)
        self._after: Snapshot | None = None
        self._way: Way | None = None
        self._calibration: Calibration | None = None
        self._calibrated_at: Snapshot | None = None
        self._kept = Kept()


class FitHolder:
    """One of our estimators. Once it is fitted, it can stand wherever its fit can."""

    _index: Any = None  # This is the pandas index of the table of its fit.

    def _own_fit(self) -> Fit:
        raise NotImplementedError

    def _folds_for(self, X: ArrayLike) -> Any:
        """Choose the default folds of a table, to which this estimator need not have been fitted."""
        raise NotImplementedError

    def _keep_rows(self, rows: np.ndarray, count: int) -> None:
        """Restrict any parameter that describes ``count`` rows to those that this clone will be fitted to."""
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


def kept_by(fit: Fit) -> Kept | None:
    """Give what a fit keeps between predictions, unless a factor would take the memory that other work needs."""
    targets = getattr(fit.model, "train_targets", None)
    if not isinstance(targets, Tensor):
        return None
    width = way_of(fit).inducing or targets.shape[-1]
    return fit._kept if memory.fits(targets, targets.numel() * width, ROOM_TO_KEEP) else None


def keywords_of(fit: Fit) -> Keywords:
    return fit._keywords


def problems_of(fit: Fit) -> tuple[Problem, ...]:
    """Give what went wrong in a fit that has just been made. A stored one keeps only its notes."""
    return fit._problems


def copies_of(fit: Fit) -> Copies | None:
    return fit._copies


def calibration_of(fit: Fit) -> Calibration | None:
    return fit._calibration


def calibrated_unasked(fit: Fit) -> None:
    assert fit._calibration is not None
    fit._calibration = fit._calibration._replace(is_unasked=True)


def calibration_for(fit: Fit, modules: Module) -> Calibration | None:
    """Give the calibration that holds for the modules with which a fit answers, which may have been rescaled."""
    if fit._calibration is None or fit._calibrated_at is None or fit._calibrated_at.holds(parameters_of(modules)):
        return fit._calibration
    if not fit._calibration.is_unasked:
        raise ValueError(STALE)
    return None


def modules_of(fit: Fit) -> Any:
    return together(fit.model, fit._keywords.get("likelihood"))


def is_same(given: object, own: object) -> bool:
    """Say whether an argument is the one that a fit had."""
    return given is own or (isinstance(given, str | int | Informative) and given == own)


def note_end(fit: Fit) -> None:
    """Record the model's present values as those of a fit, in its history too."""
    fit._after = Snapshot.of(modules_of(fit))
    note_fit(fit.model, fit._untrained, fit._after, fit._tuned_on)


def as_fitted(fit: Fit) -> tuple[GP, Keywords]:
    """Give the model and the keywords with which a fit answers. After a later fit of the model, they are copies.

    After any other change, the user may mean either the fit or the model as it is now, so that is refused.
    """
    modules, after = modules_of(fit), fit._after
    if after is not None and not has_data(modules, after.data):
        raise ValueError(CHANGED.format(what="data"))
    if after is not None and (not after.fits(modules) or after.differs_from(modules)):
        if not after.fits(modules) or after.holds(history_of(fit.model)["end"]):
            raise ValueError(CHANGED.format(what="parameters"))
        modules = after.restored(modules)
    return _parts_in(modules, fit)


def _parts_in(modules: Module, fit: Fit) -> tuple[GP, Keywords]:
    """Take the model and the keywords of a fit from its modules, or from a copy of them."""
    own = modules_of(fit)
    keywords = dict(fit._keywords)
    if "likelihood" in keywords:
        keywords["likelihood"] = counterpart(keywords["likelihood"], own, modules)
    return counterpart(fit.model, own, modules), keywords


def continues(last: Fit, first: Fit) -> None:
    """Make a fit that went on from where another ended start where that one did, when it is repeated."""
    last._before, last._recipe = first._before, first._recipe


def keeps_choice_of_kernel(last: Fit, first: Fit) -> None:
    """Let a later fit of an estimator's model choose its kernel too, when it is repeated, unless the user has."""
    is_same_model = first._after is not None and first._after.fits(modules_of(last))
    if is_same_model and first._recipe is not None and last._recipe is not None:
        last._recipe = replace(last._recipe, tries_rough_part=first._recipe.tries_rough_part)


def went_on_by_sample(fit: Fit, rows: int, value: Tensor) -> None:
    """Record that the model of a fit now has the values to which ``fit_to_sample`` took it."""
    assert fit._recipe is not None
    fit._recipe = replace(fit._recipe, exact_rows=rows)
    note_end(fit)
    fit._value = value


class Unfitted(NamedTuple):
    """A copy of a model as it was before its fit, with the keywords and the recipe that repeat the fit."""

    model: GP
    keywords: Keywords
    recipe: Recipe


def is_flattered(fit: Fit, fixed: HeldOut) -> bool:
    """Say whether the predictions at a fit's own values call for refits, and those can stand for its model."""
    return can_be_repeated(fit) and needs_refit(fixed, fit._tuned_on is not None)


def can_be_repeated(fit: Fit) -> bool:
    """Say whether a fit knows its start and its recipe, and its model has not been rescaled, as no refit would be."""
    if fit._before is None or fit._after is None or fit._recipe is None:
        return False
    return fit._after.holds(parameters_of(modules_of(fit))) or fit._after.differs_from(modules_of(fit))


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
    recipe = replace(fit._recipe, trend=fit.trend, neighbors=fit.neighbors)
    return Unfitted(*_parts_in(fit._before.restored(modules), fit), recipe)


def was_tuned_on(fit: Fit, folds: FoldRows) -> bool:
    tuned = fit._tuned_on
    return tuned is not None and tuned.n == folds.n and folds.shares_folds(tuned.marks)
