"""A paired comparison of two models, fold by fold, under a criterion that means the same for both."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy
import torch
from torch import Tensor

from .._support.host import to_numpy
from .._support.storage import formats
from ..held_out.criteria import NameOrWeights, fold_scores, is_log_density, weights_of
from ..held_out.record import HeldOut
from ..models.support import broadcasts
from .scores.spread import (
    Inflation,
    inflation_for,
    mean_over_folds,
    more_cautious,
    observed_freedom,
    quietly,
    skewed_quantile,
)
from .scores.table import Table, format_like, listed, member_name, paragraph, probability

LEAST_DIFFERENCE = 1e-7  # A difference below this share of a score may be mere rounding.
# Folds share training rows, which raises the variance of a mean score by 1 to 2 times. A model that cannot say how much
# gets the most. With less, the benchmark suite "rivals" finds one of two equal trees clearly worse too often.
MOST_SHARING = 2.0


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


@dataclass(frozen=True, repr=False)
class Comparison:
    """How much better one model scores than another. :meth:`CVResult.compare` makes it.

    Each figure has one value for each batch member.

    Attributes:
        criterion: The name of the score, or the weights of several.
        difference: The first model's criterion less the second's, per scored value. Above 0, the first is better.
        standard_error: Its standard error, from the spread between folds. It allows for folds whose errors are
            correlated.
        low: The lower end of a 95% interval, by Student's t. As scores are skewed, it may reach further away from 0.
        high: Its upper end.
        p_value: The two-sided p-value for a difference of 0.
        notes: What a reader must know, such as that the two results come from different routes.
    """

    criterion: NameOrWeights
    difference: Tensor
    standard_error: Tensor
    low: Tensor
    high: Tensor
    p_value: Tensor
    notes: tuple[str, ...] = ()

    def __repr__(self) -> str:
        return "\n\n".join([self._table().text(), *self.notes])

    def _repr_html_(self) -> str:
        return self._table().html() + "".join(map(paragraph, self.notes))

    def __getstate__(self) -> dict[str, object]:
        return formats.plain(vars(self), on_host=True)

    def _table(self) -> Table:
        figures = (self.difference, self.standard_error, self.low, self.high)
        sizes = torch.maximum(self.low.abs(), self.high.abs()).flatten().tolist()
        write = format_like(sizes)
        rows = []
        for member in np.ndindex(*self.difference.shape):
            cells = [write(figure[member].item()) for figure in figures]
            rows.append([member_name(member), *cells, probability(self.p_value[member].item())])
        header = ["", "difference", "standard error", "95% from", "to", "p-value"]
        return Table(f"First model less second, by {self.criterion!r} (above 0: the first is better)", header, rows)


@quietly
def compare_pair(first: HeldOut, second: HeldOut, criterion: NameOrWeights, pairs: int = 1) -> Comparison:
    """Compare paired results, on the device of the first. With one distinct fold, all but the difference is NaN.

    Args:
        pairs: The interval is one of this many, which together hold with a probability of 95%.
    """
    totals = [to_numpy(fold_scores(own, criterion).double()) for own in (first, second)]
    scores = totals[0] - totals[1]
    inflation = more_cautious(_inflation(first, criterion), _inflation(second, criterion))
    sizes = first.layout.sizes
    difference, error, expected = mean_over_folds(scores, sizes, inflation)
    freedom = observed_freedom(scores, sizes, inflation)
    # Rounding is no difference, however steady it is.
    precision = max(LEAST_DIFFERENCE, *(1000 * torch.finfo(own.residuals.dtype).eps for own in (first, second)))
    size = np.abs(totals[0].sum(-1)) / sizes.sum() + is_log_density(criterion)
    noise = np.maximum(error, precision * size)
    p_value = 2 * scipy.special.stdtr(freedom, -np.where(difference == 0, 0, np.abs(difference) / noise))
    level = 1 - 0.025 / pairs
    near, plain = (scipy.special.stdtrit(x, level) for x in (freedom, expected))
    # The worse model's large errors are rare, so a sample more often understates a difference than overstates it.
    skewed = [skewed_quantile(own, float(scipy.special.ndtri(level))) for own in (first, second)]
    far = near - plain + np.maximum(np.maximum(plain, skewed[0]), skewed[1])
    low = difference - noise * np.where(difference < 0, far, near)
    high = difference + noise * np.where(difference > 0, far, near)
    tensor = first.layout.tensor
    notes = notes_on_routes({"the first": first, "the second": second}, criterion)
    return Comparison(criterion, tensor(difference), tensor(error), tensor(low), tensor(high), tensor(p_value), notes)


def _inflation(held: HeldOut, criterion: NameOrWeights) -> Inflation:
    inflation = inflation_for(held, criterion)
    return inflation if held.dependence is not None else inflation._replace(factor=MOST_SHARING * inflation.factor)


def compare_two(first: HeldOut, second: HeldOut, criterion: NameOrWeights | None) -> Comparison:
    """Compare two results. Without a criterion, take one that they share."""
    check_paired(first, second)
    named = {"the first": first, "the second": second}
    chosen = Shared(criterion) if criterion else shared_criterion(named)
    check_alike(named, chosen.criterion)
    comparison = compare_pair(first, second, chosen.criterion)
    if comparison.standard_error.isnan().any():
        raise ValueError("a standard error needs at least 2 distinct folds, but these amount to 1")
    return replace(comparison, notes=(*chosen.notes, *comparison.notes))


def notes_on_routes(named: dict[str, HeldOut], criterion: NameOrWeights) -> tuple[str, ...]:
    """Write the notes on results that were not computed alike."""
    notes = []
    first, *others = named.values()
    if any(are_unlike(first, other, criterion) for other in others):
        notes.append(
            "Some of these models give probabilities and others densities, so their log scores are comparable only "
            "if the predicted distributions span many whole numbers."
        )
    # The route of predictions that were made elsewhere is not known.
    known = {held.route.name for held in named.values()} - {"given"}
    if len(known) > 1:
        routes = "; ".join(f"{name}: {held.route.name}" for name, held in named.items())
        cause = "Fixed hyperparameters flatter a model beside a refit"
        if known != {"exact", "refit"}:
            cause = "A difference may be due to the route and not to the model"
        notes.append(f"These results come from different routes ({routes}). {cause}.")
    return tuple(notes)


def check_paired(first: HeldOut, second: HeldOut) -> None:
    """Refuse two results unless they have the same folds and the same targets."""
    if first.folds != second.folds:
        raise ValueError(
            f"a paired comparison needs the same folds, but these ({len(first.folds)} and {len(second.folds)} of them) "
            "differ: pass one Folds to both"
        )
    a, b = (held.target.detach().to(first.device) for held in (first, second))
    tolerance = 100 * max(torch.finfo(x.dtype).eps for x in (a, b)) * a.abs().max().item()
    same_cells = a.shape[-1] == b.shape[-1] and torch.equal(first.layout.index, second.layout.index.to(first.device))
    is_same = broadcasts(a.shape, b.shape) and same_cells
    # Either may have gone through float32 before it came to us.
    if not (is_same and ((a - b).abs().max() <= tolerance or (a.float() == b).all() or (b.float() == a).all())):
        raise ValueError(
            "a paired comparison needs the same targets in the same units, but these differ: "
            "result.unstandardize and result.transformed change a result's units"
        )
