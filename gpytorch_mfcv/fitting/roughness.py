"""The rough part of an estimator's default kernel, which a fit adds where it helps.

The smooth kernel is a scaled product of Matérn 5/2 kernels. The rough part is a copy with Matérn 1/2 for the numbers,
and has a scale and lengthscales of its own. The choice is part of the recipe, so a refit makes it again without the
held-out rows.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from copy import deepcopy

import torch
from gpytorch.kernels import AdditiveKernel, MaternKernel
from gpytorch.models import GP

from .._support.process import muted
from ..approximate.neighbors.cache import NeighborCache
from ..approximate.neighbors.neighborhoods import Neighbors
from ..folds.fold_rows import FoldRows
from ..models.parameters import fitted_parameters
from ..models.working_copy import WorkingCopy, adopt
from ..selection import Options, hold_out
from .optimise import race
from .optimise.endings import Ending
from .optimise.minimiser import Failure, Tick, minimise
from .optimise.objective import FAILURES, Likelihood

ROWS_PER_LENGTHSCALE = 10  # With fewer rows for each lengthscale, and one for the scale, the rough part is not tried.
CHANCE_GAIN = 0.5  # Each hyperparameter that it adds would raise the log likelihood by about this much by chance.
# With neighbours, it may raise their squared error on this many rows by this factor, which their own fit can make up.
CHECKED_ROWS, MOST_HARM = 2000, 1.02


def has_rough_part(model: GP) -> bool:
    return isinstance(model.covar_module, AdditiveKernel)


def set_rough_part(model: GP, is_wanted: bool) -> None:
    """Add the rough part, with the present values of the smooth one, or take it away."""
    kernel = model.covar_module
    if has_rough_part(model):
        model.covar_module = kernel if is_wanted else kernel.kernels[0]
    elif is_wanted:
        rough = deepcopy(kernel)
        for part in rough.modules():
            if isinstance(part, MaternKernel) and part.ard_num_dims:  # A category has one distance, and so no shape.
                part.nu = 0.5
        model.covar_module = AdditiveKernel(kernel, rough)


def fit_with_choice(
    copies: Sequence[WorkingCopy],
    fit: Callable[[Sequence[WorkingCopy], bool], list[Ending]],
    starts: int | None,
    neighbors: Neighbors | None,
    tick: Tick,
) -> list[Ending]:
    """Fit some copies by likelihood, each with the rough part or without.

    Args:
        fit: Fits copies with the kernel that they have, and is told whether that has been fitted to some of the rows.
    """
    for copy in copies:
        set_rough_part(copy.model, False)
    is_whole = [neighbors is None and _rows(copy) <= race.MANY_ROWS for copy in copies]
    if all(is_whole):
        twins = {i: _rough_twin(copy) for i, copy in enumerate(copies) if _is_worth_trying(copy)}
        return _fit_both(copies, twins, starts, tick)
    endings = []
    for i, copy in enumerate(copies):
        try:
            if is_whole[i]:
                endings += fit_with_choice([copy], fit, starts, neighbors, tick)
            else:
                is_warm = _choose_on_pilot(copy, neighbors, tick)
                endings += fit([copy], is_warm and starts is None)
        except Failure as failure:
            raise Failure(i) from failure.__cause__
    return endings


def _rows(copy: WorkingCopy) -> int:
    return copy.model.train_targets.shape[-1]


def _is_worth_trying(copy: WorkingCopy) -> bool:
    lengthscales = fitted_parameters(copy.model.covar_module.base_kernel)
    targets = copy.model.train_targets
    return _rows(copy) >= ROWS_PER_LENGTHSCALE * (lengthscales + 1) and bool(targets.min() < targets.max())


def _rough_twin(copy: WorkingCopy) -> WorkingCopy:
    twin = WorkingCopy.of(copy.model, copy.trend, copy.keywords)
    set_rough_part(twin.model, True)
    return twin


def _fit_both(
    copies: Sequence[WorkingCopy], twins: dict[int, WorkingCopy], starts: int | None, tick: Tick
) -> list[Ending]:
    """Leave each copy with the better of its two fits. On real tables, one run of the sum does as well as five."""
    endings = minimise(list(map(Likelihood, copies)), starts, tick)
    with suppress(Failure):
        rough_endings = minimise(list(map(Likelihood, twins.values())), starts or 1, tick) if twins else []
        for (i, twin), ending in zip(twins.items(), rough_endings, strict=True):
            if _is_better(twin, copies[i]):
                copies[i].model, endings[i] = twin.model, ending
    return endings


def _choose_on_pilot(copy: WorkingCopy, neighbors: Neighbors | None, tick: Tick) -> bool:
    """Fit both on a few hundred rows, some of them close together. Say whether the copy now holds the better fit."""
    if not _is_worth_trying(copy):
        return False
    with suppress(Failure, *FAILURES):
        pilot = WorkingCopy.of(copy.model, copy.trend, copy.keywords)
        if _rows(copy) > race.MANY_ROWS:
            whole = Likelihood(pilot)
            with torch.no_grad():
                pilot = copy.take(race.subset(whole.survey().x), whole.cells)
            adopt(pilot.model, copy.model)  # Then both scale their inputs alike.
        smooth = pilot.model
        _fit_both([pilot], {0: _rough_twin(pilot)}, None, tick)
        best = pilot.model
        if neighbors is not None and best is not smooth:
            with_rough, without = (_error_from(neighbors, copy, own) for own in (best, smooth))
            best = smooth if with_rough > MOST_HARM * without else best
        _take(copy.model, best)
        return True
    return False


def _take(model: GP, fitted: GP) -> None:
    set_rough_part(model, has_rough_part(fitted))
    adopt(model, fitted)


@torch.no_grad()
def _error_from(neighbors: Neighbors, copy: WorkingCopy, fitted: GP) -> float:
    """Give the squared error of some rows of a copy, each from its neighbours among all, under a pilot's fit.

    Where the two parts follow different columns, an exact fit gains by rows that are far apart, and neighbours lose.
    """
    trial = WorkingCopy.of(copy.model, copy.trend, copy.keywords)
    _take(trial.model, fitted)
    options, folds = Options(copy.trend, neighbors), FoldRows.sampled(_rows(copy), CHECKED_ROWS)
    with muted():
        held = hold_out(Likelihood(trial).observe(), folds, options, NeighborCache(warns=False))
        return held.residuals.square().mean().item()


@torch.no_grad()
def _is_better(rough: WorkingCopy, smooth: WorkingCopy) -> bool:
    """Judge two fits by their likelihoods. Leave-one-out would see only the shortest gaps among clustered rows."""
    with muted():
        gain = Likelihood(rough).log_likelihood() - Likelihood(smooth).log_likelihood()
    return gain > CHANCE_GAIN * (fitted_parameters(rough.model) - fitted_parameters(smooth.model))
