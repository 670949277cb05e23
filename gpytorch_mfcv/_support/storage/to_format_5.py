"""The migrations that lead from format 4 to format 5."""

from __future__ import annotations

import re
from collections.abc import Callable

import torch

from ...aliases import State


def _result(state: State) -> State:
    context = state["context"]
    findings = [dict(zip(("flag", "found", "remedy"), own, strict=True)) for own in context["findings"]]
    held = state["held"]
    name = _route_name(held.get("regressions", held))
    problems = [("sentences", own, "") for own in findings if own["flag"] != "flattered"]
    is_tuned = len(problems) < len(findings)
    record = {
        "route": {"name": name, "problems": problems},
        "provenance": _provenance(context, is_tuned) | {"notes": tuple(state["notes"])},
    }
    return {"folds": state["folds"], "held": record | _predictions(held)}


def _route_name(held: State) -> str:
    source = held["source"]
    if source is None:
        return held["route"]
    if source["method"] == "neighbours":
        return f"{source['m']} {'most informative' if source['informative'] else 'nearest'} neighbours"
    return source.get("route", "variational") if source["method"] == "variational" else "exact"


def _provenance(context: State, is_tuned: bool) -> State:
    """Upgrade the context. Who asked, and with which arguments, is read from the call that the advice named."""
    call = re.search(r"cross_validate\(model, folds, (.*?)(, )?refit=True\)", context.get("refit_call", ""))
    holds = "estimator" if context.get("is_estimator") else "model" if call else "fit"
    names = {name: context.get(name) for name in ("columns", "classes", "index")}
    kept = {name: context.get(name) for name in ("series", "inputs", "is_ensemble", "is_dirichlet")}
    return kept | {
        "caller": {"holds": holds, "is_tuned": is_tuned, "names": names},
        "free_numbers": context["fitted_numbers"],
        "level": "fitted" if context.get("has_fitted_level") else "per fold",
        "can_calibrate": holds == "estimator" or bool(context.get("is_dirichlet")),
        "arguments": (call[1],) if call and call[1] else (),
    }


def _predictions(held: State) -> State:
    """Split the predictions of format 4 into the predictive and the joint distribution."""
    if "regressions" in held:
        return {"predictive": None, "joint": _joint(held["regressions"])}
    source = held["source"]
    if source is not None and source["method"] == "variational":
        fields = {"joint": None, "dependence": source["dependence"], "predictive": _variational(source)}
        fields["constant_mean"] = source["numbers"].get("constant_mean")
    else:
        fields = {"joint": _joint(held), "predictive": {"kind": "margins"}}
    if "transformed" not in held:
        return fields
    warped = {"kind": "warped", "inner": fields["predictive"], "transform": None, "numbers": held["transformed"]}
    return fields | {"predictive": warped}


def _joint(held: State) -> State:
    words = {"refit=": "refit", "neighbors=": "neighbours"}
    approach = next((name for word, name in words.items() if word in held["limitation"]), "mixture")
    return held | {"approach": approach, "units": held.get("units", [])}


def _variational(source: State) -> State:
    numbers = source["numbers"]
    if source["family"] == "gaussian":
        return {"kind": "normal"} | {name: numbers[name] for name in ("mean", "variance", "target", "latent_variance")}
    if source["family"] == "classes":
        probabilities = numbers.get("probabilities", torch.stack([1 - numbers["mean"], numbers["mean"]], -1))
        kept = {name: numbers[name] for name in ("target", "log_scores", "latent_mean", "latent_variance")}
        return {"kind": "categorical", "probabilities": probabilities, "is_ordinal": True} | kept
    kinds = {"is_discrete": source["family"] == "counts", "is_location": source["is_location"]}
    return {"kind": "under a likelihood", "numbers": numbers, "source": None} | kinds


def _fit(state: State) -> State:
    renamed = {("_keywords" if name == "_variational" else name): value for name, value in state.items()}
    return renamed | {"snapshots": [*state["snapshots"], None], "calibration": None}


def _prediction(state: State) -> State:
    """Upgrade marginals. Two moments do not say that a distribution is normal, so no interval is made from them."""
    if state.get("probabilities") is not None:
        return {"predictive": {"kind": "categorical", "probabilities": state["probabilities"], "is_ordinal": True}}
    numbers = {name: state[name] for name in ("mean", "variance")}
    kinds = {"is_discrete": False, "is_location": False}
    return {"predictive": {"kind": "under a likelihood", "numbers": numbers, "source": None} | kinds}


def _estimator(state: State) -> State:
    """Upgrade an estimator. None was calibrated, and a fitted one held its encoding of the columns as an object."""
    state = {"neighbors": "auto"} | state | {"calibration": None}
    if "_is_log" in state:
        state["_back"] = torch.distributions.ExpTransform() if state.pop("_is_log") else None
    if "_encoding" not in state:
        return state
    encoding = vars(state["_encoding"])
    coded = [encoding["columns"].index(column) for column in encoding["_coded"]]
    columns = list(map(tuple, encoding["columns"]))
    return state | {"_encoding": {"frame_names": encoding["_frame_names"], "columns": columns, "coded": coded}}


UPGRADES: dict[str, Callable[[State], State]] = {
    "folds": lambda state: state | {"horizons": None},
    "result": _result,
    "summary": lambda state: state | {"_other_figures": {}},
    "fit": _fit,
    "prediction": _prediction,
    "estimator": _estimator,
}
