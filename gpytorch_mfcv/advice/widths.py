"""Whether the intervals are too narrow, or too wide, in most rows."""

from __future__ import annotations

from ..runtime.advice import Finding
from ..scores.table import format_like, share
from .check import Check, Outcome, for_intervals
from .error_sizes import sizes_of
from .evidence import Part
from .remedies import OTHER_LIKELIHOOD, for_a_gp


def too_narrow(part: Part) -> Outcome:
    is_narrow = part.once(sizes_of).intervals == "narrow"
    return _wrong_width(part, "too_narrow", "too narrow everywhere") if is_narrow else None


def too_wide(part: Part) -> Outcome:
    is_wide = part.once(sizes_of).intervals == "wide"
    return _wrong_width(part, "too_wide", "wider than they need be") if is_wide else None


def _wrong_width(part: Part, flag: str, words: str) -> Finding:
    ratio = part.once(sizes_of).ratio
    found = (
        f"The {100 * part.evidence.level:g}% intervals are {words}: they hold {share(part.figure('coverage'))} of the "
        f"targets, and the errors are {ratio:.3g} times as large as predicted."
    )
    if not part.evidence.inner.predictive.is_normal:
        return Finding(flag, found, for_a_gp(part.provenance, OTHER_LIKELIHOOD))
    factor = format_like([ratio**2])(ratio**2).replace(",", "")
    least, most = part.provenance.factors or (1.0, 1.0)
    if least < ratio**2 < most and not part.name:
        return Finding(flag, found, f"For predictions like these, rescale(model, {factor}) corrects the fitted model.")
    return Finding(flag, found, f"For predictions like these, multiply the predicted variances by {factor}.")


TOO_NARROW = Check(
    "too_narrow",
    too_narrow,
    when="the errors are too large in most rows",
    then="rescale",
    subject="the size of the errors",
    applies=for_intervals,
)
TOO_WIDE = Check("too_wide", too_wide, when="the errors are too small", then="rescale", applies=for_intervals)
