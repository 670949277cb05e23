"""Cross-validation of a model, or of any Gaussian distribution."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from gpytorch.distributions import MultivariateNormal
from gpytorch.models import AbstractModelList
from torch import Tensor

from .folds.checks import warn_of_mistakes
from .folds.folds import as_folds, freeze, read_groups, rows_of
from .models.inputs import read_inputs
from .models.keywords import check_keywords, refuse
from .models.observations import Observations
from .models.reading import Reading, check_readable
from .models.support import check_normal
from .results.hints import hints_for
from .results.result import CVResult, predictions_of
from .routes.choice import Options, hold_out
from .routes.exact.methods import exact
from .runtime.precision import full_precision
from .runtime.progress import bar, showing
from .runtime.shadow import uncompiled
from .structures.system import System


@full_precision
def cross_validate(
    model: Any,
    folds: Any = None,
    trend: Any = None,
    *,
    groups: Any = None,
    neighbors: int | None = None,
    refit: bool | Callable[..., Any] = False,
    progress: bool | None = None,
    **kwargs: Any,
) -> Any:
    """Predict each fold of a model's training data from the other rows.

    The model may be in either mode, and is left as it was. Without ``refit``, its hyperparameters and transforms
    are taken as they are, although they have seen the held-out rows.

    Args:
        folds: Anything that :class:`Folds` takes.
        trend: As for :class:`MultiFoldCVLoss`.
        groups: One label per row, as in scikit-learn: alone, with a number of folds, or with a splitter.
        neighbors: Predict each value from so many nearest training rows, in time and memory linear in the rows.
        refit: Fit a copy of the model to each fold's training rows, by likelihood and priors, from its present
            values: so **pass a model that is not yet fitted**. Or a function that fits the copy it is given; if it
            has an argument ``rows``, that gets the indices of the training rows.
        progress: Whether to show a progress bar. By default, one appears in a long run.
        kwargs: Passed to the likelihood, such as ``noise=``.

    Returns:
        A detached :class:`CVResult`, or a list of them for a list of models.
    """
    model, folds = uncompiled(model), freeze(folds)
    if isinstance(model, AbstractModelList):
        options: dict[str, Any] = {"groups": groups, "neighbors": neighbors, "refit": refit, "progress": progress}
        return [cross_validate(member, folds, trend, **options, **kwargs) for member in model.models]
    check_keywords(check_readable(model).likelihood, kwargs, "cross_validate")
    options = Options(trend, neighbors, refit)
    with torch.no_grad(), showing(progress):
        reading = Reading(model, kwargs)
        data = reading.data
        folds = as_folds(folds, data.cells.rows, reading.inputs[0] if reading.inputs else None, read_groups(groups))
        hints = hints_for(model, data.cells.count, data.batch.numel(), refit is not False)
        with bar(1, "Factorising", "matrix", wanted=options.is_exact and progress is True) as steps:
            predictions = hold_out(reading, rows_of(folds), options)
            result = CVResult(predictions, folds, [*predictions.notes, *reading.notes], hints)
            steps.update(1)
        warn_of_mistakes(rows_of(folds), predictions.layout, reading.inputs)
        return result


@full_precision
def fold_residuals(
    normal: MultivariateNormal,
    y: Tensor,
    folds: Any = None,
    trend: Any = None,
    *,
    inputs: Any = None,
    groups: Any = None,
    **unknown: Any,
) -> CVResult:
    """Cross-validation of observations ``y`` under any Gaussian distribution, with gradients.

    Args:
        normal: The distribution of ``y``, noise included, such as ``likelihood(model(train_x))``.
        inputs: A tensor or a tuple of them, for a trend or a splitter that needs them.
        groups: As for :func:`cross_validate`.
    """
    refuse(unknown, "fold_residuals")
    if isinstance(normal, torch.distributions.MultivariateNormal) and not isinstance(normal, MultivariateNormal):
        normal = MultivariateNormal(normal.mean, normal.covariance_matrix)
    check_normal(normal)
    data = Observations(normal, y)
    inputs = () if inputs is None else read_inputs(inputs, data.deviation)
    folds = as_folds(folds, data.cells.rows, inputs[0] if inputs else None, read_groups(groups))
    result = CVResult(exact(System.of(data, trend, inputs), rows_of(folds)), folds)
    warn_of_mistakes(rows_of(folds), predictions_of(result).layout, inputs)
    return result
