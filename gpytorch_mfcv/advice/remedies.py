"""The calls that remedies name, which depend on what the user has in hand."""

from __future__ import annotations

from ..held_out.provenance import Provenance

FITTED_REFIT = "fitted.cross_validate(folds, refit=True)"


def refit_call(provenance: Provenance) -> str:
    """Write the call that assesses the same model with refits."""
    holds = provenance.caller.holds
    if holds == "estimator":
        return "the estimator's cross_validate(folds, refit=True)"
    if holds != "model":
        return FITTED_REFIT
    arguments = ", ".join(["model", "folds", *provenance.arguments, "refit=True"])
    return f"{FITTED_REFIT} on what fit returned, or cross_validate({arguments}) on a model that is not yet fitted"


def take_logarithms(provenance: Provenance) -> str:
    if provenance.caller.holds == "estimator":
        return 'Try GPRegressor(transform="log"), and rank its result beside this one with compare.'
    return (
        "Fit the model to y.log() instead, and rank result.transformed(torch.distributions.ExpTransform()) beside "
        "this one."
    )


def change_to_model(provenance: Provenance, remedy: str) -> str:
    """Pass on a remedy that no option of an estimator can follow."""
    is_estimator = provenance.caller.holds == "estimator"
    return f"The remedy needs a GPyTorch model of your own. {remedy}" if is_estimator else remedy
