"""A result as a pandas table."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..routes.base import Predictions
from ..runtime.host import to_numpy
from .context import Context


def import_pandas() -> Any:
    try:
        import pandas
    except ImportError:
        raise ImportError("to_frame() needs pandas: pip install 'gpytorch_mfcv[pandas]'") from None
    return pandas


def to_frame(predictions: Predictions, labels: np.ndarray, context: Context) -> Any:
    pandas = import_pandas()
    flat = {
        "target": predictions.target,
        "mean": predictions.mean,
        "residual": predictions.residuals,
        "variance": predictions.variance,
    }
    if predictions.family == "gaussian":
        flat["standardized"] = predictions.quantile_residuals()
    else:
        flat["latent_mean"] = predictions.latent_mean()
        flat["latent_variance"] = predictions.latent_variance()
        flat["log_score"] = predictions.log_scores()
    values = {name: to_numpy(predictions.layout.shaped(x)) for name, x in flat.items()}
    dimensions = len(predictions.batch)
    shape = values["residual"].shape
    places = np.indices(shape).reshape(len(shape), -1)
    entry = places[dimensions]
    fold = to_numpy(predictions.layout.fold)[entry]
    columns = {("batch" if dimensions == 1 else f"batch_{i}"): places[i] for i in range(dimensions)}
    columns |= {"row": to_numpy(predictions.layout.index)[entry], "fold": fold, "label": labels[fold]}
    if predictions.cells.tasks:
        columns["task"] = places[-1]
    frame = pandas.DataFrame(columns | {name: x.ravel() for name, x in values.items()})
    frame = frame[frame["target"].notna()].reset_index(drop=True).infer_objects()
    if context.index is not None:
        frame.index = context.index[frame["row"].to_numpy()]
    return frame
