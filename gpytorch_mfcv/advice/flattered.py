"""Whether the figures are too hopeful, because what was fitted has seen the held-out rows."""

from __future__ import annotations

import math

import numpy as np

from ..indexing.layout import Layout
from ..indexing.training import training_sizes
from ..runtime.advice import Finding
from .check import Check, Outcome, Unchecked
from .evidence import Evidence, Part
from .remedies import refit_call

# With fewer training values than this for each fitted number, errors at fixed hyperparameters were clearly too
# hopeful in the benchmark suite "optimism".
FEW_VALUES = 15
# Rows that err together count as fewer. A mean, a scale, a lengthscale and a noise can follow little of what is one
# site's own, but each further number needs so many independent values.
PLAIN_NUMBERS, FEW_INDEPENDENT = 4, 10
# The logarithm of the RMSE falls by so much for each fitted number, over the number of independent training values.
# That is the figure of real tables in the same suite. A level and an overall scale do next to nothing for the errors.
GAIN_PER_NUMBER, HARMLESS_NUMBERS = 1.2, 2
# In forecasts a number gains so many times as much, as it has seen the whole future and not only its fold's part of it.
# Without this, the benchmark suite "rivals" finds refits clearly worse in 7% of draws.
FORESIGHT = 1.5
LEAST_OPTIMISM, MOST_OPTIMISM = 0.02, 0.3  # below one it is not said, and above the other it has not been measured


def flattered(part: Part) -> Outcome:
    numbers = part.held.fitted_numbers
    if part.provenance.caller.holds == "predictions":
        return Unchecked("whether the model saw the held-out rows, as its predictions were made elsewhere")
    if numbers is None:
        return Unchecked("whether its hyperparameters flatter the model, as the result does not know their number")
    known, typical = _training_values(part.held.layout)
    worth = ""
    if typical >= FEW_VALUES * numbers:
        if numbers <= PLAIN_NUMBERS:
            return None
        independent = typical * part.evidence.independent_share
        if independent >= FEW_INDEPENDENT * (numbers - PLAIN_NUMBERS):
            return None
        worth = f", which go together so closely that they count as about {independent:,.0f}"
    values = f"{known.min():,}" + (f" to {known.max():,}" if known.max() > known.min() else "")
    return Finding(
        "flattered",
        f"These figures may be too hopeful: any of the model's {numbers:,} parameters that were fitted to these data "
        f"have seen the held-out rows, and a fold trains on only {values} values{worth}.",
        f"For honest figures, call {refit_call(part.provenance)}.",
    )


def optimism(evidence: Evidence) -> float:
    """Estimate the share by which the RMSE is smaller than that of refits."""
    numbers = (evidence.held.fitted_numbers or 0) - HARMLESS_NUMBERS
    if numbers <= 0:
        return 0.0
    _, typical = _training_values(evidence.held.layout)
    gain = GAIN_PER_NUMBER * (FORESIGHT if evidence.held.folds.is_forecast else 1)
    return -math.expm1(-gain * numbers / (typical * evidence.independent_share))


def on_optimism(evidence: Evidence) -> str:
    """Write the sentence that follows the RMSE, if that is expected to be noticeably too small."""
    expected = optimism(evidence)
    if not expected >= LEAST_OPTIMISM:
        return ""
    effect = f"that is probably about {expected:.0%} too small"
    if expected > MOST_OPTIMISM:
        effect = f"that may be too small by {MOST_OPTIMISM:.0%} or more"
    if evidence.provenance.caller.holds == "model":
        return f"If the hyperparameters were fitted to these rows, {effect}."
    return f"The hyperparameters have seen these rows, so {effect}."


def _training_values(layout: Layout) -> tuple[np.ndarray, float]:
    """Count the values that each fold trains on, and give a typical count.

    Small training sets count most, as the hyperparameters bring those most of what they know.
    """
    is_scored = layout.sizes > 0
    known = training_sizes(layout)[is_scored]
    return known, layout.count / (layout.sizes[is_scored] / np.maximum(known, 1)).sum()


FLATTERED = Check(
    "flattered",
    flattered,
    when=f"the folds train on under {FEW_VALUES} values for each fitted number, counting networks and learnt inducing "
    f"points; or their rows err together, as at one site, and count as under {FEW_INDEPENDENT} for each number "
    f"beyond {PLAIN_NUMBERS}; or the model was fine-tuned on these folds",
    then="assess it with `refit=True`",
    subject="the rows for each fitted parameter",
    scope="model",
    ranked="all",
)
