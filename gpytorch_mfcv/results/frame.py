"""A result as a pandas table."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..routes.base import Predictions
from ..runtime.host import to_numpy
from .entries import shaped


def to_frame(held: Predictions, labels: np.ndarray) -> Any:
    try:
        import pandas
    except ImportError:
        raise ImportError("to_frame() needs pandas: pip install 'gpytorch_mfcv[pandas]'") from None

    flat = {
        "target": held.target,
        "mean": held.target - held.residuals,
        "residual": held.residuals,
        "variance": held.variance,
        "standardized": held.residuals * held.variance.rsqrt(),
    }
    values = {name: to_numpy(shaped(held.layout, x)) for name, x in flat.items()}
    dimensions, shape = len(held.batch), values["residual"].shape
    places = np.indices(shape).reshape(len(shape), -1)
    entry = places[dimensions]
    fold = to_numpy(held.layout.fold)[entry]
    columns = {("batch" if dimensions == 1 else f"batch_{i}"): places[i] for i in range(dimensions)}
    columns |= {"row": to_numpy(held.layout.index)[entry], "fold": fold, "label": labels[fold]}
    if held.cells.tasks:
        columns["task"] = places[-1]
    frame = pandas.DataFrame(columns | {name: x.ravel() for name, x in values.items()})
    return frame[frame["target"].notna()].reset_index(drop=True).infer_objects()
