"""The findings that need no test, since the route or the fit has reported them."""

from __future__ import annotations

from ..held_out.provenance import TUNED
from ..held_out.record import HeldOut
from ..runtime.advice import Finding
from .check import Check
from .remedies import refit_call


def known_findings(held: HeldOut) -> list[Finding]:
    findings = [problem.finding() for problem in held.route.problems]
    if held.provenance.caller.is_tuned:
        remedy = f"For honest figures, call {refit_call(held.provenance)}."
        if held.provenance.caller.holds == "model":
            remedy += " To repeat your own training in each fold, give refit= a function that trains a model."
        findings.append(Finding("flattered", TUNED, remedy))
    return findings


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
