"""A calibration: learning it, applying it to new rows, and assessing it without the errors that it is scored on."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from torch import Tensor

from ..held_out.conversions import as_judged
from ..held_out.predictive import Predictive
from ..held_out.provenance import Names
from ..held_out.record import HeldOut
from ..indexing.fold_rows import FoldRows
from ..indexing.ragged import Ragged
from ..runtime.host import to_numpy
from ..runtime.mappings import State
from ..scores.optimism import MOST_OPTIMISM, needs_refit, optimism
from .cases import MOST_POOLS, Cases, covariates_of, inputs_of
from .odds import Odds
from .spread import Spread

Correction = Spread | Odds

BY_FOLD = "Each fold was calibrated without its own errors."
MOST_ENLARGED = 0.15  # Errors that are expected to be too small by more than this are replaced by those of refits.
# A fit to a few hundred rows of pure noise can seem to explain this share of their variance.
CHANCE_SKILL, MOST_ROWS_FOR_CHANCE = 0.2, 1000


class Calibration(NamedTuple):
    """What was learnt, with the folds and the cases that it was learnt from, and the user's names for its report.

    Attributes:
        is_refitted: Whether the cases are the errors of refits.
        is_unasked: Whether an estimator made it by default. It then gives way if the user rescales the model.
    """

    folds: FoldRows
    cases: Cases
    correction: Correction
    names: Names
    is_refitted: bool = False
    is_unasked: bool = False

    @classmethod
    def of(cls, held: HeldOut) -> Calibration:
        """Learn from held-out errors, which are first enlarged by as much as they are expected to be too small."""
        held = as_judged(held)
        cases = Cases.of(held)
        if not held.has_classes:
            cases = cases._replace(outcome=cases.outcome / (1 - min(optimism(held), MOST_OPTIMISM)))
        correction = (Odds if held.has_classes else Spread).learn(cases)
        return cls(
            held.folds, cases, correction, held.provenance.caller.names._replace(index=None), held.route.is_refitted
        )

    def applied(self, predictive: Predictive, inputs: Tensor | None) -> Predictive:
        """Correct the predictions of new observations, whose inputs are ``(..., values, columns)``."""
        return self.correction.corrected(predictive, self.correction.parameters(covariates_of(predictive, inputs)))

    def assessed(self, held: HeldOut) -> HeldOut:
        """Correct held-out predictions under any folds, each by what is learnt without the rows that it holds out."""
        if held.folds.n != self.folds.n:
            raise ValueError("the model has other rows now than when it was calibrated: call fit and calibrate again")
        learn = type(self.correction).learn
        pools = _pools(held.folds)
        return by_fold(held, ((numbers, learn(self.cases.where(kept[self.cases.row]))) for numbers, kept in pools))

    def state(self) -> State:
        folds = (self.folds.n, tuple(self.folds.scored), tuple(self.folds.buffers))
        kind = "odds" if isinstance(self.correction, Odds) else "spread"
        records = {"cases": self.cases, "correction": self.correction, "names": self.names}
        plain = {"folds": folds, "kind": kind, "flags": (self.is_refitted, self.is_unasked)}
        return plain | {name: tuple(record) for name, record in records.items()}

    @classmethod
    def from_state(cls, state: State) -> Calibration:
        count, scored, buffers = state["folds"]
        correction = (Odds if state["kind"] == "odds" else Spread)(*state["correction"])
        folds = FoldRows(count, Ragged(*scored), Ragged(*buffers))
        return cls(folds, Cases(*state["cases"]), correction, Names(*state["names"]), *state["flags"])


def learns_from_refits(fixed: HeldOut, is_fine_tuned: bool) -> bool:
    """Say whether a calibration is worth refits, which take several times as long as the fit, given the errors without.

    It is wherever an estimate of their optimism cannot be relied on: after fine-tuning, in forecasts, if it is
    large, or if all that the model explains may be chance.
    """
    if is_fine_tuned or fixed.folds.is_forecast:
        return needs_refit(fixed, is_fine_tuned)
    if as_judged(fixed).has_classes or not needs_refit(fixed, False):
        return False
    skill = 1 - fixed.residuals.square().mean() / fixed.target.var()
    may_be_chance = fixed.folds.n <= MOST_ROWS_FOR_CHANCE and bool(skill < CHANCE_SKILL)
    return may_be_chance or optimism(fixed) > MOST_ENLARGED


def by_fold(held: HeldOut, corrections: Iterable[tuple[np.ndarray, Correction | None]]) -> HeldOut:
    """Correct held-out predictions, given sets of folds and the correction of each. ``None`` changes nothing."""
    held = as_judged(held)
    kind = Odds if held.has_classes else Spread
    covariates = covariates_of(held.predictive, inputs_of(held))
    owner = to_numpy(held.layout.owner)
    parameters = np.empty((len(owner), covariates.shape[1] if held.has_classes else 2))
    nothing = Cases(owner[:0], owner[:0], np.empty(0), covariates[:0], 1.0)
    for numbers, correction in corrections:
        own = np.isin(owner, numbers)
        parameters[own] = (kind.learn(nothing) if correction is None else correction).parameters(covariates[own])
    route = held.route._replace(notes=(*held.route.notes, BY_FOLD))
    predictive = kind.corrected(held.predictive, parameters)
    return replace(held, predictive=predictive, joint=None, route=route, basis=None if held.has_classes else held)


def _pools(folds: FoldRows) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield the numbers of the folds in each pool, and a flag for each row that their calibration may learn from."""
    numbers = np.arange(len(folds))
    count = min(len(folds), MOST_POOLS)
    # Forecasts that follow each other share most of their past. Other folds are dealt out, so that none lose a region.
    pools = numbers * count // len(folds) if folds.is_forecast else numbers % count
    for pool in range(count):
        kept = np.ones(folds.n, dtype=bool)
        kept[folds.scored.values[pools[folds.scored.owners] == pool]] = False
        beyond_buffers = kept.copy()
        beyond_buffers[folds.buffers.values[pools[folds.buffers.owners] == pool]] = False
        # The buffers of many small folds together may cover every row.
        keeps_buffers = count < len(folds) and not folds.is_forecast and 2 * beyond_buffers.sum() < kept.sum()
        yield numbers[pools == pool], kept if keeps_buffers else beyond_buffers
