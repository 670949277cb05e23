"""The figures of summaries and rankings. Each is one record, which their tables and the manual's all read."""

from __future__ import annotations

from collections.abc import Callable
from statistics import NormalDist
from typing import Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._support.host import to_numpy
from ...held_out.predictive import check_level
from ...held_out.record import HeldOut
from .baseline import Baseline
from .table import fixed, percent


class Groups(NamedTuple):
    """The group of each value, ``(values,)``, numbered from 0 and below ``number``."""

    codes: Tensor
    number: int


class Sample(NamedTuple):
    """The predictions that a figure is computed from.

    Attributes:
        baseline: Gives the baseline, which takes time.
        pooled: Whether all tasks are taken together.
        groups: If given, each of these gets a figure of its own.
    """

    held: HeldOut
    level: float = 0.95
    baseline: Callable[[], Baseline | None] = lambda: None
    pooled: bool = False
    groups: Groups | None = None

    def mean(self, terms: Tensor) -> Tensor:
        """Average a term for each value: to ``(...)``, to ``(..., tasks)``, or else to ``(..., groups)``."""
        terms = terms.detach()
        if self.groups is not None:
            codes, count = self.groups
            sums = terms.new_zeros(*terms.shape[:-1], count, dtype=torch.float64).index_add_(-1, codes, terms.double())
            sizes = sums.new_zeros(count).index_add_(0, codes, sums.new_ones(len(codes)))
            return (sums / sizes).to(terms.dtype)
        if self.pooled or not self.held.cells.tasks:
            return terms.mean(-1)
        return self.held.layout.shaped(terms).nanmean(-2)

    def by_value(self, means: Tensor) -> Tensor:
        """Give each value the mean that it went into."""
        if self.groups is not None:
            return means[..., self.groups.codes]
        return means.unsqueeze(-1) if self.pooled or not self.held.cells.tasks else means[..., self.held.layout.task]


class Figure(NamedTuple):
    """One figure of summaries, rankings and ``scores``.

    Attributes:
        name: The name of its attribute in a summary, and of its column in a ranking.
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

    @property
    def definition(self) -> str:
        return f"{self.heading[0].upper()}{self.heading[1:]} is {self.meaning}."

    def heading_at(self, level: float) -> str:
        """Return the heading of its column. That of the coverage names the level of the intervals."""
        return f"{100 * level:g}% {self.heading}" if self.name == "coverage" else self.heading

    def is_known(self, held: HeldOut) -> bool:
        return (self.known or self.shown)(held)

    def of(self, sample: Sample) -> Tensor:
        if self.is_known(sample.held):
            return self.compute(sample)
        return torch.full_like(sample.mean(sample.held.residuals), torch.nan)


def interval_width(level: float) -> float:
    """Give the half-width of a central interval, in standard deviations."""
    check_level(level)
    return NormalDist().inv_cdf((1 + level) / 2)


class Auc(NamedTuple):
    """The area under the ROC curve, and its standard error under chance."""

    value: np.ndarray
    error: np.ndarray


def auc_of(held: HeldOut, within_folds: bool, groups: Groups | None = None) -> Auc:
    """Compute the AUC of each group, or of all values. Within folds, it is the mean over those with both classes."""
    labels = to_numpy(held.target).astype(float)
    group = np.zeros(len(labels), dtype=np.int64) if groups is None else to_numpy(groups.codes)
    folds = len(held.folds)
    # Pairs of rows are counted within each pool.
    keys, pool = np.unique(group * folds + to_numpy(held.layout.owner) * within_folds, return_inverse=True)
    levels = np.unique(to_numpy(held.probabilities[..., 1]), return_inverse=True)[1]
    _, tie, ties = np.unique(pool * len(labels) + levels, return_inverse=True, return_counts=True)
    sizes = np.bincount(pool)
    middle_ranks = ties.cumsum() - (ties - 1) / 2
    pool_starts = sizes.cumsum() - sizes
    ranks = middle_ranks[tie] - pool_starts[pool]
    ones = np.bincount(pool, labels)
    pairs = ones * (sizes - ones)
    values = (np.bincount(pool, labels * ranks) - ones * (ones + 1) / 2) / np.maximum(pairs, 1)
    variances = (sizes + 1) / (12 * np.maximum(pairs, 1))
    weights = sizes * (pairs > 0)
    total, value, variance = (
        np.bincount(keys // folds, terms) for terms in (weights, weights * values, weights**2.0 * variances)
    )
    total = np.where(total > 0, total, np.nan).reshape(() if groups is None else -1)
    return Auc(value.reshape(total.shape) / total, np.sqrt(variance).reshape(total.shape) / total)


def _auc(sample: Sample, within_folds: bool) -> Tensor:
    return sample.held.residuals.new_tensor(auc_of(sample.held, within_folds, sample.groups).value)


def _q2(sample: Sample) -> Tensor:
    held = sample.held
    level = sample.by_value(sample.mean(held.target))
    spread = sample.mean((held.target - level).square())
    return torch.where(spread > 0, 1 - sample.mean(held.residuals.square()) / spread, torch.nan)


def _skill(sample: Sample) -> Tensor:
    baseline = sample.baseline()
    assert baseline is not None
    theirs = baseline.squared_errors
    ours = sample.held.predictive.squared_errors()
    if theirs.sum().isnan():  # Some values have no baseline, and count for neither.
        theirs, ours = theirs.nan_to_num(0.0), ours * ~theirs.isnan()
    total = sample.mean(theirs)
    return torch.where(total > 0, 1 - sample.mean(ours) / total, torch.nan).to(ours.dtype)


def _coverage(sample: Sample) -> Tensor:
    inside = sample.held.predictive.quantile_residual().abs() <= interval_width(sample.level)
    return sample.mean(inside.to(sample.held.residuals.dtype))


def hits(probabilities: Tensor, labels: Tensor) -> Tensor:
    """Give 1 where the most probable class is right, and 0 elsewhere."""
    return (probabilities.argmax(-1) == labels).to(probabilities.dtype)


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


FIGURES = [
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
        "the skill against the mean of the scored targets, which no fold could have known",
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
        lambda sample: _auc(sample, within_folds=False),
        _two_classes,
    ),
    Figure(
        "auc_within_folds",
        "AUC within folds",
        "the AUC among the rows of one fold, averaged over the folds",
        "score",
        lambda sample: _auc(sample, within_folds=True),
        _two_classes,
    ),
    Figure(
        "accuracy",
        "accuracy",
        "the share of rows whose most probable class is right",
        "share",
        lambda sample: sample.mean(hits(sample.held.probabilities, sample.held.target)),
        _classes,
    ),
]


def figure_named(name: str) -> Figure:
    return next(figure for figure in FIGURES if figure.name == name)


def written(figure: Figure, value: float, write_error: Callable[[float], str]) -> str:
    return {"error": write_error, "share": percent, "score": fixed}[figure.kind](value)
