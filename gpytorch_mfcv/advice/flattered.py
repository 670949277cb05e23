"""Whether the figures are too hopeful, because what was fitted has seen the held-out rows."""

from __future__ import annotations

import numpy as np

from ..indexing.training import training_sizes
from ..runtime.advice import Finding
from .check import Check, Outcome, Unchecked
from .evidence import Part
from .remedies import refit_call

# With fewer training values than this for each fitted number, errors at fixed hyperparameters were clearly too
# hopeful in the benchmark suite "optimism".
FEW_VALUES = 15
# Rows that err together count as fewer. A mean, a scale, a lengthscale and a noise can follow little of what is one
# site's own, but each further number needs so many independent values.
PLAIN_NUMBERS, FEW_INDEPENDENT = 4, 10


def flattered(part: Part) -> Outcome:
    numbers = part.held.fitted_numbers
    if part.provenance.caller.holds == "predictions":
        return Unchecked("whether the model saw the held-out rows, as its predictions were made elsewhere")
    if numbers is None:
        return Unchecked("whether its hyperparameters flatter the model, as the result does not know their number")
    layout = part.held.layout
    known = training_sizes(layout)[layout.sizes > 0]
    # Small training sets count most, as the hyperparameters bring those most of what they know.
    typical = layout.count / (layout.sizes[layout.sizes > 0] / np.maximum(known, 1)).sum()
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
