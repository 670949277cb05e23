"""A calibration: learning it, applying it to new rows, assessing it, and saying what it has learnt."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy
from torch import Tensor

from ..._support.host import to_numpy
from ...aliases import State
from ...folds.fold_rows import FoldRows
from ...folds.ragged import Ragged
from ...held_out.conversions import as_judged
from ...held_out.predictive import Predictive
from ...held_out.record import HeldOut, Names
from ..scores.spread import MOST_OPTIMISM, needs_refit, optimism
from ..scores.table import Table, fixed, label_text, listed, percent
from .cases import MOST_POOLS, Cases, covariates_of, inputs_of
from .odds import Odds
from .spread import FREEDOMS, Spread

Correction = Spread | Odds

BY_FOLD = "Each fold was calibrated without its own errors."
MOST_ENLARGED = 0.15  # Errors that are expected to be too small by more than this are replaced by those of refits.
# A fit to a few hundred rows of pure noise can seem to explain this share of their variance, and more with many
# hyperparameters.
CHANCE_SKILL, MOST_ROWS_FOR_CHANCE = 0.2, 1000

LEAST_EFFECT = 1.1  # A covariate is named if it changes the width by at least this factor.
MOST_NAMED = 5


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
    hope = optimism(fixed)
    may_be_chance = fixed.folds.n <= MOST_ROWS_FOR_CHANCE and bool(skill < CHANCE_SKILL + hope)
    return may_be_chance or hope > MOST_ENLARGED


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


def note_on_few(cases: Cases) -> tuple[str, ...]:
    if not cases.are_few:
        return ()
    folds = len(np.unique(cases.fold))
    return (
        f"The calibration does little, since it has too few rows or folds to learn from: {len(cases.row):,} held-out "
        f"values in {folds:,} fold{'s' * (folds > 1)}, which count as about {cases.independent:,.0f} independent ones.",
    )


def calibration_table(calibration: Calibration) -> Table:
    cases, names = calibration.cases, calibration.names
    title = f"Calibration, from {len(cases.row):,} held-out values in {len(calibration.folds):,} folds"
    if isinstance(calibration.correction, Odds):
        return _of_odds(title, calibration.correction, cases, names.classes)
    return _of_spread(title, calibration.correction, cases, names.columns)


def _of_odds(title: str, odds: Odds, cases: Cases, classes: Sequence[object] | None) -> Table:
    count = len(odds.shifts)
    shares = np.bincount(cases.outcome.astype(int), minlength=count) / len(cases.outcome)
    means = [table.mean(0) for table in (np.exp(cases.covariates), odds.parameters(cases.covariates))]
    names = map(label_text, range(count) if classes is None else classes)
    rows = [[name, *map(percent, numbers)] for name, *numbers in zip(names, shares, *means, strict=True)]
    caption = (
        f"The probabilities are raised to the power {odds.power:.2f}, and weighted by class. A power below 1 says that "
        "the model was too sure."
    )
    return Table(title, ["class", "share of the rows", "mean probability before", "after"], rows, caption)


def _of_spread(title: str, spread: Spread, cases: Cases, columns: Sequence[str] | None) -> Table:
    """Tabulate how much the calibration widens or narrows the 50% and the 95% intervals."""
    factors = np.quantile(spread.parameters(cases.covariates)[:, 0], [0.1, 0.5, 0.9])
    rows = []
    for level in (0.5, 0.95):
        q = (1 + level) / 2
        widths = factors * scipy.special.stdtrit(spread.freedom, q) / scipy.special.ndtri(q)
        rows.append([f"{level:.0%} intervals", *(fixed(width, 2) for width in widths)])
    is_normal = spread.freedom == FREEDOMS[-1]
    tails = "normal" if is_normal else f"those of Student's t with {spread.freedom:g} degrees of freedom"
    caption = (
        "Each figure is a new width over the old one. A tenth of the rows lie below the low figure, and a tenth above "
        f"the high one. The tails are {tails}. {_on_effects(spread, cases, columns)}"
    )
    return Table(title, ["", "low", "median", "high"], rows, caption)


def _on_effects(spread: Spread, cases: Cases, columns: Sequence[str] | None) -> str:
    ratios = np.exp(np.ptp(spread.effects(cases.covariates), axis=1) / 2)
    inputs = range(len(ratios) - 2)
    names = ["the prediction", "the predicted variance"]
    names += [f"input {i}" if columns is None else f"'{label_text(columns[i])}'" for i in inputs]
    order = [i for i in np.argsort(-ratios)[:MOST_NAMED] if ratios[i] >= LEAST_EFFECT]
    if not order:
        return "The correction is about the same for all rows."
    changes = [f"{ratios[i]:.1f} along {names[i]}" for i in order]
    return f"The width changes by up to a factor of {listed(changes)}."
