"""The choice of a criterion that means the same for all of some models."""

from __future__ import annotations

from typing import NamedTuple

from ..held_out.record import HeldOut
from ..scores.criteria import NameOrWeights, is_log_density, weights_of
from ..scores.table import listed


class Shared(NamedTuple):
    """A criterion and, unless that is the log score, the sentence that says why it was chosen."""

    criterion: NameOrWeights
    notes: tuple[str, ...] = ()


def shared_criterion(named: dict[str, HeldOut]) -> Shared:
    """Choose the log score if all models share one, and else the CRPS or the squared error."""
    points = [name for name, held in named.items() if not held.predictive.has_spread]
    discrete = [name for name, held in named.items() if held.predictive.is_discrete]
    if points:
        criterion = "mse"
        reason = f"there is no variance for {listed(points)}"
    elif 0 < len(discrete) < len(named):
        # The CRPS of two classes is their squared error, and so it is fair to take that of the others too.
        has_crps = [held.predictive.has_crps and _classes_of(held) != 2 for held in named.values()]
        criterion = "crps" if all(has_crps) else "mse"
        densities = [name for name in named if name not in discrete]
        reason = f"that of {listed(discrete)} is of a probability, and that of {listed(densities)} of a density"
    else:
        return Shared("log")
    return Shared(criterion, (f"The criterion is {criterion!r}, since these models share no log score: {reason}.",))


def check_alike(named: dict[str, HeldOut], criterion: NameOrWeights) -> None:
    """Refuse to set the Brier score of more than two classes against the squared error of numbers."""
    many = [name for name, held in named.items() if _classes_of(held) > 2]
    numbers = [name for name, held in named.items() if not held.has_classes]
    if "mse" in weights_of(criterion) and many and numbers:
        raise ValueError(
            f"{listed(many)} and {listed(numbers)} share no squared error, as probabilities of more than two classes "
            "are not scored as numbers are: compare classifiers with classifiers"
        )


def are_unlike(first: HeldOut, second: HeldOut, criterion: NameOrWeights) -> bool:
    """Say whether the criterion is a probability for one model and a density for the other."""
    return is_log_density(criterion) and first.predictive.is_discrete != second.predictive.is_discrete


def _classes_of(held: HeldOut) -> int:
    return held.probabilities.shape[-1] if held.has_classes else 0
