"""The check that the errors within each fold are correlated as the model expects."""

from __future__ import annotations

from ..runtime.advice import Finding
from .check import Check, Outcome, for_intervals
from .error_sizes import sizes_of
from .evidence import Output
from .remedies import for_a_gp


def correlated(output: Output) -> Outcome:
    if output.once(sizes_of).intervals != "correlated":
        return None
    found = "The errors within folds do not go together as the model expects."
    remedy = "Try a rougher kernel, or one with a term for each group."
    return Finding("correlated", found, for_a_gp(output.provenance, remedy))


CORRELATED = Check(
    "correlated",
    correlated,
    when="Each interval has the right width, but the errors within folds are not correlated as the model expects.",
    then="change the kernel",
    applies=for_intervals,
    shows=("verdict", "worst folds"),
)
