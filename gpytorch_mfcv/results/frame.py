"""A result as a pandas table."""

from __future__ import annotations

from contextlib import suppress
from typing import Any

import numpy as np

from ..held_out.provenance import Context
from ..routes.base import Predictions, Unavailable
from ..runtime.host import to_numpy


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
        with suppress(Unavailable):
            flat |= {"latent_mean": predictions.latent_mean(), "latent_variance": predictions.latent_variance()}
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
    if predictions.family == "classes":
        _add_classes(frame, to_numpy(predictions.probabilities()), context.classes)
    frame = frame[frame["target"].notna()].reset_index(drop=True).infer_objects()
    if context.index is not None:
        frame.index = context.index[frame["row"].to_numpy()]
    return frame


def _add_classes(frame: Any, probabilities: np.ndarray, names: Any) -> None:
    """With two classes that have no names, the mean is already the probability."""
    if names is None and probabilities.shape[1] == 2:
        return
    classes = np.array(range(probabilities.shape[1]) if names is None else names)
    frame["class"] = classes[frame["target"].to_numpy(int)]
    frame["predicted"] = classes[probabilities.argmax(1)]
    for name, column in zip(classes, probabilities.T, strict=True):
        frame[f"probability of {name}"] = column
