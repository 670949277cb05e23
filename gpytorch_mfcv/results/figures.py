"""The figures of a summary. :class:`Summary` says what each means."""

from __future__ import annotations

from statistics import NormalDist
from typing import NamedTuple

import numpy as np
import torch
from scipy import special
from sklearn import metrics
from torch import Tensor

from ..routes.base import Predictions
from ..runtime.host import to_numpy
from . import criteria
from .entries import shaped
from .spread import error_of_root, squared_error_means


class Figures(NamedTuple):
    rmse: Tensor
    rmse_standard_error: Tensor
    mae: Tensor
    bias: Tensor
    q2: Tensor
    log_score: Tensor
    crps: Tensor
    coverage: Tensor


class ClassFigures(NamedTuple):
    log_score: float
    brier: float
    auc: float
    accuracy: float


def interval_width(level: float) -> float:
    """The half-width of a central interval, in standard deviations."""
    if not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, such as 0.95; got {level}")
    return NormalDist().inv_cdf((1 + level) / 2)


def figures_of(predictions: Predictions, level: float) -> Figures:
    width = interval_width(level)
    layout = predictions.layout
    dim = len(predictions.batch)

    def mean(values: Tensor) -> Tensor:
        return shaped(layout, values).mean(dim) if layout.slots is None else shaped(layout, values).nanmean(dim)

    errors = predictions.residuals.detach()
    target = shaped(layout, predictions.target.detach())
    spread = (target - target.nanmean(dim, keepdim=True)).square().nanmean(dim)
    mse = mean(errors.square())
    mse_error = torch.stack([own.error for own in squared_error_means(predictions)], -1).view(mse.shape).to(mse.dtype)
    crps = torch.full_like(mse, torch.nan)
    coverage = torch.full_like(mse, torch.nan)
    if predictions.family == "gaussian":
        crps = mean(criteria.crps(errors, predictions.variance.detach()))
    if predictions.family != "classes":
        coverage = mean((predictions.quantile_residuals().abs() <= width).to(errors.dtype))
    return Figures(
        rmse=mse.sqrt(),
        rmse_standard_error=error_of_root(mse, mse_error),
        mae=mean(errors.abs()),
        bias=-mean(errors),
        q2=torch.where(spread > 0, 1 - mse / spread, torch.nan),
        log_score=mean(predictions.log_scores().detach()),
        crps=crps,
        coverage=coverage,
    )


def class_figures(predictions: Predictions) -> tuple[ClassFigures, ClassFigures]:
    """Of the model, and of predicting the share of 1s for every row. With one class alone there is no AUC."""
    labels = to_numpy(predictions.target).astype(int)
    probability = to_numpy(predictions.mean).astype(float).clip(0, 1)
    share = labels.mean()
    has_both = 0 < share < 1
    model = ClassFigures(
        log_score=predictions.log_scores().double().mean().item(),
        brier=metrics.brier_score_loss(labels, probability, pos_label=1),
        auc=metrics.roc_auc_score(labels, probability) if has_both else np.nan,
        accuracy=metrics.accuracy_score(labels, (probability > 0.5).astype(int)),
    )
    constant = ClassFigures(
        log_score=-float(special.entr(share) + special.entr(1 - share)),
        brier=share * (1 - share),
        auc=0.5 if has_both else np.nan,
        accuracy=max(share, 1 - share),
    )
    return model, constant
