"""What a summary suggests doing next, by name."""

from __future__ import annotations

from typing import Any

from ..models.transforms import is_ensemble

# With fewer values than this for each hyperparameter, errors at fixed hyperparameters were clearly too hopeful in
# the benchmark suite "optimism".
FEW_VALUES = 15


def hints_for(model: Any, values: int, members: int, refitted: bool) -> dict[str, str]:
    hints = {}
    if is_ensemble(model):
        hints["mixture"] = "The batch holds the members of an ensemble: result.mixture() gives its own predictions."
    fitted = [p for name, p in model.named_parameters() if p.requires_grad and "inducing_points" not in name]
    count = round(sum(parameter.numel() for parameter in fitted) / members)
    if not refitted and values < FEW_VALUES * count and not getattr(model, "_is_fully_bayesian", False):
        hints["refit"] = (
            f"If the {count} hyperparameters were fitted to these {values} values, the errors above are too hopeful: "
            "pass a model that is not yet fitted, with refit=True."
        )
    return hints
