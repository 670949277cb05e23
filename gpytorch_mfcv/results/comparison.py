"""A paired comparison of two models, fold by fold."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..models.support import broadcasts
from ..routes.base import Predictions
from .criteria import fold_scores
from .spread import mean_over_folds
from .table import Table, member_name


@dataclass(frozen=True, repr=False)
class Comparison:
    """Each figure has one value for each batch member.

    Attributes:
        difference: The first model's criterion less the second's, per scored value. Above 0, the first is better.
        standard_error: From the spread between folds, taken as independent, which they are only roughly.
        low, high: A 95% interval, by Student's t.
        p_value: Two-sided, for a difference of 0.
    """

    criterion: str
    difference: Tensor
    standard_error: Tensor
    low: Tensor
    high: Tensor
    p_value: Tensor

    def __repr__(self) -> str:
        return self._table().text()

    def _repr_html_(self) -> str:
        return self._table().html()

    def _table(self) -> Table:
        figures = (self.difference, self.standard_error, self.low, self.high, self.p_value)
        rows = [
            [member_name(member), *(x[member].item() for x in figures)] for member in np.ndindex(*self.difference.shape)
        ]
        header = ["", "difference", "standard error", "95% from", "to", "p-value"]
        return Table(f"First model less second, by {self.criterion!r} (above 0: the first is better)", header, rows)


def compare(first: Predictions, second: Predictions, criterion: str) -> Comparison:
    from scipy.stats import t

    _check_paired(first, second)
    scores = fold_scores(first, criterion).detach().double() - fold_scores(second, criterion).detach().double()
    sizes = scores.new_tensor(first.layout.sizes)
    difference, error, effective = mean_over_folds(scores, sizes, len(first.layout.cell.unique()))
    if effective < 2:
        raise ValueError(f"a standard error needs at least 2 distinct folds, but these amount to {effective:.3g}")
    ratio = torch.where(difference == 0, 0, difference.abs() / error)
    p_value = scores.new_tensor(2 * t.sf(ratio.cpu().numpy(), effective - 1))
    margin = float(t.ppf(0.975, effective - 1)) * error
    return Comparison(criterion, difference, error, difference - margin, difference + margin, p_value)


def _check_paired(first: Predictions, second: Predictions) -> None:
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
