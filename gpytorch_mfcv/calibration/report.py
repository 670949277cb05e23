"""What a calibration has learnt, in words."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import scipy

from ..scores.table import Table, fixed, label_text, listed, percent
from .calibration import Calibration
from .cases import Cases
from .odds import Odds
from .spread import FREEDOMS, Spread

LEAST_EFFECT = 1.1  # A covariate is named if it changes the width by at least this factor.
MOST_NAMED = 5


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
