"""The check that no large share of the rows is in the data more than once."""

from __future__ import annotations

from ..runtime.advice import Finding
from ..runtime.host import to_numpy
from ..tables.copies import DROP_THEM, LEAST_SHARE, find_copies
from .check import Check, Outcome
from .evidence import Output
from .remedies import for_a_gp

HARM = "The model takes them for readings that agree exactly, so it predicts worse, and held-out errors look too small."
LEAK = "A fold that trains on the copy of a row predicts that row too well."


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
