"""The figures of summaries and rankings. Each is one record, which their tables and the manual's all read."""

from __future__ import annotations

from collections.abc import Callable
from statistics import NormalDist
from typing import Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..held_out.predictive import check_level
from ..held_out.record import HeldOut
from ..runtime.host import to_numpy
from .baseline import Baseline
from .table import fixed, percent


class Sample(NamedTuple):
    """What a figure is computed from. If it is ``pooled``, all tasks are taken together."""

    held: HeldOut
    level: float = 0.95
    baseline: Baseline | None = None
    pooled: bool = False

    def mean(self, terms: Tensor) -> Tensor:
        """From a term for each value to ``(...)`` or ``(..., tasks)``."""
        terms = terms.detach()
        if self.pooled or not self.held.cells.tasks:
            return terms.mean(-1)
        return self.held.layout.shaped(terms).nanmean(-2)

    def number(self, value: float) -> Tensor:
        return self.held.residuals.new_tensor(value)


class Figure(NamedTuple):
    """
    Attributes:
        name: That of its attribute in a summary, and of its column in a ranking.
        meaning: A phrase that follows the heading and "is". It says which way is better.
        kind: An "error" is in the units of the targets, a "share" is printed in percent, and a "score" as it is.
        shown: Whether a table of some predictions has it. Where it is not ``known``, it is NaN.
    """

    name: str
    heading: str
    meaning: str
    kind: Literal["error", "share", "score"]
    compute: Callable[[Sample], Tensor]
    shown: Callable[[HeldOut], bool]
    known: Callable[[HeldOut], bool] | None = None

    def of(self, sample: Sample) -> Tensor:
        if (self.known or self.shown)(sample.held):
            return self.compute(sample)
        return torch.full_like(sample.mean(sample.held.residuals), torch.nan)


def interval_width(level: float) -> float:
    """The half-width of a central interval, in standard deviations."""
    check_level(level)
    return NormalDist().inv_cdf((1 + level) / 2)


class Auc(NamedTuple):
    """How often a row of class 1 gets a higher probability than one of class 0, and its standard error under chance."""

    value: float
    error: float


def auc_of(held: HeldOut, within_folds: bool) -> Auc:
    """Within folds, it is the mean over those that hold both classes, by their sizes."""
    labels = to_numpy(held.target).astype(float)
    groups = to_numpy(held.layout.owner) * within_folds
    levels = np.unique(to_numpy(held.probabilities[..., 1]), return_inverse=True)[1]
    _, places, ties = np.unique(groups * len(labels) + levels, return_inverse=True, return_counts=True)
    sizes = np.bincount(groups)
    ranks = (ties.cumsum() - (ties - 1) / 2)[places] - (sizes.cumsum() - sizes)[groups]
    ones = np.bincount(groups, labels)
    pairs = ones * (sizes - ones)
    both = pairs > 0
    if not both.any():
        return Auc(np.nan, np.nan)
    values = (np.bincount(groups, labels * ranks) - ones * (ones + 1) / 2)[both] / pairs[both]
    weights = sizes[both] / sizes[both].sum()
    return Auc(float(weights @ values), float(weights**2 @ ((sizes[both] + 1) / (12 * pairs[both]))) ** 0.5)


def _q2(sample: Sample) -> Tensor:
    held = sample.held
    level = sample.mean(held.target)
    level = level[..., held.layout.task] if held.cells.tasks else level.unsqueeze(-1)
    spread = sample.mean((held.target - level).square())
    return torch.where(spread > 0, 1 - sample.mean(held.residuals.square()) / spread, torch.nan)


def _skill(sample: Sample) -> Tensor:
    assert sample.baseline is not None
    theirs = sample.baseline.squared_errors
    ours = sample.held.predictive.squared_errors()
    if theirs.sum().isnan():  # some values have no baseline, and count for neither
        theirs, ours = theirs.nan_to_num(0.0), ours * ~theirs.isnan()
    total = sample.mean(theirs)
    return torch.where(total > 0, 1 - sample.mean(ours) / total, torch.nan).to(ours.dtype)


