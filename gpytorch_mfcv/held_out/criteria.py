"""The named criteria and their weighted sums. Each is one record, and larger is better."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Mapping
from functools import reduce
from numbers import Real
from typing import Literal, NamedTuple, TypeAlias, TypeVar, cast

from torch import Tensor

from .._support.problems import warn
from .normal import LOG_2PI
from .predictive import Unavailable
from .record import HeldOut

T = TypeVar("T")
Weights: TypeAlias = dict[str, float]
NameOrWeights: TypeAlias = str | Mapping[str, float]

# Folds may hardly depend on a model's mean or scale, which then drift, and the likelihood holds those in place. The
# benchmark suite "swap" judges both defaults.
BLEND = {"pseudo": 0.5, "marginal": 0.5}
FOR_TUNING = {"log": 0.5, "marginal": 0.5}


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
    joint = held.closed_form.gaussian("the criterion 'joint'")
    layout = held.layout
    if held.shards.count > 1 and not layout.partition:
        raise ValueError("across processes, 'joint' needs folds that score every row once, with no buffer")
    together = joint.whitening if layout.disjoint or layout.buffered else None
    if together is None or (not layout.disjoint and together.rank < layout.count):
        raise ValueError(
            "the folds overlap, so the covariance of the residuals is singular and 'joint' has no density: "
            "use disjoint folds, or the criterion 'pseudo'"
        )
    logdet = together.logdet(joint.residuals.new_ones(layout.count))
    return -0.5 * (together.quadratic() + logdet + together.rank * LOG_2PI)


def _pseudo(held: HeldOut) -> Tensor:
    """Compute the total log density of the folds, which a route may reach sooner than each fold's share."""
    if held.joint is None or held.is_warped:
        return held.uncalibrated.fold_log_density().sum(-1)
    return held.shards.sum(held.joint.log_density())


CRITERIA = {
    "pseudo": Named(
        "the log density of each fold as a whole, given the other rows",
        "log density",
        whole=_pseudo,
        by_fold=lambda held: held.uncalibrated.fold_log_density(),
    ),
    "joint": Named("the log density of all residuals together", "log density", whole=_joint),
    "marginal": Named(
        "the likelihood or, with a trend, the restricted likelihood; it ignores the folds",
        "log density",
        whole=lambda held: held.closed_form.gaussian("the criterion 'marginal'").marginal(),
    ),
    "log": Named(
        "the log density of each held-out value on its own", "log density", lambda own: own.predictive.log_density()
    ),
    "mse": Named("minus the squared error", "squared error", lambda own: -own.predictive.squared_errors()),
    "crps": Named("minus the continuous ranked probability score", "error", lambda own: -own.predictive.crps()),
}


def weights_of(criterion: object) -> Weights:
    """Give the weight of each named criterion within a criterion, with the likelihood last. A function has none."""
    if callable(criterion):
        return {}
    if isinstance(criterion, Mapping):
        return _read_weights(criterion)
    if not (isinstance(criterion, str) and (criterion == "blend" or criterion in CRITERIA)):
        names = ", ".join(map(repr, ["blend", *CRITERIA]))
        raise ValueError(
            f"unknown criterion {criterion!r}: give one of {names}, a mapping from such names to weights, or a "
            "function of a CVResult"
        )
    return dict(BLEND) if criterion == "blend" else {criterion: 1.0}


def _read_weights(given: Mapping[object, object]) -> Weights:
    # The likelihood comes last, since it can then take the factorisation that the folds have made.
    totals = dict.fromkeys(sorted(CRITERIA, key=lambda name: name == "marginal"), 0.0)
    for key, weight in given.items():
        if not isinstance(key, str):
            raise TypeError(f"the keys of a criterion's mapping are names, such as 'log'; got {key!r}")
        if not isinstance(weight, Real) or not 0 <= float(weight) < math.inf:
            raise ValueError(f"the weight of the criterion {key!r} must be a number of at least 0; got {weight!r}")
        for name, share in weights_of(key).items():
            totals[name] += share * float(weight)
    if not any(totals.values()):
        raise ValueError(f"the criterion {given!r} scores nothing: give some name a weight above 0")
    return {name: weight for name, weight in totals.items() if weight}


