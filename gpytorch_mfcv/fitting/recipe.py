"""The recipe: fit by likelihood, and then fine-tune on folds if any are given."""

from __future__ import annotations

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from gpytorch import Module
from linear_operator.utils.warnings import NumericalWarning
from torch import Tensor

from ..aliases import FoldsLike, LabelsLike, TrendLike
from ..folds.checks import warn_of_mistakes
from ..folds.folds import Folds, as_folds, freeze, read_groups, rows_of
from ..indexing.layout import layout_of
from ..models.inputs import tensor_inputs
from ..models.keywords import refuse
from ..results import criteria
from ..results.result import Criterion
from ..routes.neighbors.rule import Neighbors
from ..routes.refit.copies import Copy
from ..routes.refit.objectives import Single
from ..routes.refit.optimiser import Ending
from ..routes.refit.space import trainable
from ..routes.selection import Options
from ..runtime.advice import warn
from ..runtime.precision import full_precision
from ..runtime.progress import bar, showing
from ..runtime.shadow import uncompiled
from .fitted import Fitted
from .objective import Objective, SampledTrend
from .stages import optimise
from .working_copy import adopt, check_prior, working_copy

MANY_ROWS = 10_000  # above which neighbours are fitted by minibatches unasked
BATCH_SIZE = 512


@full_precision
def fit(
    model: Module,
    folds: FoldsLike = None,
    criterion: Criterion | None = None,
    trend: TrendLike = None,
    *,
    groups: LabelsLike | None = None,
    neighbors: Neighbors | None = None,
    batch_size: int | None = None,
    progress: bool | None = None,
    **unknown: object,
) -> Fitted:
    """Fit a model's hyperparameters in place: by likelihood and then, if folds are given, by cross-validation.

    The fit starts from the present values or from the scales of the data, whichever are better, so inputs and
    targets may be in any units. It honours priors, constraints and frozen parameters, and leaves the model's mode
    alone. If it fails or is interrupted, the model is as it was. If it does not converge, it warns.

    Args:
        model: An ``ExactGP`` with its training data, or one of BoTorch's exact models.
        folds: Folds that mimic the prediction you will make, to fine-tune on: anything that :class:`Folds` takes.
            By default there is no fine-tuning.
        criterion: What fine-tuning maximises, as for :class:`MultiFoldCVLoss`. By default ``"log"``.
        trend: A linear model whose coefficients are estimated, as for :class:`MultiFoldCVLoss`. The likelihood is
            then the restricted one (REML).
        groups: One label per row, as in scikit-learn: alone, with a number of folds, or with a splitter.
        neighbors: Predict each value from so many nearest rows, or from :class:`Informative` ones. They are searched
            for again as the kernel changes.
        batch_size: With ``neighbors``, the rows that each step of Adam scores. By default, more than 10,000 rows are
            fitted by minibatches of 512, and fewer all at once by L-BFGS-B. Minibatches have a private seed.
        progress: Whether to show a progress bar. By default, one appears in a long run.
        **unknown: Any other keyword is an error that says what to write instead.

    Returns:
        The fit, whose ``cross_validate`` and ``predict`` use the same trend and neighbours.

    Example:
        >>> import torch
        >>> from botorch.models import SingleTaskGP
        >>> from gpytorch_mfcv import fit
        >>> x = torch.rand(100, 2, dtype=torch.float64)
        >>> model = SingleTaskGP(x, x.sum(-1, keepdim=True).sin())
        >>> site = torch.arange(100) // 5
        >>> fitted = fit(model)
        >>> fitted.converged
        True
        >>> fitted.cross_validate(site).residuals.shape
        torch.Size([100])
    """
    refuse(unknown, "fit")
    model = uncompiled(model)
    tunes = _check_tuning(folds is not None or groups is not None, criterion)
    last = (criterion or "log") if tunes else "marginal"
    Options(trend if tunes else None, neighbors, criterion=last, batch_size=batch_size)  # which checks them

    with torch.inference_mode(False), torch.enable_grad(), showing(progress):
        copy = Copy(working_copy(model), trend, {})
        rows, tuned_on = _read_data(copy, freeze(folds), groups, tunes)
        everything = Folds([np.arange(rows)], rows)
        likelihood = Options(trend, neighbors, criterion="marginal")
        final = Objective(copy, tuned_on or everything, replace(likelihood, criterion=last))
        size = batch_size or (BATCH_SIZE if neighbors is not None and rows > MANY_ROWS else None)

        endings = {}
        if trainable(copy.model):
            endings["fit by likelihood"] = _by_likelihood(copy, everything, likelihood, size)
            if tuned_on is not None:
                options = replace(final.options, batch_size=None if callable(last) else size)
                endings["fine-tuning"] = _run(Objective(copy, tuned_on, options), "Fine-tuning", from_scales=False)
        value = _value_of(final) if size is None else None

    _warn_of(endings)
    adopt(model, copy.model)
    converged = all(ending.converged and not ending.on_plateau for ending in endings.values())
    return Fitted(model, converged, (lambda: _value_of(final)) if value is None else value, trend, neighbors, tuned_on)


