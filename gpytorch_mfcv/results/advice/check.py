"""The record that describes one check of a summary, and the calls that its remedies name."""

from __future__ import annotations

from collections.abc import Callable
from typing import Literal, NamedTuple

from ..._support.problems import Finding
from ...held_out.record import HeldOut, Provenance
from .evidence import Output

FITTED_REFIT = "fitted.cross_validate(folds, refit=True)"
OUTSIDERS = ("rival", "predictions")
OTHER_LIKELIHOOD = "Try a likelihood whose spread suits the data, such as the negative binomial for dispersed counts."
ONE_EXACT_GP = "An exact GP of one output can be corrected by its held-out errors: call calibrate(folds) on its fit."


class Unchecked(NamedTuple):
    """The outcome of a check that could not be made. Its text says what was left unchecked, and why."""

    text: str


Outcome = Finding | Unchecked | None


def for_all(held: HeldOut) -> bool:
    return True


def for_numbers(held: HeldOut) -> bool:
    return not held.has_classes


def for_intervals(held: HeldOut) -> bool:
    return held.has_intervals


def for_the_whole_line(held: HeldOut) -> bool:
    """Say whether the predictions are normal or calibrated, without a transform, and so reach all numbers."""
    return held.predictive.can_be_warped


def for_classes(held: HeldOut) -> bool:
    return held.has_classes


class Check(NamedTuple):
    """One thing that a summary checks.

    Attributes:
        flag: The code that a program tests for.
        run: The test. Without one, the finding can only come from the route or the fit.
        when, then: The manual's words for when the flag is raised, and for what to do.
        subject: What a summary says that it has checked, if anything.
        applies: Says whether a set of predictions has what the test needs.
        scope: A check of the "model" is made once, and the others for each batch member and task.
        ranked: Whose findings a ranking reports: those of "all" models, or of "none". With "best", the other models are
            checked only if the best one has a finding.
        explains: The flags that are left out when this one is raised, as it is their likely cause.
        if_flattered: What becomes of its finding if the errors look too small: it is "kept", it is "dropped", or its
            remedy is "deferred", since that would narrow the intervals.
        shows: The tables that a summary prints when this flag is raised, beside that of its figures.
    """

    flag: str
    run: Callable[[Output], Outcome] | None
    when: str
    then: str
    subject: str = ""
    applies: Callable[[HeldOut], bool] = for_all
    scope: Literal["model", "output"] = "output"
    ranked: Literal["all", "best", "none"] = "none"
    explains: tuple[str, ...] = ()
    if_flattered: Literal["kept", "deferred", "dropped"] = "kept"
    shows: tuple[Literal["verdict", "worst folds"], ...] = ()


def refit_call(provenance: Provenance) -> str:
    """Write the call that assesses the same model with refits."""
    holds = provenance.caller.holds
    if holds == "estimator":
        return "the estimator's cross_validate(folds, refit=True)"
    if holds != "model":
        return FITTED_REFIT
    arguments = ", ".join(["model", "folds", *provenance.arguments, "refit=True"])
    return f"cross_validate({arguments})"


def calibrate(provenance: Provenance, otherwise: str) -> str:
    """Name the call that calibrates this user's model, or give another remedy if it cannot be calibrated."""
    if not provenance.can_calibrate:
        return otherwise
    caller = provenance.caller
    if caller.holds == "estimator":
        call = "give the estimator calibration=folds, and fit it again"
    elif caller.holds == "fit":
        call = "use fitted.calibrate(folds)"
    else:
        call = f"use fit({', '.join(['model', *provenance.arguments])}).calibrate(folds)"
    if caller.is_calibrated:
        return f"The calibration has not cured this. If it learnt from another kind of folds than these, {call}."
    return f"To correct this by the held-out errors, {call}."


def correct_intervals(held: HeldOut) -> str:
    """Say how to mend intervals whose fault is more than their overall width."""
    is_normal = held.on_model_scale.predictive.is_normal
    return calibrate(held.provenance, for_a_gp(held.provenance, ONE_EXACT_GP if is_normal else OTHER_LIKELIHOOD))


def for_a_gp(provenance: Provenance, remedy: str) -> str:
    """Pass on a remedy that only a Gaussian process can follow, or give none for another model."""
    return "" if provenance.caller.holds in OUTSIDERS else remedy


def estimate_level_per_fold(provenance: Provenance) -> str:
    """Say how to assess the model so that its level has not seen the held-out rows."""
    if provenance.level == "fitted":
        return f"call {refit_call(provenance)}"
    if provenance.is_variational:  # It takes no trend.
        return f"give it a ConstantMean, and call {refit_call(provenance)}"
    return 'give it trend="constant", which is estimated without each fold'
