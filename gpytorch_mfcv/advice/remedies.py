"""The calls that remedies name, which depend on whether the user holds a model, a fit or an estimator."""

from __future__ import annotations

from ..held_out.provenance import Provenance
from ..held_out.record import HeldOut

FITTED_REFIT = "fitted.cross_validate(folds, refit=True)"
OUTSIDERS = ("rival", "predictions")
OTHER_LIKELIHOOD = "Try a likelihood whose spread suits the data, such as the negative binomial for dispersed counts."
ONE_EXACT_GP = "An exact GP of one output can be corrected by its held-out errors: call calibrate(folds) on its fit."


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