def parsed(criterion: NameOrWeights | Callable[..., Tensor]) -> Weights | Callable[..., Tensor]:
    """Give a criterion in the form that a route takes: as its weights, or as a function."""
    return criterion if callable(criterion) else weights_of(criterion)


def checked(criterion: T) -> T:
    """Refuse an unknown criterion. A mapping is copied, since the user may go on to change it."""
    weights = weights_of(criterion)
    return cast(T, weights) if isinstance(criterion, Mapping) else criterion


def warn_if_unsound(criterion: object) -> None:
    """Warn of a criterion that should not be trained on."""
    if "joint" in weights_of(criterion):
        warn(
            "the criterion 'joint' is unbounded, so a fit drifts to long lengthscales and huge variances, with or "
            "without priors. The criterion that allows for the covariance of all residuals and is sound to train on "
            "is 'marginal', the likelihood"
        )


def is_log_density(criterion: object) -> bool:
    """Say whether any part of a criterion is a log density, so that priors belong beside it."""
    return any(CRITERIA[name].grows_as == "log density" for name in weights_of(criterion))


def direction_of(criterion: object) -> str:
    """Say which way a score is better. The criteria that are errors have their sign turned."""
    is_error = isinstance(criterion, str) and criterion in CRITERIA and not is_log_density(criterion)
    return "negated, so larger is better" if is_error else "larger is better"


def meaning_of(criterion: NameOrWeights) -> str:
    parts = [(weight, CRITERIA[name].meaning) for name, weight in weights_of(criterion).items()]
    return ", plus ".join(meaning if weight == 1 else f"{weight:g} times {meaning}" for weight, meaning in parts)


def score(held: HeldOut, weights: Mapping[str, float]) -> Tensor:
    """Compute the weighted sum of some criteria, each per scored value."""
    terms = []
    for name, weight in weights.items():
        try:
            terms.append(_total(held, name) * (weight / _divisor(held, name)))
        except (Unavailable, MemoryError) as error:
            if name != "marginal" or not terms:
                raise
            remedy = 'For the folds without the likelihood, give a criterion such as criterion="pseudo"'
            raise type(error)(f"{error}. {remedy}") from None
    return reduce(operator.add, terms)


def _total(held: HeldOut, name: str) -> Tensor:
    named = CRITERIA[name]
    if named.terms is not None:
        return held.shards.sum(held.total(named.terms(held)))
    assert named.whole is not None
    return named.whole(held)


def _divisor(held: HeldOut, name: str) -> float:
    """Count the values that a criterion scores. As in GPyTorch, masked targets still count."""
    cells = held.cells
    total = held.shards.total
    observed = total(cells.count)
    scored = observed if name == "marginal" else total(held.layout.count)
    return scored * total(cells.rows * cells.width) / observed


def fold_scores(held: HeldOut, criterion: NameOrWeights) -> Tensor:
    """Compute each fold's share of the total, ``(..., folds)``."""
    weights = weights_of(criterion)
    summable = [name for name, named in CRITERIA.items() if named.terms or named.by_fold]
    if not weights or weights.keys() - summable:
        names = ", ".join(map(repr, summable))
        raise ValueError(f"the criterion {criterion!r} is not a sum over folds: give one of {names}")
    return reduce(operator.add, (weight * _by_fold(held, CRITERIA[name]) for name, weight in weights.items()))


def _by_fold(held: HeldOut, named: Named) -> Tensor:
    if named.terms is not None:
        return held.layout.sum_by_fold(named.terms(held))
    assert named.by_fold is not None
    return named.by_fold(held)
