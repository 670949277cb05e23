"""The checks of errors that look too small, as through copied rows or fitted parameters, and the known problems."""

from __future__ import annotations

from ..._support.host import to_numpy
from ..._support.problems import Finding
from ...held_out.record import TUNED, HeldOut
from ...tables.copies import DROP_THEM, LEAST_SHARE, find_copies
from ..scores.spread import LEAST_OPTIMISM, MOST_OPTIMISM, optimism, training_values
from .check import Check, Outcome, Unchecked, for_a_gp, refit_call
from .evidence import Evidence, Output

HARM = "The model takes them for readings that agree exactly, so it predicts worse, and held-out errors look too small."
LEAK = "A fold that trains on the copy of a row predicts that row too well."

# With fewer training values than this for each fitted parameter, the errors at fixed hyperparameters were clearly too
# small in the benchmark suite "optimism".
FEW_VALUES = 15
# Rows whose errors are correlated count as fewer. The four usual parameters (a mean, a scale, a lengthscale and a
# noise) can learn little that is peculiar to one site. Each further one needs FEW_INDEPENDENT independent values.
PLAIN_PARAMETERS, FEW_INDEPENDENT = 4, 10
APPROXIMATE = Check(
    "approximate",
    None,
    when="The predictions from neighbours, or from your variational distribution, are far from the exact ones.",
    then="take more neighbours, or call `fit`",
    ranked="all",
)
POOR_FIT = Check(
    "poor_fit",
    None,
    when="The fit of some fold did not converge, was held back by a bound, or ended with a model that ignores "
    "its inputs.",
    then="do as its warning says",
    ranked="all",
)


def copied_rows(output: Output) -> Outcome:
    inputs = output.provenance.inputs
    if inputs is None:
        return None
    targets = to_numpy(output.evidence.targets[output.member][:, output.task])
    copies = find_copies(lambda: to_numpy(inputs.expand(*output.held.batch, -1, -1)[output.member]), targets)
    if copies is None:
        return None
    is_fit = output.provenance.caller.holds in ("fit", "estimator")  # A fit has counted them once.
    if is_fit and not output.held.folds.splits(copies.groups(len(targets))):
        return None
    harm = LEAK if is_fit else for_a_gp(output.provenance, HARM) or LEAK
    return Finding("copied_rows", f"{copies.describe(len(targets))} {harm}", DROP_THEM)


COPIED_ROWS = Check(
    "copied_rows",
    copied_rows,
    when=f"At least {LEAST_SHARE:.0%} of the rows are exact copies of other rows, far more than chance would give.",
    then="drop the copies",
    ranked="best",
    explains=("outlying_folds", "wrong_shape", "correlated"),
)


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


def known_findings(held: HeldOut) -> list[Finding]:
    findings = [problem.finding() for problem in held.route.problems]
    if held.provenance.caller.is_tuned:
        remedy = f"For honest figures, call {refit_call(held.provenance)}."
        if held.provenance.caller.holds == "model":
            remedy += " To repeat your own training in each fold, give refit= a function that trains a model."
        findings.append(Finding("flattered", TUNED, remedy))
    return findings
