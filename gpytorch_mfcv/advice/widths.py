"""The checks that the intervals are not too narrow, or too wide, in most rows."""

from __future__ import annotations

from ..runtime.advice import Finding
from ..scores.table import format_like, share
from .check import Check, Outcome, for_intervals
from .error_sizes import sizes_of
from .evidence import Output
from .remedies import OTHER_LIKELIHOOD, calibrate, for_a_gp


def too_narrow(output: Output) -> Outcome:
    is_narrow = output.once(sizes_of).intervals == "narrow"
    return _wrong_width(output, "too_narrow", "too narrow everywhere") if is_narrow else None


def too_wide(output: Output) -> Outcome:
    is_wide = output.once(sizes_of).intervals == "wide"
    return _wrong_width(output, "too_wide", "wider than they need be") if is_wide else None


def _wrong_width(output: Output, flag: str, words: str) -> Finding:
    ratio = output.once(sizes_of).ratio
    coverage = share(output.figure("coverage"))
    found = (
        f"The {100 * output.evidence.level:g}% intervals are {words}: they hold {coverage} of the "
        f"targets, and the errors are {ratio:.3g} times as large as predicted."
    )
    factor = format_like([ratio**2])(ratio**2).replace(",", "")
    by_hand = f"For predictions like these, multiply the predicted variances by {factor}."
    otherwise = by_hand if output.evidence.inner.predictive.is_normal else for_a_gp(output.provenance, OTHER_LIKELIHOOD)
    return Finding(flag, found, calibrate(output.provenance, otherwise))


TOO_NARROW = Check(
    "too_narrow",
    too_narrow,
    when="The errors are larger than predicted in most rows.",
    then="[calibrate](calibration.md)",
    subject="the size of the errors",
    applies=for_intervals,
    explains=("wrong_shape",),
    shows=("verdict",),
)
TOO_WIDE = Check(
    "too_wide",
    too_wide,
    when="The errors are smaller than predicted, and the result is not flattered.",
    if_flattered="dropped",
    then="[calibrate](calibration.md)",
    applies=for_intervals,
    explains=("wrong_shape",),
    shows=("verdict",),
)
