"""The named criteria. Each is one record, and larger is better."""

from __future__ import annotations

from collections.abc import Callable
from typing import Literal, NamedTuple

from torch import Tensor

from ..held_out.normal import LOG_2PI
from ..held_out.record import HeldOut


class Named(NamedTuple):
    """A criterion that has a name.

    Attributes:
        meaning: A phrase for the manual.
        grows_as: How it grows with the errors. A log density grows as the squared standardised residual. Priors can be
            added to that kind alone.
        terms: Gives a term for each value, if it is a sum of those.
        whole, by_fold: Otherwise these give its total and, if it is a sum over folds, each fold's share.
    """

    meaning: str
    grows_as: Literal["log density", "squared error", "error"]
    terms: Callable[[HeldOut], Tensor] | None = None
    whole: Callable[[HeldOut], Tensor] | None = None
    by_fold: Callable[[HeldOut], Tensor] | None = None


def _joint(held: HeldOut) -> Tensor:
    """Compute log N(e; 0, Cov(e)), on the support of e if a trend confines it."""
    joint = held.gaussian("the criterion 'joint'")
    layout = held.layout
    if held.shards.count > 1 and not layout.partition:
        raise ValueError("across processes, 'joint' needs folds that score every row once, with no buffer")
    together = joint.whitening if layout.disjoint or layout.buffered else None
    if together is None or (not layout.disjoint and together.rank < layout.count):
        raise ValueError(
            "the folds overlap, so the covariance of the residuals is singular and 'joint' has no density: "
            "use disjoint folds, or the criterion 'pseudo'"
        )
    return -0.5 * (together.quadratic() + together.logdet() + together.rank * LOG_2PI)


def _pseudo(held: HeldOut) -> Tensor:
    """Compute the total log density of the folds, which a route may reach sooner than each fold's share."""
    if held.joint is None or held.is_warped:
        return held.fold_log_density().sum(-1)
    return held.shards.sum(held.joint.log_density())


CRITERIA = {
    "pseudo": Named(
        "the log density of each fold as a whole, given the other rows",
        "log density",
        whole=_pseudo,
        by_fold=HeldOut.fold_log_density,
    ),
    "joint": Named("the log density of all residuals together", "log density", whole=_joint),
    "marginal": Named(
        "the likelihood or, with a trend, the restricted likelihood; it ignores the folds",
        "log density",
        whole=lambda held: held.gaussian("the criterion 'marginal'").marginal(),
    ),
    "log": Named(
        "the log density of each held-out value on its own", "log density", lambda own: own.predictive.log_density()
    ),
    "mse": Named("minus the squared error", "squared error", lambda own: -own.predictive.squared_errors()),
    "crps": Named("minus the continuous ranked probability score", "error", lambda own: -own.predictive.crps()),
}


def is_log_density(criterion: object) -> bool:
    return isinstance(criterion, str) and CRITERIA[criterion].grows_as == "log density"


def check_criterion(criterion: object) -> None:
    if not callable(criterion) and not (isinstance(criterion, str) and criterion in CRITERIA):
        names = ", ".join(map(repr, CRITERIA))
        raise ValueError(f"unknown criterion {criterion!r}: give one of {names}, or a function of a CVResult")


def score(held: HeldOut, criterion: str) -> Tensor:
    """Compute the criterion per scored value. As in GPyTorch, masked targets still count in the divisor."""
    cells = held.cells
    total = held.shards.total
    observed = total(cells.count)
    scored = observed if criterion == "marginal" else total(held.layout.count)
    named = CRITERIA[criterion]
    if named.terms is not None:
        value = held.shards.sum(held.total(named.terms(held)))
    else:
        assert named.whole is not None
        value = named.whole(held)
    return value * (observed / total(cells.rows * cells.width) / scored)


def fold_scores(held: HeldOut, criterion: str) -> Tensor:
    """Compute each fold's share of the total, ``(..., folds)``."""
    named = CRITERIA.get(criterion) if isinstance(criterion, str) else None
    if named is not None and named.terms is not None:
        return held.layout.sum_by_fold(named.terms(held))
    if named is None or named.by_fold is None:
        names = ", ".join(repr(name) for name, own in CRITERIA.items() if own.terms or own.by_fold)
        raise ValueError(f"the criterion {criterion!r} is not a sum over folds: give one of {names}")
    return named.by_fold(held)
