"""The check that the figures are not too hopeful because fitted parameters have seen the held-out rows."""

from __future__ import annotations

from ..runtime.advice import Finding
from ..scores.optimism import LEAST_OPTIMISM, MOST_OPTIMISM, optimism, training_values
from .check import Check, Outcome, Unchecked
from .evidence import Evidence, Output
from .remedies import refit_call

# With fewer training values than this for each fitted parameter, the errors at fixed hyperparameters were clearly too
# small in the benchmark suite "optimism".
FEW_VALUES = 15
# Rows whose errors are correlated count as fewer. The four usual parameters (a mean, a scale, a lengthscale and a
# noise) can learn little that is peculiar to one site. Each further one needs FEW_INDEPENDENT independent values.
PLAIN_PARAMETERS, FEW_INDEPENDENT = 4, 10


def flattered(output: Output) -> Outcome:
    parameters = output.held.fitted_parameters
    if output.provenance.caller.holds == "predictions":
        return Unchecked("whether the model saw the held-out rows, as its predictions were made elsewhere")
    if parameters is None:
        return Unchecked("whether its hyperparameters flatter the model, as the result does not know their number")
    known, typical = training_values(output.held.layout)
    worth = ""
    if typical >= FEW_VALUES * parameters:
        if parameters <= PLAIN_PARAMETERS:
            return None
        independent = typical * output.evidence.independent_share
        if independent >= FEW_INDEPENDENT * (parameters - PLAIN_PARAMETERS):
            return None
        worth = f", which go together so closely that they count as about {independent:,.0f}"
    values = f"{known.min():,}" + (f" to {known.max():,}" if known.max() > known.min() else "")
    return Finding(
        "flattered",
        f"These figures may be too hopeful: any of the model's {parameters:,} parameters that were fitted to these "
        f"data have seen the held-out rows, and a fold trains on only {values} values{worth}.",
        f"For honest figures, call {refit_call(output.provenance)}.",
    )


def on_optimism(evidence: Evidence) -> str:
    """Write the sentence that follows the RMSE, if that is expected to be noticeably too small."""
    expected = optimism(evidence.held)
    if not expected >= LEAST_OPTIMISM:
        return ""
    effect = f"that is probably about {expected:.0%} too small"
    if expected > MOST_OPTIMISM:
        effect = f"that may be too small by {MOST_OPTIMISM:.0%} or more"
    if evidence.provenance.caller.holds == "model":
        return f"If the hyperparameters were fitted to these rows, {effect}."
    return f"The hyperparameters have seen these rows, so {effect}."


FLATTERED = Check(
    "flattered",
    flattered,
    when="The errors look too small, because what was fitted has seen the held-out rows. Either the folds train "
    f"on fewer than {FEW_VALUES} values for each fitted parameter, or the rows of a site are so alike that too few are "
    "independent, or the model was trained or fine-tuned on these folds.",
    then="assess it with `refit=True`",
    subject="the rows for each fitted parameter",
    scope="model",
    ranked="all",
)