def _check_tuning(has_folds: bool, criterion: Any) -> bool:
    """Returns whether there is a second stage."""
    if criterion is not None:
        criteria.check_criterion(criterion)
    if criterion not in (None, "marginal") and not has_folds:
        raise ValueError("criterion= says how to fine-tune on folds, but none are given: add folds= or groups=")
    if criterion == "marginal" and has_folds:
        warn("the criterion 'marginal' is the likelihood, which ignores the folds, so there is no fine-tuning")
    if criterion == "joint":
        warn("the criterion 'joint' is unbounded, and drifts to long lengthscales and huge variances: use 'log'")
    return has_folds and criterion != "marginal"


def _read_data(copy: Copy, folds: Any, groups: LabelsLike | None, tunes: bool) -> tuple[int, Folds | None]:
    """The number of rows, and the folds. What is wrong with either is said before the work starts."""
    single = Single(copy)
    with torch.no_grad():
        check_prior(copy.model, single.inputs())
        data = single.observe()[1]
    inputs = tensor_inputs(copy.model.train_inputs, data.target)
    if not tunes:
        return data.cells.rows, None
    chosen = as_folds(folds, data.cells.rows, inputs[0] if inputs else None, read_groups(groups))
    warn_of_mistakes(rows_of(chosen), layout_of(rows_of(chosen), data.cells, data.target.device), inputs)
    return data.cells.rows, chosen


def _by_likelihood(copy: Copy, everything: Folds, options: Options, batch_size: int | None) -> Ending:
    if batch_size is None or copy.trend is None:
        return _run(Objective(copy, everything, replace(options, batch_size=batch_size)), "Fitting", from_scales=True)
    objective = SampledTrend(copy, everything, replace(options, trend=None, batch_size=batch_size))
    ending = _run(objective, "Fitting", from_scales=True)
    objective.forget_coefficients()
    return ending


def _run(objective: Objective, title: str, from_scales: bool) -> Ending:
    with bar(None, title, " steps") as steps, showing(False), warnings.catch_warnings():
        warnings.simplefilter("ignore", NumericalWarning)  # of points on the way; the last is checked by its value
        return optimise(objective, from_scales, steps.update)


@full_precision
def _value_of(objective: Objective) -> Tensor:
    with torch.no_grad(), showing(False):
        return objective.by_member()


def _warn_of(endings: dict[str, Ending]) -> None:
    if not endings:
        warn("fit has nothing to fit, since no parameter of the model requires a gradient")
    for stage, ending in endings.items():
        if not ending.converged:
            warn(
                f"the {stage} did not converge: call fit again to go on from here, give the parameters priors or "
                "constraints, or use float64"
            )
        elif ending.on_plateau:
            warn(
                f"the {stage} ended flat, where the likelihood does not depend on the lengthscales, so it has not "
                "converged to a useful model. Either the inputs explain nothing, or a constraint or a prior keeps the "
                "lengthscales or the noise far from the scales of the data: check their units"
            )