def _coverage(sample: Sample) -> Tensor:
    inside = sample.held.predictive.quantile_residual().abs() <= interval_width(sample.level)
    return sample.mean(inside.to(sample.held.residuals.dtype))


def accuracy_of(probabilities: Tensor, labels: Tensor) -> Tensor:
    return (probabilities.argmax(-1) == labels).to(probabilities.dtype).mean(-1)


def _always(held: HeldOut) -> bool:
    return True


def _ordered(held: HeldOut) -> bool:
    return held.predictive.is_ordered


def _numbers(held: HeldOut) -> bool:
    return not held.has_classes


def _classes(held: HeldOut) -> bool:
    return held.has_classes


def _two_classes(held: HeldOut) -> bool:
    return _classes(held) and held.probabilities.shape[-1] == 2


FIGURES = (
    Figure(
        "rmse",
        "RMSE",
        "the root mean square error",
        "error",
        lambda sample: sample.mean(sample.held.residuals.square()).sqrt(),
        _numbers,
        _ordered,
    ),
    Figure(
        "mae",
        "MAE",
        "the mean absolute error",
        "error",
        lambda sample: sample.mean(sample.held.residuals.abs()),
        _numbers,
        _ordered,
    ),
    Figure(
        "bias",
        "bias",
        "the mean of prediction - target",
        "error",
        lambda sample: -sample.mean(sample.held.residuals),
        _numbers,
        _ordered,
    ),
    Figure(
        "skill",
        "skill",
        "the share of a baseline's squared error that the model removes",
        "share",
        _skill,
        _always,
    ),
    Figure(
        "q2",
        "q2",
        "the same share against the mean of the scored targets, which no fold could have known",
        "share",
        _q2,
        lambda held: False,
        _ordered,
    ),
    Figure(
        "log_score",
        "log score",
        "the mean log density or log probability of a target (larger is better)",
        "score",
        lambda sample: sample.mean(sample.held.predictive.log_density()),
        lambda held: held.predictive.has_spread,
    ),
    Figure(
        "crps",
        "CRPS",
        "the continuous ranked probability score, an absolute error for whole distributions (smaller is better)",
        "error",
        lambda sample: sample.mean(sample.held.predictive.crps()),
        lambda held: held.predictive.has_crps and not held.has_classes,
    ),
    Figure(
        "coverage",
        "coverage",
        "the share of the targets inside their intervals",
        "share",
        _coverage,
        lambda held: held.has_intervals,
    ),
    Figure(
        "brier",
        "Brier score",
        "the mean squared error of the probabilities (smaller is better)",
        "score",
        lambda sample: sample.mean(sample.held.predictive.squared_errors()),
        _classes,
    ),
    Figure(
        "auc",
        "AUC",
        "how often a row of class 1 gets a higher probability than a row of class 0",
        "score",
        lambda sample: sample.number(auc_of(sample.held, False).value),
        _two_classes,
    ),
    Figure(
        "auc_within_folds",
        "AUC within folds",
        "the same among the rows of one fold",
        "score",
        lambda sample: sample.number(auc_of(sample.held, True).value),
        _two_classes,
    ),
    Figure(
        "accuracy",
        "accuracy",
        "the share of rows whose most probable class is right",
        "share",
        lambda sample: accuracy_of(sample.held.probabilities, sample.held.target),
        _classes,
    ),
)
BY_NAME = {figure.name: figure for figure in FIGURES}


def caption_for(figures: list[Figure]) -> str:
    return " ".join(f"{figure.heading[0].upper()}{figure.heading[1:]} is {figure.meaning}." for figure in figures)


def written(figure: Figure, value: float, write_error: Callable[[float], str]) -> str:
    return {"error": write_error, "share": percent, "score": fixed}[figure.kind](value)
