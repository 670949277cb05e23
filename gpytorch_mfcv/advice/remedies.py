"""The calls that remedies name, which depend on what the user has in hand."""

from __future__ import annotations

from ..held_out.provenance import Provenance

FITTED_REFIT = "fitted.cross_validate(folds, refit=True)"
OUTSIDERS = ("rival", "predictions")
OTHER_LIKELIHOOD = "Try a likelihood whose spread suits the data, such as the negative binomial for dispersed counts."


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
    logarithms = "numpy.log(y)" if provenance.caller.holds in OUTSIDERS else "y.log()"
    return (
        f"Fit the model to {logarithms} instead, and rank result.transformed(torch.distributions.ExpTransform()) "
        "beside this one."
    )


def change_to_model(provenance: Provenance, remedy: str) -> str:
    """Pass on a remedy that no option of an estimator can follow."""
    is_estimator = provenance.caller.holds == "estimator"
    return f"The remedy needs a GPyTorch model of your own. {remedy}" if is_estimator else for_a_gp(provenance, remedy)


def for_a_gp(provenance: Provenance, remedy: str) -> str:
    """Pass on a remedy that only a Gaussian process can follow, or give none for another model."""
    return "" if provenance.caller.holds in OUTSIDERS else remedy


def estimate_level_per_fold(provenance: Provenance) -> str:
    """Say how to assess the model so that its level has not seen the held-out rows."""
    if provenance.level == "fitted":
        return f"call {refit_call(provenance)}"
    if any("likelihood=" in argument for argument in provenance.arguments):  # a variational model takes no trend
        return f"give it a ConstantMean, and call {refit_call(provenance)}"
    return 'give it trend="constant", which is estimated without each fold'
