"""Starting a refit from values that have not seen the held-out rows.

Those are the values before any training, where the model's history has them. Otherwise a hyperparameter goes back to
GPyTorch's default. A network has no such default, since it may have come trained on other data.
"""

from __future__ import annotations

from contextlib import suppress
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import Module

from ..._support.memory import tolerating
from ..._support.process import muted
from ...exact.system import System
from ...models.history import Values, frozen_since_training, set_parameters, untrained_values
from ...models.parameters import ParameterRef, parameter_refs
from ...models.working_copy import WorkingCopy
from ...results.scores.table import listed
from ..optimise.objective import FAILURES, Likelihood
from ..recipe import Recipe, Refit
from .raw_data import RawData

FROM_DEFAULTS = "The model had been trained on all rows, so each fold's fit started from GPyTorch's default values."
# A fit from the defaults must come this close to the log likelihood, for each value, that the trained model has there.
MOST_BEHIND = 0.1
# A network has learnt these targets if, on so many rows, its misfit is below that of each of so many shuffles of its
# weights by this factor, and below their mean by this many standard deviations. In simulations with 2 to 8 inputs, 15
# steps of Adam sufficed for that, and no untrained network came near it.
SHUFFLED_ROWS, SHUFFLES, LEAST_FACTOR, DEVIATIONS = 300, 20, 1.6, 5
MOST_ROWS_ASKED = 2000  # The likelihood of more rows is not computed if each fold trains on under a third of them.


class AlreadyFitted(ValueError):
    """The error that a refit cannot forget the fit to all rows."""

    @classmethod
    def because(cls, cause: str) -> AlreadyFitted:
        return cls(
            f"the model is already fitted to these rows, and {cause}. Pass a model that is not yet trained, or give "
            "refit= a function that builds one. A part that was trained on other data can be frozen instead"
        )


class Reset(NamedTuple):
    """The parameters whose values before training are not known.

    Attributes:
        trained: The values that they had.
        lost: The names of those that have no default either. They are now NaN.
    """

    trained: Values
    lost: list[str]

    def refusal(self) -> AlreadyFitted:
        return AlreadyFitted.because(f"a refit cannot start afresh without the earlier values of {listed(self.lost)}")

    @torch.no_grad()
    def check_fit(self, copy: WorkingCopy, recipe: Recipe) -> None:
        """Refuse a fit from the defaults that falls short, since the user's own starting values then matter."""
        if not self.trained or recipe.folds is not None:
            return
        objective = recipe.last_objective(WorkingCopy.of(copy.model, copy.trend, copy.keywords))
        shortfall = 0.0
        with muted(), tolerating(*FAILURES):
            reached = objective.log_likelihood()
            set_parameters(objective.model, self.trained)
            objective.refresh()
            shortfall = (objective.log_likelihood() - reached) / copy.model.train_targets.numel()
        if shortfall > MOST_BEHIND:
            raise AlreadyFitted.because("from GPyTorch's default values the refit ends far behind that fit")


def start_afresh(raw: RawData, model: Module, refit: Refit, most_training_values: int) -> Reset:
    """Give the model of ``raw`` starting values that have not been trained. ``model`` is the user's own."""
    if frozen := frozen_since_training(model):
        raise AlreadyFitted.because(f"{listed(frozen)} cannot forget them while frozen")
    start = untrained_values(model)
    set_parameters(raw.model, start)
    is_affordable = raw.cells.count <= max(MOST_ROWS_ASKED, 3 * most_training_values)
    with suppress(MemoryError):  # A model that was trained and then loaded or copied bears no trace of that.
        is_at_optimum = is_affordable and refit.recipe.is_done(raw.copy_for(np.arange(raw.cells.rows)))
        if is_at_optimum or _network_has_learnt(raw):
            start = {}
    reset = reset_unknown(raw.model, start)
    if reset.lost and refit.function is None:  # A user's function may build or load its own.
        raise reset.refusal()
    return reset


def reset_unknown(model: Module, known: Values) -> Reset:
    """Give each trainable parameter that is not known its default. A variational distribution is found anew anyway."""
    reset = Reset({}, [])
    for (name, raw), ref in zip(model.named_parameters(), parameter_refs(model), strict=True):
        if name in known or not raw.requires_grad or ref.is_variational:
            continue
        reset.trained[name] = raw.detach().clone()
        raw.data = _default(ref)
        if ref.is_feature:
            reset.lost.append(name)
    return reset


def _default(ref: ParameterRef) -> Tensor:
    """Give the raw value that GPyTorch starts a hyperparameter at, or NaN for a weight or an inducing point."""
    raw, constraint = ref.raw.detach(), ref.constraint
    if ref.is_feature:
        return torch.full_like(raw, torch.nan)
    if ref.name.endswith("covar_factor"):  # At 0, a factor of a covariance has no gradient.
        return raw.new_tensor(np.random.RandomState(0).standard_normal(raw.shape))
    if constraint is not None and constraint.initial_value is not None:
        return constraint.initial_value.to(raw).expand_as(raw).clone()
    if constraint is not None and not constraint.enforced:
        return torch.ones_like(raw).clamp(constraint.lower_bound.to(raw), constraint.upper_bound.to(raw))
    return torch.zeros_like(raw)


@torch.no_grad()
def _network_has_learnt(raw: RawData) -> bool:
    """Say whether a network has been trained together with the hyperparameters.

    Untrained weights are drawn independently, so they explain the targets no better than the same ones shuffled.
    """
    refs = [ref for ref in parameter_refs(raw.model) if ref.raw.requires_grad]
    has_network = any(ref.is_weight for ref in refs)
    if not has_network or all(torch.equal(ref.raw, _default(ref)) for ref in refs if not ref.is_feature):
        return False
    random = np.random.RandomState(0)
    with muted(), tolerating(*FAILURES):
        objective = Likelihood(raw.copy_for(np.sort(random.permutation(raw.cells.rows)[:SHUFFLED_ROWS])))
        present = _log_misfit(objective)
        weights = [ref.raw for ref in parameter_refs(objective.model) if ref.is_weight and ref.raw.requires_grad]
        shuffled = np.empty(SHUFFLES)
        for i in range(SHUFFLES):
            for own in weights:
                order = torch.as_tensor(random.permutation(own.numel()), device=own.device)
                own.data = own.flatten()[order].view_as(own)
            shuffled[i] = _log_misfit(objective)
        return present < min(shuffled.min() - np.log(LEAST_FACTOR), shuffled.mean() - DEVIATIONS * shuffled.std())
    return False


def _log_misfit(objective: Likelihood) -> float:
    """Give the logarithm of the sum of the squared whitened targets."""
    call = objective.observe()
    quadratic, _ = System.of(call.data, None, call.inputs).solver.marginal()
    return quadratic.sum().log().item()
