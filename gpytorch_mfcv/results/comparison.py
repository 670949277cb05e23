"""A paired comparison of two models, fold by fold."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import torch
from scipy import special
from torch import Tensor

from ..models.support import broadcasts
from ..routes.base import Predictions
from ..runtime.host import to_numpy
from .criteria import fold_scores
from .spread import inflation_for, mean_over_folds, more_cautious
from .table import Table, member_name, paragraph


@dataclass(frozen=True, repr=False)
class Comparison:
    """Each figure has one value for each batch member.

    Attributes:
        difference: The first model's criterion less the second's, per scored value. Above 0, the first is better.
        standard_error: From the spread between folds, corrected for how much the models say that they err together.
        low, high: A 95% interval, by Student's t.
        p_value: Two-sided, for a difference of 0.
        notes: What a reader must know, such as that the two results come from different routes.
    """

    criterion: str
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

    def _table(self) -> Table:
        figures = (self.difference, self.standard_error, self.low, self.high, self.p_value)
        rows = [
            [member_name(member), *(x[member].item() for x in figures)] for member in np.ndindex(*self.difference.shape)
        ]
        header = ["", "difference", "standard error", "95% from", "to", "p-value"]
        return Table(f"First model less second, by {self.criterion!r} (above 0: the first is better)", header, rows)


def compare(first: Predictions, second: Predictions, criterion: str) -> Comparison:
    check_paired(first, second)
    scores = fold_scores(first, criterion).detach().double() - fold_scores(second, criterion).detach().double()
    inflation = more_cautious(inflation_for(first, criterion), inflation_for(second, criterion))
    difference, error, freedom = mean_over_folds(scores, scores.new_tensor(first.layout.sizes), inflation)
    if error.isnan().any():
        raise ValueError("a standard error needs at least 2 distinct folds, but these amount to 1")
    ratio = torch.where(difference == 0, 0, difference.abs() / error)
    p_value = scores.new_tensor(2 * special.stdtr(to_numpy(freedom), -to_numpy(ratio)))
    margin = scores.new_tensor(special.stdtrit(to_numpy(freedom), 0.975)) * error
    notes = notes_on_routes({"the first": first, "the second": second})
    return Comparison(criterion, difference, error, difference - margin, difference + margin, p_value, notes)


def notes_on_routes(named: dict[str, Predictions]) -> tuple[str, ...]:
    if len({predictions.route for predictions in named.values()}) == 1:
        return ()
    routes = "; ".join(f"{name}: {predictions.route}" for name, predictions in named.items())
    return (
        f"These results come from different routes ({routes}), so a difference may be due to the route and not to "
        "the model: fixed hyperparameters flatter a model beside a refit, and neighbours are an approximation.",
    )


def check_paired(first: Predictions, second: Predictions) -> None:
    if first.folds != second.folds:
        raise ValueError(
            f"a paired comparison needs the same folds, but these ({len(first.folds)} and {len(second.folds)} of them) "
            "differ: pass one Folds to both"
        )
    a, b = (held.target.detach() for held in (first, second))
    tolerance = 100 * max(torch.finfo(x.dtype).eps for x in (a, b)) * a.abs().max().item()
    same_cells = a.shape[-1] == b.shape[-1] and torch.equal(first.layout.index, second.layout.index)
    if not (broadcasts(a.shape, b.shape) and same_cells and (a - b).abs().max() <= tolerance):
        raise ValueError("a paired comparison needs the same targets in the same units, but these differ")
