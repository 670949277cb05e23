"""Cross-validation of a model, or of any Gaussian distribution."""

from __future__ import annotations

from typing import Any

import torch
from gpytorch.distributions import MultivariateNormal
from gpytorch.models import AbstractModelList
from torch import Tensor

from .folds.folds import as_folds, freeze, read_groups, rows_of
from .models.inputs import read_inputs
from .models.keywords import check_keywords, check_positive, refuse
from .models.observations import Observations
from .models.reading import Reading, check_readable
from .models.support import check_normal
from .results.result import CVResult
from .routes.exact import exact, exact_of
from .routes.neighbors import neighbors_of
from .runtime.precision import full_precision
from .runtime.shadow import uncompiled
from .structures.system import System


@full_precision
def cross_validate(
    model: Any, folds: Any = None, trend: Any = None, *, groups: Any = None, neighbors: int | None = None, **kwargs: Any
) -> Any:
    """Predict each fold of a model's training data from the other rows, at its present hyperparameters.

    The model may be in either mode, and is left as it was. Hyperparameters and transforms are not fitted
    again without each fold.

    Args:
        folds: Anything that :class:`Folds` takes.
        trend: As for :class:`MultiFoldCVLoss`.
        groups: One label per row, as in scikit-learn: alone, with a number of folds, or with a splitter.
        neighbors: Predict each value from so many nearest training rows, in time and memory linear in the rows.
        kwargs: Passed to the likelihood, such as ``noise=``.

    Returns:
        A detached :class:`CVResult`, or a list of them for a list of models.
    """
    model, folds = uncompiled(model), freeze(folds)
    if isinstance(model, AbstractModelList):
        return [
            cross_validate(member, folds, trend, groups=groups, neighbors=neighbors, **kwargs)
            for member in model.models
        ]
    check_keywords(check_readable(model).likelihood, kwargs, "cross_validate")
    check_positive(neighbors, "neighbors")
    with torch.no_grad():
        reading = Reading(model, kwargs)
        x = reading.inputs[0] if reading.inputs else None
        folds = as_folds(folds, reading.data.cells.rows, x, read_groups(groups))
        if neighbors is None:
            return CVResult(exact_of(reading, rows_of(folds), trend), folds, reading.notes)
        note = f"These results are an approximation: each value is predicted from its {neighbors} nearest neighbours."
        return CVResult(neighbors_of(reading, rows_of(folds), trend, neighbors), folds, [note, *reading.notes])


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
    return CVResult(exact(System.of(data, trend, inputs), rows_of(folds)), folds)
