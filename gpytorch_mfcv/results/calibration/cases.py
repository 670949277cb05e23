"""The held-out predictions that a calibration learns from. They are on the host, where work on so few is quicker."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._support.host import to_numpy
from ...folds.fold_rows import FoldRows
from ...held_out.predictive import Predictive
from ...held_out.record import HeldOut
from ..scores.spread import independent_share

MOST_CASES = 10_000  # Beyond this a sample is taken, as a few dozen coefficients need no more.
MOST_INPUTS = 200  # With more columns than this, the spread follows the predictions alone.
# A calibration is learnt again without each fold, to assess it or to choose its prior. To bound that work, many folds
# are merged into this many pools.
MOST_POOLS = 20
# With fewer independent values or folds, nothing can show whether a pattern in the errors would hold on new rows.
FEW_VALUES, FEW_FOLDS = 20, 3


class Cases(NamedTuple):
    """One held-out prediction for each of some rows. The fields are part of the stored format.

    Attributes:
        row, fold: The row and the fold that each prediction comes from.
        outcome: Its standardised residual, or the number of its class.
        covariates: What a calibration may know of it beforehand. See :func:`covariates_of`.
        share: The number of independent cases that would tell as much, divided by the number of cases.
        is_unblurred: Whether they come from format 5, whose calibrations took ranks and flags as they are. Each fold of
            an assessment must be calibrated as the whole was.
    """

    row: np.ndarray
    fold: np.ndarray
    outcome: np.ndarray
    covariates: np.ndarray
    share: float
    is_unblurred: bool = False

    @classmethod
    def of(cls, held: HeldOut) -> Cases:
        """Take one case from each scored row. The errors of a row in several folds would tell the same thing again."""
        row = to_numpy(held.layout.row)
        shuffled = np.random.default_rng(0).permutation(len(row))
        firsts = np.sort(np.unique(row[shuffled], return_index=True)[1])
        some = np.sort(shuffled[firsts[:MOST_CASES]])
        outcome = held.target if held.has_classes else held.predictive.quantile_residual()
        covariates = covariates_of(held.predictive, inputs_of(held), some)
        # A sample repeats less of what its rows share.
        share = min(1.0, independent_share(held) * held.layout.distinct_cells / len(some))
        return cls(row[some], to_numpy(held.layout.owner)[some], to_numpy(outcome.double())[some], covariates, share)

    @property
    def independent(self) -> float:
        return self.share * len(self.row)

    @property
    def are_few(self) -> bool:
        return self.independent < FEW_VALUES or len(np.unique(self.fold)) < FEW_FOLDS

    def where(self, chosen: np.ndarray) -> Cases:
        columns = (self.row, self.fold, self.outcome, self.covariates)
        row, fold, outcome, covariates = (column[chosen] for column in columns)
        return self._replace(row=row, fold=fold, outcome=outcome, covariates=covariates)


def sample_of(folds: FoldRows) -> FoldRows:
    """Score no more rows than a calibration learns from."""
    rows = np.unique(folds.scored.values)
    if len(rows) <= MOST_CASES:
        return folds
    return folds.scoring(np.random.default_rng(0).choice(rows, MOST_CASES, replace=False))


def inputs_of(held: HeldOut) -> Tensor | None:
    """Give the inputs of each value, ``(values, columns)``, if they are known."""
    inputs = held.provenance.inputs
    return None if inputs is None or held.has_classes else inputs[held.layout.row]


def covariates_of(predictive: Predictive, inputs: Tensor | None, some: np.ndarray | slice = slice(None)) -> np.ndarray:
    """Tabulate some values: the log probability of each class, or else the mean, the variance and each input."""
    if predictive.probabilities is not None:
        return np.log(to_numpy(predictive.probabilities)[some].astype(float).clip(1e-12))
    columns = [torch.stack([predictive.mean, predictive.variance], -1)]
    if inputs is not None and inputs.shape[-1] <= MOST_INPUTS:
        columns.append(inputs.expand(*predictive.mean.shape, -1))
    return np.hstack([to_numpy(part.reshape(-1, part.shape[-1]))[some].astype(float) for part in columns])
