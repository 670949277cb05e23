"""The check that the predictions are not too high, or too low, on average."""

from __future__ import annotations

from ..runtime.advice import Finding
from ..scores.spread import inflation_of_member, p_value_of_mean
from ..scores.table import format_like
from .check import Check, Outcome, for_numbers
from .evidence import Output
from .remedies import for_a_gp

# A bias is reported if its p-value is below P_VALUE and it exceeds SHARE of the RMSE. One of more than GROSS predicted
# standard deviations needs no test.
P_VALUE = 0.01
SHARE = 0.3
GROSS = 2.0


def is_biased(output: Output) -> bool:
    inner = output.evidence.inner
    errors = output.pick(inner.residuals).astype(float)
    if not abs(errors.mean()) > SHARE * (errors @ errors / len(errors)) ** 0.5:
        return False
    if inner.has_intervals:
        z = output.standardised
        if z.mean().abs() > GROSS and z.median().abs() > GROSS:
            return True
    inflation = inflation_of_member(inner, "log", output.member)
    p_value = p_value_of_mean(inner.layout, inner.residuals[output.member], output.task, inflation)
    return 2 * min(p_value, 1 - p_value) < P_VALUE


def bias(output: Output) -> Outcome:
    if not output.once(is_biased):
        return None
    mean = -output.pick(output.evidence.inner.residuals).mean()
    scale = "" if output.evidence.inner is output.held else " on the model's own scale"
    amount = format_like([abs(mean)])(abs(mean))
    found = f"The predictions have a bias: on average they are {amount} too {'high' if mean > 0 else 'low'}{scale}."
    remedy = "Give the model a constant or a trend that follows the targets' level, and fit again."
    return Finding("bias", found, for_a_gp(output.provenance, remedy))


BIAS = Check(
    "bias",
    bias,
    when=f"The predictions are too high or too low on average, by over {SHARE:.0%} of the RMSE (p < {P_VALUE}) or "
    f"by over {GROSS:g} predicted standard deviations.",
    then="add a constant or a trend",
    subject="the level of the predictions",
    applies=for_numbers,
    explains=("group_effect", "wrong_shape"),
)
